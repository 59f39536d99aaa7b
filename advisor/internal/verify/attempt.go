package verify

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/parser"
)

var (
	errCountFits     = errors.New("the planner's number of distinct values is about right")
	errRefused       = errors.New("the server refuses it")
	errNotReproduced = errors.New("the planner does not make the same error on a sample, so a trial there proves nothing")
)

// attempt tries a candidate as far as it shows promise.
func (l *lab) attempt(ctx context.Context, s *Subject, candidate diagnose.Candidate) (_ *attempt, err error) {
	candidate.Fix, err = l.withCounts(ctx, candidate.Fix)
	if err != nil {
		return nil, err
	}
	a := &attempt{Candidate: candidate, trial: l.try(ctx, candidate.Fix, s.cases)}
	for _, e := range s.cases {
		if a.trial.err == nil && (len(a.trial.samples) > 0 || e.truth.AtLeast) {
			l.recount(ctx, e)
		}
	}
	custom := a.Fix.Any(func(t remedy.Traits) bool { return t.Role != "" })
	a.grade, err = a.trial.grade(s.cases, custom)
	if err == nil && a.holds {
		l.finish(ctx, a.trial)
		a.grade, err = a.trial.grade(s.cases, custom)
	}
	if err != nil || (!a.holds && !a.helps()) || len(a.trial.samples) == 0 {
		return a, err
	}
	var refresh remedy.Fix
	for _, table := range a.Fix.Tables() {
		refresh = append(refresh, remedy.Analyze{Table: table})
	}
	baseline := l.try(ctx, refresh, s.cases)
	if !a.reproduces(baseline, s.cases) {
		return nil, errNotReproduced
	}
	a.others, a.worse = l.regressions(ctx, a.trial, s.cases)
	if len(a.worse) > 0 {
		_, anyway := l.regressions(ctx, baseline, s.cases)
		a.harmful = len(a.worse) > len(anyway)
	}
	return a, nil
}

// reproduces reports that the gain is the fix's and not the copy's. A faithful copy of
// one table needs no such check; elsewhere fresh statistics alone must leave the error
// as it is, unless they are known to be needed.
func (a *attempt) reproduces(baseline *trial, cases []*execution) bool {
	faithful := !slices.ContainsFunc(a.trial.samples, func(s *copies.Copy) bool { return !s.Faithful() })
	switch {
	case a.Fix.Refreshes():
		return a.Fault.Suspected() || (faithful && len(cases[0].tables()) == 1)
	case faithful || a.Fix.Any(func(t remedy.Traits) bool { return t.Burden == remedy.OverridesEstimate }) || a.Fault.Cause == diagnose.Stale || a.Fault.Cause == diagnose.Missing:
		return true
	}
	g, err := baseline.grade(cases, true)
	return err == nil && g.after > 2*judge.Right
}

// withCounts replaces the distinct values that feedback implied by those in the copy.
func (l *lab) withCounts(ctx context.Context, fix remedy.Fix) (remedy.Fix, error) {
	fix = slices.Clone(fix)
	for i := range fix {
		step, counts := fix[i].(remedy.NDistinct)
		if !counts || step.Values == 0 {
			continue
		}
		s, err := l.sample(ctx, step.Table)
		if err != nil {
			return nil, err
		}
		counted, err := l.countDistinct(ctx, step)
		if err != nil {
			return nil, err
		}
		column := step.Table.Column(step.Column)
		fits := column.Stats != nil && (step.Whole || !step.Table.Children) &&
			judge.Truth{Rows: counted}.QError(remedy.Distinct(step.Table, column)) <= judge.Right
		if !s.Whole() {
			// A sample that is much larger than ANALYZE's and has no more values shows that there are none.
			fits = fits && s.Rows >= 10*step.Table.SampleSize(step.Table.Largest())
			counted = max(counted, step.Values)
		}
		step.Values = counted
		fix[i] = step
		if fits || remedy.InPlace(step) {
			return nil, errCountFits
		}
	}
	return fix, nil
}

func (l *lab) countDistinct(ctx context.Context, step remedy.NDistinct) (float64, error) {
	column := parser.QuoteIdentifier(step.Column)
	keys := column
	if step.Table.Children && !step.Whole {
		keys += ", tableoid"
	}
	sql := fmt.Sprintf("SELECT count(*) FROM (SELECT FROM %s WHERE %s IS NOT NULL GROUP BY %s) AS v", copies.Place{}.Table(step.Table.Members[0]), column, keys)
	if counted, known := l.distinct[sql]; known {
		return counted, nil
	}
	counted, err := l.number(ctx, vet.Client{}, sql)
	if err == nil {
		l.distinct[sql] = max(counted, 1)
	}
	return max(counted, 1), err
}

// method says in words what was done.
func (t *trial) method() string {
	if len(t.samples) == 0 {
		return "planned again for the recorded values"
	}
	var parts []string
	for _, s := range t.samples {
		part := fmt.Sprintf("a temporary copy of all %s rows of %s", humanize.Comma(int64(s.Rows)), s.Table)
		if !s.Whole() {
			part = fmt.Sprintf("a temporary sample of %s rows (%.2g%%) of %s", humanize.Comma(int64(s.Rows)), 100*s.Fraction, s.Table)
		}
		parts = append(parts, part)
	}
	if t.runs == 1 {
		return strings.Join(parts, " and ")
	}
	return fmt.Sprintf("%s, the worst of %d runs of ANALYZE", strings.Join(parts, " and "), t.runs)
}

// sameTables reports whether two fixes analyze the same tables, and some.
func sameTables(a, b remedy.Fix) bool {
	ofA, ofB := a.Tables(), b.Tables()
	return len(ofA) > 0 && len(ofA) == len(ofB) && !slices.ContainsFunc(ofA, func(t *facts.Table) bool { return !slices.Contains(ofB, t) })
}
