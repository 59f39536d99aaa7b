package plan

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// Default is a construct whose rows the planner takes from a constant, since no statistics describe it.
// The constants are in https://git.postgresql.org/gitweb/?p=postgresql.git;a=blob;f=src/include/utils/selfuncs.h.
type Default struct {
	Kind DefaultKind
	Node *Node
	// Name is the function, CTE or subquery, or else the condition without its values.
	Name string
	// Least is the smallest selectivity that the planner gives it, if that is no extreme one; else 0.
	Least float64
}

// DefaultKind tells the constructs apart.
type DefaultKind uint8

// The constructs.
const (
	// Subplan is a condition on a subquery that was not made a join.
	Subplan DefaultKind = iota
	// LateValue is a comparison with the result of a subquery, unknown when planning.
	LateValue
	Having
	Function
	// Derived is a condition, join or grouping on the output of a CTE, subquery or function.
	Derived
	Recursion
	SetOperation
	// WindowCondition is a condition on a window function.
	WindowCondition
	// Inequality is a join on something other than equal keys.
	Inequality
	// Unmatched is a filter on the rows of an outer join.
	Unmatched
	// UnknownLimit is a LIMIT that the planner could not evaluate.
	UnknownLimit
	// OneTime is a condition that is the same for all rows.
	OneTime
	// Foreign is a scan of a foreign table or by an extension.
	Foreign
)

// Evident reports a default that is likely to be far off even without a count. The planner knows
// the size of some functions' results, and most other conditions of a join change little.
func (d Default) Evident() bool {
	switch d.Kind {
	case Function:
		return d.Node.is("ProjectSet") || d.Node.Filter != "" || slices.Contains([]float64{10, 100, 1000}, d.Node.Rows)
	case OneTime, UnknownLimit:
		return false
	default:
		return true
	}
}

// builtInPrefixes start the names of PostgreSQL's own set-returning functions.
var builtInPrefixes = []string{"generate_", "unnest", "json", "regexp_", "string_to_table", "ts_", "pg_", "aclexplode"}

// CallsUsersFunction reports the scan of a function that is not built in. Without VERBOSE only its name tells.
func (n *Node) CallsUsersFunction() bool {
	if n.Schema != "" || n.Function == "" {
		return n.Function != "" && n.Schema != "pg_catalog"
	}
	return !slices.ContainsFunc(builtInPrefixes, func(prefix string) bool { return strings.HasPrefix(n.Function, prefix) })
}

// DefaultAt returns the construct that a node's own estimate rests on, if there is one.
func (t *Tree) DefaultAt(n *Node) (Default, bool) {
	own := t.ownTerms(n)
	at := func(kind DefaultKind, name string) (Default, bool) {
		return Default{Kind: kind, Node: n, Name: name}, true
	}
	switch {
	case n.HasHaving():
		return at(Having, ElideValues(n.Filter))
	case n.RunCondition != "":
		return at(WindowCondition, ElideValues(n.RunCondition))
	case n.OneTimeFilter != "":
		return at(OneTime, ElideValues(n.OneTimeFilter))
	case n.is("Function Scan", "Table Function Scan"):
		return at(Function, cmp.Or(n.Function, n.Alias))
	case n.is("ProjectSet"):
		return at(Function, "in the select list")
	case n.is("Recursive Union", "WorkTable Scan"):
		return at(Recursion, cmp.Or(n.CTE, strings.TrimPrefix(n.SubplanName, "CTE ")))
	case n.is("SetOp"):
		return at(SetOperation, strings.ToUpper(n.Command))
	case n.is("Foreign Scan", "Custom Scan"):
		return at(Foreign, n.Relation)
	case n.limitGuessed():
		return at(UnknownLimit, "LIMIT")
	case n.is("CTE Scan", "Subquery Scan", "Values Scan") && n.Filter != "":
		return at(Derived, cmp.Or(n.CTE, n.Alias))
	}
	for _, term := range own {
		if kind, found := t.subplanIn(term); found {
			return Default{Kind: kind, Node: n, Name: ElideValues(term.String()), Least: leastForSubplans(own)}, true
		}
	}
	for _, key := range slices.Concat(n.GroupKey, t.uniqueKeys(n)) {
		own = append(own, scan(key))
	}
	for _, term := range own {
		if name := t.derivedIn(term, n); name != "" {
			return at(Derived, name)
		}
	}
	switch {
	case n.IsJoin() && n.joinType() != innerJoin && n.Filter != "":
		return at(Unmatched, ElideValues(n.Filter))
	case n.IsJoin():
		for _, term := range own {
			if len(term.aliases()) > 1 && !term.isEquality() {
				d := Default{Kind: Inequality, Node: n, Name: ElideValues(term.String())}
				if term.isRange() {
					d.Least = inequalitySelectivity * inequalitySelectivity
				}
				return d, true
			}
		}
	}
	return Default{}, false
}

