package try

import (
	"context"
	"slices"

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

// estimation is a fix applied to copies, with what the planner made of it in each run of ANALYZE.
type estimation struct {
	fix     remedy.Fix
	samples copies.Copies
	// executions are all that are planned; estimates has a number a run for those that could be.
	executions []*counted
	estimates  map[*counted][]float64
	failures   map[*counted]error
	runs       int
	complete   bool
	err        error
}

// estimate returns an estimation of the fix that has had a first run for the cases.
func (v *verifier) estimate(ctx context.Context, fix remedy.Fix, cases []*counted) *estimation {
	fix = fix.Only(func(t remedy.Traits) bool { return t.Table != nil })
	for _, t := range v.estimations {
		if t.fix.Same(fix) && !slices.ContainsFunc(cases, func(e *counted) bool { return !slices.Contains(t.executions, e) }) {
			return t
		}
	}
	t := &estimation{fix: fix, executions: slices.Clone(cases), estimates: map[*counted][]float64{}, failures: map[*counted]error{}}
	v.estimations = append(v.estimations[max(len(v.estimations)-maxNeighbours, 0):], t)
	start := max(slices.Index(v.cases, cases[0].Observation), 0)
	for _, table := range fix.Tables() {
		neighbours := v.on(ctx, table, slices.Concat(v.cases[start:], v.cases[:start]), maxNeighbours)
		for _, e := range slices.Concat(neighbours, v.on(ctx, table, v.others, maxOthers)) {
			if !slices.Contains(t.executions, e) {
				t.executions = append(t.executions, e)
			}
		}
	}
	t.err = v.planNow(ctx, t.executions)
	if t.err == nil {
		t.err = v.run(ctx, t, fix, 1)
	}
	return t
}

// finish adds the runs that show whether a good first one was luck.
func (v *verifier) finish(ctx context.Context, t *estimation) {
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
		t.err = v.run(ctx, t, t.fix, usualRuns-1)
		return
	}
	t.err = v.run(ctx, t, t.fix, raisedRuns-1)
	if t.err == nil {
		t.err = v.run(ctx, t, halved, raisedRuns)
	}
}

func drawsAtRandom(s *copies.Copy, target int) bool {
	return s.Rows > max(float64(facts.RowsPerTarget*target), s.Table.SampleSize(s.Table.Largest()))
}

// run applies a fix and plans, so many times.
func (v *verifier) run(ctx context.Context, t *estimation, fix remedy.Fix, runs int) error {
	if len(fix) == 0 {
		for _, e := range t.executions {
			t.estimates[e] = []float64{e.now}
		}
		return nil
	}
	for range runs {
		err := v.site.under(ctx, fix, func(in copies.Copies) error {
			t.samples = in
			t.runs++
			return v.planAll(ctx, t)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (v *verifier) planAll(ctx context.Context, t *estimation) error {
	fit := slices.DeleteFunc(slices.Clone(t.executions), func(e *counted) bool { return e.unfit != nil || t.failures[e] != nil })
	return v.estimates(ctx, fit, t.samples, func(e *counted, estimate float64, err error) {
		if err != nil {
			t.failures[e] = err
		} else {
			t.estimates[e] = append(t.estimates[e], estimate)
		}
	})
}
