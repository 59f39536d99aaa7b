package advisor

import (
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/observe"
)

// This file opens, resolves and ends a record's finding.

const maxRecent = 32

// timedSpan is when an execution began and what it took.
type timedSpan struct {
	Time time.Time `json:"time"`
	span
}

// compared reports whether an execution's row count can be held against an estimate.
func compared(o *observe.Observation) bool { return o.Explained() && o.Measure != observe.Uncounted }

// take updates the record with an execution.
func (r *record) take(o *observe.Observation, threshold judge.Threshold) {
	r.Sequence = o.Sequence
	if o.Time.After(r.Seen) {
		r.Seen = o.Time
	}
	// A late estimate comes with a second copy of its execution.
	if !o.Late {
		r.takeTime(o)
	}
	if compared(o) {
		r.Executions += spanOf(o).Count
	}
	switch {
	case !o.Late && !o.Steered && r.ranFaster(o):
	case compared(o) && threshold.Misestimated(judge.Planned(o), judge.TruthOf(o)):
		r.takeWrong(&execution{Observation: *keep(o, maxCaseBytes)}, spanOf(o))
	default:
		r.takeUnrefuted(o, threshold)
	}
}

func (r *record) takeTime(o *observe.Observation) {
	c := &r.Check
	if c.UsualMS == 0 && !c.Time.IsZero() {
		c.UsualMS = max(r.usualMS(), r.LastMS[0])
	}
	r.traffic.take(o)
	c.UsualMS = min(c.UsualMS, slices.Max(r.LastMS[:]))
	c.holdAgainst(&r.traffic)
	c.Replanned = c.Replanned && !c.Clean
}

// takeUnrefuted takes an execution whose own row count shows no error.
func (r *record) takeUnrefuted(o *observe.Observation, threshold judge.Threshold) {
	if compared(o) {
		r.keepWellEstimated(o)
	}
	switch same := r.caseLike(o); {
	case r.Life == "" || r.Life == StateEnded || (o.Late && r.Worst.Inside):
	case same >= 0 && r.Cases[same].Inside:
		r.Recent = latest(r.Recent, timedSpan{o.Time, spanOf(o)}, maxRecent)
		r.addWrong(o.Time, spanOf(o), r.Cases[same].qError())
	case r.Worst.Inside:
		r.Streak.add(spanOf(o))
		if r.Life == StateResolved && r.Worst.hasValuesOf(o) {
			r.After.add(spanOf(o))
		}
	case !compared(o) || !threshold.Right(judge.Planned(o), judge.TruthOf(o)):
	case r.couldRefute(o, threshold):
		r.takeRight(o)
	default:
		// An application that has stopped preparing the statement never runs one that could refute it.
		r.Streak.add(spanOf(o))
		if r.Life.Active() && r.outlived(o.Time) {
			r.clear(r.Cases...)
		}
	}
}

// takeWrong takes a misestimated execution, which stands for so many.
func (r *record) takeWrong(e *execution, spent span) {
	if !r.Life.Active() {
		r.open(e)
	}
	r.addWrong(e.Time, spent, e.qError())
	r.keepCase(e)
}

func (r *record) open(e *execution) {
	if r.Life == "" {
		r.Life, r.FirstWrong = StateOpen, e.Time
	} else {
		r.Life, r.Verdict = StateReturned, nil
	}
	r.Worst, r.Shown, r.blamed, r.ModelRows = nil, nil, nil, nil
	r.Before, r.FastMS, r.Recent = span{}, 0, nil
	r.note(Event{Time: e.Time, State: r.Life, QError: rounded(e.qError(), 1)})
}

func (r *record) addWrong(at time.Time, spent span, qError float64) {
	r.Wrong.add(spent)
	r.Before.add(spent)
	// An ordered scan can be slow with every row count right, so no error counts as none.
	r.Score += spent.MS * max(math.Log10(qError), 1)
	r.Streak, r.After = span{}, span{}
	if at.After(r.LastWrong) {
		r.LastWrong = at
	}
}

func (r *record) keepCase(e *execution) {
	// Cases whose values were lost give way to one that can be planned again.
	if !e.withheld() && slices.ContainsFunc(r.Cases, (*execution).withheld) {
		r.Cases = slices.DeleteFunc(slices.Clone(r.Cases), (*execution).withheld)
		if r.Worst.withheld() {
			r.Worst = nil
		}
	}
	same := r.caseLike(&e.Observation)
	if same < 0 && len(r.Cases) == maxCases && !e.worseThan(r.Cases[maxCases-1]) {
		return
	}
	cases := slices.Clone(r.Cases)
	if same < 0 {
		r.Revision.Cases++
		cases = append(cases, e)
	} else {
		r.renewCase(cases[same], e)
		cases[same] = e
	}
	slices.SortStableFunc(cases, worstFirst)
	r.Cases = cases[:min(len(cases), maxCases)]
	r.chooseWorst(e)
}

// renewCase prepares e, which is not yet in the record, to replace the case with its values.
func (r *record) renewCase(old, e *execution) {
	changed := e.plannerMoved(old) || !similarSize(e.rows(), old.rows()) || e.suspected() != old.suspected()
	if e.CountedPlan == nil && !changed {
		e.CountedPlan = old.CountedPlan
	}
	if changed || (e.CountedPlan != nil && old.CountedPlan == nil) {
		r.Revision.Cases++
	}
}

