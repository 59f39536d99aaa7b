package main

import (
	"cmp"
	"log"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/synopsis"
	"github.com/pgfeedback/pgfeedback/synopsis/spline"
)

const (
	// mostSlots bounds the evenly spaced values that stand for a column's domain.
	mostSlots = 1 << 16
	// traceRows lets a refit find rows in a bucket that was thought empty.
	traceRows = 1e-3
	// refittedNumbers is how much a refitted bucket stores for each four of a plain one.
	refittedNumbers = 5
)

// splines is the method of König and Weikum for each column: a linear spline through
// the observed frequencies, whose densities are refitted to range feedback by
// recursive least squares. It starts from pg_stats, as the model does.
type splines struct {
	budget  int
	columns map[columnName]*splineColumn
}

type splineColumn struct {
	model.Column
	rows     float64
	feedback []model.Feedback
	// Slot i holds the values from origin + i·step on.
	origin, step float64
	fit          *spline.Spline
}

func newSplines(tables []model.Table, budget int) *splines {
	s := &splines{budget: budget, columns: map[columnName]*splineColumn{}}
	for _, t := range tables {
		for _, c := range t.Columns {
			s.columns[columnName{t.ID, c.Name}] = &splineColumn{Column: c, rows: t.LiveRows}
		}
	}
	return s
}

func (s *splines) column(q model.Query) *splineColumn {
	return s.columns[columnName{q.Relations[0].Table, q.Relations[0].Filters[0].Column}]
}

func filterEnds(q model.Query) (low, high float64) { return ends(q.Relations[0].Filters[0]) }

func (s *splines) learn(feedback []model.Feedback) {
	for _, f := range feedback {
		c := s.column(f.Query)
		c.feedback = append(c.feedback, f)
	}
	for _, c := range s.columns {
		if len(c.feedback) == 0 {
			continue
		}
		if err := c.refit(s.budget); err != nil {
			log.Panicf("fit a spline to %s: %v", c.Name, err)
		}
	}
}

func (s *splines) estimate(q model.Query, planner float64) float64 {
	c := s.column(q)
	if c.fit == nil {
		return planner
	}
	return c.fit.Range(c.slots(q))
}

func (c *splineColumn) slot(x float64) float64 { return math.Floor((x - c.origin) / c.step) }

func (c *splineColumn) slots(q model.Query) (first, last float64) {
	low, high := filterEnds(q)
	return c.slot(low), c.slot(high)
}

// refit divides each squared error by its count. The paper leaves the weights open, and
// of the powers of the count this one suits the method best.
func (c *splineColumn) refit(budget int) error {
	data, err := synopsis.NewDistribution(c.frequencies())
	if err != nil {
		return err
	}
	lines, err := spline.Build(data, budget/refittedNumbers*4, spline.Options{})
	if err != nil {
		return err
	}
	refitter, err := spline.NewRefitter(lines)
	if err != nil {
		return err
	}
	for _, f := range c.feedback {
		first, last := c.slots(f.Query)
		if err := refitter.Observe(spline.Feedback{Low: first, High: last, Rows: f.Rows, Weight: 1 / (f.Rows + 1)}); err != nil {
			return err
		}
	}
	c.fit = refitter.Spline()
	return nil
}

// frequencies are those of pg_stats. The paper observes frequencies through equalities
// alone; here a range shows its mean frequency wherever nothing narrower is known.
func (c *splineColumn) frequencies() []synopsis.Point {
	points := make([]synopsis.Point, c.span())
	known := slices.Repeat([]float64{math.Inf(1)}, len(points))
	spread := func(first, last, rows float64) {
		first, last = max(first, 0), min(last, float64(len(points)-1))
		width := last - first + 1
		for i := int(first); i <= int(last); i++ {
			if width <= known[i] {
				known[i] = width
				points[i].Frequency = rows / width
			}
		}
	}
	rest := 1 - c.Stats.NullFraction
	for _, fraction := range c.Stats.Frequencies {
		rest -= fraction
	}
	for i := 1; i < len(c.Stats.Bounds); i++ {
		spread(c.slot(c.Stats.Bounds[i-1].Num), c.slot(c.Stats.Bounds[i].Num), max(rest, 0)*c.rows/float64(len(c.Stats.Bounds)-1))
	}
	for i, v := range c.Stats.Common {
		points[int(c.slot(v.Num))].Frequency += c.Stats.Frequencies[i] * c.rows
	}
	for _, f := range c.feedback {
		first, last := c.slots(f.Query)
		spread(first, last, f.Rows)
	}
	for i := range points {
		p := &points[i]
		p.Value = float64(i)
		p.Frequency = cmp.Or(p.Frequency, traceRows)
	}
	return points
}

// span lays the slots over all values that the statistics or the feedback name, and counts them.
func (c *splineColumn) span() int {
	var values []float64
	for _, v := range slices.Concat(c.Stats.Bounds, c.Stats.Common) {
		values = append(values, v.Num)
	}
	for _, f := range c.feedback {
		low, high := filterEnds(f.Query)
		values = append(values, low, high)
	}
	values = slices.DeleteFunc(values, func(x float64) bool { return math.IsInf(x, 0) })
	c.origin = slices.Min(values)
	c.step = (slices.Max(values) - c.origin) / mostSlots
	if c.Kind == model.Discrete {
		c.step = max(math.Floor(c.step/4), 1)
	}
	return int(c.slot(slices.Max(values))) + 1
}
