package diagnose

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// maxTerms bounds the parts of one statement that are planned alone.
const maxTerms = 48

// splitter takes a small query apart.
type splitter struct {
	*query
	g         *gatherer
	statement *probe.Statement
	// from has the place of each source in the statement's FROM list.
	from       map[*source]int
	conditions map[*term]*conditions
	questions  []lookup
}

// conditions are a term's SQL. Its predicates are those that compare the column with constants,
// and subject is equal for the conditions of one term.
type conditions struct {
	subject    string
	sql        []string
	predicates []parser.Predicate
}

// takeApart makes the evidence's Query, and asks the planner and the model about each part.
func (g *gatherer) takeApart(ctx context.Context, p *nodeQuery) (*query, error) {
	shape := p.statement.Shape
	q := &query{
		Actual:      rowCount{Truth: judge.TruthOf(p.Observation), Known: true, Learned: p.Measure == observe.Estimated},
		GenericRows: p.GenericRows, Threshold: g.threshold, Grouped: p.statement.Grouped(), Partial: !shape.Plain,
	}
	for _, stored := range where(p.statement.Tables, (*catalog.Table).Stored) {
		read, err := g.describe(ctx, stored)
		if err != nil {
			return nil, err
		}
		q.Tables = append(q.Tables, read)
	}
	sp := &splitter{query: q, g: g, statement: p.statement, from: map[*source]int{}, conditions: map[*term]*conditions{}}
	for i, from := range shape.From {
		if t := first(q.Tables, func(t *table) bool { return t.OID == p.statement.Source(i).OID }); t != nil {
			s := &source{Alias: from.Alias, Table: t, Stats: map[string]*model.Stats{}}
			q.Sources, sp.from[s] = append(q.Sources, s), i
		} else {
			q.Partial = true
		}
	}
	for i, conjunct := range shape.Conjuncts {
		if i >= maxTerms || !sp.place(conjunct) {
			q.Partial = true
		}
	}
	for _, j := range q.Joins {
		for _, p := range j.Pairs {
			j.Pinned = sp.imply(p.Columns[0], p.Columns[1]) || sp.imply(p.Columns[1], p.Columns[0]) || j.Pinned
		}
	}
	if q.Grouped {
		sp.takeKeys()
	}
	if err := sp.askPlanner(ctx); err != nil {
		return nil, err
	}
	sp.askModel(p)
	g.found.Query = q
	return q, nil
}

// resolve returns the sources and columns that references mean, or nothing if one is unclear.
func (sp *splitter) resolve(refs ...parser.Column) (sources []*source, columns []column) {
	for _, ref := range refs {
		index, definition := sp.statement.Column(ref)
		s := first(sp.Sources, func(s *source) bool { return sp.from[s] == index })
		if definition == nil || s == nil || s.Table.Column(definition.Name) == nil {
			return nil, nil
		}
		if !slices.Contains(sources, s) {
			sources = append(sources, s)
		}
		if c := (column{s, definition.Name}); !slices.Contains(columns, c) {
			columns = append(columns, c)
			alone := catalog.Table{Columns: []catalog.Column{*definition}}
			own := func(_ *catalog.Table, c *catalog.Column) *catalog.Stats { return c.Stats }
			s.Stats[c.Name] = probe.ModelTable(&alone, own, sp.g.Observer.Mask()).Columns[0].Stats
		}
	}
	return sources, columns
}

// place files a condition under its source or its join.
func (sp *splitter) place(conjunct parser.Conjunct) bool {
	sources, columns := sp.resolve(conjunct.Columns...)
	switch {
	case conjunct.Subquery:
		return false
	case len(conjunct.Columns) == 0:
		return true
	case len(sources) == 2:
		return sp.placeJoin(conjunct, sources)
	case len(sources) != 1 || sp.statement.Shape.From[sp.from[sources[0]]].Nullable:
		return false
	}
	t := &term{Source: sources[0], Name: withoutValues(conjunct.SQL), Columns: columns, Expressions: sp.expressionsIn(conjunct.Expressions...)}
	sql := conjunct.SQL.Render(sp.statement.Binding())
	subject := sql
	if len(t.Expressions) == 1 {
		t.Name, subject = t.Expressions[0].Text, t.Expressions[0].SQL
	} else if t.onColumn() {
		t.Name, subject = columns[0].Name, columns[0].Name
	}
	sp.add(t, subject, sql, conjunct.Predicate)
	return true
}

// add files a condition under the term with that subject, which is t if there is none yet.
func (sp *splitter) add(t *term, subject, sql string, predicate *parser.Predicate) {
	own := sp.conditionsOn(t.Source, subject)
	if own == nil {
		own = &conditions{subject: subject}
		t.Source.Terms, sp.conditions[t] = append(t.Source.Terms, t), own
	}
	if own.sql = append(own.sql, sql); predicate != nil {
		own.predicates = append(own.predicates, *predicate)
	}
}

