package regress

import (
	"context"

	"github.com/pgfeedback/pgfeedback/observe"
)

// Outcome is what a Rise turned out to be.
type Outcome uint8

// The outcomes.
const (
	// Regressed is a changed plan that makes the query slower.
	Regressed Outcome = iota + 1
	// SamePlan is slower with the plan that it had.
	SamePlan
	// OtherValues is slower on values that cannot be compared with the earlier ones.
	OtherValues
	// Unrelated is any other rise that no change of plan accounts for, or is known to.
	Unrelated
	// Crowded cannot be told from the slowness of the whole server, for now.
	Crowded
)

// Verdict is the judgement of a Rise. Only After is set unless it has Regressed.
type Verdict struct {
	Outcome       Outcome
	Before, After *Plan
	Cause
	WayBack WayBack
}

// Judge plans the slow execution, and the values that used to be fast.
func (e *Examiner) Judge(ctx context.Context, rise *Rise) (Verdict, error) {
	if rise.Larger || rise.Slow.Replay.Withheld {
		return Verdict{Outcome: OtherValues}, nil
	}
	slow, err := e.explain(ctx, rise.Slow)
	if err != nil {
		return Verdict{}, err
	}
	c := &comparison{Examiner: e, rise: rise, baseline: rise.Baseline, slow: slow}
	outcome, err := c.findGoodPlan(ctx)
	if err != nil || outcome != Regressed {
		return Verdict{Outcome: outcome, After: slow.plan}, err
	}
	cause, err := c.findCause(ctx)
	if err != nil {
		return Verdict{}, err
	}
	if outcome = c.weigh(cause); outcome != Regressed {
		return Verdict{Outcome: outcome, After: slow.plan}, nil
	}
	// The alert does not wait for a search that fails.
	return Verdict{Outcome: Regressed, Before: c.good.Plan, After: slow.plan, Cause: cause, WayBack: c.wayBack(ctx, cause)}, ctx.Err()
}

// comparison holds a slow execution against one that was fast.
type comparison struct {
	*Examiner
	rise     *Rise
	baseline *Baseline
	slow     explained
	// good is a usual execution with the plan that it had, and replanned has its values now.
	good      Planned
	replanned explained
	// presumed says that the slow values were never planned while they were fast, and good has others.
	presumed bool
}

// findGoodPlan looks for values that had another plan, and now have the slow one.
func (c *comparison) findGoodPlan(ctx context.Context) (Outcome, error) {
	late := c.baseline == nil || c.baseline.Since.After(c.rise.Since)
	if c.baseline == nil {
		// It can be made up for if only the session has changed, as when a statement turns generic at once.
		if c.rise.Usual == nil || plannedAlike(c.rise.Usual, c.rise.Slow) {
			return Unrelated, nil
		}
		var err error
		if c.baseline, _, err = c.Baseline(ctx, []*observe.Observation{c.rise.Usual}); err != nil {
			return 0, err
		}
	}
	own := c.baseline.sampleLike(c.rise.Slow)
	if own != nil && !own.Plan.Same(c.slow.plan) {
		c.good, c.replanned = *own, c.slow
		return Regressed, nil
	}
	switch {
	case own == nil && !c.baseline.has(c.slow.plan):
	case late:
		return Unrelated, nil
	default:
		return SamePlan, nil
	}
	for _, sample := range c.baseline.Samples {
		again := *c.rise.Slow
		again.Replay.Values = sample.Execution.Replay.Values
		x, err := c.explain(ctx, &again)
		if err != nil {
			return 0, err
		}
		if x.plan.Same(c.slow.plan) {
			c.good, c.replanned = sample, x
			return Regressed, nil
		}
	}
	if !c.rise.OwnValues {
		return OtherValues, nil
	}
	c.good, c.replanned, c.presumed = c.baseline.Samples[0], c.slow, true
	return Regressed, nil
}

// weigh asks whether the change of plan is what made the query slower.
func (c *comparison) weigh(cause Cause) Outcome {
	// margin is by how much the query must have slowed beyond what something else accounts for.
	const margin = 2
	factor := c.rise.AfterMS / c.rise.BeforeMS
	_, pages := sumUp(c.slow.statement.Tables)
	switch {
	case cause.certain:
		return Regressed
	case c.slow.plan.readsAsMuch(c.good.Plan), cause.harmless, c.presumed && cause.Trigger != Statistics && cause.Trigger != GenericPlan:
		return Unrelated
	case c.rise.Slow.Measure == observe.Uncounted && resized(c.baseline.Pages, pages) && factor < margin*pages/max(c.baseline.Pages, 1):
		// No count tells whether it now has more to do.
		return Unrelated
	case factor < margin*c.rise.Crowd:
		return Crowded
	}
	return Regressed
}
