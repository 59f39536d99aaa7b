package model_test

import (
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

func TestALookupIsScoredByWhatWasAnsweredBeforehand(t *testing.T) {
	h := start(t, workload.Database{bent()})
	for i := range 100 {
		h.run(where(in("x", float64(2000+i))))
	}
	// The statistics list 0 as common, but its rows have gone.
	f := h.feedback(where(in("x", 0)))
	f.Rows = 1
	want := h.Estimate(f.Query, f.Planner)
	if got := h.Learn(f); got != want || got.Rows < 500 {
		t.Errorf("Learn says %+v, and Estimate said %+v", got, want)
	}
}

// Whatever the history and the count, Learn returns what Estimate just did.
func TestNoAnswerDependsOnItsCount(t *testing.T) {
	h := start(t, workload.Database{bent()})
	points := workload.On("t", workload.Equal, "x", "x y", "id", "id x")
	for phase, g := range []workload.Generator{points, workload.Mix(points, rangesOnX, boxes, workload.Grouped(rangesOnX, "y"))} {
		for i := range 200 >> phase {
			f := h.feedback(g(h.random, h.db))
			f.Rows = float64(h.random.IntN(2))
			if phase > 0 || i%90 == 89 {
				f.Rows = float64(h.random.IntN(2000))
				f.AtLeast = i%7 == 0
			}
			if i%5 == 0 {
				f.Planner = 0
			}
			want := h.Estimate(f.Query, f.Planner)
			if got := h.Learn(f); got != want {
				t.Fatalf("%+v: Learn says %+v, and Estimate said %+v", f, got, want)
			}
		}
	}
}

func TestAnAnswerSaysWhatItIsWorth(t *testing.T) {
	h := stale(t, bent())
	q := where(between("x", 3, 40))
	check := func(q model.Query, want model.Basis) model.Answer {
		t.Helper()
		a := h.Ask(q, h.plan(q))
		if _, counted := a.Count(); a.Basis != want || counted != (want == model.Recalled) {
			t.Errorf("got %+v, want basis %d", a, want)
		}
		return a
	}
	check(q, model.Prior)
	h.train(rangesOnX, 40)
	check(q, model.Supported)
	check(where(between("y", 3, 40)), model.Prior)

	for _, q := range []model.Query{q, where(between("x", 5000, 6000))} {
		h.run(q)
		if rows, _ := check(q, model.Recalled).Count(); rows != h.db.Count(q) {
			t.Errorf("recalled %g rows, want %g", rows, h.db.Count(q))
		}
	}
	h.Wrote(0, 1000, 0, 0)
	check(q, model.Supported)
}
