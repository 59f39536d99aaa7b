package timing

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

const (
	// repeatBelowMS is the time under which a run is repeated at once, since the first after
	// a change also fills the session's caches.
	repeatBelowMS = 200
	// graceMS is added to a limit, for the statement's parsing and the server's timer.
	graceMS = 20
	// queryCanceled is the SQLSTATE of a statement timeout.
	queryCanceled = "57014"
)

var serial = []probe.Setting{{Name: "max_parallel_workers_per_gather", Value: "0"}}

// execution is a sample that is ready to run.
type execution struct {
	Sample
	statement *probe.Statement
	sources   copies.Sources
	// own says that it is of the subject's query.
	own bool
	// custom marks the target as the server runs it before it turns to the generic plan.
	custom bool
}

// change is what a query runs under. The zero value is the database as it is.
type change struct {
	diagnose.Candidate
	settings []probe.Setting
	// advice is a plan's, which the settings led to; it stands in their place.
	advice string
	// copies are those that the fix is applied to.
	copies []*copies.Copy
}

// pins reports a change that reaches only the subject's query.
func (c *change) pins() bool { return len(c.Fix) == 0 }

// run is one execution's time, planning included.
type run struct {
	ms float64
	// plan is nil if it was stopped, so that ms is a lower bound.
	plan *plan.Plan
}

func (s *search) options(e *execution, c *change) (*probe.Statement, probe.ExplainOptions) {
	opts := probe.ExplainOptions{Timeout: s.Timeout, Settings: c.settings, NoTiming: true, Original: s.sandboxed}
	if c.advice != "" {
		opts.Settings = []probe.Setting{{Name: "pg_plan_advice.advice", Value: c.advice}}
	}
	if len(c.copies) > 0 {
		opts.Relation = e.sources.Swap(c.copies)
	}
	statement := *e.statement
	custom := func(step remedy.Step) bool {
		return step.Traits().Role != "" && step.Traits().Role == statement.Session.User
	}
	// A session that sets the mode itself overrides its role's.
	if (slices.ContainsFunc(c.Fix, custom) && !named(statement.Settings, customPlan.Name)) || slices.Contains(c.settings, customPlan) {
		statement.Generic = false
	}
	return &statement, opts
}

func (s *search) explainWith(ctx context.Context, statement *probe.Statement, opts probe.ExplainOptions, c *change) (run, error) {
	results, err := s.open.Session.Apply(ctx, statement.Explaining(opts))
	if err != nil {
		return run{}, err
	}
	p, err := results[0].Explained()
	if err != nil {
		return run{}, err
	}
	copies.Rename(p, c.copies, c.Fix)
	if statement.Generic {
		return run{ms: p.ExecutionMS, plan: p}, nil // the client plans it once
	}
	return run{ms: p.PlanningMS + p.ExecutionMS, plan: p}, nil
}

// plan only plans.
func (s *search) plan(ctx context.Context, e *execution, c *change) (run, error) {
	statement, opts := s.options(e, c)
	return s.explainWith(ctx, statement, opts, c)
}

// runOnce stops the execution soon after limitMS.
func (s *search) runOnce(ctx context.Context, e *execution, c *change, limitMS float64) (run, error) {
	statement, opts := s.options(e, c)
	opts.Analyze = true
	limitMS = min(limitMS, millis(s.Timeout))
	opts.Timeout = min(time.Duration((limitMS+graceMS)*float64(time.Millisecond)), s.Timeout)
	r, err := s.explainWith(ctx, statement, opts, c)
	if catalog.SQLState(err) == queryCanceled && !errors.Is(err, catalog.ErrInTheWay) && ctx.Err() == nil {
		return run{ms: limitMS}, nil
	}
	return r, err
}

// runWarm is the better of two runs, where those are short.
func (s *search) runWarm(ctx context.Context, e *execution, c *change, limitMS float64) (run, error) {
	first, err := s.runOnce(ctx, e, c, limitMS)
	if err != nil || first.ms >= repeatBelowMS {
		return first, err
	}
	second, err := s.runOnce(ctx, e, c, limitMS)
	return better(first, second), err
}

func better(a, b run) run {
	if a.plan == nil || (b.plan != nil && b.ms < a.ms) {
		return b
	}
	return a
}

func millis(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// under applies a change for the time of some work. Each time ANALYZE draws anew.
func (s *search) under(ctx context.Context, c *change, work func() error) error {
	steps := c.Fix.Only(func(t remedy.Traits) bool { return t.Table != nil })
	if len(steps) == 0 && !s.sandboxed {
		return work()
	}
	var at remedy.Place = copies.Place{}
	if s.sandboxed {
		at = remedy.Sandbox{}
	}
	session := s.open.Session
	if err := session.Begin(ctx); err != nil {
		return err
	}
	defer session.Rollback()
	if _, err := session.Apply(ctx, append(copies.Changes(steps, at), copies.Analyzes(steps, at)...)...); err != nil {
		return &applyError{err}
	}
	return work()
}

// applyError is a failure of the fix, and not of the query.
type applyError struct{ error }

func (e *applyError) Unwrap() error { return e.error }

func refused(err error) bool {
	_, applying := errors.AsType[*applyError](err)
	return applying && copies.Refused(err)
}

// planUnder applies a change only to plan the target.
func (s *search) planUnder(ctx context.Context, c *change) (p *plan.Plan, err error) {
	err = s.under(ctx, c, func() error {
		planned, err := s.plan(ctx, s.target, c)
		p = planned.plan
		return err
	})
	return p, err
}
