package plan

import (
	"math"
	"slices"
)

// This file is about the nodes below a Gather, for which EXPLAIN shows one process's share.

// divisor is what the planner divides a node's rows by for so many workers.
// See get_parallel_divisor in https://git.postgresql.org/gitweb/?p=postgresql.git;a=blob;f=src/backend/optimizer/path/costsize.c.
func divisor(workers int) float64 {
	// leaderShare is how much of its time the leader is assumed to spend on each worker.
	const leaderShare = 0.3
	return float64(workers) + max(1-leaderShare*float64(workers), 0)
}

func (n *Node) isGather() bool { return n.is("Gather", "Gather Merge") }

// partial reports a node of whose rows each process yields a part.
func (n *Node) partial() bool {
	for !n.ParallelAware {
		if len(n.Inputs()) == 0 || n.isGather() {
			return false
		}
		n = n.Inputs()[0]
	}
	return true
}

// Planned is the planner's estimate for one run of the node, over all parallel processes.
func (t *Tree) Planned(n *Node) float64 {
	at := t.places[n]
	if at.gather == nil {
		return n.Rows
	}
	workers := at.workers
	if at.workersUnknown && n.loops() > 0 {
		// The estimate gets the benefit of the doubt.
		rows := n.ActualRows * n.loops() / max(at.gather.loops(), 1)
		return math.Round(min(max(rows, n.Rows*divisor(1)), n.Rows*divisor(max(workers, 2))))
	}
	return math.Round(n.Rows * divisor(workers))
}

// memberWorkers works out the workers that each input of a Parallel Append was planned for, which
// EXPLAIN omits. A table gets one more each time that its size triples (compute_parallel_worker),
// and the Append's estimate is the sum of its inputs' (cost_append). That leaves one unknown, the
// cost from which a scan has a second worker.
func memberWorkers(n *Node, most int) func(member *Node) int {
	// defaultStep is three times the default min_parallel_table_scan_size, in pages.
	const defaultStep, growth, widestStep, halvings = 3072, 3, 1e12, 40
	from := func(step float64) func(*Node) int {
		return func(member *Node) int {
			steps := math.Floor(math.Log(max(member.Cost, 1)/step) / math.Log(growth))
			return max(min(2+int(steps), most), 1)
		}
	}
	if n.SubplansRemoved > 0 {
		return from(defaultStep)
	}
	shared := slices.DeleteFunc(slices.Clone(n.Inputs()), func(member *Node) bool { return !member.partial() })
	wanted := n.Rows * divisor(most)
	for _, member := range n.Inputs() {
		if !member.partial() {
			wanted -= member.Rows
		}
	}
	excess := func(step float64) float64 {
		sum, workers := 0.0, from(step)
		for _, member := range shared {
			sum += member.Rows * divisor(workers(member))
		}
		return sum - wanted
	}
	low, high := 1/widestStep, widestStep
	for range halvings {
		if middle := math.Sqrt(low * high); excess(middle) > 0 {
			low = middle
		} else {
			high = middle
		}
	}
	if excess(low) < -excess(high) {
		return from(low)
	}
	return from(high)
}

// ElapsedMS is the time of a node and all below it, over all loops. Processes that run side by
// side count once, so it is never more than its parent's.
func (t *Tree) ElapsedMS(n *Node) float64 { return t.places[n].elapsedMS }

// SplitsGroups reports a node that yields the groups of each parallel process or partition
// apart, or rows made of those, so that their number is no fact about the data.
func (t *Tree) SplitsGroups(n *Node) bool { return t.places[n].splitsGroups }

func (t *Tree) findSplitGroups(n *Node) bool {
	if n.IsGrouping() || n.is("Aggregate") {
		return n.PartialMode == "Partial" || (n.IsGrouping() && t.places[n].gather != nil)
	}
	return slices.ContainsFunc(n.Inputs(), t.SplitsGroups)
}
