package model_test

import (
	"math"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

// kindred has the texts v0 to v3 in x, and a y only where x is not v1.
func kindred() *workload.Table {
	return numbers(workload.Text, func(i int) (x, y float64) {
		if i%4 == 1 {
			return 1, math.NaN()
		}
		return float64(i % 4), scattered(i)
	})
}

// estimatesEmpty checks what a user is told, and that the planner alone would be further off.
func (h *harness) estimatesEmpty(q model.Query) {
	h.t.Helper()
	if got := h.estimate(q); got.Rows > 1 || got.Source == model.FromPlanner || got.Support == 0 || h.plan(q) <= 10 {
		h.t.Errorf("got %+v, the planner %g; want at most 1 row", got, h.plan(q))
	}
}

func TestAnEmptyCombinationIsLearnedFromOneObservation(t *testing.T) {
	x, y := between("x", 0, 400), between("y", 500, 1100)
	for name, q := range map[string]model.Query{
		"again":            where(x, y),
		"narrower":         where(between("x", 10, 300), between("y", 600, 900)),
		"a further filter": where(x, y, between("id", 0, 8000)),
		"in a join": {
			Relations: []model.Relation{{Filters: []model.Filter{x, y}}, {}},
			Joins:     []model.Join{{Left: model.ColumnRef{Column: "y"}, Right: model.ColumnRef{Relation: 1, Column: "id"}}},
		},
		"grouped": {Relations: where(x, y).Relations, Groups: []model.ColumnRef{{Column: "id"}}},
	} {
		t.Run(name, func(t *testing.T) {
			h := start(t, workload.Database{diagonal()})
			h.run(where(x, y))
			h.estimatesEmpty(q)
			if got := reload(t, save(t, h.Model, entries{})).Estimate(q, h.plan(q)); got.Rows != 1 {
				t.Errorf("after a restart: %+v", got)
			}
			if got := h.estimate(where(between("x", 300, 700), y)); got.Rows < 500 {
				t.Errorf("got %+v for a box that only touches the empty one", got)
			}
		})
	}
}

func TestAnEmptyRangeIsLearnedFromOneObservation(t *testing.T) {
	h := stale(t, numbers(workload.Integer, func(i int) (x, y float64) { return float64(i / 20), scattered(i) }))
	h.run(where(between("x", 600, 999)))
	h.estimatesEmpty(where(between("x", 700, 800)))
	h.estimatesEmpty(where(between("x", 700, 800), between("y", 0, 500)))
}

func TestAValueThatGoesWithNullExcludesEveryRange(t *testing.T) {
	h := start(t, workload.Database{kindred()})
	h.run(where(xIs("v1"), between("y", 0, 200)))
	q := where(xIs("v1"), between("y", 500, 900))
	h.estimatesEmpty(q)
	if a := h.Ask(q, h.plan(q)); a.Basis != model.Prior {
		t.Errorf("one observation of another query makes it %+v", a)
	}
	if got := h.estimate(where(xIs("v2"), between("y", 0, 200))); got.Rows < 200 {
		t.Errorf("got %+v for another value", got)
	}
}

func TestAnExpectedEmptyResultIsNoEvidenceAgainstThePlanner(t *testing.T) {
	h := start(t, workload.Database{diagonal()})
	for from := 0.0; from < 800; from += 20 {
		h.run(where(between("x", from, from+150), between("y", from, from+150)))
	}
	filled, empty := where(between("x", 105, 245), between("y", 105, 245)), where(between("x", 10, 300), between("y", 600, 900))
	h.run(where(between("x", 0, 400), between("y", 500, 1100)))
	h.estimatesEmpty(empty)
	if f, e := h.Ask(filled, h.plan(filled)), h.Ask(empty, h.plan(empty)); f.Basis != model.Supported || e.Basis != model.Prior {
		t.Errorf("like the queries that it did well on: %+v; like an empty one: %+v", f, e)
	}
}

func TestOneRowRefutesTheCauseOfAnEmptyResult(t *testing.T) {
	h := start(t, workload.Database{kindred()})
	h.train(workload.On("t", workload.Fitting, "id y"), 100) // No refit is due for one more.
	h.run(where(xIs("v1"), between("y", 0, 200)))
	f := h.feedback(where(xIs("v1"), between("y", 300, 400)))
	f.Rows = 180
	if got := h.Learn(f); got.Rows != 1 {
		t.Errorf("before the row: %+v", got)
	}
	if got := h.Learn(h.feedback(where(xIs("v1"), between("y", 500, 900)))); got.Rows < 100 {
		t.Errorf("after it: %+v", got)
	}
}

func TestWritesWearAnEmptyResultAway(t *testing.T) {
	h := start(t, workload.Database{kindred()})
	h.run(where(xIs("v1"), between("y", 0, 200)))
	q := where(xIs("v1"), between("y", 500, 900))
	h.Wrote(0, 0, 100, 0)
	h.believes(q, h.plan(q)/100, 1.1)
	h.Wrote(0, 0, 1000, 0)
	h.answersFrom(q, model.FromPlanner, 1)
}

func TestAnEmptyJoinEndsWithItsTable(t *testing.T) {
	h := start(t, workload.Database{kindred(), even()})
	q := model.Query{
		Relations: []model.Relation{{Filters: []model.Filter{xIs("v1"), between("y", 0, 500)}}, {}},
		Joins:     []model.Join{{Left: model.ColumnRef{Column: "id"}, Right: model.ColumnRef{Relation: 1, Column: "id"}}},
	}
	other := q
	other.Relations = []model.Relation{q.Relations[0], {Table: 1}}
	h.run(other)
	h.estimatesEmpty(q)
	h.Forget(1)
	h.answersFrom(q, model.FromPlanner, 0)
}
