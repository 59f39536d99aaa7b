package diagnose

import (
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

const (
	// readPerRow scales the threshold's rows for an ordered scan: to pass over a row costs
	// much less than to plan for too few.
	readPerRow = 10
	// passedPerRow does so for any other scan that reads more than planned, where that is most of the plan's work.
	passedPerRow = 100
	// rescannedPerRow does so for the inner side of a nested loop: at the default that is 100,000 rows,
	// which take about 10 ms.
	rescannedPerRow = 1000
)

// countedPlan is a plan with what is known of its nodes' rows.
type countedPlan struct {
	tree      *plan.Tree
	counts    plan.Counts
	threshold judge.Threshold
	// slowPage is the node below a LIMIT that was filled slowly. It is judged by its ratio alone:
	// its count is capped, so no number of rows could show how far off the planner is.
	slowPage *plan.Node
	// TableRows are the planner's sizes of the tables that a LIMIT is to stop a scan of, by alias.
	TableRows map[string]float64
}

// misestimated compares one loop's rows. Only rows that were not planned for add up over the loops.
func (p *countedPlan) misestimated(n *plan.Node) bool {
	c, known := p.counts[n]
	if !known || c.QError() < p.threshold.QError {
		return false
	}
	if c.Rows < c.Planner {
		return (c.Planner-c.Rows)/max(c.Loops, 1) >= p.threshold.Rows
	}
	return c.Rows-c.Planner >= p.threshold.Rows || n == p.slowPage || p.dominates(p.tree.Rescanned(n), rescannedPerRow)
}

// dominates reports so many rows for each of the threshold's, that are also half of all that the plan handled.
func (p *countedPlan) dominates(rows, perRow float64) bool {
	return rows >= perRow*p.threshold.Rows && 2*rows >= p.tree.Handled(p.tree.Root)
}

// lowestCounted returns the lowest node whose count, and not only the model, shows a misestimate.
func (p *countedPlan) lowestCounted() (lowest *plan.Node) {
	for n := range p.tree.Root.All() {
		if p.counts[n].Measure != plan.Estimated && p.misestimated(n) {
			lowest = n
		}
	}
	return lowest
}

// origin is where a plan goes wrong, and count the misestimate that shows it.
type origin struct {
	plan.Blame
	kind  errorKind
	count plan.Count
	// ordered is a scan that read far more than planned. It is the Node, or follows from the Node's error.
	ordered *plan.OrderedScan
}

// errorKind is what the planner got wrong about a node.
type errorKind uint8

const (
	// inRows is the number of rows that it yields.
	inRows errorKind = iota
	// inOrder is how soon a LIMIT stops it.
	inOrder
	// inIndexCond is the number of rows that its index lets through to its filter.
	inIndexCond
)

// origin returns nil if no node is far off.
func (p *countedPlan) origin() *origin {
	blames := p.tree.Blames(p.counts, p.threshold.QError, p.misestimated)
	if ordered := p.longestOrderedScan(); ordered != nil {
		for _, b := range blames {
			if b.Added < 1 && p.tree.Within(b.Node, ordered.Limit) {
				return &origin{Blame: b, count: p.evident(b), ordered: ordered}
			}
		}
		if len(blames) == 0 || p.tree.Work(ordered.Limit) >= 2*blames[0].Harm {
			return &origin{overread(ordered.Scan, ordered.Count), inOrder, ordered.Count, ordered}
		}
	}
	if len(blames) > 0 {
		return &origin{Blame: blames[0], count: p.evident(blames[0])}
	}
	for n := range p.tree.Root.All() {
		c, ok := p.tree.IndexReads(n, p.counts[n])
		if ok && c.Factor() >= p.threshold.QError && p.dominates(c.Rows, passedPerRow) {
			return &origin{Blame: overread(n, c), kind: inIndexCond, count: c}
		}
	}
	return nil
}

func overread(scan *plan.Node, read plan.Count) plan.Blame {
	return plan.Blame{Node: scan, Added: read.Factor(), Evident: scan}
}

// evident prefers a count to the model's estimate.
func (p *countedPlan) evident(b plan.Blame) plan.Count {
	if counted := p.lowestCounted(); counted != nil && p.counts[b.Evident].Measure == plan.Estimated {
		return p.counts[counted]
	}
	return p.counts[b.Evident]
}

func (p *countedPlan) longestOrderedScan() (longest *plan.OrderedScan) {
	for _, s := range p.tree.OrderedScans(func(scan *plan.Node) float64 { return p.TableRows[scan.Alias] }) {
		far := s.Factor() >= p.threshold.QError && s.Rows-s.Planner >= readPerRow*p.threshold.Rows
		if s.Scan.Index == "" {
			far = far && p.dominates(s.Rows, passedPerRow)
		}
		if far && (longest == nil || s.Rows > longest.Rows) {
			longest = &s
		}
	}
	return longest
}

// generic reports an origin that was planned without the statement's values.
func (p *countedPlan) generic(o *origin) bool {
	return p.tree.IsGeneric(o.Node) || (o.kind == inOrder && p.tree.IsGeneric(o.ordered.Limit))
}
