package model_test

import (
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

// mirrored is bent the other way.
func mirrored() *workload.Table {
	x := bent().Column("x").Values
	return numbers(workload.Integer, func(i int) (_, y float64) { return 999 - x[i], scattered(i) })
}

// trained has learned bent over the statistics of even.
func trained(t *testing.T) *harness {
	t.Helper()
	h := stale(t, bent())
	h.train(rangesOnX, 300)
	return h
}

func TestTheModelRecoversFromAShiftHoweverItHearsOfIt(t *testing.T) {
	for name, shift := range map[string]func(*harness){
		"writes":   func(h *harness) { h.Wrote(0, 0, 10_000, 0) },
		"counters": func(h *harness) { h.replace(h.db[0], 10_000) },
		"errors":   func(*harness) {},
		"late counters": func(h *harness) {
			h.train(rangesOnX, 30)
			h.replace(h.db[0], 10_000)
		},
		"pages, then counters": func(h *harness) {
			h.catalog[0].PlannerRows *= 2 // An UPDATE leaves as many dead rows.
			h.tell(0)
			h.train(rangesOnX, 60)
			h.catalog[0].Modified = 10_000
			h.tell(0)
			h.knows(where(between("x", 700, 950)), 1.1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			h := trained(t)
			h.db[0], h.seen = mirrored(), map[string]bool{}
			shift(h)
			h.train(rangesOnX, 70)
			h.reaches(rangesOnX, 1.1, 2)
		})
	}
}

func TestACorrectionRecoversFromAShift(t *testing.T) {
	h := start(t, workload.Database{diagonal()})
	h.train(boxes, 300)
	y := diagonal().Column("y").Values
	h.db[0] = numbers(workload.Integer, func(i int) (x, _ float64) { return float64(i / 10), y[9999-i] })
	h.train(boxes, 100)
	h.reaches(boxes, 1.2, 2)
}

func TestOldFeedbackFades(t *testing.T) {
	after := func(wait time.Duration) (rows float64, support int) {
		h := start(t, workload.Database{even()}, func(o *model.Options) { o.HalfLife = time.Hour })
		h.Learn(model.Feedback{Query: where(between("x", 100, 200)), Rows: 2000, At: h.now})
		h.Learn(model.Feedback{Query: where(between("x", 100, 199)), Rows: 2100, At: h.now.Add(wait)})
		got := h.Synopsis(where(between("x", 100, 198)))
		return float64(got.Rows), got.Support
	}
	if rows, support := after(0); rows > 2040 || support != 2 {
		t.Errorf("at the same age: %g rows from %d observations, want a compromise", rows, support)
	}
	if rows, support := after(3 * time.Hour); rows < 2060 || support != 2 {
		t.Errorf("after three half-lives: %g rows from %d observations, want the newer count", rows, support)
	}
	if _, support := after(11 * time.Hour); support != 1 {
		t.Errorf("after eleven half-lives %d observations are left", support)
	}
}

func TestWritesRescaleOnceThoughTheCountersShowThemToo(t *testing.T) {
	h := trained(t)
	q := where(between("x", 3, 97))
	before := h.db.Count(q)
	h.Wrote(0, 10_000, 0, 0)
	h.believes(q, 2*before, 1.05)
	c := &h.catalog[0]
	c.PlannerRows, c.LiveRows, c.Modified = 20_000, 20_000, 10_000
	h.tell(0)
	h.believes(q, 2*before, 1.05)
	c.LiveRows, c.Modified = 5000, 25_000
	h.tell(0)
	h.believes(q, before/2, 1.05)
}

func TestACountOfTheWholeTableCorrectsItsSize(t *testing.T) {
	h := start(t, workload.Database{even()})
	h.Learn(model.Feedback{Query: where(), Rows: 3000, Planner: 10_000, At: h.now})
	if got := h.Estimate(where(), 10_000); got.Rows != 3000 || h.Rows(0) != 3000 {
		t.Errorf("got %+v and a size of %g", got, h.Rows(0))
	}
}

func TestADeleteEmptiesItsRange(t *testing.T) {
	h := start(t, workload.Database{even()})
	h.run(where(between("x", 0, 299)))
	h.Wrote(0, 0, 0, 3000)
	h.believes(where(between("x", 50, 250)), 1, 5)
	h.believes(where(between("x", 500, 599)), 1000, 1.1)
}

func TestTruncateEndsWhatWasLearned(t *testing.T) {
	h := trained(t)
	h.train(boxes, 20)
	h.Emptied(0)
	if columns := h.Columns(); len(columns) > 0 || h.Rows(0) != 0 {
		t.Errorf("left: %+v and %g rows", columns, h.Rows(0))
	}
	h.answersFrom(where(between("x", 0, 9), between("y", 0, 500)), model.FromPlanner, 0)
}

func TestDDLEndsWhatWasLearnedOfItsColumnOnly(t *testing.T) {
	for name, alter := range map[string]func([]model.Column) []model.Column{
		"type": func(c []model.Column) []model.Column { c[1].Type++; return c },
		"drop": func(c []model.Column) []model.Column { return []model.Column{c[0], c[2]} },
	} {
		h := trained(t)
		h.train(boxes, 20)
		h.run(where(in("y", 3)), selfJoin(in("y", 4), between("id", 0, 500)))
		h.catalog[0].Columns = alter(h.catalog[0].Columns)
		h.tell(0)
		if columns := h.Columns(); len(columns) != 1 || columns[0].Column != "y" {
			t.Errorf("%s: left %+v", name, columns)
		}
		if got := h.Synopsis(where(between("x", 0, 9), between("y", 0, 500))); got.Source == model.FromColumnSet {
			t.Errorf("%s: got %+v", name, got)
		}
		h.Refit(0)
	}
}

func TestAnalyzeEndsOnlyWhatItOutdates(t *testing.T) {
	h := start(t, workload.Database{diagonal()})
	h.train(boxes, 200)
	h.analyze()
	h.reaches(boxes, 1.1, 2)

	for name, written := range map[string]float64{"counted": 10_000, "unseen": 0} {
		h = trained(t)
		h.replace(mirrored(), written)
		h.analyze()
		if planner, learned := h.score(rangesOnX); learned != planner || len(h.Columns()) > 0 {
			t.Errorf("after %s writes: %.3g, the planner %.3g; left %+v", name, learned, planner, h.Columns())
		}
	}
}
