package plan

import (
	"math"
	"slices"
)

// This file tells the nodes that ran to their end, whose counts are exact, from those that were stopped.

// finished returns the nodes that ran to their end in every loop, given whether the client read all rows.
func (t *Tree) finished(drained bool) map[*Node]bool {
	finished, readCTEs := map[*Node]bool{}, map[*Node]bool{}
	var mark func(n *Node, drained bool)
	mark = func(n *Node, drained bool) {
		// A node that is asked once and yields nothing has come to its end.
		ended := n.loops() > 0 && (drained || (n.loops() == 1 && n.ActualRows == 0))
		finished[n] = ended
		if ended {
			readCTEs[t.places[n].cte] = true
		}
		for i, input := range n.Inputs() {
			mark(input, t.drains(n, i, ended))
		}
		hashed := n.hashedSubplans()
		// A CTE is read by the inputs and by the subplans that follow it.
		for _, child := range slices.Backward(n.Children) {
			if child.IsSubplan() {
				mark(child, readCTEs[child] || hashed[child.SubplanName])
			}
		}
	}
	mark(t.Root, drained)
	return finished
}

// hashedSubplans are read whole. Any other may be stopped at its first row or first match.
func (n *Node) hashedSubplans() map[string]bool {
	if len(n.Inputs()) == len(n.Children) {
		return nil
	}
	hashed := map[string]bool{}
	for _, c := range n.conditions() {
		e := scan(*c.sql)
		for i, token := range e {
			if token.Is("hashed") && isSubplan(e.at(i+1)) {
				hashed["SubPlan "+e.at(i+2).Text] = true
			}
		}
	}
	return hashed
}

// blocks reports a node that yields nothing until it has read all of its input.
func (n *Node) blocks() bool {
	return n.demand() == allFirst || (n.demand() == byStrategy && n.Strategy != "Sorted" && n.Strategy != "Mixed")
}

// drains reports whether a node read all of its input number i.
func (t *Tree) drains(n *Node, i int, finished bool) bool {
	if n.blocks() || (n.demand() == asHashJoin && i == 1) {
		return true
	}
	switch n.demand() {
	case inStep:
		return finished
	case byStrategy:
		// From PostgreSQL 18 a sorted SetOp has two inputs, and ends with the first.
		return finished && i == 0
	case untilFilled:
		return finished && n.unfilled()
	case untilRunCondition:
		return finished && n.RunCondition == ""
	case asNestedLoop:
		return finished && n.IsJoin() && (i == 0 || !t.stopsAtMatch(n))
	case asHashJoin:
		return finished && n.IsJoin() && (n.keepsUnmatched(0) || !t.mayBeEmpty(n.Inputs()[1]))
	case asMergeJoin:
		return finished && n.keepsUnmatched(i)
	default:
		return false
	}
}

// keepsUnmatched reports a join that yields the rows of input number i which have no match.
func (n *Node) keepsUnmatched(i int) bool {
	kind := n.joinType()
	if i == 0 {
		return kind == leftJoin || kind == antiJoin || kind == fullJoin
	}
	return kind == rightJoin || kind == rightAntiJoin || kind == fullJoin
}

// mayBeEmpty is about a hash table: an empty one ends the join, and of one that was rebuilt
// only the mean size is known.
func (t *Tree) mayBeEmpty(hash *Node) bool {
	return hash.ActualRows == 0 || (hash.loops() > 1 && t.places[t.parents[hash]].gather == nil)
}

// stopsAtMatch reports a nested loop that may leave its inner side at the first match.
func (t *Tree) stopsAtMatch(n *Node) bool {
	if kind := n.joinType(); kind == semiJoin || kind == antiJoin || n.InnerUnique {
		return true
	}
	// Without a Join Filter each inner row is a match, so a unique side has no second one to hide.
	if !t.InnerUniqueUnknown || n.JoinFilter == "" {
		return false
	}
	outer, inner := n.Inputs()[0], n.Inputs()[1].Producer()
	provable := !inner.IsJoin() && !inner.is("Function Scan", "Table Function Scan", "Values Scan", "CTE Scan")
	return provable && n.ActualRows <= outer.ActualRows
}

// reread reports the inner side of a merge join, which counts its rows again for each equal outer key.
func (t *Tree) reread(n *Node) bool {
	parent := t.parents[n]
	switch {
	case parent == nil || n.IsSubplan():
		return false
	case parent.is("Result"):
		return t.reread(parent)
	default:
		// See skip_mark_restore in final_cost_mergejoin.
		neverBack := parent.InnerUnique && parent.JoinFilter == "" && parent.Filter == ""
		return parent.is("Merge Join") && parent.IsJoin() && parent.Inputs()[1] == n && !neverBack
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

// MayBeStopped reports that the client may have stopped reading, as PL/pgSQL's SELECT INTO, a
// cursor, and an Execute with a row limit do. The rows of the root are then a lower bound.
func (t *Tree) MayBeStopped() bool { return t.stopped }

// looksStopped reports a logged plan that fell short of its estimates, and does not show that it
// came to its end. EXPLAIN, which alone prints an execution time, always reads to the end.
func (t *Tree) looksStopped() bool {
	if !t.Analyzed() || t.ExecutionMS > 0 || t.PlanningMS > 0 || t.Root.ActualRows == 0 {
		return false
	}
	short := false
	for n := t.Root; ; {
		short = short || (n.loops() > 0 && 2*n.ActualRows <= n.Rows)
		inputs := n.Inputs()
		switch {
		case len(inputs) == 0 || n.blocks():
			return short && !t.cameToEnd(n)
		case n.is("Limit") && !n.unfilled():
			return false
		case n.is("Append") && !n.ParallelAware:
			n = lastExecuted(inputs)
		default:
			n = inputs[0]
		}
	}
}

func lastExecuted(inputs []*Node) *Node {
	for _, n := range slices.Backward(inputs) {
		if n.loops() > 0 {
			return n
		}
	}
	return inputs[0]
}

// cameToEnd reports whether the node that a plan's rows stream from has given up most of them.
func (t *Tree) cameToEnd(n *Node) bool {
	const (
		// mostRowCost is what a sequential scan costs for each row if a page holds a dozen.
		mostRowCost = 0.1
		// intoRows are read by SELECT INTO STRICT.
		intoRows = 2
	)
	switch {
	case n.is("Seq Scan"):
		return n.rowsRead()*mostRowCost >= n.Cost-n.StartupCost
	case n.is("Index Scan", "Index Only Scan"):
		return false
	case n.is("Sort"):
		return len(n.Inputs()) == 1 && 2*n.rowsRead() > n.Inputs()[0].ActualRows*n.Inputs()[0].loops()
	case n.is("Bitmap Heap Scan"):
		return 2*n.DeadEntries() < n.entries()
	default:
		return n.is("ModifyTable") || n.Strategy == "Plain" || t.Root.ActualRows > intoRows
	}
}
