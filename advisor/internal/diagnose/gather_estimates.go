package diagnose

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// lookup is a statement for the server, with what to do with its result.
type lookup struct {
	statement vet.Statement
	// key is equal for equal statements.
	key  string
	take func(catalog.Result)
}

// explain notes a statement whose plan is wanted, if it can be planned alone.
func (sp *splitter) explain(client vet.Client, sql string, take func(*plan.Node)) {
	statement := vet.Explain(client, sql, vet.ExplainOptions{Verbose: true})
	sp.questions = append(sp.questions, lookup{statement, fmt.Sprint(client.Schemas, sql), func(result catalog.Result) {
		if p, err := result.Explained(); err == nil {
			take(p.Root)
		}
	}})
}

// estimate notes a selection whose rows are wanted. They stay 0 if it cannot be planned alone.
func (sp *splitter) estimate(rows *float64, conditions []string, sources ...*source) (sql string) {
	var from []string
	for _, s := range sources {
		item := s.Table.SQL() + " AS " + parser.QuoteIdentifier(s.Alias)
		if sp.statement.Shape.From[sp.from[s]].Only {
			item = "ONLY " + item
		}
		from = append(from, item)
	}
	sql = "SELECT 1 FROM " + strings.Join(from, ", ")
	if len(conditions) > 0 {
		sql += " WHERE " + strings.Join(conditions, " AND ")
	}
	sp.explain(sp.statement.Client(), sql, func(n *plan.Node) { *rows = max(n.Rows, 1) })
	return sql
}

// askPlanner has the whole and each part explained in one round trip, each text once.
func (sp *splitter) askPlanner(ctx context.Context) error {
	for _, s := range sp.Sources {
		var all []string
		for _, t := range s.Terms {
			own := sp.conditions[t]
			t.Method = own.method(t)
			sp.explain(sp.statement.Client(), sp.estimate(&t.Estimate, own.sql, s), func(n *plan.Node) { sp.noteCast(t, n) })
			sp.translate(t)
			all = append(all, own.sql...)
		}
		sp.estimate(&s.Size, nil, s)
		sp.estimate(&s.Estimate, all, s)
	}
	if sp.Grouped && !sp.Partial {
		var all []string
		for _, conjunct := range sp.statement.Shape.Conjuncts {
			all = append(all, conjunct.SQL.Render(sp.statement.Binding()))
		}
		sp.estimate(&sp.Input, all, sp.Sources...)
	}
	statements, places := []vet.Statement{sp.statement.Estimate()}, map[string]int{}
	for _, q := range sp.questions {
		if places[q.key] == 0 {
			places[q.key] = len(statements)
			statements = append(statements, q.statement)
		}
	}
	results, err := sp.statement.DB.Do(ctx, statements...)
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(results, func(r catalog.Result) bool { return catalog.TimedOut(r.Err) }); i >= 0 {
		return results[i].Err
	}
	whole, err := results[0].Explained()
	if err != nil {
		return err
	}
	sp.Estimate = max(whole.Root.Rows, 1)
	for _, q := range sp.questions {
		q.take(results[places[q.key]])
	}
	return nil
}

func (c *conditions) method(t *term) method {
	if len(c.predicates) != len(c.sql) || len(t.Expressions) > 0 {
		return byMatching
	}
	found := byFraction
	for _, predicate := range c.predicates {
		switch predicate.Op {
		case parser.Equal, parser.In, parser.Any:
			return byList
		case parser.Like:
			return byMatching
		case parser.Less, parser.LessEqual, parser.Greater, parser.GreaterEqual, parser.Between:
			found = byHistogram
		}
	}
	return found
}

// noteCast finds the cast that the server puts on a whole-number column to compare it
// with a wider value, which hides the column's statistics.
func (sp *splitter) noteCast(t *term, top *plan.Node) {
	if !t.onColumn() || t.Columns[0].definition().Type.Class() != value.Whole {
		return
	}
	for _, wider := range []string{"numeric", "double precision"} {
		cast := "(" + parser.QuoteIdentifier(t.Columns[0].Name) + ")::" + wider
		if slices.ContainsFunc(slices.Collect(top.All()), func(n *plan.Node) bool { return strings.Contains(n.Filter, cast[1:]) }) {
			t.Name, t.Method = cast, byMatching
			t.Expressions = []*expression{{Source: t.Source, Expression: remedy.Expression{SQL: cast, Text: cast, Deparsed: cast, From: sp.statement}}}
		}
	}
}

