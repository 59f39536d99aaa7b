package diagnose

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// maxTerms bounds the parts of one statement that are planned alone.
const maxTerms = 48

// source is a stored table in FROM, with the conditions on it alone.
type source struct {
	index int
	alias string
	table *facts.Table
	// from is its item of a FROM clause.
	from  string
	terms []*term
	// size is the planner's estimate for the table, and estimate for it under all terms.
	size, estimate float64
}

// term is all that is asked of one column or expression, or else one condition.
type term struct {
	source *source
	// conditions are its SQL; predicates are those that compare the column with constants.
	conditions []string
	predicates []parser.Predicate
	// name is the column, or the expression or condition with $n for its values.
	name    string
	columns []*catalog.Column
	// computed are the expressions that it compares.
	computed []*computed
	estimate float64
	// filter is the term in the model's words, if it has any for it.
	filter *model.Filter
}

// computed is an expression on the columns of one source.
type computed struct {
	remedy.Expression
	source *source
	// varies says that it holds the time or a value that differs between executions.
	varies bool
}

// edge is all the conditions between two sources.
type edge struct {
	left, right *source
	// pairs are its equalities of columns, left first.
	pairs    [][2]*catalog.Column
	computed []*computed
	// pinned says that a pair is also equated with a constant, so that the planner
	// filters both sides and estimates nothing for the pair itself.
	pinned bool
}

// key is one key of a grouping: a column or an expression.
type key struct {
	source   *source
	column   *catalog.Column
	computed *computed
}

func (st *study) takeApart() {
	shape := st.statement.Shape
	st.partial = !shape.Plain
	for i, from := range shape.From {
		at := slices.IndexFunc(st.tables, func(t *facts.Table) bool { return t.OID == st.statement.Source(i).OID })
		if at < 0 {
			st.partial = true
			continue
		}
		s := &source{index: i, alias: from.Alias, table: st.tables[at], from: st.tables[at].SQL() + " AS " + parser.QuoteIdentifier(from.Alias)}
		if from.Only {
			s.from = "ONLY " + s.from
		}
		st.sources = append(st.sources, s)
	}
	for i, conjunct := range shape.Conjuncts {
		if i >= maxTerms || !st.place(conjunct) {
			st.partial = true
		}
	}
	for _, e := range st.edges {
		for _, pair := range e.pairs {
			e.pinned = st.imply(e.left, pair[0], e.right, pair[1]) || st.imply(e.right, pair[1], e.left, pair[0]) || e.pinned
		}
	}
	for _, s := range st.sources {
		st.planSource(s)
	}
	if st.statement.Grouped() {
		st.takeKeys()
	}
}

// resolve returns the sources and columns that references mean, or nothing if one is unclear.
func (st *study) resolve(refs []parser.Column) (sources []*source, columns []*catalog.Column) {
	for _, ref := range refs {
		index, column := st.statement.Column(ref)
		at := slices.IndexFunc(st.sources, func(s *source) bool { return s.index == index })
		if column == nil || at < 0 {
			return nil, nil
		}
		if !slices.Contains(sources, st.sources[at]) {
			sources = append(sources, st.sources[at])
		}
		if !slices.Contains(columns, column) {
			columns = append(columns, column)
		}
	}
	return sources, columns
}

// place files a condition under its source or its edge.
func (st *study) place(conjunct parser.Conjunct) bool {
	sources, columns := st.resolve(conjunct.Columns)
	switch {
	case conjunct.Subquery:
		return false
	case len(conjunct.Columns) == 0:
		return true
	case len(sources) == 2:
		return st.placeEdge(conjunct, sources[0], sources[1])
	case len(sources) != 1 || st.statement.Shape.From[sources[0].index].Nullable:
		return false
	}
	s := sources[0]
	t := &term{source: s, name: text(conjunct.SQL), columns: columns, computed: st.computedIn(conjunct.Expressions...)}
	if len(t.computed) == 1 {
		t.name = t.computed[0].Text
	} else if t.column() != nil {
		t.name = t.column().Name
	}
	s.add(t, conjunct.SQL.Render(st.statement.Binding()), conjunct.Predicate)
	return true
}

// add files a condition under the term of that name.
func (s *source) add(t *term, condition string, predicate *parser.Predicate) {
	if known := s.term(t.name); known != nil {
		t = known
	} else {
		s.terms = append(s.terms, t)
	}
	if t.conditions = append(t.conditions, condition); predicate != nil {
		t.predicates = append(t.predicates, *predicate)
	}
}

func (s *source) term(name string) *term {
	if i := slices.IndexFunc(s.terms, func(t *term) bool { return t.name == name }); i >= 0 {
		return s.terms[i]
	}
	return nil
}

// imply carries "a = constant" across "a = b", as the planner does.
func (st *study) imply(from *source, a *catalog.Column, to *source, b *catalog.Column) bool {
	given := from.term(a.Name)
	if given == nil || len(given.predicates) != 1 || given.predicates[0].Op != parser.Equal || a.Type.Class() != b.Type.Class() || a.Type.Class() == value.Other {
		return false
	}
	if to.term(b.Name) == nil {
		condition := parser.QuoteIdentifier(b.Name) + " = " + given.predicates[0].Operands[0].SQL.Render(st.statement.Binding())
		to.add(&term{source: to, name: b.Name, columns: []*catalog.Column{b}}, condition, &given.predicates[0])
	}
	return true
}

