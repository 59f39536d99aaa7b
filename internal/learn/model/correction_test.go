package model_test

import (
	"math"
	"slices"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

// diagonal has y within 100 of x.
func diagonal() *workload.Table {
	return numbers(workload.Integer, func(i int) (x, y float64) { return float64(i / 10), float64(i/10) + math.Floor(scattered(i)/10) })
}

func TestCorrelationCarriesOverToNewConstants(t *testing.T) {
	h := start(t, workload.Database{diagonal()})
	h.train(boxes, 200)
	h.reaches(boxes, 1.1, 2)
	h.knows(where(between("x", 200, 300)), 1.02)
}

func TestAColumnOnlyEverFilteredWithOthersIsLearned(t *testing.T) {
	h := start(t, shop())
	orders := h.db.ID("orders")
	h.catalog[orders] = workload.Database{nil, nil, h.db[orders].Part(workload.Part{To: 70})}.Analyze(orders)
	h.tell(orders)
	h.replace(h.db[orders], 6000)
	queries := workload.On("orders", workload.Fitting, "status created")
	h.train(queries, 300)
	h.reaches(queries, 1.15, 2)

	created := h.db[orders].Column("created").Values
	alone := model.Query{Relations: []model.Relation{{Table: orders, Filters: []model.Filter{between("created", created[15_000], created[17_000])}}}}
	if got := h.estimate(alone); model.QError(float64(got.Rows), 2000) > 1.5 || got.Source != model.FromColumn {
		t.Errorf("got %+v for 2000 rows beyond the histogram", got)
	}
}

func TestJoinsCarryOverToOtherFiltersAndGraphs(t *testing.T) {
	const bought, complained = "orders.customer_id=customers.id ", "tickets.customer_id=customers.id "
	filterable := map[string]string{"customers": "joined points age", "orders": "quantity total"}
	h := start(t, shop())
	seen := workload.Joining(filterable, workload.Anywhere, 2, bought, complained)
	h.train(seen, 200)
	h.reaches(seen, 1.15, 1.8)

	planner, learned := h.score(workload.Joining(map[string]string{"customers": "points"}, workload.Anywhere, 1, bought+"items.order_id=orders.id"))
	if learned.P50*learned.P50 > planner.P50 || learned.P95 > planner.P95/2 {
		t.Errorf("on a graph never seen: %.3g, the planner %.3g", learned, planner)
	}
}

func selfJoin(left, right model.Filter) model.Query {
	return model.Query{
		Relations: []model.Relation{{Filters: []model.Filter{left}}, {Filters: []model.Filter{right}}},
		Joins:     []model.Join{{Left: model.ColumnRef{Column: "x"}, Right: model.ColumnRef{Relation: 1, Column: "y"}}},
	}
}

func TestAJoinStartsFromTheFrequentValuesOfBothSides(t *testing.T) {
	h := start(t, workload.Database{numbers(workload.Integer, func(i int) (x, y float64) {
		return float64(i % 2 * (i % 1000)), float64(i % 5 / 4 * (i % 500))
	})})
	q := selfJoin(between("id", 0, 9999), between("id", 0, 9999))
	h.knows(q, 1.05)
	if least, most, ok := h.JoinBounds(q, 0, [2]float64{}); !ok || least > h.db.Count(q)/10 || model.QError(most, h.db.Count(q)) > 1.05 {
		t.Errorf("bounds are %g and %g (%t) for the largest arrangement, %g", least, most, ok, h.db.Count(q))
	}
}

func TestAJoinIsTheSameHoweverItIsWritten(t *testing.T) {
	h := start(t, workload.Database{bent()})
	q := selfJoin(between("id", 0, 999), between("id", 5000, 5999))
	h.run(q)
	slices.Reverse(q.Relations)
	q.Joins = []model.Join{{Left: model.ColumnRef{Column: "y"}, Right: model.ColumnRef{Relation: 1, Column: "x"}}}
	h.knows(q, 1)
}

func TestCountsBoundNarrowerAndWiderQuestions(t *testing.T) {
	h := start(t, workload.Database{diagonal()})
	h.run(where(between("x", 0, 400), between("y", 500, 1100)), where(between("x", 700, 750), between("y", 700, 850)))
	h.believes(where(between("x", 100, 390), between("y", 510, 1000)), 0, 1)
	if got := h.Synopsis(where(between("x", 699, 750), between("y", 700, 851))); got.Rows < 510 {
		t.Errorf("got %+v for a box around 510 rows", got)
	}
	h.Wrote(0, 100, 0, 0)
	if got := h.Synopsis(where(between("x", 0, 399), between("y", 500, 1100))); got.Rows <= 1 {
		t.Errorf("got %+v, though any of 100 new rows could match", got)
	}
}

func TestGroupsAreLearnedApartFromRows(t *testing.T) {
	h := start(t, workload.Database{numbers(workload.Integer, func(i int) (x, y float64) { return float64(i / 10), float64(i / 40) })})
	groups := workload.Grouped(rangesOnX, "y")
	h.train(groups, 100)
	h.reaches(groups, 1.2, 1.6)
	h.knows(where(between("x", 100, 299)), 1.02)
	h.train(rangesOnX, 100)
	h.reaches(groups, 1.2, 1.6)
}

func TestAnOpaqueStatementIsLearnedAsAWhole(t *testing.T) {
	h := start(t, workload.Database{even()})
	q := where(between("x", 0, 9))
	q.Opaque, q.Shape = true, 5
	for i := range 20 {
		q.Constants++
		h.Learn(model.Feedback{Query: q, Planner: float64(10 + i), Rows: float64(50 * (10 + i)), At: h.now})
	}
	q.Constants++
	if got := h.Estimate(q, 40); got != (model.Estimate{Rows: 2000, Source: model.FromShape, Support: 20}) {
		t.Errorf("got %+v where the planner is always 50 times too low", got)
	}
	if columns := h.Columns(); len(columns) > 0 {
		t.Errorf("columns learned from it: %+v", columns)
	}
}