// The selectivities of a subplan that yields true or false, and DEFAULT_INEQ_SEL.
const (
	subplanSelectivity    = 0.5
	inequalitySelectivity = 1.0 / 3
)

// leastForSubplans is 0 if a subplan's value is compared with another.
func leastForSubplans(terms []expression) float64 {
	least := 1.0
	for _, term := range terms {
		for i, token := range term {
			if token.Text != "SubPlan" {
				continue
			}
			// From PostgreSQL 17, the test of IN is spelled out with the subplan's columns.
			member := term.at(i-1).Is("hashed") || term.at(i+3).IsMark(".")
			if !member && (term.at(i-2).Kind == sqlscan.Operator || term.at(i+3).Kind == sqlscan.Operator) {
				return 0
			}
			least *= subplanSelectivity
		}
	}
	if least == 1 {
		return 0
	}
	return least
}

// Reach is the largest factor of error that the default can account for, in the direction of too many rows
// or of too few. It is infinite if that is unknown.
func (d Default) Reach(tooMany bool) float64 {
	n := d.Node
	filters := n.Filter != "" || n.JoinFilter != ""
	switch {
	case tooMany && d.Least > 0:
		return 1 / d.Least
	case !tooMany && (d.Kind == Subplan || d.Kind == Inequality) && filters && n.loops() == 1:
		return (n.ActualRows + n.Removed + n.RemovedByJoin) / max(n.ActualRows, 1)
	default:
		return math.Inf(1)
	}
}

func (t *Tree) uniqueKeys(n *Node) []string {
	if !n.is("Unique") || len(n.Inputs()) != 1 {
		return nil
	}
	return n.Inputs()[0].SortKey
}

// ownTerms are the conditions that a node's estimate adds to those of its inputs. For a
// nested loop they include those of its parameterized scans.
func (t *Tree) ownTerms(n *Node) []expression {
	terms := conjuncts(n.IndexCond, n.RecheckCond, n.HashCond, n.MergeCond, n.JoinFilter, n.Filter)
	for _, input := range n.Inputs() {
		input = input.Producer()
		if (n.IsJoin() && t.Parameterized(input)) || t.partitioned[n] != "" {
			terms = append(terms, t.ownTerms(input)...)
		}
	}
	return terms
}

func (t *Tree) subplanIn(term expression) (DefaultKind, bool) {
	if slices.ContainsFunc(term, func(token sqlscan.Token) bool { return token.Text == "SubPlan" }) {
		return Subplan, true
	}
	late := func(token sqlscan.Token) bool { return token.Text == "InitPlan" || t.internal[token.Text] }
	return LateValue, slices.ContainsFunc(term, late)
}

// derivedIn names the CTE, subquery or function whose output a term of n reads, if any.
func (t *Tree) derivedIn(term expression, n *Node) string {
	if term.hasAggregate() {
		return "an aggregate"
	}
	aliases := term.aliases()
	if len(aliases) == 0 && len(t.scans) == 1 {
		for alias := range t.scans {
			aliases = append(aliases, alias)
		}
	}
	for _, alias := range aliases {
		if source := t.scans[alias]; source != nil && source != n && !t.IsTable(source) {
			return cmp.Or(source.CTE, source.Function, alias)
		}
	}
	return ""
}

func (e expression) isEquality() bool { return e.operator() == "=" }

func (e expression) isRange() bool {
	return slices.Contains([]string{"<", "<=", ">", ">=", "<>"}, e.operator())
}

// operator is the outermost one, or "".
func (e expression) operator() string {
	depth := 0
	for _, token := range e.bare() {
		depth += nesting(token)
		if depth == 0 && token.Kind == sqlscan.Operator {
			return token.Text
		}
	}
	return ""
}
