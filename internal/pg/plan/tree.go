package plan

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// The types of join.
const (
	innerJoin     = "Inner"
	leftJoin      = "Left"
	rightJoin     = "Right"
	fullJoin      = "Full"
	semiJoin      = "Semi"
	antiJoin      = "Anti"
	rightSemiJoin = "Right Semi"
	rightAntiJoin = "Right Anti"
)

func (n *Node) is(types ...string) bool { return slices.Contains(types, n.Type) }

// IsJoin reports a nested loop, hash join or merge join.
func (n *Node) IsJoin() bool {
	return n.is("Nested Loop", "Hash Join", "Merge Join") && len(n.Inputs()) == 2
}

// IsScan reports a scan of one table.
func (n *Node) IsScan() bool {
	return n.is("Seq Scan", "Index Scan", "Index Only Scan", "Bitmap Heap Scan", "Tid Scan", "Tid Range Scan") && n.Relation != ""
}

// IsGrouping reports a node that makes one row of all that have equal keys.
func (n *Node) IsGrouping() bool {
	return len(n.Inputs()) == 1 && (n.is("Group", "Unique") || (n.is("Aggregate") && n.Strategy != "Plain" && n.Strategy != ""))
}

func (n *Node) isAppend() bool { return n.is("Append", "Merge Append") }

func (n *Node) isSubplan() bool { return n.Relationship == "InitPlan" || n.Relationship == "SubPlan" }

func (n *Node) joinType() string { return cmp.Or(n.JoinType, innerJoin) }

// Inputs are the children whose rows the node reads, the outer one first; subplans are not.
func (n *Node) Inputs() []*Node {
	if !slices.ContainsFunc(n.Children, (*Node).isSubplan) {
		return n.Children
	}
	return slices.DeleteFunc(slices.Clone(n.Children), (*Node).isSubplan)
}

// passesOn reports a node that yields as many rows as its one input.
func (n *Node) passesOn() bool {
	if len(n.Inputs()) != 1 || n.Filter != "" || n.OneTimeFilter != "" || n.RunCondition != "" {
		return false
	}
	return n.is("Sort", "Incremental Sort", "Hash", "Materialize", "Memoize", "Gather", "Gather Merge", "Result", "WindowAgg", "Subquery Scan", "LockRows")
}

// Producer is the node that determines how many rows this one yields: itself, or the
// first below any sorts, hashes and the like.
func (n *Node) Producer() *Node {
	for n.passesOn() {
		n = n.Inputs()[0]
	}
	return n
}

// Tree is a plan with the links that EXPLAIN leaves implicit.
type Tree struct {
	*Plan
	parents map[*Node]*Node
	// scans are by alias. That of a partitioned table leads to its Append.
	scans map[string]*Node
	// partitioned holds the alias of the table whose partitions an Append scans.
	partitioned map[*Node]string
	// outside are the aliases that a node or one below it refers to, and that none of them scans.
	outside map[*Node][]string
	// internal are the $n that InitPlans return, before PostgreSQL 17.
	internal map[string]bool
}

// Link reads a plan's structure.
func Link(p *Plan) *Tree {
	t := &Tree{
		Plan: p, parents: map[*Node]*Node{}, scans: map[string]*Node{}, partitioned: map[*Node]string{},
		outside: map[*Node][]string{}, internal: map[string]bool{},
	}
	for n := range p.Root.All() {
		for _, child := range n.Children {
			t.parents[child] = n
		}
		if n.Alias != "" && !n.is("ModifyTable") {
			t.scans[n.Alias] = n
		}
		for _, token := range scan(n.SubplanName) {
			if token.Kind == sqlscan.Param {
				t.internal[token.Text] = true
			}
		}
	}
	for n := range p.Root.All() {
		if alias := parentAlias(n); alias != "" && t.scans[alias] == nil {
			t.scans[alias] = n
			t.partitioned[n] = alias
		}
	}
	t.findOutside(p.Root)
	return t
}

