package try

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/observe"
)

var errOtherPlan = errors.New("it plans the query otherwise than the upstream does; a physical copy would not")

// Sample is a recorded execution, with the traffic that it stands for.
type Sample struct {
	*observe.Observation
	Calls, TotalMS float64
}

// Query is a normalized query that is ready to be timed.
type Query struct {
	// Statement is its first sample on the upstream, and Planned the plan that this gets now.
	Statement *probe.Statement
	Planned   *plan.Plan
	// Tables are those that it reads, also below views.
	Tables []*facts.Table
	// Unsandboxed says why a sandbox is not used for it.
	Unsandboxed string

	executions []*execution
	sandboxed  bool
}

// execution is a sample that is ready to run.
type execution struct {
	Sample
	// statement is where it is timed: upstream, or the same in the sandbox.
	statement, upstream *probe.Statement
	sources             copies.Sources
	// custom marks the first sample as the server runs it before it turns to the generic plan.
	custom bool

	// planned and before are as things are, and serial is the outline without parallel workers.
	planned run
	serial  string
	before  run
	// literal is the custom plan, which has the values, where planned is generic.
	literal *plan.Plan
	// timed has the plans that were run, by what decides their time.
	timed map[timing]run
	// rewritten is the statement with the other text that was last tried.
	rewritten *probe.Statement
	text      string
}

func (e *execution) as(ctx context.Context, rewrite *remedy.Rewrite, since time.Time) (_ *probe.Statement, err error) {
	if e.rewritten == nil || e.text != rewrite.Query {
		e.text = rewrite.Query
		e.rewritten, err = rewrite.Bind(ctx, e.statement, since)
	}
	return e.rewritten, err
}

// Prepare binds and plans the samples of a query. The first is the one to make faster; replayed
// is its plan from a replay, if any, which has no rows if it was stopped.
func (t *Trier) Prepare(ctx context.Context, samples []Sample, replayed *plan.Plan) (*Query, error) {
	q := &Query{}
	for i, sample := range samples {
		statement, err := t.Observer.Bind(ctx, *sample.Observation, t.Since)
		if err == nil && statement.Shape.ReadOnly.Empty() {
			err = errors.New("it has no form that only reads")
		}
		switch {
		case err == nil && i == 0:
			q.Statement = statement
			q.add(sample, statement, copies.SourcesOf(ctx, statement, t.Since))
		case err == nil:
			q.add(sample, statement, q.executions[0].sources)
		case i == 0:
			return nil, err
		}
	}
	first := q.executions[0]
	if turnedGeneric(q.Statement) {
		custom := *q.Statement
		custom.Generic = false
		q.add(Sample{Observation: first.Observation}, &custom, first.sources).custom = true
	}
	for _, table := range first.sources.Tables() {
		if read, err := t.Facts.Table(ctx, q.Statement.DB, table); err == nil && !table.System() {
			q.Tables = append(q.Tables, read)
		}
	}
	if t.Sandbox != nil {
		if err := t.moveToSandbox(ctx, q); err != nil {
			q.Unsandboxed = judge.Reason(err)
		}
	}
	if err := t.under(ctx, q, nil, func(s stage) error { return s.planBaseline(ctx, q, replayed) }); err != nil {
		return nil, err
	}
	return q, nil
}

func (q *Query) add(sample Sample, statement *probe.Statement, sources copies.Sources) *execution {
	e := &execution{Sample: sample, statement: statement, upstream: statement, sources: sources, timed: map[timing]run{}}
	q.executions = append(q.executions, e)
	return e
}

// turnedGeneric reports a generic plan that the server chose, after it had made some custom ones.
func turnedGeneric(statement *probe.Statement) bool {
	forced := probe.Setting{Name: remedy.CustomPlans.Name, Value: probe.GenericPlan}
	return statement.Generic && statement.Path.PlanCacheMode != forced.Value && !slices.Contains(statement.Settings, forced)
}

