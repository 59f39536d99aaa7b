package try

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// residuals are the logarithms of estimate over truth, one for each run.
type residuals []float64

func residual(estimate, truth float64) float64 { return math.Log(max(estimate, 1) / max(truth, 1)) }

func (m residuals) worst() float64 { return math.Exp(max(slices.Max(m), -slices.Min(m))) }

func (m residuals) smallest() float64 {
	return slices.MinFunc(m, func(a, b float64) int { return cmp.Compare(math.Abs(a), math.Abs(b)) })
}

// hold reports that every run was right, with three standard deviations to spare
// for the run that the DBA will make.
func (m residuals) hold() bool {
	const spare, rounding = 3, 1 + 1e-9
	mean, squares := 0.0, 0.0
	for _, x := range m {
		mean += x / float64(len(m))
	}
	for _, x := range m {
		squares += (x - mean) * (x - mean)
	}
	deviation := math.Sqrt(squares / float64(max(len(m)-1, 1)))
	return max(m.worst(), math.Exp(math.Abs(mean)+spare*deviation)) <= judge.Right*rounding
}

// residuals says how far off the real planner would be with the trial's fix.
func (t *estimation) residuals(e *counted) (residuals, error) {
	if err := cmp.Or(t.err, e.unfit, t.failures[e]); err != nil {
		return nil, err
	}
	if len(t.samples) > 0 && slices.ContainsFunc(e.tables(), func(table *catalog.Table) bool { return !table.Stored() }) {
		return nil, errView
	}
	if e.guessed {
		return nil, errGuessed
	}
	scale, alike, err := t.scale(e)
	if err != nil {
		return nil, err
	}
	if e.truth.AtLeast {
		return nil, errLowerBound
	}
	var found residuals
	nullKeys := t.nullKeys(e)
	for _, estimate := range t.estimates[e] {
		estimate *= nullKeys
		x := residual(estimate*scale, e.truth.Rows)
		// The sample's own count guards against an error that its luck would hide.
		if own := residual(estimate, e.sampled); alike && e.sampled > 0 && math.Abs(own) > math.Abs(x) {
			x = own
		}
		found = append(found, x)
	}
	return found, nil
}

// nullKeys makes up for the foreign keys that a copy cannot have. Over one, the planner
// expects a match for every row; without it, only for those whose key is not NULL.
func (t *estimation) nullKeys(e *counted) float64 {
	factor := 1.0
	for _, key := range e.foreignKeys {
		if t.samples.Of(key.from.OID) != nil || t.samples.Of(key.to.OID) != nil {
			factor /= max(1-key.nulls, 0.001)
		}
	}
	return factor
}

// scale is what turns an estimate for the copies into one for the tables. Alike says
// that it turns a count on the copies into the tables' too.
func (t *estimation) scale(e *counted) (scale float64, alike bool, err error) {
	var partial copies.Copies
	for _, table := range e.tables() {
		if s := t.samples.Of(table.OID); s != nil && !s.Whole() {
			partial = append(partial, s)
		}
	}
	if len(partial) == 0 {
		return 1, false, nil
	}
	s, alone := partial[0], len(e.tables()) == 1
	if len(partial) > 1 || !e.statement.Shape.Plain || (!alone && !e.onlyLooksUp(s.Table)) {
		return 0, false, errUnlike
	}
	for _, step := range t.fix {
		if override, ok := step.(remedy.NDistinct); ok && alone && override.Fraction() > 0 {
			if scale, ok := overriddenScale(e, override, s); ok {
				return scale, false, nil
			}
		}
	}
	switch {
	case e.Measure == observe.Groups && e.sampled >= 0.9*e.truth.Rows:
		return 1, true, nil // the sample has all the groups
	case e.statement.Grouped():
		return 0, false, errUnlike
	case e.truth.Rows*s.Fraction < leastCounted:
		return 0, false, errTooRare
	}
	return 1 / s.Fraction, true, nil
}

