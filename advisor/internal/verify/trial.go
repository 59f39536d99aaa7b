package verify

import (
	"context"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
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
	samples []*copies.Copy
	// executions are all that are planned; estimates has a number a run for those that could be.
	executions []*execution
	estimates  map[*execution][]float64
	failures   map[*execution]error
	runs       int
	complete   bool
	err        error
}

// try returns a trial of the fix that has had a first run for the cases.
func (l *lab) try(ctx context.Context, fix remedy.Fix, cases []*execution) *trial {
	fix = fix.Only(func(t remedy.Traits) bool { return t.Table != nil })
	key := strings.Join(fix.SQL(copies.Place{}), ";")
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
	t.err = l.planNow(ctx, t.executions)
	if t.err == nil {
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
	halved := slices.Clone(t.fix)
	target := t.fix.Target()
	for i, step := range halved {
		if targeted, ok := step.(remedy.Targeted); ok {
			halved[i] = targeted.WithTarget(step.Traits().Target / 2)
		}
	}
	if !slices.ContainsFunc(t.samples, func(s *copies.Copy) bool { return drawsAtRandom(s, target) }) {
		return
	}
	if target < remedy.HighTarget {
		t.err = l.run(ctx, t, t.fix, usualRuns-1)
		return
	}
	t.err = l.run(ctx, t, t.fix, raisedRuns-1)
	if t.err == nil {
		t.err = l.run(ctx, t, halved, raisedRuns)
	}
}

func drawsAtRandom(s *copies.Copy, target int) bool {
	return s.Rows > max(float64(facts.RowsPerTarget*target), s.Table.SampleSize(s.Table.Largest()))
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
	session := l.copies.Session
	if err := session.Begin(ctx); err != nil {
		return err
	}
	defer session.Rollback()
	if _, err := session.Apply(ctx, copies.Changes(fix, copies.Place{})...); err != nil {
		return refusal(err)
	}
	for range runs {
		if _, err := session.Apply(ctx, copies.Analyzes(fix, copies.Place{})...); err != nil {
			return refusal(err)
		}
		t.runs++
		if err := l.planAll(ctx, t); err != nil {
			return err
		}
	}
	return nil
}

func refusal(err error) error {
	if copies.Refused(err) {
		return errRefused
	}
	return err
}

func (l *lab) planAll(ctx context.Context, t *trial) error {
	fit := slices.DeleteFunc(slices.Clone(t.executions), func(e *execution) bool { return e.unfit != nil || t.failures[e] != nil })
	return l.estimates(ctx, fit, t.samples, func(e *execution, estimate float64, err error) {
		if err != nil {
			t.failures[e] = err
		} else {
			t.estimates[e] = append(t.estimates[e], estimate)
		}
	})
}
