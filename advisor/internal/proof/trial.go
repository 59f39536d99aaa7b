package proof

import (
	"context"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/catalog"
)

// ANALYZE draws at random, so a fix must hold in several runs. One with a higher
// target, which is slow to run, must instead also hold at half that target.
const (
	usualRuns  = 8
	raisedRuns = 2
)

// trial is a fix applied to copies, with what the planner made of it in each run of ANALYZE.
type trial struct {
	fix     remedy.Fix
	samples []*sample
	// executions are all that are planned; estimates has a number a run for those that could be.
	executions []*execution
	estimates  map[*execution][]float64
	failures   map[*execution]error
	runs       int
	complete   bool
	err        error
}

// planning leaves out the steps that make no difference to an estimate on a copy.
func planning(fix remedy.Fix) (steps remedy.Fix) {
	for _, step := range fix {
		switch step.Verb {
		case remedy.CustomPlans:
		case remedy.Autovacuum:
			steps = append(steps, remedy.Step{Table: step.Table})
		default:
			steps = append(steps, step)
		}
	}
	return steps
}

// try returns a trial of the fix that has had a first run for the cases.
func (l *lab) try(ctx context.Context, fix remedy.Fix, cases []*execution) *trial {
	fix = planning(fix)
	key := strings.Join(fix.SQL(copies{}), ";")
	if t := l.trials[key]; t != nil && !slices.ContainsFunc(cases, func(e *execution) bool { return !slices.Contains(t.executions, e) }) {
		return t
	}
	t := &trial{fix: fix, executions: slices.Clone(cases), estimates: map[*execution][]float64{}, failures: map[*execution]error{}}
	l.trials[key] = t
	start := max(slices.Index(l.cases, cases[0].Observation), 0)
	for _, table := range fix.Tables() {
		neighbours := l.on(ctx, table, slices.Concat(l.cases[start:], l.cases[:start]), maxNeighbours)
		for _, e := range slices.Concat(neighbours, l.on(ctx, table, l.others, maxOthers)) {
			if !slices.Contains(t.executions, e) {
				t.executions = append(t.executions, e)
			}
		}
	}
	if t.err = l.planNow(ctx, t.executions); t.err == nil {
		t.err = l.run(ctx, t, fix, 1)
	}
	return t
}

// finish adds the runs that show whether a good first one was luck.
func (l *lab) finish(ctx context.Context, t *trial) {
	if t.complete || t.err != nil {
		return
	}
	t.complete = true
	halved, target := slices.Clone(t.fix), 0
	for i := range halved {
		target = max(target, halved[i].Target)
		halved[i].Target /= 2
	}
	if !slices.ContainsFunc(t.samples, func(s *sample) bool { return s.drawsAtRandom(target) }) {
		return
	}
	if target < remedy.HighTarget {
		t.err = l.run(ctx, t, t.fix, usualRuns-1)
	} else if t.err = l.run(ctx, t, t.fix, raisedRuns-1); t.err == nil {
		t.err = l.run(ctx, t, halved, raisedRuns)
	}
}

func (s *sample) drawsAtRandom(target int) bool {
	return s.rows > max(float64(facts.RowsPerTarget*target), s.table.SampleSize(s.table.Largest()))
}

// run applies a fix to the copies, analyzes and plans so many times, and rolls back.
func (l *lab) run(ctx context.Context, t *trial, fix remedy.Fix, runs int) error {
	t.samples = nil
	for _, table := range fix.Tables() {
		s, err := l.sample(ctx, table)
		if err != nil {
			return err
		}
		t.samples = append(t.samples, s)
	}
	if len(t.samples) == 0 {
		for _, e := range t.executions {
			t.estimates[e] = []float64{e.now}
		}
		return nil
	}
	return l.conn.transaction(ctx, "ROLLBACK", func() error {
		if err := l.change(ctx, fix); err != nil {
			return err
		}
		for range runs {
			if err := l.conn.run(ctx, fix.Analyzes(copies{})...); err != nil {
				return err
			}
			t.runs++
			l.planAll(ctx, t)
		}
		return ctx.Err()
	})
}

// change makes the fix's objects. Its expressions are a client's, so the statement that
// they come from is vetted again, and they are read under its settings.
func (l *lab) change(ctx context.Context, fix remedy.Fix) error {
	for _, step := range fix {
		var settings catalog.Settings
		for _, expression := range step.Expressions {
			var err error
			if settings, err = judge.Vet(ctx, expression.From); err != nil {
				return err
			}
		}
		if err := l.conn.run(ctx, append([]string{settings.SQL(statementTimeout)}, remedy.Fix{step}.Changes(copies{})...)...); err != nil {
			return err
		}
	}
	return nil
}

func (l *lab) planAll(ctx context.Context, t *trial) {
	for _, e := range t.executions {
		if e.unfit != nil || t.failures[e] != nil {
			continue
		}
		if estimate, err := l.plan(ctx, e, t.samples); err != nil {
			t.failures[e] = err
		} else {
			t.estimates[e] = append(t.estimates[e], estimate)
		}
	}
}
