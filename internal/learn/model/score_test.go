package model_test

import (
	"math"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

func TestAnEstimateNamesItsSourceAndSupport(t *testing.T) {
	h := stale(t, numbers(workload.Integer, func(i int) (x, y float64) { return float64(i * i / 100_000), float64(i * i / 100_000) }))
	column, box := where(between("x", 1, 30)), where(between("x", 1, 30), between("y", 2, 40))
	join, groups := selfJoin(between("id", 7, 900), between("id", 3, 1000)), where(between("x", 1, 30))
	groups.Groups = []model.ColumnRef{{Column: "y"}}
	if got := h.Synopsis(column); got.Source != model.FromStatistics || got.Support != 0 {
		t.Errorf("before any feedback: %+v", got)
	}
	h.answersFrom(column, model.FromPlanner, 0)
	h.train(rangesOnX, 30)
	h.answersFrom(column, model.FromColumn, 30)
	h.train(boxes, 40)
	h.answersFrom(box, model.FromColumnSet, 40)
	h.train(workload.Grouped(rangesOnX, "y"), 25)
	h.answersFrom(groups, model.FromGroups, 25)
	for i := range 20 {
		h.run(selfJoin(between("id", 0, float64(800+i*10)), between("id", float64(i), 1100)))
	}
	h.answersFrom(join, model.FromJoin, 20)
}

func TestFeedbackIsScoredBeforeItIsLearned(t *testing.T) {
	h := stale(t, bent())
	f := h.feedback(where(between("x", 0, 9)))
	if got := h.Learn(f); got != (model.Estimate{Rows: model.Guess(f.Planner), Source: model.FromPlanner}) {
		t.Errorf("the first answer is %+v, want the planner's %g", got, f.Planner)
	}
	first, residual := h.Columns()[0], model.QError(f.Planner, f.Rows)
	if model.QError(first.PlannerQError, residual) > 1.001 || model.QError(first.LearnedQError, residual) > 1.02 {
		t.Errorf("got %+v, want both q-errors at %g", first, residual)
	}
	h.train(rangesOnX, 300)
	if c := h.Columns()[0]; c.Column != "x" || c.PlannerQError < 2 || c.LearnedQError > 1.1 || c.LearnedQError == 1 {
		t.Errorf("after 300 observations: %+v", c)
	}
}

func TestTheModelDefersToAPlannerThatDoesBetter(t *testing.T) {
	h := start(t, workload.Database{diagonal()})
	for i, f := range h.draw(boxes, 200) {
		// It has perfect extended statistics, and is asked only at first.
		if f.At = h.now; i < 30 {
			f.Planner = f.Rows
		}
		h.Learn(f)
	}
	for _, f := range h.draw(boxes, 100) {
		if got := h.Estimate(f.Query, f.Rows); got.Source != model.FromPlanner || float64(got.Rows) != f.Rows {
			t.Fatalf("got %+v, want the planner's %g", got, f.Rows)
		}
	}
}

func TestFreshStatisticsAreNeverMadeWorse(t *testing.T) {
	for name, queries := range map[string]workload.Generator{
		"ranges": workload.On("orders", workload.Around(0.001), "created", "total"),
		"values": workload.On("orders", workload.Equal, "distance"),
		"sets":   workload.On("orders", workload.Fitting, "created distance", "quantity distance", "created quantity distance"),
		"joins":  workload.Joining(map[string]string{"orders": "distance created"}, workload.Anywhere, 2, "orders.customer_id=customers.id"),
		"groups": workload.Grouped(workload.On("orders", workload.Around(0.01), "created"), "quantity"),
	} {
		h, done := start(t, shop()), 0
		for _, n := range []int{0, 1, 3, 10, 100} {
			h.train(queries, n-done)
			done, h.seen = n, map[string]bool{}
			if planner, learned := h.score(queries); learned.P95 > 1.05*planner.P95 {
				t.Errorf("%s after %d observations: %.3g, the planner %.3g", name, n, learned, planner)
			}
		}
	}
}

func TestWhatWasLearnedDoesNotSpoilUnseenColumnSets(t *testing.T) {
	h := start(t, shop())
	h.train(workload.On("orders", workload.Fitting, "total tax", "quantity total", "created shipped", "created total tax"), 300)
	if planner, learned := h.score(workload.On("orders", workload.Fitting, "created distance", "quantity distance", "created quantity")); learned != planner {
		t.Errorf("got %.3g, the planner %.3g", learned, planner)
	}
}

func TestTrustIsNotLentToAnAnswerFromTheStatisticsAlone(t *testing.T) {
	h := start(t, workload.Database{diagonal()})
	h.train(boxes, 200)
	h.Refit(0)
	x, y := between("x", 100, 300), between("y", 100, 300)
	if q := where(x, y, between("id", 0, 9000)); h.Ask(q, h.plan(q)).Basis != model.Supported {
		t.Errorf("within the histogram: %+v", h.Ask(q, h.plan(q)))
	}
	// These ids came after ANALYZE. The planner sees them at the end of an index.
	const planner = 200
	q := where(x, y, between("id", 20_000, 30_000))
	if answer, estimate := h.Ask(q, planner), h.Estimate(q, planner); answer.Basis != model.Prior || estimate.Rows != planner {
		t.Errorf("beyond it: %+v and %+v", answer, estimate)
	}
}

func TestFeedbackCountsThoughThePlannerWasNotAsked(t *testing.T) {
	for queries, h := range map[*workload.Generator]*harness{&rangesOnX: stale(t, bent()), &boxes: start(t, workload.Database{diagonal()})} {
		for _, f := range h.draw(*queries, 200) {
			f.At = h.now
			h.Learn(f)
		}
		h.reaches(*queries, 1.1, 2)
	}
}

func TestAFewLargeWinsAreNotLostAmongDraws(t *testing.T) {
	h := stale(t, numbers(workload.Integer, func(i int) (x, y float64) { return float64(i/10 + i/9800*500), 0 }))
	for i := range 5 {
		h.run(where(between("x", float64(1480+i), float64(1499-2*i))))
	}
	for low := range 300 {
		h.run(where(between("x", float64(low), float64(low+500))))
	}
	h.answersFrom(where(between("x", 1400, 1492)), model.FromColumn, 305)
}

func TestSlowAndMisestimatedExecutionsWeighMore(t *testing.T) {
	// Two counts contradict each other, and the fit settles between them.
	settle := func(adjust func(*model.Options), stress func(*model.Feedback)) float64 {
		h := start(t, workload.Database{even()}, adjust)
		low := model.Feedback{Query: where(between("x", 100, 199)), Rows: 1100, Planner: 1100, At: h.now}
		high := model.Feedback{Query: where(between("x", 100, 200)), Rows: 1000, Planner: 1000, At: h.now}
		stress(&low)
		h.Learn(low)
		h.Learn(high)
		return float64(h.Synopsis(where(between("x", 100, 198))).Rows)
	}
	off, defaults := func(o *model.Options) { o.CostWeight, o.ErrorWeight = 0, 0 }, func(*model.Options) {}
	plain := settle(off, func(*model.Feedback) {})
	for name, stress := range map[string]func(*model.Feedback){
		"slow":         func(f *model.Feedback) { f.Duration = time.Minute },
		"misestimated": func(f *model.Feedback) { f.Planner = 1 },
	} {
		if with, without := settle(defaults, stress), settle(off, stress); with < plain+5 || math.Abs(without-plain) > 1e-6 {
			t.Errorf("%s: %g with the weights, %g without, %g unstressed", name, with, without, plain)
		}
	}
}

func TestAFloodIsThinnedButRareQuestionsStillCount(t *testing.T) {
	h := start(t, workload.Database{diagonal()}, func(o *model.Options) { o.Window = 8 })
	flood, answered := h.draw(boxes, 100), 0
	for i := range 30_000 {
		f := flood[i%len(flood)]
		if f.At = h.now; h.Learn(f).Source != "" {
			answered++
		}
	}
	if answered < 10_000 || answered > 25_000 {
		t.Errorf("took %d of 30000 observations that came at once", answered)
	}
	rare := model.Feedback{Query: where(in("x", 5)), Rows: 777, At: h.now}
	h.Learn(rare)
	h.believes(rare.Query, 777, 1)
}

func TestSampledFeedbackGetsLessTime(t *testing.T) {
	h := start(t, workload.Database{diagonal()}, func(o *model.Options) { o.Window = 8 })
	flood := h.draw(boxes, 100)
	taken := func(sampled bool) (n int) {
		for i := range 4000 {
			h.now = h.now.Add(2 * time.Millisecond)
			f := flood[i%len(flood)]
			f.At = h.now
			f.Sampled = sampled
			if h.Learn(f).Source != "" {
				n++
			}
		}
		return n
	}
	if n := taken(true); n < 1000 || n > 3000 {
		t.Errorf("took %d of 4000 sampled observations in eight seconds", n)
	}
	h.now = h.now.Add(time.Minute)
	if n := taken(false); n != 4000 {
		t.Errorf("took %d of 4000 once the sampling had ended", n)
	}
}