// parentAlias recognizes the Append of a table's partitions: EXPLAIN numbers their aliases
// after the table's, which no node has.
func parentAlias(n *Node) (alias string) {
	if !n.isAppend() {
		return ""
	}
	var relations []string
	for _, input := range n.Inputs() {
		member := input.Producer()
		own := strings.TrimRight(member.Alias, "0123456789")
		own, numbered := strings.CutSuffix(own, "_")
		relation := member.Schema + "." + member.Relation
		if !member.IsScan() || !numbered || (alias != "" && own != alias) || slices.Contains(relations, relation) {
			return ""
		}
		alias = own
		relations = append(relations, relation)
	}
	return alias
}

func (t *Tree) findOutside(n *Node) {
	var named []string
	for _, c := range n.conditions() {
		named = append(named, scan(*c.sql).aliases()...)
	}
	for _, child := range n.Children {
		t.findOutside(child)
		named = append(named, t.outside[child]...)
	}
	slices.Sort(named)
	t.outside[n] = slices.DeleteFunc(slices.Compact(named), func(alias string) bool {
		source := t.scans[alias]
		return source == nil || t.Within(source, n) || (n.is("Bitmap Index Scan", "BitmapAnd", "BitmapOr") && t.Within(n, source))
	})
}

// Within reports whether n is top or lies below it.
func (t *Tree) Within(n, top *Node) bool {
	for n != nil && n != top {
		n = t.parents[n]
	}
	return n != nil
}

// Parameterized reports a node whose rows depend on the current row of a table elsewhere in the plan.
func (t *Tree) Parameterized(n *Node) bool { return len(t.outside[n]) > 0 }

// IsTable reports a scan of a table, or the Append that scans its partitions.
func (t *Tree) IsTable(n *Node) bool { return n.IsScan() || t.partitioned[n] != "" }

// cte returns the plan whose rows a CTE Scan reads, if it is shown.
func (t *Tree) cte(reader *Node) *Node {
	for n := reader; n != nil; n = t.parents[n] {
		for _, child := range n.Children {
			if child.SubplanName == "CTE "+reader.CTE && !t.Within(reader, child) {
				return child
			}
		}
	}
	return nil
}

// gather returns the Gather whose processes share the node's rows among them, or nil if
// each loop yields all of them.
func (t *Tree) gather(n *Node) *Node {
	if !n.partial() {
		return nil
	}
	for n != nil && !n.is("Gather", "Gather Merge") {
		n = t.parents[n]
	}
	return n
}

func (n *Node) partial() bool {
	inputs := n.Inputs()
	switch {
	case n.ParallelAware:
		return true
	case len(inputs) == 0, n.is("Gather", "Gather Merge"):
		return false
	default:
		return inputs[0].partial()
	}
}

// Planned is the planner's estimate for one run of the node, over all parallel processes.
// See get_parallel_divisor in https://git.postgresql.org/gitweb/?p=postgresql.git;a=blob;f=src/backend/optimizer/path/costsize.c.
func (t *Tree) Planned(n *Node) float64 {
	// leaderShare is how much of its time the leader is assumed to spend on each worker.
	const leaderShare = 0.3
	gather := t.gather(n)
	if gather == nil {
		return n.Rows
	}
	workers := float64(gather.WorkersPlanned)
	return math.Round(n.Rows * (workers + max(1-leaderShare*workers, 0)))
}

// SplitsGroups reports a node that yields the groups of each parallel process or partition
// apart, so that their number is no fact about the data.
func (t *Tree) SplitsGroups(n *Node) bool {
	n = n.Producer()
	return n.PartialMode == "Partial" || (n.IsGrouping() && t.gather(n) != nil)
}

// Result returns the node whose rows the client counted: below the statement's own LIMIT
// if it is limited, and below count(*) if it is counting. It is nil if the plan has none.
func (t *Tree) Result(counting, limited bool) *Node {
	n := t.Root
	if n.is("ModifyTable") && len(n.Inputs()) == 1 {
		n = n.Inputs()[0]
	}
	for counting && len(n.Inputs()) == 1 {
		n = n.Producer()
		if !n.is("Aggregate", "Limit") || n.IsGrouping() || len(n.Inputs()) != 1 {
			return nil
		}
		counting = n.is("Limit") || n.PartialMode == "Finalize"
		n = n.Inputs()[0]
	}
	n = n.Producer()
	if limited && n.is("Limit") && len(n.Inputs()) == 1 {
		n = n.Inputs()[0].Producer()
	}
	if counting || t.SplitsGroups(n) {
		return nil
	}
	return n
}
