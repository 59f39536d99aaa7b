package search

import (
	"cmp"
	"context"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/choose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/indexes"
	"github.com/pgfeedback/pgfeedback/advisor/internal/propose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/rewrite"
	"github.com/pgfeedback/pgfeedback/advisor/internal/try"
)

const (
	// maxIndexTrials bounds the proposals that one query gets after its first, and maxRewrites its rewrites.
	maxIndexTrials = 4
	maxRewrites    = 6
	// leastIndexShare is what a proposal must promise, since only twice as fast counts.
	leastIndexShare = 0.3
)

// consolidate finds the indexes that would serve the best guesses of several queries.
func (s *Search) consolidate() {
	var wanted []remedy.Index
	var bare []indexes.Index
	for _, q := range s.Queries {
		if q.Err != nil || q.Bystander || q.TotalMS < s.Workload.Price() {
			continue
		}
		for _, c := range first(q.Indexes(nil), 1) {
			for _, index := range c.Fix.Indexes() {
				wanted, bare = append(wanted, index), append(bare, index.Index)
			}
		}
	}
	s.shared = map[string]remedy.Step{}
	for _, shared := range indexes.Consolidate(bare) {
		for _, i := range shared.Serves {
			s.shared[wanted[i].Traits().Key] = remedy.NewIndex(shared.Index, wanted[shared.Serves[0]].From)
		}
	}
}

func first[T any](items []T, n int) []T { return items[:min(len(items), n)] }

// Indexes are proposed for the sample that has most time left with an option, or else for the first as it is.
func (q *Query) Indexes(with *choose.Option) []propose.Candidate {
	in, made := indexes.Input{Plan: q.Plan(), TimedOut: q.Replayed != nil && !q.Replayed.Analyzed()}, remedy.Fix(nil)
	if with != nil && len(with.Outcomes) > 0 {
		most := slices.MaxFunc(with.Outcomes, func(a, b try.Outcome) int { return cmp.Compare(a.TotalMS-a.SavedMS(), b.TotalMS-b.SavedMS()) })
		in, made = indexes.Input{Plan: most.Plan, TimedOut: most.AfterStopped}, with.Fix
	}
	return slices.DeleteFunc(q.facts.Indexes(in, made), func(c propose.Candidate) bool { return c.Share < leastIndexShare })
}

// beside adds the indexes that other queries have chosen, since the script will have them too.
// One that is tried on a sample would have the candidate tried there for nothing.
func (s *Search) beside(ctx context.Context, q *Query, c propose.Candidate) propose.Candidate {
	for _, index := range s.Workload.Indexes().Only(q.Prepared.Reaches).Indexes() {
		alike := func(own remedy.Index) bool { return own.Table == index.Table && s.Sampled(ctx, q.Prepared, own) }
		if !s.Sampled(ctx, q.Prepared, index) || slices.ContainsFunc(c.Fix.Indexes(), alike) {
			c.Beside = c.Beside.With(remedy.Fix{index}.Without(c.Fix...)...)
			c.Fix = c.Fix.With(index)
		}
	}
	return c
}

// likeliest tries what the plan most plainly asks for, the cheapest first.
func (s *Search) likeliest(ctx context.Context, q *Query) {
	if q.Replayed == nil {
		q.Replayed = s.Replay(ctx, q.Prepared)
	}
	for _, c := range first(q.Diagnosed, 1) {
		if c.Fix.Refreshes() {
			s.try(ctx, q, c, twiceAsFast)
		}
	}
	for _, c := range q.facts.Overheads(q.Plan()) {
		if s.open(ctx, q, q.Script) && !c.Fix.Burden().InApplication() {
			s.try(ctx, q, c, twiceAsFast)
		}
	}
	// A change to the role is one for all its queries, so an index still gets its chance.
	base := q.Script
	if base != nil && base.Fix.Burden() == remedy.ChangesRole {
		base = nil
	}
	for _, c := range first(q.Indexes(base), 1) {
		wider, covered := c, c
		wider.Fix, covered.Fix = nil, nil
		for _, step := range c.Fix {
			wider.Fix = wider.Fix.With(cmp.Or(s.shared[step.Traits().Key], step))
			covered.Fix = covered.Fix.With(s.chosenFor(step.(remedy.Index)))
		}
		for _, c := range []propose.Candidate{covered, wider} {
			if s.Workload.Indexes().Includes(c.Fix) || c.Fix.Same(wider.Fix) {
				if s.open(ctx, q, base) && (q.Script == nil || len(q.Script.Fix.Indexes()) == 0 || s.open(ctx, q, q.Script)) {
					s.try(ctx, q, s.beside(ctx, q, on(base, c)), twiceAsFast)
				}
			}
		}
	}
}

