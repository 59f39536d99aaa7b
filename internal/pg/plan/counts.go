package plan

import "slices"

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
	finished := t.finished(!t.MayBeStopped())
	counts := Counts{}
	for n := range t.Root.All() {
		if !t.hasCount(n) {
			continue
		}
		c := Count{Rows: n.ActualRows * n.loops(), Loops: n.loops(), Measure: AtLeast}
		if gather := t.places[n].gather; gather != nil {
			c.Loops = max(gather.loops(), 1)
		}
		counter := n
		if n.evidence() == indexEntries {
			// The heap scan has seen which of the entries are live.
			counter = t.parents[n]
			c.Rows = counter.rowsRead()
		}
		c.Planner = t.Planned(n) * c.Loops
		if finished[counter] {
			c.Measure = Exact
		}
		counts[n] = c
	}
	return counts
}

func (t *Tree) hasCount(n *Node) bool {
	switch n.evidence() {
	case noRows, someInputRows:
		return false
	case indexEntries:
		// A lossy bitmap holds pages, not rows, and of a combined one nobody knows whose entries were live.
		heap := t.parents[n]
		return n.loops() > 0 && heap != nil && heap.is("Bitmap Heap Scan") && heap.LossyBlocks == 0
	default:
		return n.loops() > 0 && !t.SplitsGroups(n) && !t.pruned(n) && !t.reread(n) && !n.skipsLocked()
	}
}

// skipsLocked reports a node that passes on what a LockRows has left.
func (n *Node) skipsLocked() bool {
	for n.passesOn() && !n.is("LockRows") {
		n = n.Inputs()[0]
	}
	return n.is("LockRows")
}

func (t *Tree) heapScan(bitmap *Node) *Node {
	for bitmap != nil && !bitmap.is("Bitmap Heap Scan") {
		bitmap = t.parents[bitmap]
	}
	return bitmap
}

// pruned reports an Append whose estimate includes partitions that the executor left out.
func (t *Tree) pruned(n *Node) bool {
	n = n.Producer()
	runs := n.loops()
	if n.ParallelAware {
		// Any one process may have done all of a partition.
		runs = 1
		if gather := t.places[n].gather; gather != nil {
			runs = gather.loops()
		}
	}
	skipped := func(input *Node) bool { return input.Loops != nil && input.loops() < runs }
	return n.isAppend() && (n.SubplansRemoved > 0 || slices.ContainsFunc(n.Inputs(), skipped))
}
