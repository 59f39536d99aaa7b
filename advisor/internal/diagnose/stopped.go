package diagnose

import (
	"context"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// This file is about the nodes of a plan that was run, of which a LIMIT left only a lower bound.

func (r *reading) stopped(ctx context.Context) []*plan.Node {
	return slices.DeleteFunc(r.standalone(), func(n *plan.Node) bool {
		c := r.Counts[n]
		return c.Measure == "" || c.Measure == plan.Exact || c.Loops > 1 || !r.tree.UnderLimit(n) || r.harmless(ctx, n)
	})
}

// mayHaveManyMore reports a stopped node that had already passed its estimate, or a sequential
// scan whose rows came so densely that the whole table would have far too many.
func (r *reading) mayHaveManyMore(ctx context.Context, n *plan.Node) bool {
	// leastSample is the number of rows from which their density says something.
	const leastSample = 10
	c := r.Counts[n]
	if c.Measure != plan.AtLeast || r.misestimated(n) {
		return false
	}
	if table := r.table(ctx, n); table != nil && n.Type == "Seq Scan" && n.ActualRows >= leastSample {
		projected := table.PlannerRows * n.ActualRows / (n.ActualRows + n.Removed)
		if r.Threshold.Misestimated(c.Planner, judge.Truth{Rows: projected, AtLeast: true}) {
			return true
		}
	}
	return c.Rows > c.Planner
}

// uncheckedStop says why a plan that was run cannot be called fine, or "".
func (r *reading) uncheckedStop(ctx context.Context) string {
	for _, n := range r.stopped(ctx) {
		if r.mayHaveManyMore(ctx, n) {
			return "a LIMIT stopped its " + n.Label() + ", which may have far more rows than planned; --replay counts them"
		}
	}
	return ""
}
