package search

import (
	"context"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/choose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/propose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
)

// maxDiagnosed bounds the diagnosis's other fixes that are timed.
const maxDiagnosed = 6

// diagnosed times the fix for the estimate even where an index has done the job, as it may be lighter.
func (s *Search) diagnosed(ctx context.Context, q *Query) {
	for i, c := range first(q.Diagnosed, maxDiagnosed) {
		switch {
		case i == 0 && c.Fix.Same(q.Estimate):
			s.try(ctx, q, c, anyTime)
		case s.open(ctx, q, q.Script):
			c.Fix = s.WithCounts(ctx, q.Prepared, c.Fix)
			s.try(ctx, q, c, twiceAsFast)
		}
	}
}

// statistics looks for any that lead the planner to the faster plan which settings have shown to exist.
func (s *Search) statistics(ctx context.Context, q *Query) {
	for burden := remedy.Refreshes; burden <= remedy.AddsStatistics; burden++ {
		pin := q.Pin()
		promising := pin.Saved() > q.Script.Saved() || (q.Misestimated && burden == remedy.Refreshes)
		if !promising || !s.open(ctx, q, q.Script) {
			return
		}
		c := q.facts.Statistics(q.Plan(), burden)
		c.Fix = s.WithCounts(ctx, q.Prepared, c.Fix)
		c.Fix = c.Fix.Only(func(t remedy.Traits) bool { return s.Changeable(ctx, q.Prepared, t.Table) })
		if c.Fix.Burden() < burden {
			continue
		}
		if o := s.try(ctx, q, c, twiceAsFast); o != nil && o == q.Script {
			s.reduce(ctx, q, o)
		}
	}
}

// reduce drops from a fix for all columns each part that the plan does not depend on.
func (s *Search) reduce(ctx context.Context, q *Query, whole *choose.Option) {
	const enough = 0.95
	kept := whole
	for _, step := range slices.Backward(whole.Fix) {
		rest := kept.Fix.Without(step)
		smaller := []remedy.Fix{rest}
		if t := step.Traits(); t.Burden > remedy.Refreshes && !slices.Contains(rest.Tables(), t.Table) {
			smaller = append(smaller, rest.With(remedy.Analyze{Table: t.Table}))
		}
		for _, fix := range smaller {
			if s.late(ctx) || len(fix) == 0 || !s.CanSpare(q.Prepared, kept.Fix, fix) {
				continue
			}
			c := propose.Candidate{Fix: fix, Cause: whole.Proposed.Cause, Why: whole.Proposed.Why}
			if o := (&choose.Option{Proposed: c, Trial: s.Time(ctx, q.Prepared, fix, twiceAsFast)}); o.Saved() >= enough*whole.Saved() {
				kept = o
				break
			}
		}
	}
	if kept != whole {
		if s.Confirm(ctx, q.Prepared, kept.Trial); kept.Saved() >= enough*whole.Saved() {
			*whole = *kept
			s.Found(q)
		}
	}
}
