package diagnose

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

const (
	// countingTimeouts is how many timeouts all the counts of one plan may take together.
	countingTimeouts = 3
	// countMargin is how many times the threshold a join is counted, since it may have no end.
	countMargin = 100
	// mostRows keeps counts within an int64.
	mostRows = 1e18
)

// CountNodes counts the scans of a plan that takes too long to run, and then its joins and
// groupings from the bottom up, until one is far off. Of a plan that was run it takes those
// that a LIMIT stopped. Each count has the timeout.
func (e *Examiner) CountNodes(ctx context.Context, a *Assessment, timeout time.Duration) {
	b := e.bind(ctx, a)
	nodes := b.standalone()
	if a.Plan.Analyzed() {
		nodes = b.stopped(ctx)
	}
	slices.SortStableFunc(nodes, func(x, y *plan.Node) int { return cmp.Compare(b.height(x), b.height(y)) })
	deadline := time.Now().Add(countingTimeouts * timeout)
	var failed []*plan.Node
	found := false
	for _, n := range nodes {
		if ctx.Err() != nil || time.Now().After(deadline) || (found && !b.tree.IsTable(n)) {
			break
		}
		above := func(slow *plan.Node) bool { return b.tree.Within(slow, n) }
		if a.Counts[n].Measure == plan.Exact || n.HasHaving() || slices.ContainsFunc(failed, above) {
			continue
		}
		p, err := b.nodeQuery(ctx, b.sqlOf(ctx, n).SQL)
		if err != nil {
			continue
		}
		c, err := b.count(ctx, n, p, timeout)
		if err != nil {
			failed = append(failed, n)
			continue
		}
		a.Counts[n] = c
		delete(a.guessed, n)
		found = found || b.misestimated(n)
	}
	b.conclude(ctx)
}

// height is 0 for a table, and otherwise grows with the nodes below.
func (b *boundPlan) height(n *plan.Node) int {
	if b.tree.IsTable(n) {
		return 0
	}
	return b.tree.Size(n)
}

func (b *boundPlan) count(ctx context.Context, n *plan.Node, p *nodeQuery, timeout time.Duration) (plan.Count, error) {
	c := plan.Count{Planner: b.tree.Planned(n), Loops: 1, Measure: plan.Exact}
	sql, limit := p.statement.SQL(), mostRows
	if n.IsJoin() {
		limit = min(countMargin*max(b.threshold.QError*c.Planner, b.threshold.Rows), limit)
		sql += fmt.Sprintf(" LIMIT %.0f", limit)
	}
	counting := vet.Select(p.statement.Client(), "SELECT pg_catalog.count(*) FROM ("+sql+") AS node")
	results, err := p.statement.DB.Do(ctx, counting.Within(timeout))
	if err != nil {
		return c, err
	}
	c.Rows, err = results[0].Number()
	if c.Rows+1 > limit {
		c.Measure = plan.AtLeast
	}
	return c, err
}
