package plan

import (
	"cmp"
	"math"
	"slices"
	"sort"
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
func (n *Node) IsScan() bool { return n.evidence() == tableRows && n.Relation != "" }

// IsGrouping reports a node that makes one row of all that have equal keys.
func (n *Node) IsGrouping() bool {
	return len(n.Inputs()) == 1 && (n.is("Group", "Unique") || (n.is("Aggregate") && n.Strategy != "Plain" && n.Strategy != ""))
}

func (n *Node) isAppend() bool { return n.is("Append", "Merge Append") }

// IsSubplan reports the top of an InitPlan, a SubPlan or a CTE.
func (n *Node) IsSubplan() bool { return n.Relationship == "InitPlan" || n.Relationship == "SubPlan" }

func (n *Node) joinType() string { return cmp.Or(n.JoinType, innerJoin) }

// Inputs are the children whose rows the node reads, the outer one first; subplans are not.
func (n *Node) Inputs() []*Node {
	// EXPLAIN lists InitPlans before them and SubPlans after, and there may be thousands of each.
	children := n.Children
	children = children[sort.Search(len(children), func(i int) bool { return children[i].Relationship != "InitPlan" }):]
	end := sort.Search(len(children), func(i int) bool { return children[i].IsSubplan() })
	return children[:end:end]
}

// passesOn reports a node that the planner expects to yield as many rows as its one input.
func (n *Node) passesOn() bool {
	conditional := n.Filter != "" || n.OneTimeFilter != "" || n.RunCondition != ""
	return (n.evidence() == inputRows || n.evidence() == someInputRows) && !conditional && len(n.Inputs()) == 1
}

// Producer is the node that determines how many rows this one yields: itself, or the
// first below any sorts, hashes and the like.
func (n *Node) Producer() *Node {
	for n.passesOn() {
		n = n.Inputs()[0]
	}
	return n
}

// Tree is a plan with the links that EXPLAIN leaves implicit. They are all worked out at once, so
// that no question about one node has to walk the plan.
type Tree struct {
	*Plan
	parents map[*Node]*Node
	places  map[*Node]place
	// scans are by alias. That of a partitioned table leads to its Append.
	scans map[string]*Node
	// partitioned holds the alias of the table whose partitions an Append scans.
	partitioned map[*Node]string
	// outside are the aliases that a node or one below it refers to, and that none of them scans.
	outside map[*Node][]string
	// internal are the $n that InitPlans return, before PostgreSQL 17.
	internal map[string]bool
	stopped  bool
}

// place is what follows for a node from those around it.
type place struct {
	// first is its number, parents first and from 1, and last that of the last node below it.
	first, last int
	// cte is the plan whose rows a CTE Scan reads, if it is shown.
	cte *Node
	// gather is set if processes share the node's rows, and workers is then how many it was planned for.
	// Only the Gather's are shown, so below a Parallel Hash they are unknown.
	gather         *Node
	workers        int
	workersUnknown bool
	splitsGroups   bool
	// repeater is the nearest node that runs this one for each of its rows.
	repeater *Node
	// These are of the node and all below it.
	elapsedMS, handled, work float64
	// repeatedWork is that of the children which the node repeats.
	ownWork, repeatedWork float64
}

// Link reads a plan's structure.
func Link(p *Plan) *Tree {
	t := &Tree{
		Plan: p, parents: map[*Node]*Node{}, places: map[*Node]place{}, scans: map[string]*Node{},
		partitioned: map[*Node]string{}, outside: map[*Node][]string{}, internal: map[string]bool{},
	}
	l := linker{Tree: t, ctes: map[string]*Node{}}
	l.link(p.Root, place{elapsedMS: math.Inf(1)}, 1)
	for n := range p.Root.All() {
		if alias := parentAlias(n); alias != "" && t.scans[alias] == nil {
			t.scans[alias] = n
			t.partitioned[n] = alias
		}
	}
	t.findOutside(p.Root)
	t.stopped = p.Stopped || t.looksStopped()
	return t
}

// linker holds the CTEs that are in scope, and the nearest Gather above.
type linker struct {
	*Tree
	ctes   map[string]*Node
	gather *Node
}

// link takes what a node inherits from its parent, and the number of processes that run it.
func (l linker) link(n *Node, at place, processes float64) {
	at.first = len(l.places) + 1
	at.elapsedMS = min(at.elapsedMS, n.TotalMS*n.loops()/max(min(processes, n.loops()), 1))
	if l.gather != nil && n.partial() {
		at.gather = l.gather
	}
	l.places[n] = at
	l.noteNames(n)

	below := place{workers: at.workers, workersUnknown: at.workersUnknown || n.is("Hash"), elapsedMS: at.elapsedMS}
	if n.isGather() {
		l.gather, processes = n, float64(n.WorkersLaunched+1)
		below.workers, below.workersUnknown = n.WorkersPlanned, false
	}
	workersOf := func(*Node) int { return below.workers }
	if n.isAppend() && at.gather != nil {
		workersOf = memberWorkers(n, at.workers)
	}
	at.ownWork = l.ownWork(n)
	at.handled, at.work = n.rowsRead(), at.ownWork
	for _, child := range n.Children {
		inherited := below
		inherited.workers, inherited.repeater = workersOf(child), at.repeater
		if n.repeats(child) {
			inherited.repeater = n
		}
		l.parents[child] = n
		l.link(child, inherited, processes)
		if name, isCTE := strings.CutPrefix(child.SubplanName, "CTE "); isCTE {
			shadowed := l.ctes[name]
			l.ctes[name] = child
			defer func() { l.ctes[name] = shadowed }()
		}
		linked := l.places[child]
		at.handled += linked.handled
		at.work += linked.work
		if n.repeats(child) {
			at.repeatedWork += linked.work
		}
	}
	if n.is("CTE Scan") {
		at.cte = l.ctes[n.CTE]
	}
	at.last, at.splitsGroups = len(l.places), l.findSplitGroups(n)
	l.places[n] = at
}

func (t *Tree) noteNames(n *Node) {
	if n.Alias != "" && !n.is("ModifyTable") {
		t.scans[n.Alias] = n
	}
	for _, token := range scan(n.SubplanName) {
		if token.Kind == sqlscan.Param {
			t.internal[token.Text] = true
		}
	}
}

// repeats reports a child that the node runs for each of its rows.
func (n *Node) repeats(child *Node) bool {
	return child.Relationship == "SubPlan" || (n.is("Nested Loop") && n.IsJoin() && child == n.Inputs()[1])
}

// parentAlias recognizes the Append of a table's partitions: EXPLAIN numbers their aliases
// after the table's, which no node has.
func parentAlias(n *Node) (alias string) {
	if !n.isAppend() {
		return ""
	}
	relations := map[string]bool{}
	for _, input := range n.Inputs() {
		member := input.Producer()
		own := strings.TrimRight(member.Alias, "0123456789")
		own, numbered := strings.CutSuffix(own, "_")
		relation := member.Schema + "." + member.Relation
		if !member.IsScan() || !numbered || (alias != "" && own != alias) || relations[relation] {
			return ""
		}
		alias = own
		relations[relation] = true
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

// Parent is nil for the root.
func (t *Tree) Parent(n *Node) *Node { return t.parents[n] }

// Within reports whether n is top or lies below it.
func (t *Tree) Within(n, top *Node) bool {
	at, span := t.places[n].first, t.places[top]
	return at > 0 && span.first <= at && at <= span.last
}

// Size counts a node and all below it.
func (t *Tree) Size(n *Node) int { return t.places[n].last - t.places[n].first + 1 }

// Parameterized reports a node whose rows depend on the current row of a table elsewhere in the plan.
func (t *Tree) Parameterized(n *Node) bool { return len(t.outside[n]) > 0 }

// IsTable reports a scan of a table, or the Append that scans its partitions.
func (t *Tree) IsTable(n *Node) bool { return n.IsScan() || t.partitioned[n] != "" }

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
