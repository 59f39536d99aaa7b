package advisor

import (
	"fmt"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"
)

// findingWith makes an open finding whose fix has a step for each statement.
func findingWith(id uint64, score float64, fix Fix) *entry {
	e := &entry{record: &record{Shape: id, Score: score}, finding: &Finding{State: StateOpen}, cause: StaleStatistics, advised: advised{Fix: fix}}
	for _, sql := range fix.SQL {
		e.Steps = append(e.Steps, stepToken{Key: xxhash.Sum64String(sql)})
		e.Family += xxhash.Sum64String(sql)
	}
	return e
}

func (e *entry) saving(ms float64) *entry {
	e.savedMS, e.Fix.Speedup, e.Fix.Measured = ms, &Speedup{BeforeMS: ms, AfterMS: 1}, "Timed."
	return e
}

func outline(advice []Advice) (text string) {
	for _, a := range advice {
		for _, id := range a.Findings {
			text += id[len(id)-1:]
		}
		text += fmt.Sprintf(" %d %g; ", len(a.SQL), a.SavedMS)
	}
	return text
}

func TestAdviceIsRankedByTimeSavedWithTheSamePlanLast(t *testing.T) {
	noLoops := map[string]string{"enable_nestloop": "off"}
	advice := merge([]*entry{
		findingWith(1, 100, Fix{SQL: []string{"a"}, SamePlan: true}),
		findingWith(2, 90, Fix{SQL: []string{"d"}, Withheld: "it reaches far"}),
		findingWith(3, 50, Fix{SQL: []string{"b"}}),
		findingWith(4, 40, Fix{SQL: []string{"c"}, SamePlan: true}),
		findingWith(5, 30, Fix{Settings: noLoops}).saving(70),
		findingWith(6, 20, Fix{Settings: noLoops}).saving(10),
		findingWith(7, 2, Fix{SQL: []string{"c"}, Warnings: []string{"slower"}}).saving(30),
		findingWith(8, 1, Fix{SQL: []string{"c"}}).saving(60),
	})
	if got, want := outline(advice), "478 1 90; 5 0 70; 6 0 10; 3 1 0; 2 1 0; 1 1 0; "; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if top := advice[0]; top.Speedup.BeforeMS != 60 || top.Lead != formatID(8) || top.SamePlan || !slices.Equal(top.Warnings, []string{"slower"}) {
		t.Errorf("got %+v", top)
	}
}

func TestAnAnalyzeOfOneTableGoesWithThatOfSeveral(t *testing.T) {
	entries := []*entry{findingWith(1, 5, Fix{SQL: []string{"a"}}), findingWith(2, 4, Fix{SQL: []string{"c", "d"}}), findingWith(3, 3, Fix{SQL: []string{"a", "b"}})}
	entries[2].Refreshes = true
	if got, want := outline(merge(entries)), "13 2 0; 2 2 0; "; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestATimedFixJoinsAnEarlierOneThatRunsItsSQL(t *testing.T) {
	advice := merge([]*entry{
		findingWith(1, 1, Fix{SQL: []string{"c"}}).saving(60),
		findingWith(2, 1, Fix{SQL: []string{"a", "b"}}).saving(50),
		findingWith(3, 1, Fix{SQL: []string{"a"}}).saving(20),
		findingWith(4, 1, Fix{SQL: []string{"c", "d"}}).saving(5),
		findingWith(5, 1, Fix{SQL: []string{"b"}, Settings: map[string]string{"jit": "off"}}).saving(4),
	})
	if got, want := outline(advice), "23 2 70; 1 1 60; 4 2 5; 5 1 4; "; got != want || advice[0].Lead != formatID(2) {
		t.Errorf("got %s led by %s, want %s", got, advice[0].Lead, want)
	}
}

func TestAStatementHasOneVerdictEverywhere(t *testing.T) {
	role := Fix{SQL: []string{"role"}, Withheld: "it is untimed"}
	untimed, timed := findingWith(1, 1, role), findingWith(2, 1, Fix{SQL: role.SQL}).saving(9)
	if agree([]*entry{untimed, timed}, nil); untimed.Fix.Withheld != "" {
		t.Errorf("what was measured to help is withheld: %s", untimed.Fix.Withheld)
	}
	agree([]*entry{untimed, timed}, map[uint64]string{timed.Steps[0].Key: "it slows a third down"})
	if untimed.Fix.Withheld != "it slows a third down" || timed.Fix.Withheld != untimed.Fix.Withheld {
		t.Errorf("a harmful statement is live: %q, %q", untimed.Fix.Withheld, timed.Fix.Withheld)
	}

	low, high := findingWith(1, 1, Fix{SQL: []string{"target"}, Measured: "Timed."}), findingWith(2, 1, Fix{SQL: []string{"target"}}).saving(9)
	high.Steps[0].Strength = 10000
	if agree([]*entry{high, low}, nil); low.Fix.Withheld == "" || high.Fix.Withheld != "" {
		t.Errorf("the script would lower a target again: %q, %q", low.Fix.Withheld, high.Fix.Withheld)
	}
}
