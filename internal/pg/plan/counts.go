package plan

import (
	"math"
	"slices"
	"strings"
)

// Measure says what a Count's Rows are. The values are those of observe.Measure.
type Measure string

// The measures.
const (
	// Exact is the count of a node that ran to its end.
	Exact Measure = "exact"
	// AtLeast is that of a node which may have been stopped early.
	AtLeast Measure = "at_least"
	// Estimated is no count but the model's estimate.
	Estimated Measure = "estimated"
)

// Count is a node's rows beside the planner's estimate. Both are totals over all Loops and
// all parallel processes.
type Count struct {
	Planner, Rows float64
	// Loops is how often the node ran, at least 1. Processes that share one run count once.
	Loops   float64
	Measure Measure
}

// Factor is by how much the rows are known to exceed the estimate; below 1 they fall short
// of it. The planner never expects less than a row in a loop, so less counts as one.
func (c Count) Factor() float64 {
	least := max(c.Loops, 1)
	factor := max(c.Rows, least) / max(c.Planner, least)
	if c.Measure == AtLeast {
		return max(factor, 1)
	}
	return factor
}

// QError is Factor in whichever direction.
func (c Count) QError() float64 { return max(c.Factor(), 1/c.Factor()) }

// Counts holds the nodes of which something is known.
type Counts map[*Node]Count

func (n *Node) loops() float64 {
	if n.Loops == nil {
		return 0
	}
	return *n.Loops
}

// Actuals reads the counts of an analyzed plan. It leaves out the nodes that were never
// executed, and those whose actual rows are not the number that the planner estimated.
func (t *Tree) Actuals() Counts {
	finished := map[*Node]bool{}
	t.markFinished(t.Root, true, finished)
	counts := Counts{}
	for n := range t.Root.All() {
		rows, ok := t.actualRows(n)
		if !ok {
			continue
		}
		c := Count{Rows: rows * n.loops(), Loops: n.loops(), Measure: AtLeast}
		if gather := t.gather(n); gather != nil {
			c.Loops = max(gather.loops(), 1)
		}
		if heap := t.parents[n]; n.is("Bitmap Index Scan") && heap != nil && heap.is("Bitmap Heap Scan") {
			// The index also counts dead rows; the heap scan has seen which are live.
			c.Rows = heap.rowsRead()
			finished[n] = finished[heap]
		}
		c.Planner = t.Planned(n) * c.Loops
		if finished[n] {
			c.Measure = Exact
		}
		counts[n] = c
	}
	return counts
}

func (t *Tree) actualRows(n *Node) (rows float64, ok bool) {
	switch {
	case n.loops() <= 0, n.is("BitmapAnd", "BitmapOr", "ModifyTable", "LockRows"), t.SplitsGroups(n), n.pruned(), t.reread(n):
		return 0, false
	case n.is("Bitmap Index Scan"):
		// A lossy bitmap holds pages, not rows.
		heap := t.heapScan(n)
		return n.ActualRows, heap != nil && heap.LossyBlocks == 0
	default:
		return n.ActualRows, true
	}
}

func (t *Tree) heapScan(bitmap *Node) *Node {
	for bitmap != nil && !bitmap.is("Bitmap Heap Scan") {
		bitmap = t.parents[bitmap]
	}
	return bitmap
}

// pruned reports an Append whose estimate includes partitions that the executor left out.
func (n *Node) pruned() bool {
	n = n.Producer()
	return n.isAppend() && (n.SubplansRemoved > 0 || slices.ContainsFunc(n.Inputs(), func(input *Node) bool {
		return input.Loops != nil && input.loops() < n.loops() && !n.ParallelAware
	}))
}

// reread reports the inner side of a merge join, which counts its rows again for each equal outer key.
func (t *Tree) reread(n *Node) bool {
	parent := t.parents[n]
	switch {
	case parent == nil || n.isSubplan():
		return false
	case parent.is("Result"):
		return t.reread(parent)
	default:
		return parent.is("Merge Join") && parent.IsJoin() && parent.Inputs()[1] == n && !parent.InnerUnique
	}
}

