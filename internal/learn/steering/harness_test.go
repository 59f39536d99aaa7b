package steering

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/relay/steer"
)

const queryID = "3fa1000000000001"

var discard = slog.New(slog.DiscardHandler)

// fakePlans stands for the advisor.
type fakePlans struct {
	plans   []advisor.FasterPlan
	review  advisor.PlanReview
	failure error
	reviews int
	marked  map[string]bool
}

func (f *fakePlans) FasterPlans() []advisor.FasterPlan {
	return append([]advisor.FasterPlan{}, f.plans...)
}

func (f *fakePlans) FasterPlan(id string) (advisor.FasterPlan, error) {
	for _, p := range f.plans {
		if strings.HasPrefix(p.ID, id) {
			return p, nil
		}
	}
	return advisor.FasterPlan{}, advisor.ErrNoFasterPlan
}

func (f *fakePlans) ReviewPlan(context.Context, advisor.FasterPlan) (advisor.PlanReview, error) {
	f.reviews++
	return f.review, f.failure
}

func (f *fakePlans) MarkSteered(id string, steered bool) error {
	f.marked[id] = steered
	return nil
}

// world is a Keeper with a clock of its own, and one query that has regressed from 1 ms to 100.
type world struct {
	*Keeper
	t         *testing.T
	advisor   *fakePlans
	now       time.Time
	announced []State
}

func newWorld(t *testing.T, automatic bool) *world {
	s, err := store.Open(t.TempDir(), discard)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	w := &world{t: t, now: time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC), advisor: &fakePlans{review: advisor.PlanReview{Schema: 1}, marked: map[string]bool{}}}
	w.addPlan(queryID)
	w.open(s, Options{Enabled: true, Automatic: automatic})
	return w
}

func (w *world) addPlan(id string) {
	w.advisor.plans = append(w.advisor.plans, advisor.FasterPlan{
		ID: id, Database: "shop", Role: "app", Query: fmt.Sprintf("SELECT * FROM t%s WHERE a = $1", id), Tables: []string{"public.t"},
		Settings: map[string]string{"enable_nestloop": "off"}, Source: advisor.FromRegression, Found: w.now,
		Speedup: advisor.Speedup{BeforeMS: 100, AfterMS: 1}, SlowestMS: 100,
	})
}

// open starts a learner on a store, as after a crash.
func (w *world) open(s *store.Store, opts Options) {
	opts.Now = func() time.Time { return w.now }
	opts.Announce = func(r Rule) { w.announced = append(w.announced, r.State) }
	var err error
	if w.Keeper, err = Open(s, w.advisor, opts); err != nil {
		w.t.Fatal(err)
	}
	w.resume()
	w.tick()
	w.review(w.t.Context())
}

// pass lets time go by, and then does what Run would.
func (w *world) pass(d time.Duration) {
	w.now = w.now.Add(d)
	w.review(w.t.Context())
	w.tick()
}

func (w *world) exchange(results ...steer.Result) []steer.Rule {
	reply, err := w.Exchange(w.t.Context(), Request{Results: results})
	if err != nil {
		w.t.Fatal(err)
	}
	return reply.Rules
}

// report is a relay's, of the first rule.
func (w *world) report(executions ...[]steer.Execution) {
	w.t.Helper()
	rules := w.exchange()
	if len(rules) == 0 {
		w.t.Fatalf("no rule is live: %+v", w.Rules())
	}
	result := steer.Result{Rule: rules[0].ID}
	for _, some := range executions {
		for _, e := range some {
			if result.Executions = append(result.Executions, e); e.Steered {
				result.Steered++
				result.SteeredTime += e.Duration
			}
		}
	}
	w.exchange(result)
	w.pass(tickInterval)
}

// runs are n executions with some values, which also are their row count.
func runs(n int, steered bool, ms float64, values uint64) []steer.Execution {
	executions := make([]steer.Execution, n)
	for i := range executions {
		executions[i] = steer.Execution{Steered: steered, Duration: time.Duration(ms * float64(time.Millisecond)), Values: values, Rows: int64(values)}
	}
	return executions
}

func (w *world) activate() {
	w.t.Helper()
	w.report(runs(10, true, 1, 1), runs(10, false, 100, 1))
	w.want(Active, "clearly faster")
}

// want also holds the relays and the advisor to the state.
func (w *world) want(state State, reason string) Rule {
	w.t.Helper()
	rule := w.Rules()[0]
	if rule.State != state || !strings.Contains(rule.Reason, reason) {
		w.t.Fatalf("want %s for %q, got %+v", state, reason, rule)
	}
	orders, share := w.exchange(), 0.0
	if len(orders) > 0 {
		share = orders[0].Share
	}
	if share != map[State]float64{Trial: 0.5, Active: 1}[state] || w.advisor.marked[rule.ID] != (state != Withdrawn) {
		w.t.Fatalf("%s, but relays get %+v and the advisor has %v", state, orders, w.advisor.marked)
	}
	return rule
}
