package diagnose

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// unchecked says why the plan cannot be called fine, or "".
func (r *reading) unchecked(ctx context.Context) string {
	if r.Plan.Analyzed() {
		return r.uncheckedStop(ctx)
	}
	var open []*plan.Node
	for _, n := range r.tree.Estimates() {
		if c, known := r.Counts[n]; (!known || c.Measure == plan.AtLeast || r.guessed[n]) && !r.harmless(ctx, n) {
			open = append(open, n)
		}
	}
	switch {
	case len(open) == 0:
		return ""
	case r.statement == nil:
		return "its plan was not run, and its tables could not be looked up"
	case len(open) == 1 && r.Counts[open[0]].Measure == plan.AtLeast:
		return "only a lower bound of its rows is known; --replay runs its plan"
	case len(open) == 1:
		return fmt.Sprintf("the rows of its %s were not counted; --replay counts them", open[0].Label())
	default:
		return fmt.Sprintf("the rows of %d nodes of its plan were not counted; --replay counts them", len(open))
	}
}

// harmless reports a node that the catalog alone shows not to be far off.
func (r *reading) harmless(ctx context.Context, n *plan.Node) bool {
	planned := r.tree.Planned(n)
	if max(planned, r.mostRows(ctx, n)) < r.Threshold.Rows {
		return true
	}
	table := r.table(ctx, n)
	whole := table != nil && n.Type == "Seq Scan" && n.Filter == ""
	return whole && table.LiveRows > 0 && !r.Threshold.Misestimated(planned, judge.Truth{Rows: table.LiveRows})
}

// mostRows bounds the rows of one loop of a node.
func (r *reading) mostRows(ctx context.Context, n *plan.Node) float64 {
	n = n.Producer()
	if c, known := r.Counts[n]; known && c.Measure == plan.Exact {
		return c.Rows
	}
	switch table := r.table(ctx, n); {
	case table != nil && !table.Children:
		unique := func(name string) bool { return table.Column(name) != nil && table.Column(name).Unique }
		if slices.ContainsFunc(n.Equated(), unique) {
			return 1
		}
		if table.LiveRows > 0 || table.Pages == 0 {
			return max(table.LiveRows, table.PlannerRows)
		}
	case n.IsJoin():
		outer, inner := r.mostRows(ctx, n.Inputs()[0]), r.mostRows(ctx, n.Inputs()[1])
		return n.MostJoined(outer, inner)
	case n.IsGrouping():
		return r.mostRows(ctx, n.Inputs()[0])
	}
	return math.Inf(1)
}
