package search

import (
	"context"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/choose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/try"
)

// maxScripts bounds the sets of fixes that are tried together.
const maxScripts = 4

// Settle chooses the script, and tries it on every query that it reaches, since one fix can undo
// another. A step that does harm gets a guard, is dropped, or is kept for what it saves.
func (s *Search) Settle(ctx context.Context, deadline time.Time) {
	s.deadline = deadline
	timeable := slices.DeleteFunc(slices.Clone(s.Queries), func(q *Query) bool { return q.Err != nil })
	var prepared []*try.Query
	for _, q := range timeable {
		prepared = append(prepared, q.Prepared)
	}
	for round, changed := 0, true; changed; round++ {
		s.choose(ctx, timeable)
		script := s.Workload.Script()
		if len(script) == 0 || round == maxScripts || s.late(ctx) {
			return
		}
		s.Progress("trying the chosen fixes together")
		s.Tolerated, changed = nil, false
		for i, trial := range s.Together(ctx, prepared, script) {
			timeable[i].Together = trial
		}
		for _, q := range timeable {
			changed = s.protect(ctx, q) || changed
		}
	}
}

// choose leaves nothing chosen that is not confirmed, and no change to the application that
// was not timed with the query's SQL in place.
func (s *Search) choose(ctx context.Context, queries []*Query) {
	for again := true; again; {
		s.Workload.Choose()
		again = false
		for _, q := range queries {
			q.Together = nil
			again = s.confirm(ctx, q) || again
		}
	}
	for _, q := range queries {
		if q.Script == nil || q.Change == nil || q.Change.Proposed.Fix.Includes(q.Script.Fix) {
			continue
		}
		c := q.Change.Proposed
		c.Fix = q.Script.Fix.With(q.Change.Fix...)
		both := &choose.Option{Proposed: c, Trial: s.Time(ctx, q.Prepared, c.Fix, twiceAsFast)}
		if both.Saved() > q.Script.Saved() {
			s.Confirm(ctx, q.Prepared, both.Trial)
		}
		if q.Change = nil; both.Saved() > q.Script.Saved() {
			q.Change = both
		}
	}
}

// protect deals with what the script does to a query, and reports whether it has to change.
func (s *Search) protect(ctx context.Context, q *Query) bool {
	for _, harm := range s.Workload.Suspects(&q.Query, q.Together) {
		if s.Workload.Banned(remedy.Fix{harm.Step}) {
			return true
		}
		if s.Workload.Script().Find(harm.Step) < 0 || !s.causes(ctx, q, harm) {
			continue
		}
		if q.Script == nil && q.Change != nil && !q.Coupled && q.Change.Fix.Find(harm.Step) >= 0 {
			q.Coupled = true
			return true
		}
		if s.guard(ctx, q, harm) {
			return true
		}
		if s.Workload.Tolerates(harm) {
			s.Tolerated = append(s.Tolerated, harm)
			return false
		}
		s.Workload.Harmful = append(s.Workload.Harmful, harm)
		return true
	}
	return false
}

// causes reports that the query suffers with the step and its own fix alone.
func (s *Search) causes(ctx context.Context, q *Query, harm choose.Harm) bool {
	alone := remedy.Fix{harm.Step}
	if q.Script != nil {
		alone = q.Script.Fix.With(harm.Step)
	}
	trial := s.Time(ctx, q.Prepared, alone, anyTime)
	return trial.Err == nil && q.Script.Saved()-trial.SavedMS() >= harm.LostMS/try.LeastSpeedup
}

// guard looks for an index that gives the query a good plan again.
func (s *Search) guard(ctx context.Context, q *Query, harm choose.Harm) bool {
	guarded := slices.ContainsFunc(s.Workload.Guards, func(g choose.Guard) bool { return q.Together.Fix.Includes(g.Fix) })
	if guarded || len(q.Together.Fix.Indexes()) == 0 {
		return false
	}
	lured := &choose.Option{Trial: &try.Trial{Fix: q.Together.Fix, Outcomes: []try.Outcome{harm.Outcome}}}
	for _, c := range first(q.Indexes(lured), 2) {
		if s.late(ctx) || (s.HideValues && c.Fix.HasValues()) {
			break
		}
		trial := s.Time(ctx, q.Prepared, q.Together.Fix.With(c.Fix...), anyTime)
		if trial.Err == nil && trial.Fix.Includes(c.Fix) && len(s.Workload.Suspects(&q.Query, trial)) == 0 {
			s.Workload.Guards = append(s.Workload.Guards, choose.Guard{Against: harm.Step, Fix: c.Fix})
			return true
		}
	}
	return false
}
