package timing

import (
	"math/rand/v2"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/observe"
)

func runsOf(node string, times ...float64) (runs []run) {
	for _, ms := range times {
		runs = append(runs, run{ms: ms, plan: &plan.Plan{Root: &plan.Node{Type: node}}})
	}
	return runs
}

func TestASpeedupIsClaimedOnlyBeyondNoise(t *testing.T) {
	before := runsOf("Nested Loop", 100, 130, 101, 250, 104)
	for name, c := range map[string]struct {
		after []run
		want  bool
	}{
		"far faster":                  {runsOf("Hash Join", 5, 6, 5, 9, 5), true},
		"one round disturbed":         {runsOf("Hash Join", 5, 400, 5, 9, 5), true},
		"two rounds disturbed":        {runsOf("Hash Join", 5, 400, 300, 9, 5), false},
		"a little faster":             {runsOf("Hash Join", 60, 61, 60, 62, 60), false},
		"too few rounds":              {runsOf("Hash Join", 5, 5), false},
		"one ANALYZE gave a bad plan": {append(runsOf("Hash Join", 5, 5, 5, 5), runsOf("Nested Loop", 99)...), false},
		"one run was stopped":         {append(runsOf("Hash Join", 5, 5, 5, 5), run{ms: 1000}), false},
	} {
		if got := wins(before, c.after, 100, 0); got != c.want {
			t.Errorf("%s: wins is %t", name, got)
		}
	}
}

// Each run is held up, half of the time, by as much as four times its own length.
func TestNoiseAloneRarelyMakesAClaim(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	noisy := func() (runs []run) {
		for range mostRounds {
			runs = append(runs, runsOf("Sort", 10*(1+4*random.Float64()*float64(random.IntN(2))))...)
		}
		return runs
	}
	const trials = 5000
	claims := 0
	for range trials {
		if before := noisy(); wins(before, noisy(), fastest(before).ms, 0) {
			claims++
		}
	}
	if claims > trials/100 {
		t.Errorf("%d claims in %d trials of a change that does nothing", claims, trials)
	}
}

func TestHarmIsNamedAndCountsAgainstTheSaving(t *testing.T) {
	of := func(query string, own, replans bool, calls, beforeMS, afterMS float64) *series {
		sample := Sample{Observation: &observe.Observation{Query: query}, Calls: calls, TotalMS: calls * beforeMS}
		return &series{
			execution: &execution{Sample: sample, own: own}, replans: replans,
			before: runsOf("Sort", beforeMS, beforeMS, beforeMS), after: runsOf("Limit", afterMS, afterMS, afterMS),
		}
	}
	s := &search{before: runsOf("Sort", 100)[0]}
	m := s.sumUp(&change{}, []*series{
		of("slow values", true, true, 10, 100, 10), of("fast values", true, true, 20, 1, 11),
		of("planned longer", false, false, 100, 0.2, 3.2), of("unmoved", false, true, 1000, 5, 5.5),
	})
	want := []Harm{{BeforeMS: 1, AfterMS: 11}, {Query: "planned longer", BeforeMS: 0.2, AfterMS: 3.2, Planning: true}}
	if !m.faster || m.samePlan || m.savedMS != 900-200-300 || len(m.harms) != 2 || m.harms[0] != want[0] || m.harms[1] != want[1] {
		t.Errorf("got %+v", m)
	}
}

func TestAFixThatSpeedsUpOnlyTheGenericPlanSaysSo(t *testing.T) {
	slow, fast := runsOf("Seq Scan", 100, 101, 102), runsOf("Index Scan", 5, 5, 5)
	for name, c := range map[string]struct {
		customMS float64
		after    []run
		warns    bool
	}{
		"both get faster":              {100, fast, false},
		"the custom plan stays slow":   {100, slow, true},
		"the custom plan was not slow": {5, fast, false},
	} {
		s := &search{before: slow[0], customMS: c.customMS}
		sample := Sample{Observation: &observe.Observation{}}
		target := &series{execution: &execution{Sample: sample, own: true}, before: slow, after: fast, replans: true}
		custom := &series{execution: &execution{Sample: sample, own: true, custom: true}, before: slow, after: c.after, replans: true}
		m := s.sumUp(&change{}, []*series{target, custom})
		if warned := len(m.harms) == 1 && m.harms[0].Custom; !m.faster || warned != c.warns || m.values != 1 {
			t.Errorf("%s: got %+v", name, m)
		}
	}
}