func worstFirst(a, b *execution) int {
	switch {
	case a.worseThan(b):
		return -1
	case b.worseThan(a):
		return 1
	}
	return 0
}

func (r *record) chooseWorst(newest *execution) {
	before := r.Worst
	// New statistics, or a closer look, outdate what was made of the same values.
	if before == nil || (before.hasValuesOf(&newest.Observation) && (newest.plannerMoved(before) || newest.CountedPlan != before.CountedPlan)) {
		r.Worst = newest
	}
	if r.Cases[0].worseThan(r.Worst) {
		r.Worst = r.Cases[0]
	}
	if before == nil || !before.hasValuesOf(&r.Worst.Observation) {
		r.Revision.Worst++
	}
}

func (r *record) caseLike(o *observe.Observation) int {
	return slices.IndexFunc(r.Cases, func(c *execution) bool { return c.hasValuesOf(o) })
}

// couldRefute reports whether a well-estimated execution says anything of the finding.
// A generic plan is disproved only by a run that could have had one.
func (r *record) couldRefute(o *observe.Observation, threshold judge.Threshold) bool {
	if r.Worst.GenericRows == 0 || threshold.Misestimated(r.Worst.PlannerRows, judge.TruthOf(&r.Worst.Observation)) {
		return true
	}
	return !o.PlanUnknown && o.Replay.Params > 0
}

func (r *record) takeRight(o *observe.Observation) {
	r.Streak.add(spanOf(o))
	r.RightQError = rounded(judge.QError(o), 1)
	same := r.caseLike(o)
	if same >= 0 || similarSize(float64(o.Rows), r.Worst.rows()) {
		r.After.add(spanOf(o))
	}
	switch {
	case same >= 0 && (o.Measure != observe.AtLeast || r.Cases[same].Measure == observe.AtLeast):
		r.clear(r.Cases[same])
	case r.Life.Active() && r.outlived(o.Time):
		r.clear(r.Cases...)
	}
}

// outlived reports that the cases have stayed away for far longer than they used
// to, as when their rows are gone. It takes a day unless their values are lost,
// in which case nothing else can resolve the finding.
func (r *record) outlived(now time.Time) bool {
	const leastStreak, gapsIfAlike, gaps = 100, 3, 20
	gap := (max(r.Executions, r.Streak.Count) - r.Streak.Count) / max(r.Wrong.Count, 1)
	longStreak := r.Streak.Count >= max(leastStreak, gaps*gap)
	if r.Cases[0].withheld() {
		return r.After.Count >= gapsIfAlike*gap || longStreak
	}
	return longStreak && now.Sub(r.LastWrong) > sampleLifetime
}

// clear drops cases that are now estimated well, and resolves the finding with the last.
func (r *record) clear(fixed ...*execution) {
	if !r.Life.Active() {
		return
	}
	r.Cases = slices.DeleteFunc(slices.Clone(r.Cases), func(c *execution) bool { return slices.Contains(fixed, c) })
	switch {
	case len(r.Cases) == 0:
		r.Life, r.Recent = StateResolved, nil
		r.note(Event{Time: r.Seen, State: StateResolved, QError: r.RightQError})
	case r.caseLike(&r.Worst.Observation) < 0:
		r.Worst = r.Cases[0]
	}
}

// fixedSince resolves a finding that only plans showed, once the planner has estimated it
// well since some time and the query has run after that.
func (r *record) fixedSince(since time.Time) {
	if !r.Life.Active() || !r.Worst.Inside || !r.Seen.After(since) {
		return
	}
	for _, t := range r.Recent {
		if t.Time.After(since) {
			r.After.add(t.span)
		}
	}
	// They were taken for misestimated as they came.
	for _, sum := range []*span{&r.Wrong, &r.Before} {
		*sum = span{Count: sum.Count - min(r.After.Count, sum.Count), MS: max(sum.MS-r.After.MS, 0)}
	}
	r.RightQError = 0
	r.clear(slices.DeleteFunc(slices.Clone(r.Cases), func(c *execution) bool { return !c.Inside })...)
}

// withdraw takes back cases that only a plain plan showed. With the last goes the finding,
// and leaves no trace unless it had an earlier life.
func (r *record) withdraw(refuted func(*execution) bool) {
	left := slices.DeleteFunc(slices.Clone(r.Cases), func(c *execution) bool { return c.unrun() && refuted(c) })
	switch {
	case len(left) == len(r.Cases):
	case len(left) > 0:
		r.Cases, r.Worst = left, left[0]
		r.Revision.Cases++
	case r.Life == StateReturned:
		r.clear(r.Cases...)
	default:
		*r = record{
			Shape: r.Shape, Database: r.Database, Query: r.Query, Tables: r.Tables, Sequence: r.Sequence, Seen: r.Seen,
			traffic: r.traffic, Executions: r.Executions, WellEstimated: r.WellEstimated, Check: r.Check,
			Revision: r.Revision, timeline: r.timeline, place: r.place, bytes: r.bytes, stored: r.stored,
		}
	}
}

// end closes a finding whose table or database is gone.
func (r *record) end(withDatabase bool) {
	if !r.Life.Active() {
		return
	}
	r.Life, r.Cases, r.Recent = StateEnded, nil, nil
	r.note(Event{Time: time.Now(), State: StateEnded})
	if withDatabase {
		r.DatabaseDropped = time.Now()
	}
}
