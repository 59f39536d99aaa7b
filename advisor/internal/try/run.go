package try

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

const (
	// repeatBelowMS is the time under which a run is repeated at once, since the first after
	// a change also fills the session's caches.
	repeatBelowMS = 100
	// graceMS is added to a limit, for the statement's parsing and the server's timer.
	graceMS = 20
)

// Serial keeps the planner from parallel plans.
var Serial = probe.Setting{Name: "max_parallel_workers_per_gather", Value: "0"}

// stage is a fix while it is applied.
type stage struct {
	*Trier
	site   *site
	fix    remedy.Fix
	copies copies.Copies
}

// run is one execution's time, planning included.
type run struct {
	ms   float64
	plan *plan.Plan
	// stopped says that ms is a lower bound, and rough that it includes the timing of each node.
	stopped, rough bool
}

// timing is what decides a run's time.
type timing struct {
	outline, memory string
	sampled         bool
}

func (t *Trier) under(ctx context.Context, q *Query, fix remedy.Fix, work func(stage) error) error {
	site, err := t.siteFor(ctx, q.executions[0].statement, q.sandboxed)
	if err != nil {
		return err
	}
	site.tidy(ctx)
	return site.under(ctx, fix, func(in copies.Copies) error { return work(stage{t, site, fix, in}) })
}

// statement is an execution as the fix has it run, with the settings that it adds.
func (s stage) statement(ctx context.Context, e *execution) (statement *probe.Statement, settings []probe.Setting, err error) {
	statement = e.statement
	for _, step := range s.fix {
		switch t := step.Traits(); {
		case t.Text != nil:
			if statement, err = e.as(ctx, t.Text, s.Since); err != nil {
				return nil, nil, err
			}
		case t.Role == "":
			settings = append(settings, t.Settings...)
		// A session that sets a parameter itself overrides its role's.
		case t.Role == e.statement.Session.User && !remedy.Settings(e.statement.Settings).Has(t.Settings[0].Name):
			settings = append(settings, t.Settings...)
		}
	}
	return statement, settings, nil
}

func (s stage) explain(ctx context.Context, e *execution, opts probe.ExplainOptions) (run, error) {
	statement, settings, err := s.statement(ctx, e)
	if err != nil {
		return run{}, err
	}
	opts.Settings = append(settings, opts.Settings...)
	opts.Timeout, opts.NoTiming, opts.Original = cmp.Or(opts.Timeout, s.Timeout), true, s.site.copies == nil
	if len(s.copies) > 0 {
		opts.Relation = e.sources.Swap(s.copies)
	}
	results, err := s.site.session.Apply(ctx, statement.Explaining(opts))
	if err != nil {
		return run{}, err
	}
	p, err := results[0].Explained()
	if err != nil {
		return run{}, err
	}
	s.copies.Rename(p, s.fix)
	if statement.Generic && !slices.Contains(opts.Settings, remedy.CustomPlans) {
		return run{ms: p.ExecutionMS, plan: p}, nil // the client plans it once
	}
	return run{ms: p.PlanningMS + p.ExecutionMS, plan: p}, nil
}

// run is the better of two runs, where those are short. Each is stopped soon after limitMS.
func (s stage) run(ctx context.Context, e *execution, settings []probe.Setting, limitMS float64) (best run, err error) {
	limitMS = min(limitMS, millis(s.Timeout))
	opts := probe.ExplainOptions{Analyze: true, Settings: settings, Timeout: min(time.Duration((limitMS+graceMS)*float64(time.Millisecond)), s.Timeout)}
	for range 2 {
		r, err := s.explain(ctx, e, opts)
		if catalog.TookTooLong(err) && !errors.Is(err, catalog.ErrInTheWay) && ctx.Err() == nil {
			r, err = run{ms: limitMS, stopped: true}, nil
		}
		if best = better(best, r); err != nil || r.ms >= repeatBelowMS {
			return best, err
		}
	}
	return best, nil
}

// better takes the less of two times, since noise only ever adds, and the greater of two lower bounds.
func better(a, b run) run {
	switch {
	case a.ms == 0 || a.rough || (a.stopped && (!b.stopped || b.ms > a.ms)):
		return b
	case !b.stopped && b.ms < a.ms:
		return b
	}
	return a
}

// runBefore times an execution once more as things are.
func (s stage) runBefore(ctx context.Context, e *execution, limitMS float64) error {
	r, err := s.run(ctx, e, nil, limitMS)
	if err == nil && (r.stopped || r.plan.Outline() == e.planned.plan.Outline()) {
		e.before = better(e.before, r)
	}
	return err
}

// expectedMS is the best guess at an execution's time as things are.
func (e *execution) expectedMS() float64 {
	if e.before.ms > 0 && !e.before.stopped {
		return e.before.ms
	}
	return max(e.before.ms, millis(e.Duration))
}

func (s stage) timingOf(p *plan.Plan) timing {
	t := timing{outline: p.Outline(), sampled: s.sampled()}
	for _, setting := range s.fix.Settings("") {
		if setting.Name == "work_mem" {
			t.memory = setting.Value
		}
	}
	return t
}

func (s stage) sampled() bool {
	return slices.ContainsFunc(s.copies, func(c *copies.Copy) bool { return !c.Whole() })
}

func millis(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
