package search

import (
	"cmp"
	"context"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/choose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/propose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/try"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

const (
	// maxSettings bounds those that are combined, maxPlannings the combinations that are
	// planned, and maxPlans the different plans that are run.
	maxSettings  = 3
	maxPlannings = 80
	maxPlans     = 12
	// glance is the limit for a first look at each plan, so that slow ones do not use all the time up.
	glance = 0.1
	// worthSteering is the part of a query's time within which a plan is worth a rule's trial, though no speed-up is claimed for it.
	worthSteering = 0.75
)

// branch is a plan that some settings led to.
type branch struct {
	settings remedy.Settings
	plan     *plan.Plan
	savedMS  float64
}

// Pin is the option of settings alone that saves most, or nil.
func (q *Query) Pin() (best *choose.Option) {
	for _, o := range q.Options {
		if onlySettings(o) && o.Faster() && o.Saved() > best.Saved() {
			best = o
		}
	}
	return best
}

func onlySettings(o *choose.Option) bool {
	return !o.Fix.Any(func(t remedy.Traits) bool { return len(t.Settings) == 0 || t.Burden == remedy.PinsOnServer })
}

// Steerable is the Pin or else a plan that gains less, with the sample that shows the gain. Both may be nil.
func (q *Query) Steerable() (*choose.Option, *try.Outcome) {
	if pin := q.Pin(); pin != nil {
		return pin, pin.Shown()
	}
	o := q.modest()
	if o == nil || !o.Confirmed {
		return nil, nil
	}
	return o, new(slices.MaxFunc(o.Outcomes, func(a, b try.Outcome) int { return cmp.Compare(a.BeforeMS-a.AfterMS, b.BeforeMS-b.AfterMS) }))
}

// modest is the option of settings alone that leaves least of the time, if that is worthSteering.
func (q *Query) modest() (best *choose.Option) {
	least := worthSteering
	for _, o := range q.Options {
		if left := o.Left(); onlySettings(o) && left <= least {
			best, least = o, left
		}
	}
	return best
}

// glanceAtSettings is also for a finding that has its fix: the proxy can steer it until that is made.
func (s *Search) glanceAtSettings(ctx context.Context, q *Query) {
	for _, c := range q.facts.Overheads(q.Plan()) {
		if s.open(ctx, q, q.Chosen()) {
			s.try(ctx, q, c, twiceAsFast)
		}
	}
	if s.open(ctx, q, q.Chosen()) || (q.Misestimated && s.open(ctx, q, nil)) {
		s.searchSettings(ctx, q, 1, glance)
	}
}

func (s *Search) settings(ctx context.Context, q *Query) {
	if s.open(ctx, q, q.Chosen()) {
		s.searchSettings(ctx, q, maxSettings, worthSteering)
	}
	for o := q.modest(); o != nil && !o.Confirmed && q.Pin() == nil && !s.late(ctx); o = q.modest() {
		s.Confirm(ctx, q.Prepared, o.Trial)
	}
}

// searchSettings tries single settings, and then adds others to what came of them, the fastest first.
func (s *Search) searchSettings(ctx context.Context, q *Query, depth int, limit float64) {
	planned := map[string]bool{}
	outlines := map[string]bool{q.Prepared.Planned.Outline(): true}
	level := []branch{{plan: q.Prepared.Planned}}
	for ; depth > 0 && s.open(ctx, q, q.Pin()); depth-- {
		var next []branch
		for _, settings := range extensionsOf(level, q.Prepared.Statement.Generic) {
			if len(planned) == maxPlannings || len(outlines) > maxPlans || s.late(ctx) {
				return
			}
			if planned[settings.String()] {
				continue
			}
			planned[settings.String()] = true
			found := s.planWith(ctx, q, settings)
			if found.plan == nil || outlines[found.plan.Outline()] {
				continue
			}
			outlines[found.plan.Outline()] = true
			if best := q.Pin(); best != nil {
				limit = min(limit, best.Shown().AfterMS/best.Shown().BeforeMS)
			}
			c := propose.Candidate{Fix: remedy.Fix{found.settings}, Cause: propose.PlanChoice, Why: "The planner passes over a faster plan."}
			found.savedMS = s.try(ctx, q, c, limit).Saved()
			next = append(next, found)
		}
		slices.SortStableFunc(next, func(a, b branch) int { return cmp.Compare(b.savedMS, a.savedMS) })
		level = next
	}
}

// extensionsOf adds one more setting to each branch, in every way that could change its plan.
func extensionsOf(level []branch, generic bool) (combinations []remedy.Settings) {
	for _, from := range level {
		for _, setting := range propose.Settings(from.plan, generic) {
			if !from.settings.Has(setting.Name) {
				combinations = append(combinations, append(slices.Clone(from.settings), setting))
			}
		}
	}
	return combinations
}

func (s *Search) planWith(ctx context.Context, q *Query, settings remedy.Settings) branch {
	p := s.Plan(ctx, q.Prepared, remedy.Fix{settings})
	// Before PostgreSQL 18 a disabled node that cannot be avoided gets a cost that sets off JIT.
	if p != nil && p.JIT != nil && !settings.Has(remedy.NoJIT.Name) {
		return s.planWith(ctx, q, append(settings, remedy.NoJIT))
	}
	return branch{settings: settings, plan: p}
}
