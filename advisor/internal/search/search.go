// Package search spends a replay's time on trials, by the time that is to be saved. It goes
// over all queries with the cheapest likely fix, deepens afterwards, and ends by trying the
// chosen fixes together.
package search

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/choose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/propose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/try"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// twiceAsFast is the limit of a trial that only a speed-up would come of, and anyTime that of one that is to show harm too.
	twiceAsFast = 1.0 / try.LeastSpeedup
	anyTime     = 0
	// A query is settled once less than settledShare of its time is left.
	settledShare = 0.05
	// The deep passes are for the queries with deepShare of the workload's time that is left, and
	// for leastDeepened in any case. Hundreds of small ones would each take as long as a large one.
	deepShare     = 0.01
	leastDeepened = 25
)

// Query is a query on its way through the search.
type Query struct {
	choose.Query
	ID string
	// Samples have different values; the first is the one to make faster.
	Samples []try.Sample
	TotalMS float64
	// Role is the application's, or empty.
	Role string
	// Replayed is the first sample's plan with its rows and times. It has none if the replay
	// stopped it, and is nil if there was no replay.
	Replayed *plan.Plan
	// Misestimated marks a finding, and Diagnosed are the fixes for its estimate, the likeliest first.
	Misestimated bool
	Diagnosed    []propose.Candidate
	// Bystander says that it is only watched for harm.
	Bystander bool
	// Minor says that it has too little of the time to get more than its likeliest fixes.
	Minor bool
	// Passes counts those that it has been through, and EarlierMS is what an earlier replay found to save.
	Passes    int
	EarlierMS float64

	// Prepared is nil, with Err, if it cannot be timed.
	Prepared *try.Query
	Err      error
	// Together is its trial of the whole script, or nil.
	Together *try.Trial

	facts propose.Query
}

// Finished reports that nothing is left to try.
func (q *Query) Finished() bool { return q.Passes >= len(passes) }

// Facts are what fixes are proposed from.
func (q *Query) Facts() propose.Query { return q.facts }

// Plan is the best that there is of the first sample as things are.
func (q *Query) Plan() *plan.Plan { return cmp.Or(q.Replayed, q.Prepared.Planned) }

// Search is the work on the queries of one database, the costliest first.
type Search struct {
	*try.Trier
	Workload choose.Workload
	Queries  []*Query
	// HideValues rules out a fix whose SQL has a statement's value.
	HideValues bool
	// Found is told when a query's fix has changed. Guard turns a panic into an error.
	Found func(*Query)
	Guard func(query string, work func() error) error
	// Tolerated are the harms of steps that are kept all the same.
	Tolerated []choose.Harm

	// shared has, by an index's key, a wider one that serves other queries too.
	shared   map[string]remedy.Step
	deadline time.Time
}

// Prepare plans all queries, before any table is copied.
func (s *Search) Prepare(ctx context.Context) {
	for _, q := range s.Queries {
		s.Workload.Queries = append(s.Workload.Queries, &q.Query)
		if q.Prepared, q.Err = s.Trier.Prepare(ctx, q.Samples, q.Replayed); q.Err != nil {
			continue
		}
		var executions []*observe.Observation
		for _, sample := range q.Prepared.Samples() {
			executions = append(executions, sample.Observation)
		}
		q.facts = propose.Query{Statement: q.Prepared.Statement, Tables: q.Prepared.Tables, Executions: executions, Role: q.Role}
	}
	_ = s.Guard("", func() error { s.consolidate(); return nil })
}

// passes come by what they are likely to save for what they cost. The first is before the
// fixes for estimates are verified, which can take long and saves nothing by itself.
var passes = []struct {
	run  func(*Search, context.Context, *Query)
	deep bool
}{
	{(*Search).likeliest, false},
	{(*Search).rewrites, true},
	{(*Search).furtherIndexes, true},
	{(*Search).glanceAtSettings, true},
	{(*Search).diagnosed, true},
	{(*Search).settings, true},
	{(*Search).statistics, true},
	{(*Search).lighten, false},
}

// Begin takes every query through the first pass, as far as the deadline allows.
func (s *Search) Begin(ctx context.Context, deadline time.Time) { s.run(ctx, 1, deadline) }

// Deepen takes them through all.
func (s *Search) Deepen(ctx context.Context, deadline time.Time) {
	s.markMinor()
	s.run(ctx, len(passes), deadline)
}

func (s *Search) markMinor() {
	queries, left := s.byTimeLeft(), s.Workload.TotalMS
	for _, q := range queries {
		left -= q.TotalMS - q.leftMS(q.Chosen())
	}
	for i, q := range queries {
		q.Minor = i >= leastDeepened && q.leftMS(q.Chosen()) < deepShare*left
	}
}

