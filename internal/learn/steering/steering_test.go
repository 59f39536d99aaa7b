package steering

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/relay/steer"
	"github.com/pgfeedback/pgfeedback/observe"
)

func TestARuleGoesFromTrialToActiveAndLetsGo(t *testing.T) {
	w := newWorld(t, true)
	w.want(Trial, "last good one")
	w.report(runs(3, true, 1, 1), runs(3, false, 100, 1))
	w.want(Trial, "")
	w.report(runs(2, true, 1, 1), runs(2, false, 100, 1))
	w.report(runs(95, true, 1, 1))
	if rule := w.want(Active, "5 steered executions"); rule.BeforeMS != 100 || rule.AfterMS != 1 || rule.Calls != 100 || rule.SavedMS != 9900 {
		t.Errorf("got %+v", rule)
	}
	w.advisor.review.Obsolete, w.advisor.plans = "the planner is right again", nil
	w.pass(reviewInterval)
	w.pass(longestBackOff)
	w.want(Withdrawn, "right again")
	if !slices.Equal(w.announced, []State{Trial, Active, Withdrawn}) {
		t.Errorf("announced %v", w.announced)
	}
}

func TestTrials(t *testing.T) {
	type some = [][]steer.Execution
	varied := func(n int, steered bool, ms float64, first uint64) (all []steer.Execution) {
		for i := range uint64(n) {
			all = append(all, runs(1, steered, ms, first+i)...)
			all[i].Rows = 1
		}
		return all
	}
	for name, c := range map[string]struct {
		executions some
		state      State
		reason     string
	}{
		"no gain":            {some{runs(40, true, 100, 1), runs(40, false, 100, 1)}, Withdrawn, "not clearly faster"},
		"a small gain":       {some{runs(40, true, 90, 1), runs(40, false, 100, 1)}, Withdrawn, "not clearly faster"},
		"one stall":          {some{runs(40, true, 10, 1), runs(39, false, 10, 1), runs(1, false, 5000, 1)}, Withdrawn, "not clearly faster"},
		"too few to tell":    {some{runs(3, true, 100, 1), runs(3, false, 100, 1)}, Trial, ""},
		"nothing to compare": {some{runs(50, true, 1, 1)}, Trial, ""},
		"the large values fell to the others": {
			some{runs(35, true, 1, 1), runs(5, true, 100, 999), runs(5, false, 1, 1), runs(35, false, 100, 999)}, Withdrawn, "not clearly faster",
		},
		"one tenant of many gains": {
			some{varied(200, true, 1.2, 1000), runs(8, true, 1, 7), varied(200, false, 1, 2000), runs(8, false, 100, 7)}, Active, "",
		},
		"large values gain and small ones lose": {
			some{runs(9, true, 8, 1), runs(9, true, 10, 999), runs(9, false, 0.2, 1), runs(9, false, 900, 999)}, Withdrawn, "slows some values down",
		},
		"the same, with values that never recur": {
			some{varied(40, true, 8, 1000), varied(20, false, 0.2, 2000), varied(20, false, 900, 3000)}, Withdrawn, "slows the quickest",
		},
		"two values trade places": {
			some{runs(9, true, 50, 2), runs(9, true, 1, 3), runs(9, false, 1, 2), runs(9, false, 900, 3)}, Withdrawn, "slows some values down",
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, true)
			w.pass(trialTime)
			w.report(c.executions...)
			w.want(c.state, c.reason)
		})
	}
}

// Each trial is looked at after every execution, with times that vary as a busy server's do.
func TestChanceSeldomMakesARuleActiveAndARealGainDoes(t *testing.T) {
	const trials = 200
	activated := func(gain float64) (n int) {
		random, now := rand.New(rand.NewPCG(1, 2)), time.Now()
		for range trials {
			r := newRule(advisor.FasterPlan{}, nil, now)
			r.takeReview(advisor.PlanReview{Schema: 1}, nil, now)
			for r.State == Trial && r.evidence.fewest() < trialRuns {
				steered, values := random.IntN(2) == 0, random.Uint64N(5)
				ms := float64(10+30*values) * math.Exp(0.4*random.NormFloat64())
				if steered {
					ms /= gain
				}
				r.take(steer.Result{Executions: runs(1, steered, ms, values)}, now)
				r.judge(now)
			}
			if r.State == Active {
				n++
			}
		}
		return n
	}
	if byChance, deserved := activated(1), activated(3); byChance > trials/20 || deserved < trials*97/100 {
		t.Errorf("of %d, %d became active with no gain and %d with a threefold one", trials, byChance, deserved)
	}
}