func (sp *splitter) conditionsOn(s *source, subject string) *conditions {
	return sp.conditions[first(s.Terms, func(t *term) bool { return sp.conditions[t].subject == subject })]
}

// imply carries "a = constant" across "a = b", as the planner does.
func (sp *splitter) imply(a, b column) bool {
	given, class := sp.conditionsOn(a.Source, a.Name), a.definition().Type.Class()
	if given == nil || len(given.predicates) != 1 || given.predicates[0].Op != parser.Equal || class != b.definition().Type.Class() || class == value.Other {
		return false
	}
	if sp.conditionsOn(b.Source, b.Name) == nil {
		sql := parser.QuoteIdentifier(b.Name) + " = " + given.predicates[0].Operands[0].SQL.Render(sp.statement.Binding())
		sp.add(&term{Source: b.Source, Name: b.Name, Columns: []column{b}}, b.Name, sql, &given.predicates[0])
	}
	return true
}

func (sp *splitter) placeJoin(conjunct parser.Conjunct, sources []*source) bool {
	slices.SortFunc(sources, func(a, b *source) int { return sp.from[a] - sp.from[b] })
	j := first(sp.Joins, func(j *join) bool { return j.Sides == [2]*source(sources) })
	if j == nil {
		j = &join{Sides: [2]*source(sources)}
		sp.Joins = append(sp.Joins, j)
	}
	j.Expressions = append(j.Expressions, sp.expressionsIn(conjunct.Expressions...)...)
	if conjunct.Join == nil {
		return false
	}
	_, columns := sp.resolve(conjunct.Join.Left, conjunct.Join.Right)
	if columns[0].Source != sources[0] {
		slices.Reverse(columns)
	}
	j.Pairs = append(j.Pairs, &pair{Columns: [2]column(columns)})
	return true
}

func (sp *splitter) takeKeys() {
	groups := sp.statement.Shape.Groups
	for _, group := range groups[:min(len(groups), maxTerms)] {
		switch sources, columns := sp.resolve(group.Columns...); {
		case len(sources) != 1:
			sp.Partial = true
		case !group.IsColumn:
			sp.Expressions = append(sp.Expressions, sp.expressionsIn(group)...)
		case !slices.Contains(sp.Columns, columns[0]):
			sp.Columns = append(sp.Columns, columns[0])
		}
	}
}

// withoutValues spells a part of the statement for a reader. It has no $n, since those of a
// node's query are not the client's, and one fix may serve many statements.
func withoutValues(template parser.Template) string {
	return plan.ElideParams(template.Render(parser.Binding{
		Relation: func(int) string { return "…" }, Param: func(n int) string { return fmt.Sprint("$", n) },
		TransactionTime: "now()", StatementTime: "now()",
	}))
}

func (sp *splitter) expressionsIn(expressions ...parser.Expression) (found []*expression) {
	for _, e := range expressions {
		sources, _ := sp.resolve(e.Columns...)
		binding := sp.statement.Binding()
		sql := e.Bare.Render(binding)
		if len(sources) != 1 || slices.ContainsFunc(found, func(x *expression) bool { return x.SQL == sql && x.Source == sources[0] }) {
			continue
		}
		x := &expression{Source: sources[0], Expression: remedy.Expression{
			SQL: sql, Text: withoutValues(e.Bare), Deparsed: sql, SearchPath: sp.statement.Path.SQL(), From: sp.statement,
		}}
		binding.TransactionTime, binding.StatementTime = "", ""
		x.Varies = sql != e.Bare.Render(binding) || slices.ContainsFunc(e.Bare.Params(), sp.varies)
		sp.deparse(x)
		found = append(found, x)
	}
	return found
}

// varies reports whether $n is the time, or a value of the client's that differs between its executions.
func (sp *splitter) varies(n int) bool {
	own, whole := sp.statement.Value(n), sp.g.statement
	if at, ok := value.Timestamptz.Place(own.Text, value.Timestamptz, time.UTC); ok && sp.statement != whole {
		for _, clock := range []time.Time{whole.Start, whole.TransactionStart} {
			if value.Timestamptz.Time(at.Num).Sub(clock).Abs() < time.Millisecond {
				return true
			}
		}
	}
	for i, given := range whole.Values {
		differs := func(o *observe.Observation) bool {
			return i >= len(o.Replay.Values) || o.Replay.Values[i].SQL() != given.SQL()
		}
		same := given.Text == own.Text
		if sp.statement == whole {
			same = i+1 == n
		}
		if same && slices.ContainsFunc(sp.g.executions, differs) {
			return true
		}
	}
	return false
}
