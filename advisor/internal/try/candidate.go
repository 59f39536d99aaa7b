package try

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
)

var (
	errNotReproduced = errors.New("the planner does not make the same error on a sample, so a trial there proves nothing")
)

// attempt tries a candidate as far as it shows promise.
func (v *verifier) attempt(ctx context.Context, s *Finding, candidate diagnose.Candidate) (_ *attempt, err error) {
	candidate.Fix, err = v.site.withCounts(ctx, candidate.Fix)
	if err != nil {
		return nil, err
	}
	a := &attempt{Candidate: candidate, estimation: v.estimate(ctx, candidate.Fix, s.cases)}
	for _, e := range s.cases {
		if a.estimation.err == nil && (len(a.estimation.samples) > 0 || e.truth.AtLeast) {
			v.recount(ctx, e)
		}
	}
	custom := a.Fix.Any(changesRole)
	a.grade, err = a.estimation.grade(s.cases, custom)
	if err == nil && a.holds {
		v.finish(ctx, a.estimation)
		a.grade, err = a.estimation.grade(s.cases, custom)
	}
	if err != nil || (!a.holds && !a.helps()) || len(a.estimation.samples) == 0 {
		return a, err
	}
	var refresh remedy.Fix
	for _, table := range a.Fix.Tables() {
		refresh = append(refresh, remedy.Analyze{Table: table})
	}
	baseline := v.estimate(ctx, refresh, s.cases)
	if !a.reproduces(baseline, s.cases) {
		return nil, errNotReproduced
	}
	a.others, a.worse = v.regressions(ctx, a.estimation, s.cases)
	if len(a.worse) > 0 {
		_, anyway := v.regressions(ctx, baseline, s.cases)
		a.harmful = len(a.worse) > len(anyway)
	}
	return a, nil
}

// reproduces reports that the gain is the fix's and not the copy's. A faithful copy of
// one table needs no such check; elsewhere fresh statistics alone must leave the error
// as it is, unless they are known to be needed.
func (a *attempt) reproduces(baseline *estimation, cases []*counted) bool {
	faithful := !slices.ContainsFunc(a.estimation.samples, func(s *copies.Copy) bool { return !s.Faithful() })
	switch {
	case a.Fix.Refreshes():
		return a.Fault.Suspected() || (faithful && len(cases[0].tables()) == 1)
	case faithful || a.Fix.Any(overridesEstimate) || a.Fault.Cause == diagnose.Stale || a.Fault.Cause == diagnose.Missing:
		return true
	}
	g, err := baseline.grade(cases, true)
	return err == nil && g.after > 2*judge.Right
}

// method says in words what was done.
func (t *estimation) method() string {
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