func TestWhatEndsAnActiveRule(t *testing.T) {
	for reason, happen := range map[string]func(*world){
		"no longer pays": func(w *world) { w.report(runs(recentRuns, true, 95, 1)) },
		"it was cancelled": func(w *world) {
			w.exchange(steer.Result{Rule: w.exchange()[0].ID, Stopped: "it was cancelled"})
		},
		"schema changed": func(w *world) {
			w.advisor.review.Schema++
			w.pass(idleReviewInterval)
		},
		"could not be checked": func(w *world) {
			w.advisor.failure = errors.New("no connection")
			w.pass(idleReviewInterval)
			w.pass(blindLifetime / 2)
			w.want(Active, "")
			w.pass(blindLifetime)
		},
		"not run for a week": func(w *world) { w.pass(idleLifetime + time.Hour) },
		"turned off":         func(w *world) { w.open(w.store, Options{}) },
	} {
		t.Run(reason, func(t *testing.T) {
			w := newWorld(t, true)
			w.activate()
			w.report(runs(recentRuns-1, true, 1, 1), runs(1, true, 3000, 1))
			w.want(Active, "")
			happen(w)
			w.want(Withdrawn, reason)
		})
	}
}

func TestAWithdrawnRuleBacksOffForLongerEachTime(t *testing.T) {
	w := newWorld(t, true)
	for _, wait := range []time.Duration{10 * time.Minute, 40 * time.Minute, 160 * time.Minute, 640 * time.Minute, 24 * time.Hour, 24 * time.Hour} {
		stop := steer.Result{Rule: w.exchange()[0].ID, Stopped: "an error"}
		w.exchange(stop)
		w.pass(wait - time.Second)
		w.open(w.store, w.opts)
		w.want(Withdrawn, "an error")
		w.pass(time.Second)
		w.exchange(stop) // late, and of the earlier attempt
		w.want(Trial, "")
	}
}

func TestManualRules(t *testing.T) {
	w := newWorld(t, false)
	if w.pass(time.Hour); len(w.Rules()) != 0 || len(w.Offers()) != 1 {
		t.Fatalf("rules %v, offers %v", w.Rules(), w.Offers())
	}
	w.addPlan("bad0000000000000")
	w.advisor.plans[1].Settings = map[string]string{"search_path": "other"}
	for _, id := range []string{"ffff", "bad0"} {
		if _, err := w.Start(id); !errors.As(err, new(Refusal)) {
			t.Errorf("%s: %v", id, err)
		}
	}
	for range 2 {
		if _, err := w.Start("3fa1"); err != nil || len(w.announced) != 1 {
			t.Fatal(err, w.announced)
		}
	}
	w.pass(reviewSpacing)
	for _, id := range []string{"", "3f", "ffff"} {
		if _, err := w.Undo(id); !errors.Is(err, ErrNoRule) {
			t.Errorf("undo %q: %v", id, err)
		}
	}
	w.activate()
	w.open(w.store, Options{})
	if _, err := w.Start("3fa1"); !errors.As(err, new(Refusal)) {
		t.Errorf("with steering off: %v", err)
	}
}

func TestAnUndoneRuleWaitsForANewRegression(t *testing.T) {
	w := newWorld(t, true)
	if undone, err := w.Undo("3fa1"); err != nil || len(undone) != 1 {
		t.Fatal(undone, err)
	}
	w.open(w.store, w.opts)
	w.pass(30 * longestBackOff)
	w.want(Withdrawn, "operator")
	plan := &w.advisor.plans[0]
	plan.Found, plan.Source = w.now, advisor.FromReplay
	w.pass(time.Second)
	w.want(Withdrawn, "operator")
	plan.Source = advisor.FromRegression
	w.pass(time.Second)
	w.want(Trial, "")
}

func TestRulesOutliveTheLearnerUntilTheyAreForgotten(t *testing.T) {
	w := newWorld(t, true)
	w.activate()
	before, orders := w.Rules(), w.exchange()
	w.advisor.marked = map[string]bool{}
	w.open(w.store, w.opts)
	w.want(Active, "")
	if fmt.Sprint(w.Rules(), w.exchange()) != fmt.Sprint(before, orders) {
		t.Errorf("got %+v, want %+v", w.Rules(), before)
	}
	w.advisor.plans = nil
	if err := w.Forget(observe.Selection{Database: "shop"}); err != nil {
		t.Fatal(err)
	}
	if w.open(w.store, w.opts); len(w.Rules()) != 0 {
		t.Errorf("left %+v", w.Rules())
	}
}

func TestManyRulesAreBoundedAndCostNoMoreReviews(t *testing.T) {
	w := newWorld(t, true)
	for i := range maxLive + 10 {
		w.addPlan(fmt.Sprintf("%016x", i))
	}
	w.tick()
	w.pass(reviewSpacing)
	w.pass(idleReviewInterval)
	for range 9 {
		w.pass(reviewSpacing)
	}
	if len(w.exchange()) != maxLive || w.advisor.reviews != maxLive+10 {
		t.Errorf("%d rules and %d reviews", len(w.exchange()), w.advisor.reviews)
	}
}

// Otherwise the first review could take a changed schema for the one that the rule was tried on.
func TestATrialCountsFromItsFirstReview(t *testing.T) {
	w := newWorld(t, false)
	w.advisor.failure = errors.New("no connection")
	if _, err := w.Start(queryID); err != nil {
		t.Fatal(err)
	}
	w.report(runs(10, true, 1, 1), runs(10, false, 100, 1))
	w.want(Trial, "")
	w.advisor.failure = nil
	w.pass(idleReviewInterval)
	w.report(runs(1, true, 1, 1))
	w.want(Trial, "")
	w.activate()
}
