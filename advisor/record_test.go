package advisor

import (
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

func TestOnlyALastingGainResolvesAFindingByItsTime(t *testing.T) {
	const timedAt = -1 // stands for the replay among the milliseconds
	for _, c := range []struct {
		name      string
		ms        []int
		cancelled bool
		want      State
	}{
		{name: "as slow as before", ms: []int{timedAt, 100, 70}, want: StateOpen},
		{name: "as fast as measured", ms: []int{timedAt, 100, 2}, want: StateResolved},
		{name: "one slow execution among fast ones", ms: []int{timedAt, 2, 90, 2, 2}, want: StateResolved},
		{name: "slow again", ms: []int{timedAt, 2, 100, 100}, want: StateReturned},
		{name: "as fast at times before the fix", ms: []int{2, 100, timedAt, 2}, want: StateOpen},
		{name: "cancelled early", ms: []int{timedAt, 2}, cancelled: true, want: StateOpen},
	} {
		now := time.Now()
		next := func(ms int) *observe.Observation {
			now = now.Add(time.Second)
			return &observe.Observation{Time: now, Duration: time.Duration(ms) * time.Millisecond, Measure: observe.Uncounted, Cancelled: c.cancelled}
		}
		r := &record{}
		r.takeCountedPlan(next(100), &countedPlan{Ran: true, Planner: 1, Rows: 400, Measure: observe.Exact, Tree: &PlanNode{}})
		for _, ms := range c.ms {
			if ms == timedAt {
				r.Timing = &timing{advised: advised{Fix: Fix{Speedup: &Speedup{BeforeMS: 100, AfterMS: 1}}}, Time: next(0).Time}
			} else {
				r.take(next(ms), DefaultOptions().threshold())
			}
		}
		if r.Life != c.want {
			t.Errorf("%s: it is %s, want %s", c.name, r.Life, c.want)
		}
	}
}

func TestWhatARunRefutesIsWithdrawnAndNotCalledResolved(t *testing.T) {
	o := &observe.Observation{Time: time.Now(), Duration: time.Second, Rows: 25, Measure: observe.AtLeast}
	r := &record{}
	r.takeCountedPlan(o, &countedPlan{Planner: 1, Rows: 25, Measure: observe.AtLeast, Tree: &PlanNode{}})
	opened := r.Life
	r.takeRun(o, nil, true)
	if opened != StateOpen || r.Life != "" || len(r.History) > 0 {
		t.Errorf("it was %q, and is %q after %v", opened, r.Life, r.History)
	}
}

func TestAVerificationOfFormat1LastsUntilTheNextAnalyze(t *testing.T) {
	verified := time.Now()
	r := &record{Verdict: &verdict{Tried: true, advised: advised{Fix: Fix{Verified: true}}, Basis: basis{Time: verified, stamp: stamp{Catalog: 1}, Suspicion: 1}}}
	r.upgrade()
	for analyzed, want := range map[time.Time]bool{verified.Add(-time.Hour): true, verified.Add(time.Hour): false} {
		fresh := &verdict{Basis: basis{stamp: stamp{Catalog: 2, Analyzed: analyzed}, Suspicion: 2}}
		if got := fresh.merged(r.Verdict).Fix.Verified; got != want {
			t.Errorf("analyzed %s after it was verified: got %t", analyzed.Sub(verified), got)
		}
	}
}

func TestAReplayCoversAllButAHundredthOfTheTime(t *testing.T) {
	var records []*record
	for range 400 {
		records = append(records, &record{traffic: traffic{Total: span{Count: 1, MS: 10}}})
	}
	if n := covering(records, 4000); n != 396 {
		t.Errorf("of 400 equal queries it takes %d", n)
	}
	if n := covering(records, 1e6); n != leastReplayed {
		t.Errorf("beside a dominant query it takes %d", n)
	}
}

func TestOnlyFastLookupsLeaveTheirPlacesInAReplay(t *testing.T) {
	for ms, want := range map[float64]bool{0.2: true, 200: false} {
		r := &record{Tables: []string{"t"}, Check: check{Clean: true}, traffic: traffic{Total: span{Count: 1, MS: ms}}}
		if got := r.countedAsItRuns(); got != want {
			t.Errorf("a well-estimated query of %g ms is left out: %t", ms, got)
		}
	}
}
