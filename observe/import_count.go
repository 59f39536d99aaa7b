package observe

import (
	"cmp"
	"context"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/parser"
)

// maxLoggedRows keeps a count within what a float64 holds exactly.
const maxLoggedRows = 1 << 53

// countLogged gives a candidate the count that its client saw, where one node plainly has both
// that count and the planner's estimate for it. Otherwise it returns why not.
func (r *resolver) countLogged(ctx context.Context, c *candidate, p *plan.Plan) skip.Reason {
	shape, node := c.statement.Shape, p.Root
	if shape.Command != parser.Select || shape.Limit != nil || shape.Offset != nil {
		return skip.UnclearCount
	}
	if shape.Count.Meaning == parser.CountStar {
		if node.Type != "Aggregate" || node.Strategy != "Plain" || node.PartialMode != "Simple" || node.Filter != "" {
			return skip.UnclearCount
		}
		node = node.Children[slices.IndexFunc(node.Children, func(child *plan.Node) bool { return child.SubplanName == "" })]
	}
	if *node.Loops != 1 || node.ActualRows > maxLoggedRows {
		return skip.UnclearCount
	}
	if reason := cmp.Or(checkRewriting(c.statement), r.checkCalls(ctx, c.statement, int64(p.Root.ActualRows))); reason != "" {
		return reason
	}
	measure := Exact
	if node == p.Root && plan.Link(p).MayBeStopped() {
		measure = AtLeast
	} else if c.statement.Grouped() {
		measure = Groups
	}
	c.setCount(int64(node.ActualRows), measure, r.Mask())
	c.observation.PlannerRows = node.Rows
	return ""
}

// mayBeSelectInto reports a function's statement with as many rows as PL/pgSQL's SELECT INTO
// stops at: one, or two if it is STRICT.
func mayBeSelectInto(entry Entry, p *plan.Plan) bool {
	return entry.Nested && p.Root.Type != "ModifyTable" && (p.Root.ActualRows == 1 || p.Root.ActualRows == 2)
}
