package try

import (
	"cmp"
	"context"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/indexes"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

// This file says what a run on a sample means for the whole table.

// pageMS is what it takes to get a page from the kernel's cache. Rows that lie close together in
// a sample each have a page of their own in the table.
const pageMS = 0.005

// sampledScan is a scan of a fraction of a table that has so many pages.
type sampledScan struct {
	*plan.Node
	fraction, pages float64
	// selected says that the sample has all the rows that the scan keeps, and skips that the scan
	// passes over entries of an index.
	selected, skips bool
}

func (s stage) sampledScan(c *copies.Copy, scan *plan.Node, e *execution) sampledScan {
	return sampledScan{
		Node: scan, fraction: c.Fraction, pages: c.Table.Pages,
		selected: e.selected(c, scan.Alias), skips: indexes.Skips(scan, c.Table, s.fix.IndexesByName()),
	}
}

// addedMS is how much longer the plan would run if the scan read the table.
func (s sampledScan) addedMS(p *plan.Plan) float64 {
	more := 1/s.fraction - 1
	if s.Loops == nil || *s.Loops == 0 {
		return (1/s.fraction/s.fraction - 1) * p.ExecutionMS // the sample lacks the rows that lead to it
	}
	if !s.selected && fillsLimit(p.Root, s.Node) {
		return 0
	}
	passedOver, fetchMS := (s.Removed+s.RemovedRecheck)**s.Loops*more, 0.0
	if s.Type == "Index Scan" || s.Type == "Bitmap Heap Scan" {
		fetchMS = min(passedOver, s.pages) * pageMS
	}
	if s.selected && !s.skips && s.Type != "Seq Scan" {
		// It has found all its rows, so only those that it passes over grow.
		return fetchMS + passedOver/max(p.Root.Handled(), 1)*p.ExecutionMS
	}
	return fetchMS + more*p.ExecutionMS
}

// fillsLimit reports a scan that a LIMIT ended, which it would do as soon among more rows.
func fillsLimit(n, scan *plan.Node) bool {
	var streams func(n *plan.Node) bool
	streams = func(n *plan.Node) bool {
		passes := slices.Contains([]string{"Nested Loop", "LockRows", "Result", "Append", "Merge Append", "Incremental Sort", "Subquery Scan"}, n.Type)
		return (n == scan && n.Type != "Bitmap Heap Scan") || (passes && slices.ContainsFunc(n.Children, streams))
	}
	filled := n.Type == "Limit" && n.ActualRows >= n.Rows && len(n.Children) > 0 && n.Children[0].Rows > n.Rows
	return (filled && slices.ContainsFunc(n.Children, streams)) || slices.ContainsFunc(n.Children, func(child *plan.Node) bool { return fillsLimit(child, scan) })
}

// selected reports that a sample has all the rows that the execution's own scan of a relation keeps.
func (e *execution) selected(c *copies.Copy, alias string) bool {
	return slices.ContainsFunc(e.scans(), func(s ownScan) bool { return s.Alias == alias && c.Selected(s.condition) })
}

type ownScan struct {
	*plan.Node
	condition string
}

// scans are those of the execution's present plan whose conditions stand by themselves.
func (e *execution) scans() (scans []ownScan) {
	for n := range cmp.Or(e.literal, e.planned.plan).Root.All() {
		if condition, own := indexes.Selection(n); own && n.IsScan() && condition != "" {
			scans = append(scans, ownScan{n, condition})
		}
	}
	return scans
}

// addSelected gives the samples that a fix is tried on the rows that the first execution selects.
func (t *Trier) addSelected(ctx context.Context, q *Query, fix remedy.Fix) {
	e := q.executions[0]
	site, err := t.siteFor(ctx, e.statement, q.sandboxed)
	if err != nil || len(fix.Indexes()) == 0 {
		return
	}
	in, _ := site.place.standIns(ctx, fix)
	if !(stage{copies: in}).sampled() {
		return
	}
	if e.statement.Generic && e.literal == nil {
		e.literal, _ = e.statement.Explain(ctx, probe.ExplainOptions{Settings: []probe.Setting{remedy.CustomPlans}})
	}
	for _, scan := range e.scans() {
		if c := in.Read(scan.Node); c != nil && !c.Whole() && !e.before.stopped {
			site.copies.Select(ctx, c, e.statement.Client(), scan.condition)
		}
	}
}
