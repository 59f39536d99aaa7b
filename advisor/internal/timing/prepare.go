package timing

import (
	"context"
	"errors"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

const (
	// Of the first othersLookedAt other queries, maxOthers are timed that a fix for the subject could reach.
	othersLookedAt = 200
	maxOthers      = 10
)

var errOtherPlan = errors.New("it plans the query otherwise than the upstream does; a physical copy would not")

// prepare binds the samples, and connects to where they are timed.
func (s *search) prepare(ctx context.Context) error {
	for i, sample := range s.Samples {
		e, err := s.bind(ctx, sample)
		if err != nil && i == 0 {
			return err
		}
		if err == nil {
			e.own = true
			s.upstream = append(s.upstream, e)
		}
	}
	s.executions = slices.Clone(s.upstream)
	s.target = s.executions[0]
	if s.target.turnedGeneric() {
		s.executions = append(s.executions, s.target.asCustom())
	}
	most := len(s.executions) + maxOthers
	for _, sample := range s.Others[:min(len(s.Others), othersLookedAt)] {
		if len(s.executions) == most {
			break
		}
		if e, err := s.bind(ctx, sample); err == nil && (e.sharesTable(s.target) || e.genericLike(s.target)) {
			s.executions = append(s.executions, e)
		}
	}
	if s.Sandbox != nil {
		if err := s.moveToSandbox(ctx); err != nil {
			s.gap("The sandbox was not used: " + judge.Reason(err) + ".")
		}
	}
	return s.connect(ctx, s.target.statement)
}

func (s *search) bind(ctx context.Context, sample Sample) (*execution, error) {
	statement, err := s.Observer.Bind(ctx, *sample.Observation, s.Since)
	if err != nil {
		return nil, err
	}
	if statement.Shape.ReadOnly.Empty() {
		return nil, errors.New("it has no form that only reads")
	}
	return &execution{Sample: sample, statement: statement, sources: copies.SourcesOf(ctx, statement, s.Since)}, nil
}

// turnedGeneric reports a generic plan that the server chose, after it had made some custom ones.
func (e *execution) turnedGeneric() bool {
	statement := e.statement
	forced := statement.Path.PlanCacheMode == probe.GenericPlan || slices.Contains(statement.Settings, genericPlan)
	return statement.Generic && !forced
}

func (e *execution) asCustom() *execution {
	statement := *e.statement
	statement.Generic = false
	return &execution{Sample: Sample{Observation: e.Observation}, statement: &statement, sources: e.sources, own: true, custom: true}
}

// genericLike reports that both would lose their generic plans to one setting of their role.
func (e *execution) genericLike(other *execution) bool {
	return e.statement.Generic && other.statement.Generic && e.statement.Session.User == other.statement.Session.User
}

func (e *execution) sharesTable(other *execution) bool {
	theirs := other.sources.Tables()
	return slices.ContainsFunc(e.sources.Tables(), func(table *catalog.Table) bool {
		return slices.ContainsFunc(theirs, func(t *catalog.Table) bool { return t.OID == table.OID })
	})
}

func (e *execution) reads(table *facts.Table) bool {
	return slices.ContainsFunc(e.sources.Tables(), func(t *catalog.Table) bool { return t.OID == table.OID })
}

// moveToSandbox has the executions run in the clone, if that has the upstream's plan for the
// target. In one restored from a dump, ANALYZE would seem to fix anything.
func (s *search) moveToSandbox(ctx context.Context) error {
	db, err := s.Sandbox.CloneOf(ctx, s.target.statement.DB)
	if err != nil {
		return err
	}
	var moved []*execution
	for _, e := range s.executions {
		there, err := s.inSandbox(ctx, db, e)
		if err != nil && e == s.target {
			return err
		}
		if err == nil {
			moved = append(moved, there)
		}
	}
	var outlines []string
	for _, e := range []*execution{s.target, moved[0]} {
		p, err := e.statement.Explain(ctx, probe.ExplainOptions{Timeout: s.Timeout})
		if err != nil {
			return err
		}
		outlines = append(outlines, p.Outline())
	}
	if outlines[0] != outlines[1] {
		return errOtherPlan
	}
	s.executions = moved
	s.target = moved[0]
	s.sandboxed = true
	return nil
}

// inSandbox keeps the upstream's sources, since the fixes are of the upstream's tables, and its
// defaults, which a clone of one database lacks.
func (s *search) inSandbox(ctx context.Context, db *catalog.Database, e *execution) (*execution, error) {
	resolved, err := probe.Resolve(ctx, db, e.statement.Shape, e.statement.Session, s.Since)
	if err != nil {
		return nil, err
	}
	statement := *e.statement
	statement.DB = db
	statement.Tables = resolved.Tables
	there := *e
	there.statement = &statement
	return &there, nil
}

// findTables reads the target's tables. Which of them can be copied shows when they are needed.
func (s *search) findTables(ctx context.Context) {
	for _, table := range s.target.sources.Tables() {
		read, err := s.Facts.Table(ctx, s.upstream[0].statement.DB, table)
		if err == nil && !table.System() {
			s.tables = append(s.tables, read)
		}
	}
}