// byTimeLeft are the queries to make faster, first the one with most time that no fix saves yet.
func (s *Search) byTimeLeft() []*Query {
	queries := slices.DeleteFunc(slices.Clone(s.Queries), func(q *Query) bool { return q.Bystander || q.Err != nil })
	slices.SortStableFunc(queries, func(a, b *Query) int { return cmp.Compare(b.leftMS(b.Chosen()), a.leftMS(a.Chosen())) })
	return queries
}

func (s *Search) run(ctx context.Context, count int, deadline time.Time) {
	s.deadline = deadline
	for number, pass := range passes[:count] {
		for _, q := range s.byTimeLeft() {
			if q.Passes != number {
				continue
			}
			if s.late(ctx) {
				return
			}
			if !pass.deep || !q.Minor {
				_ = s.Guard(q.Samples[0].Query, func() error { pass.run(s, ctx, q); return nil })
			}
			// A query whose trial gave way is left for the next replay.
			if !s.late(ctx) && !slices.ContainsFunc(q.Options, func(o *choose.Option) bool { return try.Abandoned(o.Err) }) {
				q.Passes++
			}
		}
	}
}

func (s *Search) late(ctx context.Context) bool {
	return ctx.Err() != nil || time.Now().After(s.deadline)
}

func (q *Query) leftMS(with *choose.Option) float64 {
	return q.TotalMS - max(with.Saved(), q.EarlierMS)
}

// open reports that enough of a query's time is left, with some fix, to be worth a further trial.
func (s *Search) open(ctx context.Context, q *Query, with *choose.Option) bool {
	left := q.leftMS(with)
	slow := slices.ContainsFunc(q.Samples, func(sample try.Sample) bool { return sample.Duration >= try.LeastSavedMS*time.Millisecond })
	if p := q.Replayed; p != nil && p.Analyzed() && len(q.Samples) == 1 {
		slow = p.PlanningMS+p.ExecutionMS >= try.LeastSavedMS
	}
	if with != nil {
		slow = slices.ContainsFunc(with.Outcomes, func(o try.Outcome) bool { return o.AfterMS >= try.LeastSavedMS })
	}
	worthwhile := left >= s.Workload.Price() || (q.Misestimated && with == nil)
	return slow && worthwhile && left >= settledShare*q.TotalMS && !s.late(ctx)
}

// try times a candidate unless that has been done, and confirms whatever then leads.
func (s *Search) try(ctx context.Context, q *Query, c propose.Candidate, limit float64) *choose.Option {
	if len(c.Fix) == 0 || (s.HideValues && c.Fix.Only(isIndex).HasValues()) {
		return nil
	}
	i := slices.IndexFunc(q.Options, func(o *choose.Option) bool { return o.Proposed.Fix.Same(c.Fix) })
	if i >= 0 && !cutShort(q.Options[i]) {
		return q.Options[i]
	}
	option := &choose.Option{Proposed: c, Trial: s.Time(ctx, q.Prepared, c.Fix, limit)}
	if i >= 0 {
		q.Options[i] = option
	} else {
		q.Options = append(q.Options, option)
	}
	was := q.Chosen()
	for s.Workload.Pick(&q.Query); s.confirm(ctx, q); {
		s.Workload.Pick(&q.Query)
	}
	if q.Chosen() != was {
		s.Found(q)
	}
	return option
}

func isIndex(t remedy.Traits) bool { return t.Burden == remedy.AddsIndex }

// cutShort reports a trial that might show more with more time.
func cutShort(o *choose.Option) bool {
	return !o.Faster() && (try.Abandoned(o.Err) || slices.ContainsFunc(o.Outcomes, func(o try.Outcome) bool { return o.AfterStopped }))
}

// confirm reports whether a chosen option had yet to be confirmed.
func (s *Search) confirm(ctx context.Context, q *Query) (some bool) {
	for _, o := range []*choose.Option{q.Script, q.Change} {
		if o != nil && !o.Confirmed {
			s.Confirm(ctx, q.Prepared, o.Trial)
			some = true
		}
	}
	return some
}

// on returns a candidate that adds to an option, and keeps the reason of that.
func on(base *choose.Option, c propose.Candidate) propose.Candidate {
	if base == nil {
		return c
	}
	c.Fix = base.Fix.With(c.Fix...)
	if !c.Fix.Burden().InApplication() {
		c.Cause, c.Why = base.Proposed.Cause, base.Proposed.Why
	}
	return c
}