// deparse asks how the server spells an expression, to compare it with those in the catalog,
// and whether it means the same without the client's search path.
func (sp *splitter) deparse(x *expression) {
	sql, client := "SELECT "+x.SQL+" FROM ONLY "+x.Source.Table.SQL(), sp.statement.Client()
	sp.explain(client, sql, func(n *plan.Node) {
		if len(n.Output) == 1 {
			x.Deparsed = n.Output[0]
		}
	})
	client.Schemas = nil
	sp.explain(client, sql, func(n *plan.Node) {
		if slices.Equal(n.Output, []string{x.Deparsed}) {
			x.SearchPath = ""
		}
	})
}

// translate states a term in the model's words, with the server's help for computed constants.
func (sp *splitter) translate(t *term) {
	own := sp.conditions[t]
	if !t.onColumn() || len(own.predicates) != len(own.sql) {
		return
	}
	alone := *sp.statement
	alone.Shape = &parser.Shape{Plain: true, From: []parser.Source{sp.statement.Shape.From[sp.from[t.Source]]}}
	for _, predicate := range own.predicates {
		predicate.Column = parser.Column{Name: t.Name}
		alone.Shape.Conjuncts = append(alone.Shape.Conjuncts, parser.Conjunct{Predicate: &predicate})
	}
	var evaluations probe.Evaluations
	translate := func() {
		if query := alone.Query(&evaluations, sp.g.Observer.Mask()); !query.Opaque && len(query.Relations[0].Filters) == 1 {
			t.Filter = &query.Relations[0].Filters[0]
		}
	}
	translate()
	var results []catalog.Result
	for i, statement := range alone.Evaluate(&evaluations) {
		sp.questions = append(sp.questions, lookup{statement, evaluations.Pending[i], func(result catalog.Result) {
			if results = append(results, result); len(results) == len(evaluations.Pending) {
				evaluations.Settle(results)
				translate()
			}
		}})
	}
}

// askModel adds what other executions have shown.
func (sp *splitter) askModel(p *nodeQuery) {
	if len(sp.Sources) == 1 && len(sp.Sources[0].Terms) == 1 {
		if sp.statement == sp.g.statement && p.Measure == observe.Exact {
			sp.MeanRows = meanRows(sp.g.executions, p.PlannerRows)
		}
		return
	}
	for _, s := range sp.Sources {
		for _, t := range where(s.Terms, func(t *term) bool { return t.Filter != nil }) {
			answer := sp.g.Observer.Model(p.Database, s.Table.Table.Table).Ask(model.Query{Relations: []model.Relation{relationOf(s, t)}}, t.Estimate)
			// What a synopsis knows of some values says little of another, so only its ranges count.
			if rows, recalled := answer.Count(); recalled {
				t.Learned = &rowCount{Truth: judge.Truth{Rows: rows}, Known: true}
			} else if answer.Basis == model.Supported && t.Filter.Op == model.Range {
				t.Learned = &rowCount{Truth: judge.Truth{Rows: float64(answer.Guess)}, Known: true, Learned: true}
			}
		}
	}
	if len(sp.Sources) == 2 && len(sp.Joins) == 1 {
		for _, keys := range sp.Joins[0].Pairs {
			keys.Bounds = sp.joinBounds(p.Database, keys.Columns[0], keys.Columns[1])
		}
	}
}

// meanRows goes by the executions with about one estimate, since listed values have their own.
func meanRows(executions []*observe.Observation, estimate float64) float64 {
	sum, n := 0.0, 0.0
	for _, o := range executions {
		if o.Measure == observe.Exact && math.Abs(o.PlannerRows-estimate) <= 0.05*o.PlannerRows {
			sum, n = sum+float64(o.Rows), n+1
		}
	}
	return max(sum/max(n, 1), 1)
}

func relationOf(s *source, terms ...*term) model.Relation {
	relation := model.Relation{Table: model.TableID(s.Table.OID)}
	for _, t := range terms {
		if t.Filter != nil {
			relation.Filters = append(relation.Filters, *t.Filter)
		}
	}
	return relation
}

func (sp *splitter) joinBounds(database string, left, right column) *[2]float64 {
	query := model.Query{Joins: []model.Join{{Left: model.ColumnRef{Column: left.Name}, Right: model.ColumnRef{Relation: 1, Column: right.Name}}}}
	var ceilings [2]float64
	for side, c := range []column{left, right} {
		// A full list may have had no room for values as frequent as its last.
		if stats := c.wholeStats(); len(stats.Frequencies) > 0 && stats.full() {
			ceilings[side] = slices.Min(stats.Frequencies)
		}
		query.Relations = append(query.Relations, relationOf(c.Source, c.Source.Terms...))
	}
	learner := sp.g.Observer.Model(database, left.Source.Table.Table.Table, right.Source.Table.Table.Table)
	if smallest, largest, ok := learner.JoinBounds(query, 0, ceilings); ok {
		return &[2]float64{math.Round(smallest), math.Round(largest)}
	}
	return nil
}