// overriddenScale covers what follows from n_distinct alone. As a fraction of the rows it
// gives a sample that fraction of the groups, and an unlisted value the same rows as the table.
func overriddenScale(e *counted, step remedy.NDistinct, s *copies.Copy) (scale float64, ok bool) {
	shape, column := e.statement.Shape, s.Table.Column(step.Column)
	if e.statement.Grouped() {
		return 1 / s.Fraction, len(shape.Conjuncts) == 0 && len(shape.Groups) == 1 && shape.Groups[0].IsColumn && shape.Groups[0].Columns[0].Name == column.Name
	}
	if len(shape.Conjuncts) != 1 || column.Stats == nil || s.Table.Children {
		return 0, false
	}
	predicate, listed := shape.Conjuncts[0].Predicate, float64(len(column.Stats.Frequencies))
	rows, rest := s.Table.Sum((*facts.Member).Rows), 1-column.Stats.NullFraction
	for _, frequency := range column.Stats.Frequencies {
		rest -= frequency
	}
	unlisted := judge.Truth{Rows: rest * rows / max(remedy.Distinct(s.Table, column)-listed, 1)}
	return 1, predicate != nil && predicate.Op == parser.Equal && predicate.Column.Name == column.Name &&
		unlisted.QError(e.now) < 1.05 && step.Fraction()*s.Rows >= 10*listed
}

// onlyLooksUp reports that the table joins only to unique keys of others, so that the
// join shrinks with it.
func (e *counted) onlyLooksUp(table *facts.Table) bool {
	for near, far := range e.joins() {
		if near.column == nil || far.column == nil || (near.table.OID == table.OID && !far.column.Unique) {
			return false
		}
	}
	return !slices.ContainsFunc(e.statement.Shape.Conjuncts, func(c parser.Conjunct) bool { return c.Subquery })
}

// grade is a trial's result for one finding.
type grade struct {
	// before and after are the worst q-errors of its cases; gain is the factor by
	// which they shrink, as a geometric mean.
	before, after, gain float64
	holds               bool
}

// grade judges the cases, leaving out those whose rows are no longer there.
func (t *estimation) grade(cases []*counted, customPlans bool) (grade, error) {
	g := grade{holds: true}
	judged := 0.0
	for _, e := range cases {
		if errors.Is(e.unfit, errMoved) {
			continue
		}
		found, err := t.residuals(e)
		if err != nil {
			return grade{}, err
		}
		if e.GenericRows > 0 && !customPlans {
			found = residuals{residual(e.GenericRows, e.truth.Rows)}
		}
		before := e.truth.QError(e.before())
		g.before = max(g.before, before)
		g.after = max(g.after, found.worst())
		g.holds = g.holds && found.hold()
		g.gain += math.Log(before / found.worst())
		judged++
	}
	if judged == 0 {
		return grade{}, errMoved
	}
	g.gain = math.Exp(g.gain / judged)
	return g, nil
}

// Regression is a shape whose estimate a fix makes worse.
type Regression struct {
	Query         string
	Before, After float64
}

// regressions looks among the other executions for those that suffer in every run.
func (v *verifier) regressions(ctx context.Context, t *estimation, cases []*counted) (checked int, worse []Regression) {
	for _, e := range t.executions {
		if slices.Contains(cases, e) {
			continue
		}
		r, err := t.regression(e)
		if r != nil {
			v.recount(ctx, e)
			r, err = t.regression(e)
		}
		if err == nil {
			checked++
		}
		if r == nil {
			continue
		}
		if i := slices.IndexFunc(worse, func(w Regression) bool { return w.Query == r.Query }); i < 0 {
			worse = append(worse, *r)
		} else if r.After > worse[i].After {
			worse[i] = *r
		}
	}
	return checked, worse
}

func (t *estimation) regression(e *counted) (*Regression, error) {
	found, err := t.residuals(e)
	if err != nil {
		return nil, err
	}
	estimate := max(e.truth.Rows, 1) * math.Exp(found.smallest())
	if model.Harm(e.now, estimate, e.truth.Rows, e.truth.AtLeast) <= model.MostHarm {
		return nil, nil
	}
	return &Regression{Query: e.Query, Before: e.truth.QError(e.now), After: e.truth.QError(estimate)}, nil
}
