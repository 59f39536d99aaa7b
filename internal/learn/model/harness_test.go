package model_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

var shop = sync.OnceValue(func() workload.Database { return workload.Shop(7, 20_000) })

// harness is a model of a database in memory. A second model, which is told the
// catalog and gets no feedback, plays the planner.
type harness struct {
	*model.Model
	t       testing.TB
	db      workload.Database
	planner *model.Model
	catalog []model.Table
	now     time.Time
	random  *rand.Rand
	seen    map[string]bool
}

func start(t testing.TB, db workload.Database, adjust ...func(*model.Options)) *harness {
	t.Helper()
	opts := model.DefaultOptions()
	for _, change := range adjust {
		change(&opts)
	}
	if err := opts.Validate(); err != nil {
		t.Fatal(err)
	}
	h := &harness{
		Model: model.New(opts), planner: model.New(model.DefaultOptions()), t: t, db: slices.Clone(db),
		now: time.Unix(1.7e9, 0), random: rand.New(rand.NewPCG(3, 4)), seen: map[string]bool{},
	}
	for id := range db {
		h.catalog = append(h.catalog, db.Analyze(model.TableID(id)))
		h.tell(model.TableID(id))
	}
	return h
}

func (h *harness) tell(id model.TableID) {
	h.SetTable(h.catalog[id])
	h.planner.SetTable(h.catalog[id])
}

// analyze runs ANALYZE on the first table.
func (h *harness) analyze() {
	h.catalog[0] = h.db.Analyze(0)
	h.now = h.now.Add(time.Second)
	h.catalog[0].Analyzed = h.now
	h.tell(0)
}

// replace changes a table, and lets its counters show so many written rows.
func (h *harness) replace(t *workload.Table, written float64) {
	id := h.db.ID(t.Name)
	h.db[id], h.seen = t, map[string]bool{}
	c := &h.catalog[id]
	c.PlannerRows, c.LiveRows, c.Modified = float64(t.Rows()), float64(t.Rows()), c.Modified+written
	h.tell(id)
}

func (h *harness) plan(q model.Query) float64 { return math.Round(float64(h.planner.Synopsis(q).Rows)) }

func (h *harness) feedback(q model.Query) model.Feedback {
	h.now = h.now.Add(10 * time.Millisecond)
	return model.Feedback{Query: q, Rows: h.db.Count(q), Planner: h.plan(q), At: h.now}
}

func (h *harness) run(queries ...model.Query) {
	for _, q := range queries {
		h.Learn(h.feedback(q))
	}
}

// draw returns queries that have not been drawn before.
func (h *harness) draw(g workload.Generator, n int) []model.Feedback {
	return workload.Draw(g, h.random, h.db, n, 0, h.seen)
}

func (h *harness) train(g workload.Generator, n int) {
	for _, f := range h.draw(g, n) {
		h.now = h.now.Add(10 * time.Millisecond)
		f.Planner, f.At = h.plan(f.Query), h.now
		h.Learn(f)
	}
}

func (h *harness) estimate(q model.Query) model.Estimate { return h.Estimate(q, h.plan(q)) }

// score returns the errors on unseen queries.
func (h *harness) score(g workload.Generator) (planner, learned workload.Errors) {
	h.Refit(0)
	tests := h.draw(g, 200)
	var planned, estimated []float64
	for _, f := range tests {
		planned, estimated = append(planned, h.plan(f.Query)), append(estimated, math.Round(float64(h.estimate(f.Query).Rows)))
	}
	return workload.Score(tests, planned), workload.Score(tests, estimated)
}

// reaches checks a goal that the planner residuals.
func (h *harness) reaches(g workload.Generator, p50, p95 float64) {
	h.t.Helper()
	planner, learned := h.score(g)
	if learned.P50 > p50 || learned.P95 > p95 || planner.P95 <= p95 {
		h.t.Errorf("q-errors are %.3g, the planner's %.3g; want at most %g / %g, and the planner beyond", learned, planner, p50, p95)
	}
}

// believes checks the model's own answer.
func (h *harness) believes(q model.Query, rows, within float64) {
	h.t.Helper()
	h.Refit(0)
	if got := h.Synopsis(q); model.QError(float64(got.Rows), rows) > within {
		h.t.Errorf("got %+v, want %g rows within a factor of %g", got, rows, within)
	}
}

func (h *harness) knows(q model.Query, within float64) {
	h.t.Helper()
	h.believes(q, h.db.Count(q), within)
}

func (h *harness) answersFrom(q model.Query, source model.Source, support int) {
	h.t.Helper()
	if got := h.estimate(q); got.Source != source || got.Support != support {
		h.t.Errorf("got %+v, want source %s and support %d", got, source, support)
	}
}

// numbers is a table t of 10,000 rows with columns x and y.
func numbers(kind workload.Type, row func(i int) (x, y float64)) *workload.Table {
	t := &workload.Table{Name: "t", Columns: []*workload.Column{{Name: "id", Type: workload.Integer}, {Name: "x", Type: kind}, {Name: "y", Type: workload.Integer}}}
	for i := range 10_000 {
		x, y := row(i)
		for c, v := range []float64{float64(i), x, y} {
			t.Columns[c].Values = append(t.Columns[c].Values, v)
		}
	}
	return t
}

func scattered(i int) float64 { return float64(i * 7919 % 10_007 % 1000) }

// even has ten rows for each x and each y from 0 to 999, the two unrelated.
func even() *workload.Table {
	return numbers(workload.Integer, func(i int) (x, y float64) { return float64(i / 10), scattered(i) })
}

// bent has most of its x near 0, and the y of even.
func bent() *workload.Table {
	return numbers(workload.Integer, func(i int) (x, y float64) { return math.Floor(1000 * math.Pow(float64(i)/1e4, 3)), scattered(i) })
}

// stale has the statistics of even, and the given data.
func stale(t testing.TB, data *workload.Table, adjust ...func(*model.Options)) *harness {
	t.Helper()
	h := start(t, workload.Database{even()}, adjust...)
	h.db[0] = data
	return h
}

var (
	rangesOnX = workload.On("t", workload.Around(0.005), "x")
	boxes     = workload.On("t", workload.Fitting, "x y")
)

func where(filters ...model.Filter) model.Query {
	return model.Query{Relations: []model.Relation{{Filters: filters}}}
}

func between(column string, low, high float64) model.Filter {
	return model.Filter{Column: column, Low: &model.Bound{At: low, Inclusive: true}, High: &model.Bound{At: high, Inclusive: true}}
}

func in(column string, numbers ...float64) model.Filter {
	f := model.Filter{Column: column, Op: model.In}
	for _, x := range numbers {
		f.Values = append(f.Values, model.Value{Num: x})
	}
	return f
}

func xIs(texts ...string) model.Filter {
	f := model.Filter{Column: "x", Op: model.In}
	for _, s := range texts {
		f.Values = append(f.Values, model.Value{Text: s})
	}
	return f
}