// markFinished notes which nodes ran to their end in every loop.
func (t *Tree) markFinished(n *Node, drained bool, finished map[*Node]bool) {
	// A node that is asked once and yields nothing has come to its end.
	finished[n] = n.loops() > 0 && (drained || (n.loops() == 1 && n.ActualRows == 0))
	for i, input := range n.Inputs() {
		t.markFinished(input, n.drains(i, finished[n]), finished)
	}
	// A CTE is read by the inputs and by the subplans that follow it.
	for _, child := range slices.Backward(n.Children) {
		if child.isSubplan() {
			t.markFinished(child, t.drainsSubplan(n, child, finished), finished)
		}
	}
}

// drains reports whether the node read all of its input number i.
func (n *Node) drains(i int, finished bool) bool {
	switch {
	case n.is("Sort", "Hash", "ModifyTable", "Bitmap Heap Scan", "BitmapAnd", "BitmapOr"):
		return true
	case n.is("Aggregate", "SetOp") && (n.Strategy == "" || n.Strategy == "Plain" || n.Strategy == "Hashed"):
		return true
	case n.is("Limit"):
		return finished && n.unfilled()
	case n.RunCondition != "":
		return false
	case n.IsJoin():
		return n.joinDrains(i, finished)
	default:
		return finished
	}
}

func (n *Node) joinDrains(i int, finished bool) bool {
	kind := n.joinType()
	keepsUnmatched := [2]bool{
		kind == leftJoin || kind == antiJoin || kind == fullJoin,
		kind == rightJoin || kind == rightAntiJoin || kind == fullJoin,
	}
	inner := n.Inputs()[1]
	switch {
	case n.is("Merge Join"):
		return finished && keepsUnmatched[i]
	case n.is("Hash Join") && i == 0:
		// An empty hash table ends the join, and of one that was rebuilt only the mean size is known.
		mayBeEmpty := inner.ActualRows == 0 || (inner.loops() > 1 && !n.partial())
		return finished && (keepsUnmatched[0] || !mayBeEmpty)
	case n.is("Hash Join"):
		return true
	case i == 0:
		return finished
	default:
		return finished && kind != semiJoin && kind != antiJoin && !n.InnerUnique
	}
}

// unknownLimit is the fraction that the planner assumes for a LIMIT or OFFSET that it cannot evaluate.
// See adjust_limit_rows_costs in https://git.postgresql.org/gitweb/?p=postgresql.git;a=blob;f=src/backend/optimizer/util/pathnode.c.
const unknownLimit = 0.1

// limitGuessed reports a Limit whose estimate may be that default.
func (n *Node) limitGuessed() bool {
	return n.is("Limit") && len(n.Inputs()) == 1 && math.Abs(n.Rows-unknownLimit*n.Inputs()[0].Rows) < 1
}

// unfilled reports a Limit that got fewer rows than it allows. EXPLAIN omits that number,
// but a known one is no less than the Limit's estimate.
func (n *Node) unfilled() bool {
	return n.loops() == 1 && n.ActualRows < n.Rows && (n.ActualRows == 0 || !n.limitGuessed())
}

func (t *Tree) drainsSubplan(host, subplan *Node, finished map[*Node]bool) bool {
	name, isCTE := strings.CutPrefix(subplan.SubplanName, "CTE ")
	for n := range host.All() {
		if isCTE && n.is("CTE Scan") && n.CTE == name && finished[n] {
			return true
		}
	}
	hashed := func(c namedCondition) bool {
		return strings.Contains(*c.sql, "hashed "+subplan.SubplanName+")") && !strings.Contains(*c.sql, "alternatives:")
	}
	return slices.ContainsFunc(host.conditions(), hashed)
}
