package plan

import (
	"maps"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// Catalog supplies what a plan leaves out. Its answers are SQL.
type Catalog struct {
	// Table names what the scans read together: one table, or the parent of partitions.
	// It is empty if that is unknown.
	Table func(scans []*Node) string
	// Predicate is that of the scan's index if it is partial, and false if that is unknown.
	// The planner omits the conditions that it implies.
	Predicate func(scan *Node) (string, bool)
	// Statement is the client's text, which alone has the keys of a DISTINCT ON.
	Statement string
}

// Query is a node as a small query of its own. Its text comes from the plan, so it must be
// parsed and vetted like a client's. A $n in it is the statement's.
type Query struct {
	// SQL yields as many rows as one run of the node, HAVING aside. It is empty if the node
	// depends on what SQL cannot say alone: a subplan, a CTE, a function or an outer row.
	SQL string
	// Flat is the inner join of the node's tables, and of those that it takes outer rows from,
	// under all conditions that stand alone. It equals SQL if that is all there is to the node.
	Flat string
	// Scans are the nodes of Flat's tables, by alias.
	Scans map[string]*Node
}

// relation is a FROM list under conditions.
type relation struct{ from, where []string }

func (r relation) String() string {
	sql := " FROM " + strings.Join(sortedSet(r.from), ", ")
	if len(r.where) > 0 {
		sql += " WHERE " + strings.Join(sortedSet(r.where), " AND ")
	}
	return sql
}

// item is the FROM list as an operand of a join.
func (r relation) item() string {
	if len(r.from) == 1 {
		return r.from[0]
	}
	return "(" + strings.Join(sortedSet(r.from), " CROSS JOIN ") + ")"
}

func sortedSet(texts []string) []string { return slices.Compact(slices.Sorted(slices.Values(texts))) }

// writer spells the nodes below one as SQL.
type writer struct {
	*Tree
	catalog Catalog
	// inexact says that something had to be left out.
	inexact bool
	scans   map[string]*Node
	tables  []string
	terms   []expression
}

// Query states a scan, a join or a grouping by itself. Equal nodes give equal text, whatever
// their join order and methods. It is empty for any other node.
func (t *Tree) Query(n *Node, catalog Catalog) Query {
	w := &writer{Tree: t, catalog: catalog, scans: map[string]*Node{}}
	n = n.Producer()
	var keys []expression
	if n.IsGrouping() {
		if keys = w.keys(n); len(keys) == 0 && n.is("Unique") {
			return Query{}
		}
		n = t.Ungrouped(n)
	}
	exact := w.relation(n)
	for _, alias := range t.outside[n] {
		w.inexact = true
		w.relation(t.scans[alias])
	}
	if len(w.tables) == 0 {
		return Query{}
	}
	flat := relation{from: w.tables, where: w.closed(w.terms)}
	groups := strings.Join(sortedSet(w.closed(keys)), ", ")
	if groups != "" {
		groups = " GROUP BY " + groups
	}
	q := Query{Flat: "SELECT 1" + flat.String() + groups, Scans: w.scans}
	if !w.inexact {
		q.SQL = "SELECT 1" + exact.String() + groups
	}
	return q
}

// IndexQuery states the rows that an index scan reads: the scan without its filter.
func (t *Tree) IndexQuery(n *Node, catalog Catalog) Query {
	if t.Parameterized(n) {
		return Query{}
	}
	unfiltered := *n
	unfiltered.Filter = ""
	return t.Query(&unfiltered, catalog)
}

// Ungrouped returns the node that yields the rows that a grouping starts from.
func (t *Tree) Ungrouped(n *Node) *Node {
	n = n.Inputs()[0].Producer()
	for t.SplitsGroups(n) && len(n.Inputs()) == 1 {
		n = n.Inputs()[0].Producer()
	}
	return n
}

// keys are a grouping's. A Unique shows none, and DISTINCT ON sorts by more than its keys.
func (w *writer) keys(n *Node) (keys []expression) {
	texts := n.GroupKey
	if n.is("Unique") {
		input := n.Inputs()[0]
		for len(input.SortKey) == 0 && input.passesOn() {
			input = input.Inputs()[0]
		}
		texts = input.SortKey
		if len(texts) == 0 {
			texts = n.Output
		}
	}
	for _, text := range texts {
		keys = append(keys, w.qualified(scan(text).unsorted()))
	}
	if on := distinctOn(w.catalog.Statement); n.is("Unique") && len(keys) > 1 && len(on) > 0 {
		keys = slices.DeleteFunc(keys, func(key expression) bool { return len(key) != columnTokens || !slices.Contains(on, nameOf(key[2])) })
		if len(keys) != len(on) {
			keys = nil
		}
		// Of several such nodes, nothing tells which one the clause became.
		for other := range w.Root.All() {
			w.inexact = w.inexact || (other != n && other.is("Unique"))
		}
	}
	if len(keys) == 0 || n.Strategy == "Mixed" || (n.is("Unique") && len(keys) > 1) {
		w.inexact = true
	}
	return keys
}

// distinctOn returns the last word of each key of a statement's DISTINCT ON clauses.
func distinctOn(sql string) (names []string) {
	e := scan(sql)
	for start := range e {
		if !e[start].Is("distinct") || !e.at(start+1).Is("on") {
			continue
		}
		for i, depth := start+3, 1; i < len(e) && depth > 0; i++ {
			if depth += nesting(e[i]); depth == 0 || (depth == 1 && e[i].IsMark(",")) {
				names = append(names, nameOf(e[i-1]))
			}
		}
	}
	return names
}

// qualified adds the alias that EXPLAIN omits throughout a plan of one table.
func (w *writer) qualified(e expression) expression {
	if len(w.Tree.scans) != 1 {
		return e
	}
	alias := slices.Collect(maps.Keys(w.Tree.scans))[0]
	return e.on(alias, alias)
}

// closed spells the terms that name only tables of the query.
func (w *writer) closed(terms []expression) (texts []string) {
	for _, term := range terms {
		elsewhere := func(r reference) bool { return w.scans[r.alias] == nil }
		if !term.standsAlone(w.internal) || slices.ContainsFunc(term.references(), elsewhere) || term.hasAggregate() {
			w.inexact = true
			continue
		}
		texts = append(texts, term.canonical())
	}
	return texts
}

// hasAggregate recognizes the result of a common aggregate below. Any other makes SQL that the server refuses.
func (e expression) hasAggregate() bool {
	for i, token := range e {
		if token.IsAny("count", "sum", "avg", "min", "max", "array_agg", "string_agg", "bool_or", "bool_and") && e.at(i+1).IsMark("(") {
			return true
		}
	}
	return false
}

func (w *writer) where(terms []expression) (texts []string) {
	w.terms = append(w.terms, terms...)
	for _, term := range terms {
		texts = append(texts, term.canonical())
	}
	return texts
}

func (w *writer) relation(n *Node) relation {
	n = n.Producer()
	switch {
	case n.IsScan():
		return w.table(n.Alias, n, []*Node{n})
	case w.partitioned[n] != "":
		var members []*Node
		for _, input := range n.Inputs() {
			members = append(members, input.Producer())
		}
		return w.table(w.partitioned[n], n, members)
	case n.is("Bitmap Index Scan") && w.heapScan(n) != nil:
		heap := *w.heapScan(n)
		heap.Filter = ""
		heap.RecheckCond = n.IndexCond
		heap.Index = n.Index
		return w.table(heap.Alias, n, []*Node{&heap})
	case n.IsJoin():
		return w.join(n)
	case n.IsGrouping() && n.Filter == "":
		return w.distinct(n)
	}
	w.inexact = true
	if len(n.Inputs()) == 1 && !n.is("Aggregate") || n.IsGrouping() {
		return w.relation(n.Inputs()[0])
	}
	return relation{}
}

func (w *writer) table(alias string, n *Node, members []*Node) relation {
	name := w.catalog.Table(members)
	if name == "" {
		w.inexact = true
		return relation{}
	}
	var terms []expression
	var spelled []string
	for i, member := range members {
		own := w.scanTerms(member, alias)
		var texts []string
		for _, term := range own {
			texts = append(texts, term.canonical())
		}
		if i > 0 && !slices.Equal(sortedSet(texts), spelled) {
			w.inexact = true
		}
		terms = own
		spelled = sortedSet(texts)
	}
	from := name + " AS " + quoted(alias)
	w.scans[alias] = n
	w.tables = append(w.tables, from)
	return relation{from: []string{from}, where: w.where(terms)}
}

func (w *writer) scanTerms(n *Node, alias string) []expression {
	filters := conjuncts(n.RecheckCond, n.TIDCond, n.Filter)
	terms := slices.DeleteFunc(conjuncts(n.IndexCond), func(term expression) bool { return term.boundsPattern(n.IndexCond, filters) })
	terms = append(terms, filters...)
	if n.Index != "" {
		predicate, known := w.catalog.Predicate(n)
		w.inexact = w.inexact || !known
		terms = append(terms, conjuncts(predicate)...)
	}
	for i, term := range terms {
		terms[i] = term.on(alias, n.Alias)
	}
	return terms
}

// boundsPattern recognizes the range that the planner derives from a pattern's prefix. The
// pattern stays in the filter, so the range would be estimated twice.
func (e expression) boundsPattern(indexCond string, filters []expression) bool {
	column, operator, _ := e.comparison()
	if !slices.Contains([]string{">=", "<", "~>=~", "~<~"}, operator) {
		return false
	}
	for _, filter := range filters {
		matched, operator, pattern := filter.comparison()
		if matched != column || !slices.Contains([]string{"~~", "~", "^@"}, operator) {
			continue
		}
		for _, bound := range conjuncts(indexCond) {
			bounded, operator, prefix := bound.comparison()
			if bounded == column && strings.Contains(operator, ">=") && prefix != "" && strings.HasPrefix(strings.TrimPrefix(pattern, "^"), prefix) {
				return true
			}
		}
	}
	return false
}

// comparison splits "left operator 'text'", and returns nothing for any other form.
func (e expression) comparison() (left, operator, text string) {
	e = e.bare()
	depth := 0
	for i, token := range e {
		depth += nesting(token)
		if depth == 0 && token.Kind == sqlscan.Operator && e.at(i+1).Kind == sqlscan.String {
			return e[:i].String(), token.Text, strings.Trim(e[i+1].Text, "'")
		}
	}
	return "", "", ""
}

func (w *writer) join(n *Node) relation {
	kept, other := w.relation(n.Inputs()[0]), w.relation(n.Inputs()[1])
	kind := n.joinType()
	if kind == rightJoin || kind == rightSemiJoin || kind == rightAntiJoin {
		kept, other = other, kept
	}
	other.where = append(other.where, w.where(conjuncts(n.HashCond, n.MergeCond, n.JoinFilter))...)
	switch kind {
	case innerJoin:
		return relation{slices.Concat(kept.from, other.from), slices.Concat(kept.where, other.where, w.where(conjuncts(n.Filter)))}
	case semiJoin, rightSemiJoin:
		kept.where = append(kept.where, "EXISTS (SELECT 1"+other.String()+")")
	case antiJoin, rightAntiJoin:
		kept.where = append(kept.where, "NOT EXISTS (SELECT 1"+other.String()+")")
	case leftJoin, rightJoin:
		on := strings.Join(sortedSet(append(other.where, "true")), " AND ")
		kept.from = []string{"(" + kept.item() + " LEFT JOIN " + other.item() + " ON " + on + ")"}
	default:
		w.inexact = true
	}
	// The filter of an outer join sees the rows that it has extended with NULLs, so Flat goes without.
	kept.where = append(kept.where, w.closed(conjuncts(n.Filter))...)
	return kept
}

// distinct spells a grouping below a join as a subquery under the alias of its keys, by which the nodes above name them.
func (w *writer) distinct(n *Node) relation {
	keys := w.keys(n)
	input := w.relation(w.Ungrouped(n))
	var aliases []string
	for _, key := range keys {
		aliases = append(aliases, key.aliases()...)
		w.inexact = w.inexact || len(key) != columnTokens
	}
	if len(sortedSet(aliases)) != 1 || w.Parameterized(n) {
		w.inexact = true
		return input
	}
	return relation{from: []string{"(SELECT DISTINCT " + strings.Join(sortedSet(w.closed(keys)), ", ") + input.String() + ") AS " + quoted(aliases[0])}}
}
