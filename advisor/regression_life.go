package advisor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/regress"
)

// This file opens and ends regressions, and tells their followers.

// steeredInterval spaces the looks at the planner's own plan for a steered query.
const steeredInterval = 10 * time.Second

func (l *ledger) beginRegression(r *record, rise *regress.Rise, v regress.Verdict) {
	t := r.timeline
	t.Watch.Begin(rise, v.After)
	l.notePlan(r, v.Before, rise.LastUsual)
	l.notePlan(r, v.After, rise.Since)
	t.Regressions = latest(t.Regressions, PlanRegression{
		ID: formatID(r.Shape), Database: r.Database, Query: r.Query, Tables: r.Tables, Role: roleOf(rise.Slow), Application: rise.Slow.Application,
		State: RegressionOpen, Since: rise.Since, Noticed: time.Now().UTC(), BeforeMS: rounded(rise.BeforeMS, 3), AfterMS: rounded(rise.AfterMS, 3),
		Trigger: Trigger(v.Trigger), Why: v.Why, Columns: v.Columns, Changes: v.After.Changes(v.Before),
		PlanBefore: treeBeside(v.Before, v.After), PlanAfter: treeBeside(v.After, v.Before), WayBack: WayBack(v.WayBack),
	}, maxRegressions)
	l.news = append(l.news, t.regressions()[len(t.Regressions)-1])
	l.touch(r, true)
}

// setRegressionState changes the regression that has not ended.
func (l *ledger) setRegressionState(r *record, state RegressionState, outcome string) {
	t := r.timeline
	t.Regressions = t.regressions()
	last := &t.Regressions[len(t.Regressions)-1]
	last.State = state
	if state == RegressionEnded {
		last.Ended, last.Outcome = time.Now().UTC(), outcome
		t.Watch.End()
		t.schedule = schedule{}
		l.news = append(l.news, last.clone())
	}
	l.touch(r, true)
}

// followRegression ends a regression that is over. A steered query is fast whatever the planner
// thinks, so only an EXPLAIN can tell.
func (rd *round) followRegression(ctx context.Context, r *record, now time.Time, awaited bool) look {
	t := r.timeline
	open := t.Watch.Open
	switch steered := t.Regressions[len(t.Regressions)-1].State == RegressionSteered; {
	case !steered && open.FastAgain():
		rd.ledger.setRegressionState(r, RegressionEnded, "it is fast again")
	case now.Sub(r.Seen) > quietLifetime || (!steered && now.Sub(open.LastSlow) > quietLifetime):
		rd.ledger.setRegressionState(r, RegressionEnded, "it has had no slow execution for a day")
	case steered && open.Execution != nil && (awaited || now.After(t.nextJudgement)):
		execution, bad := open.Execution, open.Plan
		return look{urgent: true, do: func(examiner *regress.Examiner) {
			p, err := examiner.Plan(ctx, execution)
			rd.onTimeline(r, func(t *timeline) {
				t.nextJudgement = time.Now().Add(steeredInterval)
				rd.ledger.notePlan(r, p, time.Now())
				if err == nil && !p.Same(bad) {
					rd.ledger.setRegressionState(r, RegressionEnded, "the planner no longer chooses the slow plan")
				}
			})
		}}
	}
	return look{}
}

// announce stores what has begun or ended, so that a restart does not tell it again, and then tells it.
func (a *Advisor) announce() {
	a.mu.Lock()
	news, followers := a.ledger.news, a.followers
	a.ledger.news = nil
	a.mu.Unlock()
	if len(news) == 0 {
		return
	}
	if err := a.Save(); err != nil {
		a.opts.Logger.Warn("a regression cannot be saved", "error", err)
	}
	for _, regression := range news {
		for _, see := range followers {
			_ = a.guard(regression.Query, func() error { see(regression.clone()); return nil })
		}
	}
}

// FollowRegressions calls see once when a regression begins and once when it ends, in order, and
// not for those that were open before. see must return quickly, and must not ask for a Report.
func (a *Advisor) FollowRegressions(see func(PlanRegression)) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.followers = append(slices.Clip(a.followers), see)
}

// Regressions returns the open and the steered ones, the costliest first. It does not ask the database.
func (a *Advisor) Regressions() []PlanRegression {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.DeleteFunc(a.ledger.regressions(Request{}), func(r PlanRegression) bool { return r.State == RegressionEnded })
}

// MarkSteered says that the proxy gives a regressed query a good plan, or no longer does. Being fast
// does not end a steered regression; the planner's leaving the slow plan does. It returns
// ErrNoFinding if the query has no regression that has not ended.
func (a *Advisor) MarkSteered(id string, steered bool) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	r, err := a.ledger.lookUp(id, func(r *record) bool { return r.timeline.Watch.Open != nil })
	if err != nil {
		return fmt.Errorf("no open regression: %w", err)
	}
	state := RegressionSteered
	if !steered {
		state = RegressionOpen
		r.timeline.Watch.Open.Resume()
	}
	a.ledger.setRegressionState(r, state, "")
	return nil
}

// clone lets a caller change it without changing the ledger.
func (r PlanRegression) clone() PlanRegression {
	r.Tables, r.Columns, r.Changes = slices.Clone(r.Tables), slices.Clone(r.Columns), slices.Clone(r.Changes)
	r.PlanBefore, r.PlanAfter = r.PlanBefore.clone(), r.PlanAfter.clone()
	r.WayBack.SQL, r.WayBack.Settings = slices.Clone(r.WayBack.SQL), maps.Clone(r.WayBack.Settings)
	return r
}