// planBaseline leaves out the samples that cannot be planned, unless that is the first.
func (s stage) planBaseline(ctx context.Context, q *Query, replayed *plan.Plan) (err error) {
	for i, e := range slices.Clone(q.executions) {
		if e.planned, err = s.explain(ctx, e, probe.ExplainOptions{}); err != nil && (i == 0 || Abandoned(err)) {
			return err
		} else if err != nil {
			q.executions = slices.DeleteFunc(q.executions, func(other *execution) bool { return other == e })
			continue
		}
		s.Expect(e.Observation, e.planned.plan)
		if workersOf(e.planned.plan) == 0 {
			continue
		}
		if alone, err := s.explain(ctx, e, probe.ExplainOptions{Settings: []probe.Setting{Serial}}); err == nil {
			e.serial = alone.plan.Outline()
		}
	}
	q.Planned = q.executions[0].planned.plan
	// An ANALYZE in the sandbox leaves row counts behind, after which the plan may not be had again.
	if q.take(replayed, s.Timeout); q.sandboxed && replayed != nil && replayed.Analyzed() {
		return s.runBefore(ctx, q.executions[0], millis(s.Timeout))
	}
	return nil
}

func (q *Query) take(replayed *plan.Plan, timeout time.Duration) {
	switch first := q.executions[0]; {
	case replayed == nil:
	case replayed.Analyzed():
		first.before = run{ms: replayed.PlanningMS + replayed.ExecutionMS, rough: true, plan: replayed}
	default:
		first.before = run{ms: millis(timeout), stopped: true}
	}
}

// Replay runs the first sample upstream, with the time of each node. The plan has no rows if it
// took too long, and is nil if it failed.
func (t *Trier) Replay(ctx context.Context, q *Query) *plan.Plan {
	p, err := q.Statement.Explain(ctx, probe.ExplainOptions{Analyze: true, Timeout: t.Timeout})
	if catalog.TookTooLong(err) && !Abandoned(err) {
		p = q.Planned
	}
	q.take(p, t.Timeout)
	return p
}

// moveToSandbox has the query run in the clone, if that has the upstream's plan for it. In
// one restored from a dump, ANALYZE would seem to fix anything.
func (t *Trier) moveToSandbox(ctx context.Context, q *Query) error {
	db, err := t.Sandbox.CloneOf(ctx, q.Statement.DB)
	if err != nil {
		return err
	}
	resolved, err := probe.Resolve(ctx, db, q.Statement.Shape, q.Statement.Session, t.Since)
	if err != nil {
		return err
	}
	// It keeps the upstream's defaults, which a clone of one database lacks.
	move := func(statement probe.Statement) *probe.Statement {
		statement.DB, statement.Tables = db, resolved.Tables
		return &statement
	}
	var outlines []string
	for _, statement := range []*probe.Statement{q.Statement, move(*q.Statement)} {
		p, err := statement.Explain(ctx, probe.ExplainOptions{Timeout: t.Timeout})
		if err != nil {
			return err
		}
		outlines = append(outlines, p.Outline())
	}
	if outlines[0] != outlines[1] {
		return errOtherPlan
	}
	for _, e := range q.executions {
		e.statement = move(*e.statement)
	}
	q.sandboxed = true
	return nil
}

// Samples are those that are timed.
func (q *Query) Samples() (samples []Sample) {
	for _, e := range q.executions {
		if !e.custom {
			samples = append(samples, e.Sample)
		}
	}
	return samples
}

// Reaches reports a step that is not for one query alone, and could change this one's plan.
func (q *Query) Reaches(t remedy.Traits) bool {
	if t.Table != nil {
		return slices.Contains(q.Tables, t.Table) && (q.sandboxed || q.executions[0].sources.Replaceable(t.Table.Table) == nil)
	}
	return t.Role != "" && t.Role == q.Statement.Session.User
}

func workersOf(p *plan.Plan) (most int) {
	for n := range p.Root.All() {
		most = max(most, n.WorkersPlanned)
	}
	return most
}
