package try

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/parser"
)

var errCountFits = errors.New("the planner's number of distinct values is about right")

type answer struct {
	number float64
	err    error
}

func (s *site) number(ctx context.Context, query vet.Statement) (float64, error) {
	results, err := s.session.Apply(ctx, query)
	if err != nil {
		return 0, err
	}
	return results[0].Number()
}

// ask is number for a query whose answer holds for the whole report.
func (s *site) ask(ctx context.Context, client vet.Client, sql string) (float64, error) {
	a, asked := s.answers[sql]
	if !asked {
		if a.number, a.err = s.number(ctx, vet.Select(client, sql)); !Abandoned(a.err) {
			s.answers[sql] = a
		}
	}
	return a.number, a.err
}

// check computes a step's expressions for every row of the table itself. ANALYZE and a
// sample may both miss the one row on which they fail.
func (s *site) check(ctx context.Context, t remedy.Traits) error {
	for _, e := range t.Expressions {
		if e.Risk(t.Table) == remedy.NeverFails {
			continue
		}
		if _, err := s.ask(ctx, s.clientOf(t), fmt.Sprintf("SELECT pg_catalog.count(%s) FROM %s", e.SQL, t.Table.SQL())); err != nil {
			return refusal(err)
		}
	}
	return nil
}

// Check reports ErrRefused if a row makes one of a fix's expressions fail. It is for a fix that cannot be tried.
func (t *Trier) Check(ctx context.Context, q *Query, fix remedy.Fix) error {
	s, err := t.siteFor(ctx, q.Statement, false)
	for _, step := range fix {
		if err == nil {
			err = s.check(ctx, step.Traits())
		}
	}
	return err
}

// WithCounts gives a fix the numbers of distinct values that the copies have, and leaves out
// those that the planner has about right.
func (t *Trier) WithCounts(ctx context.Context, q *Query, fix remedy.Fix) (counted remedy.Fix) {
	s, err := t.siteFor(ctx, q.executions[0].statement, q.sandboxed)
	if err != nil {
		return nil
	}
	for _, step := range fix {
		if one, err := s.withCounts(ctx, remedy.Fix{step}); err == nil {
			counted = append(counted, one...)
		}
	}
	return counted
}

// withCounts replaces the distinct values that feedback implied by those that are counted.
func (s *site) withCounts(ctx context.Context, fix remedy.Fix) (remedy.Fix, error) {
	fix = slices.Clone(fix)
	for i := range fix {
		step, counts := fix[i].(remedy.NDistinct)
		if !counts || step.Values == 0 {
			continue
		}
		in, err := s.place.standIns(ctx, fix[i:i+1])
		if err == nil {
			fix[i], err = s.countDistinct(ctx, in, step)
		}
		if err != nil {
			return nil, err
		}
	}
	return fix, nil
}

func (s *site) countDistinct(ctx context.Context, in copies.Copies, step remedy.NDistinct) (remedy.Step, error) {
	name := parser.QuoteIdentifier(step.Column)
	keys := name
	if step.Table.Children && !step.Whole {
		keys += ", tableoid"
	}
	counted, err := s.ask(ctx, s.client, fmt.Sprintf("SELECT count(*) FROM (SELECT FROM %s WHERE %s IS NOT NULL GROUP BY %s) AS v",
		s.place.names(in).Table(step.Table.Members[0]), name, keys))
	if err != nil {
		return nil, err
	}
	counted = max(counted, 1)
	column := step.Table.Column(step.Column)
	fits := column.Stats != nil && (step.Whole || !step.Table.Children) &&
		judge.Truth{Rows: counted}.QError(remedy.Distinct(step.Table, column)) <= judge.Right
	if sample := in.Of(step.Table.OID); sample != nil && !sample.Whole() {
		// A sample that is much larger than ANALYZE's and has no more values shows that there are none.
		fits = fits && sample.Rows >= 10*step.Table.SampleSize(step.Table.Largest())
		counted = max(counted, step.Values)
	}
	if step.Values = counted; fits || remedy.InPlace(step) {
		return nil, errCountFits
	}
	return step, nil
}