// chosenFor returns a chosen index that covers another, or else that.
func (s *Search) chosenFor(index remedy.Index) remedy.Index {
	for _, chosen := range s.Workload.Indexes().Indexes() {
		if chosen.Table == index.Table && indexes.Covers(chosen.Index, index.Index) {
			return chosen
		}
	}
	return index
}

// furtherIndexes are for what the best fix so far leaves: another scan, or other values.
func (s *Search) furtherIndexes(ctx context.Context, q *Query) {
	var tried []remedy.Fix
	for len(tried) < maxIndexTrials && s.open(ctx, q, q.Script) {
		var candidates []propose.Candidate
		if q.Script != nil {
			for _, c := range q.Indexes(q.Script) {
				candidates = append(candidates, on(q.Script, c))
			}
		}
		candidates = slices.DeleteFunc(append(candidates, q.Indexes(nil)...), func(c propose.Candidate) bool {
			return slices.ContainsFunc(tried, c.Fix.Same) ||
				slices.ContainsFunc(q.Options, func(o *choose.Option) bool { return o.Proposed.Fix.Includes(c.Fix) })
		})
		if len(candidates) == 0 {
			return
		}
		tried = append(tried, candidates[0].Fix)
		s.try(ctx, q, s.beside(ctx, q, candidates[0]), twiceAsFast)
	}
	// A generic plan may ignore the very index that a plan for the values would take.
	if !q.Prepared.Statement.Generic || !s.open(ctx, q, q.Script) {
		return
	}
	custom := remedy.Fix{remedy.Settings{remedy.CustomPlans}}
	planned := &choose.Option{Trial: &try.Trial{Outcomes: []try.Outcome{{Plan: s.Plan(ctx, q.Prepared, custom)}}}}
	for _, c := range first(q.Indexes(planned), 1) {
		for _, mode := range []remedy.Fix{nil, q.facts.ForRole(remedy.CustomPlans)} {
			if c.Fix = c.Fix.With(mode...); s.open(ctx, q, q.Script) {
				s.try(ctx, q, s.beside(ctx, q, c), twiceAsFast)
			}
		}
	}
}

// rewrites tries each other spelling, and gives one that is not enough the index that its own plan asks for.
func (s *Search) rewrites(ctx context.Context, q *Query) {
	if !s.open(ctx, q, q.Chosen()) {
		return
	}
	schema, err := rewrite.ReadSchema(ctx, q.Prepared.Statement, s.Since)
	if err != nil {
		return
	}
	var tried []*choose.Option
	for _, c := range first(q.facts.Rewrites(schema), maxRewrites) {
		if s.open(ctx, q, q.Chosen()) {
			tried = append(tried, s.try(ctx, q, on(q.Script, c), twiceAsFast))
		}
	}
	for _, o := range first(slices.DeleteFunc(tried, func(o *choose.Option) bool { return o == nil || o.Err != nil }), 2) {
		for _, c := range first(q.Indexes(o), 1) {
			if s.open(ctx, q, q.Chosen()) {
				c.Fix, c.Cause, c.Why = o.Fix.With(c.Fix...), o.Proposed.Cause, o.Proposed.Why
				s.try(ctx, q, c, twiceAsFast)
			}
		}
	}
}

// lighten sees whether the indexes of other queries would do in place of each of a query's own, or
// ANALYZE in place of all, and whether a pinned plan can be had without a change to the application.
func (s *Search) lighten(ctx context.Context, q *Query) {
	if own := q.Script; own != nil {
		// Only a time close to its own would be of use.
		limit := min(twiceAsFast, 1-own.Saved()/q.TotalMS+2*settledShare)
		for _, index := range own.Fix.Indexes() {
			c := own.Proposed
			c.Fix = own.Fix
			if c = s.beside(ctx, q, c); len(c.Fix.Indexes()) > 1 && !s.late(ctx) {
				c.Fix = c.Fix.Without(index)
				s.try(ctx, q, c, limit)
			}
		}
		// An index comes with fresh statistics, to which the gain may be due.
		if q.Misestimated && len(own.Fix.Indexes()) > 0 && !s.late(ctx) {
			c, copied := q.facts.Statistics(q.Plan(), remedy.Refreshes), own.Fix.With(q.Estimate...).Tables()
			c.Fix = c.Fix.Only(func(t remedy.Traits) bool {
				return slices.Contains(copied, t.Table) && s.Changeable(ctx, q.Prepared, t.Table)
			})
			s.try(ctx, q, c, limit)
		}
	}
	if pin := q.Change; pin != nil && pin.Fix.Rewritten() == nil {
		c := pin.Proposed
		c.Fix = s.Advice(ctx, q.Prepared, pin.Fix)
		s.try(ctx, q, c, twiceAsFast)
	}
}
