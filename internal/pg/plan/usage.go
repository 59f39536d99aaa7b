package plan

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// Test is what a Comparison asks of its term.
type Test uint8

// The tests, by what an index can do for them.
const (
	// Equality takes in a boolean by itself, its negation, and LIKE without a wildcard.
	Equality Test = iota
	List
	Range
	Null
	NotNull
	// Containment is @>, && or ?, which GIN serves.
	Containment
	// Prefix is LIKE with a pattern that begins with plain text.
	Prefix
	// Exclusion is <> or NOT IN, which only the predicate of a partial index serves.
	Exclusion
	OtherTest
)

// Term is a column of a scan's table, or an expression on its columns.
type Term struct {
	// SQL names no table. Column is set if it is no more than that.
	SQL, Column string
}

// Comparison is a condition of a scan that holds a term against what comes from elsewhere.
type Comparison struct {
	Term
	Test Test
	// Joined says that it is held against a column of another table.
	Joined bool
	// Predicate is the whole condition, without the table's name, if a column is held against a literal or a list of them.
	Predicate string
}

var operatorTests = map[string]Test{
	"=": Equality, "<>": Exclusion, "<": Range, "<=": Range, ">": Range, ">=": Range, "@>": Containment, "&&": Containment, "?": Containment,
}

// Comparisons reads the ANDed conditions of a scan in a VERBOSE plan.
func (n *Node) Comparisons() []Comparison {
	return n.comparisonsIn(conjuncts(n.IndexCond, n.RecheckCond, n.Filter))
}

func (n *Node) comparisonsIn(conditions []expression) (found []Comparison) {
	for _, conjunct := range conditions {
		if c, ok := conjunct.bare().comparisonOf(n.Alias); ok && !slices.Contains(found, c) {
			found = append(found, c)
		}
	}
	return found
}

func (e expression) comparisonOf(alias string) (Comparison, bool) {
	depth := 0
	for i, token := range e {
		depth += nesting(token)
		switch {
		case depth > 0:
		case token.Is("or"):
			return Comparison{}, false
		case token.Is("is"):
			test, known := map[string]Test{"NULL": Null, "NOT NULL": NotNull, "TRUE": Equality, "FALSE": Equality}[e[i+1:].String()]
			term, ok := e[:i].term(alias)
			return Comparison{Term: term, Test: test}, ok && known
		case token.Kind == sqlscan.Operator:
			return e.operation(i, alias)
		}
	}
	if e.at(0).Is("not") {
		e = e[1:]
	}
	term, ok := e.term(alias)
	return Comparison{Term: term, Test: Equality}, ok && term.Column != ""
}

func (e expression) operation(at int, alias string) (Comparison, bool) {
	own, other := e[:at], e[at+1:]
	test, known := operatorTests[e[at].Text]
	quantified := other.at(0).IsAny("any", "all")
	switch {
	case quantified && known && test == Equality && other.at(0).Is("any"):
		test = List
	case test == Exclusion && other.at(0).Is("all"):
	case quantified || !known:
		test = OtherTest
	case test != Containment && slices.Contains(other.aliases(), alias):
		own, other = other, own
	}
	term, ok := own.term(alias)
	c := Comparison{Term: term, Test: test, Joined: len(other.aliases()) > 0}
	right := e[at+1:]
	if quantified {
		right = right[1:].bare()
	}
	if c.Column != "" && right.isConstant() {
		c.Predicate = c.SQL + " " + e[at].Text + " " + e[at+1:].String()
	}
	if e[at].Text == "~~" && other.isConstant() {
		c.Test = likeTest(other[0].Text)
	}
	return c, ok && !slices.Contains(other.aliases(), alias)
}

func (e expression) isConstant() bool {
	return e.at(0).IsLiteral() && (len(e) == 1 || e.at(1).IsMark("::")) && e.standsAlone(nil) && len(e.aliases()) == 0
}

// likeTest is what an index makes of LIKE with a pattern, which is a string literal.
func likeTest(pattern string) Test {
	switch wildcard := strings.IndexAny(pattern, "%_"); {
	case !strings.HasPrefix(pattern, "'") || wildcard == 1:
		return OtherTest
	case wildcard < 0:
		return Equality
	default:
		return Prefix
	}
}

// term reads an expression on the columns of one table. The server shows each varchar
// column with a cast to text, which an index on the column serves.
func (e expression) term(alias string) (Term, bool) {
	if n := len(e); n == columnTokens+4 && e[n-2].IsMark("::") && e[n-1].Is("text") {
		e = e[:n-2].bare()
	}
	hasParam := slices.ContainsFunc(e, func(token sqlscan.Token) bool { return token.Kind == sqlscan.Param })
	if !slices.Equal(e.aliases(), []string{alias}) || hasParam || !e.standsAlone(nil) {
		return Term{}, false
	}
	qualifiers := map[int]bool{}
	for _, r := range e.references() {
		qualifiers[r.at] = r.alias != ""
		qualifiers[r.at+1] = r.alias != ""
	}
	term := Term{SQL: e.spell(func(i int) string {
		if qualifiers[i] {
			return ""
		}
		return e[i].Text
	})}
	if len(e) == columnTokens {
		term.Column = nameOf(e[columnTokens-1])
	}
	return term, true
}

// Aliases are the names under which the plan refers to a scan's columns: its own, and
// above an Append that of the partitioned table.
func (t *Tree) Aliases(scan *Node) []string {
	aliases := []string{scan.Alias}
	for n := scan; n != nil; n = t.parents[n] {
		if alias := t.partitioned[n]; alias != "" {
			aliases = append(aliases, alias)
		}
	}
	return aliases
}

func (t *Tree) columnsIn(sql string, scanned *Node) (columns []string) {
	e := scan(sql)
	aliases := t.Aliases(scanned)
	for _, r := range e.references() {
		if column := nameOf(e.at(r.at + columnTokens - 1)); slices.Contains(aliases, r.alias) && !slices.Contains(columns, column) {
			columns = append(columns, column)
		}
	}
	return columns
}

// Columns are those of a scan whose statistics bear on the plan: they are in a condition
// anywhere, or a key of a grouping.
func (t *Tree) Columns(scan *Node) []string {
	var texts []string
	for n := range t.Root.All() {
		texts = append(texts, n.Filter, n.IndexCond, n.RecheckCond, n.HashCond, n.MergeCond, n.JoinFilter)
		texts = append(texts, n.GroupKey...)
	}
	return t.columnsIn(strings.Join(texts, ", "), scan)
}

// GroupColumns are those of a scan by which the nearest grouping above it groups.
func (t *Tree) GroupColumns(scan *Node) []string {
	for n := scan; n != nil; n = t.parents[n] {
		if len(n.GroupKey) > 0 {
			return t.columnsIn(strings.Join(n.GroupKey, ", "), scan)
		}
	}
	return nil
}

// Outline spells the plan without its numbers and values: equal outlines do the same work.
func (p *Plan) Outline() string {
	var outline strings.Builder
	p.Root.outline(&outline)
	if p.JIT != nil {
		outline.WriteString(" JIT")
	}
	return outline.String()
}

func (n *Node) outline(out *strings.Builder) {
	// Where a condition is evaluated shows in how many there are of each kind.
	fmt.Fprint(out, n.Label(), len(conjuncts(n.IndexCond)), len(conjuncts(n.JoinFilter)), strings.Count(n.Filter+n.JoinFilter, "hashed SubPlan"), "(")
	for _, child := range n.Children {
		child.outline(out)
	}
	out.WriteString(")")
}