func (st *study) placeEdge(conjunct parser.Conjunct, left, right *source) bool {
	if left.index > right.index {
		left, right = right, left
	}
	at := slices.IndexFunc(st.edges, func(e *edge) bool { return e.left == left && e.right == right })
	if at < 0 {
		at, st.edges = len(st.edges), append(st.edges, &edge{left: left, right: right})
	}
	e := st.edges[at]
	e.computed = append(e.computed, st.computedIn(conjunct.Expressions...)...)
	if conjunct.Join == nil {
		return false
	}
	index, a := st.statement.Column(conjunct.Join.Left)
	_, b := st.statement.Column(conjunct.Join.Right)
	if index != left.index {
		a, b = b, a
	}
	e.pairs = append(e.pairs, [2]*catalog.Column{a, b})
	return true
}

// column is the one bare column that the term is about, or nil.
func (t *term) column() *catalog.Column {
	if len(t.columns) != 1 || len(t.computed) > 0 {
		return nil
	}
	return t.columns[0]
}

// text spells a part of the statement without its values.
func text(template parser.Template) string {
	return template.Render(parser.Binding{
		Relation: func(int) string { return "…" }, Param: func(n int) string { return fmt.Sprint("$", n) },
		TransactionTime: "now()", StatementTime: "now()",
	})
}

func (st *study) computedIn(expressions ...parser.Expression) (found []*computed) {
	for _, e := range expressions {
		sources, _ := st.resolve(e.Columns)
		if len(sources) != 1 || slices.ContainsFunc(found, func(c *computed) bool { return c.Text == text(e.Bare) }) {
			continue
		}
		binding := st.statement.Binding()
		c := &computed{source: sources[0], Expression: remedy.Expression{SQL: e.Bare.Render(binding), Text: text(e.Bare), SearchPath: st.statement.Path.SQL(), From: st.statement}}
		binding.TransactionTime, binding.StatementTime = "", ""
		c.varies = c.SQL != e.Bare.Render(binding) || slices.ContainsFunc(e.Bare.Params(), st.varies)
		st.deparse(c)
		found = append(found, c)
	}
	return found
}

// varies reports whether $n is the time, or a value of the client's that differs between its executions.
func (st *study) varies(n int) bool {
	own := st.statement.Value(n)
	if at, ok := value.Timestamptz.Place(own.Text, value.Timestamptz, time.UTC); ok && st.statement != st.whole {
		for _, clock := range []time.Time{st.whole.Start, st.whole.TransactionStart} {
			if value.Timestamptz.Time(at.Num).Sub(clock).Abs() < time.Millisecond {
				return true
			}
		}
	}
	for i, given := range st.whole.Values {
		differs := func(o *observe.Observation) bool {
			return i >= len(o.Replay.Values) || o.Replay.Values[i].SQL() != given.SQL()
		}
		same := given.Text == own.Text
		if st.statement == st.whole {
			same = i+1 == n
		}
		if same && slices.ContainsFunc(st.siblings, differs) {
			return true
		}
	}
	return false
}

// deparse asks how the server spells an expression, to compare it with those in the catalog,
// and whether it means the same without the client's search path.
func (st *study) deparse(c *computed) {
	c.Deparsed = c.SQL
	sql, client := "SELECT "+c.SQL+" FROM ONLY "+c.source.table.SQL(), st.statement.Client()
	st.explain(client, sql, func(n *plan.Node) {
		if len(n.Output) == 1 {
			c.Deparsed = n.Output[0]
		}
	})
	client.Schemas = nil
	st.explain(client, sql, func(n *plan.Node) {
		if slices.Equal(n.Output, []string{c.Deparsed}) {
			c.SearchPath = ""
		}
	})
}

func selection(from string, conditions []string) string {
	if len(conditions) == 0 {
		return "SELECT 1 FROM " + from
	}
	return "SELECT 1 FROM " + from + " WHERE " + strings.Join(conditions, " AND ")
}

func (st *study) planSource(s *source) {
	var all []string
	for _, t := range s.terms {
		sql := selection(s.from, t.conditions)
		st.plan(sql, &t.estimate)
		st.explain(st.statement.Client(), sql, func(n *plan.Node) { st.noteCast(t, n) })
		st.describe(t)
		all = append(all, t.conditions...)
	}
	st.plan(selection(s.from, nil), &s.size)
	st.plan(selection(s.from, all), &s.estimate)
}

// noteCast finds the cast that the server puts on a whole-number column to compare it
// with a wider value, which hides the column's statistics.
func (st *study) noteCast(t *term, top *plan.Node) {
	column := t.column()
	if column == nil || column.Type.Class() != value.Whole {
		return
	}
	for _, wider := range []string{"numeric", "double precision"} {
		cast := "(" + parser.QuoteIdentifier(column.Name) + ")::" + wider
		casts := func(n *plan.Node) bool { return strings.Contains(n.Filter, cast[1:]) }
		if slices.ContainsFunc(slices.Collect(top.All()), casts) {
			t.name, t.computed = cast, []*computed{{source: t.source, Expression: remedy.Expression{SQL: cast, Text: cast, Deparsed: cast, From: st.statement}}}
		}
	}
}

func (st *study) takeKeys() {
	var from, conditions []string
	for _, s := range st.sources {
		from = append(from, s.from)
	}
	for _, conjunct := range st.statement.Shape.Conjuncts {
		conditions = append(conditions, conjunct.SQL.Render(st.statement.Binding()))
	}
	if !st.partial {
		st.plan(selection(strings.Join(from, ", "), conditions), &st.input)
	}
	for _, group := range st.statement.Shape.Groups[:min(len(st.statement.Shape.Groups), maxTerms)] {
		switch sources, columns := st.resolve(group.Columns); {
		case len(sources) != 1:
			st.partial = true
		case group.IsColumn:
			st.keys = append(st.keys, &key{source: sources[0], column: columns[0]})
		default:
			st.keys = append(st.keys, &key{source: sources[0], computed: st.computedIn(group)[0]})
		}
	}
}
