package plan

import (
	"slices"
	"strconv"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// Estimates lists the nodes whose rows the planner had to estimate, parents first. The rows of
// the others follow from their inputs', or are a part of what one of these yields.
func (t *Tree) Estimates() (nodes []*Node) {
	for n := range t.Root.All() {
		switch {
		case n.passesOn(), t.SplitsGroups(n), t.isPartition(n):
		case n.evidence() == noRows, n.evidence() == indexEntries:
		case n.evidence() == derivedRows && !t.IsTable(n):
		case n.is("Result", "Values Scan", "CTE Scan") && n.Filter == "" && len(n.Inputs()) == 0:
		case n.is("Aggregate") && !n.IsGrouping():
		default:
			nodes = append(nodes, n)
		}
	}
	return nodes
}

func (t *Tree) isPartition(n *Node) bool {
	parent := t.parents[n]
	for parent != nil && parent.passesOn() {
		parent = t.parents[parent]
	}
	return n.IsScan() && t.partitioned[parent] != ""
}

// Uncounted lists the nodes that may hand an error on to top unseen: those below it whose rows
// are not known, down to the first that are. A parameterized node's are only a fact about its join.
func (t *Tree) Uncounted(top *Node, counts Counts) (nodes []*Node) {
	seen := map[*Node]bool{}
	var descend func(*Node)
	descend = func(parent *Node) {
		if t.IsTable(parent) {
			return
		}
		for _, n := range t.sources(parent) {
			n = n.Producer()
			known := counts[n].Measure == Exact && (!t.Parameterized(n) || t.Parameterized(top))
			if known || seen[n] {
				continue
			}
			seen[n] = true
			if !t.SplitsGroups(n) {
				nodes = append(nodes, n)
			}
			descend(n)
		}
	}
	descend(top)
	return nodes
}

// Meeting is the lowest node that has both below it.
func (t *Tree) Meeting(a, b *Node) *Node {
	for a != nil && !t.Within(b, a) {
		a = t.parents[a]
	}
	return a
}

// UnderLimit reports a node with a Limit somewhere above it, or a client that acts as one.
func (t *Tree) UnderLimit(n *Node) bool {
	for n != nil && !n.is("Limit") {
		n = t.parents[n]
	}
	return n != nil || t.stopped
}

// HasHaving reports an aggregation that filters its groups.
func (n *Node) HasHaving() bool { return n.is("Aggregate", "Group") && n.Filter != "" }

// BeforeHaving turns the count of a node that was run into that of all its groups, for which
// EXPLAIN shows no estimate.
func (t *Tree) BeforeHaving(n *Node, c Count) Count {
	if n.HasHaving() {
		c.Rows += n.Removed * n.loops()
		c.Planner = 0
	}
	return c
}

// MostJoined bounds the rows of a join by those of its inputs.
func (n *Node) MostJoined(outer, inner float64) float64 {
	switch kind := n.joinType(); {
	case kind == semiJoin, kind == antiJoin, n.InnerUnique && (kind == innerJoin || kind == leftJoin):
		return outer
	case kind == innerJoin, kind == leftJoin:
		return max(outer, 1) * max(inner, 1)
	default:
		return max(outer, 1)*max(inner, 1) + inner
	}
}

// Equated names the columns of a scan that must equal one value.
func (n *Node) Equated() (columns []string) {
	for _, term := range conjuncts(n.IndexCond, n.RecheckCond, n.Filter) {
		term = term.on(n.Alias, n.Alias).bare()
		equals := slices.IndexFunc(term, func(token sqlscan.Token) bool { return token.IsMark("=") })
		if equals < 0 || !term.isEquality() || term.at(equals+1).IsAny("any", "all") || slices.Contains(term[equals+1:].aliases(), n.Alias) {
			continue
		}
		left := term[:equals]
		if left.at(len(left)-1).Is("text") && left.at(len(left)-2).IsMark("::") {
			left = left[:len(left)-2].bare()
		}
		if len(left) == columnTokens && left[1].IsMark(".") && nameOf(left[0]) == n.Alias {
			columns = append(columns, nameOf(left[2]))
		}
	}
	return columns
}

// IsGeneric reports a node that was planned without the value of a parameter in or below it.
func (t *Tree) IsGeneric(top *Node) bool {
	for n := range top.All() {
		for _, c := range n.conditions() {
			external := func(token sqlscan.Token) bool { return token.Kind == sqlscan.Param && !t.internal[token.Text] }
			if slices.ContainsFunc(scan(*c.sql), external) {
				return true
			}
		}
	}
	return false
}

// WithParams puts params[n-1] in place of each $n. It reports false if one is missing or empty.
func WithParams(sql string, params []string) (string, bool) {
	e := scan(sql)
	texts := map[int]string{}
	for i, token := range e {
		if token.Kind != sqlscan.Param {
			continue
		}
		n, err := strconv.Atoi(token.Text[1:])
		if err != nil || n < 1 || n > len(params) || params[n-1] == "" {
			return "", false
		}
		texts[i] = params[n-1]
	}
	if len(texts) == 0 {
		return sql, true
	}
	return e.replaced(texts).String(), true
}
