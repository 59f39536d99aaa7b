package diagnose

import "testing"

func TestTheOrderOfTwoFaults(t *testing.T) {
	for name, c := range map[string]struct{ first, second Fault }{
		"support before cause":              {Fault{Cause: Skewed, support: shown}, Fault{Cause: Stale, support: fitting}},
		"stale statistics mask correlation": {Fault{Cause: Stale, support: fitting}, Fault{Cause: Correlated, support: fitting, factor: 500}},
		"the larger part of the error":      {Fault{Cause: JoinSkew, support: fitting, factor: 50}, Fault{Cause: Correlated, support: fitting, factor: 5}},
		"a few writes say least":            {Fault{Cause: Skewed, support: weak}, Fault{Cause: Stale, support: weak, factor: 500}},
		"a constant is the last resort":     {Fault{Cause: Missing, support: fitting}, Fault{Cause: FixedGuess, support: shown}},
		"the model shows nothing":           {Fault{Cause: Skewed, support: shown}, Fault{Cause: Stale, support: shown, doubts: doubts{uncounted: true}}},
		"an ordered scan's filter":          {Fault{Cause: OrderedScan, support: weak}, Fault{Cause: Stale, support: shown, doubts: doubts{indirect: true}}},
	} {
		faults := []*Fault{&c.second, &c.first}
		if rank(faults); faults[0] != &c.first {
			t.Errorf("%s: %s is first", name, faults[0].Cause)
		}
	}
}
