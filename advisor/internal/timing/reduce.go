package timing

import (
	"context"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// reduce drops from a fix of our own making each part that the plan does not depend on.
func (s *search) reduce(ctx context.Context, c *contender) {
	if c.Fault != nil || c.pins() {
		return
	}
	// ANALYZE draws at random, so a part is dropped only if the plan comes without it more than once.
	const draws = 2
	holds := func(fix remedy.Fix) bool {
		smaller, err := s.prepareChange(ctx, diagnose.Candidate{Fix: fix})
		for draw := 0; draw < draws && err == nil; draw++ {
			var p *plan.Plan
			p, err = s.planUnder(ctx, &smaller)
			if err == nil && !s.asFast(ctx, p, &smaller, c) {
				return false
			}
		}
		if err == nil {
			c.change = smaller
		}
		return err == nil
	}
	for _, table := range slices.Backward(c.Fix.Tables()) {
		rest := slices.DeleteFunc(slices.Clone(c.Fix), func(step remedy.Step) bool { return step.Traits().Table == table })
		stale := s.Advised.Refreshes() && slices.Contains(s.Advised.Tables(), table)
		// In a sandbox the row count that ANALYZE took of a table stays, so it would seem needless.
		if len(rest) > 0 && !stale && !s.sandboxed && !s.late(ctx) {
			holds(rest)
		}
	}
	for i := len(c.Fix) - 1; i >= 0 && !s.late(ctx); i-- {
		if step := c.Fix[i].Traits(); step.Burden > remedy.Refreshes && step.Burden < remedy.ChangesRole {
			rest := slices.Clone(c.Fix)
			rest[i] = remedy.Analyze{Table: step.Table}
			holds(rest)
		}
	}
	c.Fix = withoutRepeats(c.Fix)
}

// asFast reports that the plan of a smaller fix does about as well as the contender's.
func (s *search) asFast(ctx context.Context, p *plan.Plan, smaller *change, c *contender) bool {
	if p.Outline() == c.planned.Outline() || s.unchanged(p, smaller) {
		return p.Outline() == c.planned.Outline()
	}
	var r run
	err := s.under(ctx, smaller, func() (err error) {
		r, err = s.runWarm(ctx, s.target, smaller, s.before.ms/leastSpeedup)
		return err
	})
	return err == nil && r.plan != nil && r.ms <= leastSpeedup*c.ms && s.comesClose(r.ms, c.ms)
}

// withoutRepeats drops the plain ANALYZE of a table that another step analyzes.
func withoutRepeats(fix remedy.Fix) (steps remedy.Fix) {
	for _, step := range fix {
		changed := slices.ContainsFunc(fix, func(other remedy.Step) bool {
			return other.Traits().Table == step.Traits().Table && other.Traits().Burden > remedy.Refreshes
		})
		if step.Traits().Burden > remedy.Refreshes || !changed {
			steps = steps.With(step)
		}
	}
	return steps
}
