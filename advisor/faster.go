package advisor

import (
	"math"

	"github.com/pgfeedback/pgfeedback/observe"
)

// This file resolves a finding by its time. A pinned plan or an index leaves the estimate as
// wrong as it was, and a row count says nothing of a node inside the plan.

const (
	// leastGain is how much faster than ever an execution must be, so that noise does not pass for a fix.
	leastGain = 2
	// leastRelapse is how many executions must have followed a fix before it is held to be lost.
	leastRelapse = 3
)

// ranFaster takes an execution that shows a measured fix to be in use.
func (r *record) ranFaster(o *observe.Observation) bool {
	if limit := r.fastLimit(); millis(o.Duration) < limit && !o.Cancelled && r.Worst.hasValuesOf(o) {
		r.FastMS, r.RightQError = limit, 0
		r.clear(r.Cases...)
	}
	if r.Life != StateResolved || r.FastMS == 0 {
		return false
	}
	r.Streak.add(spanOf(o))
	if !r.Worst.hasValuesOf(o) {
		return r.stillFast()
	}
	r.After.add(spanOf(o))
	if !r.stillFast() && r.Worst.Inside && r.After.Count >= leastRelapse {
		r.takeWrong(&execution{Observation: *keep(o, maxCaseBytes), CountedPlan: r.Worst.CountedPlan, Inside: true}, spanOf(o))
		return true
	}
	return r.stillFast() || r.Worst.Inside
}

// fastLimit is the time under which the worst values show the fix, or 0 if time cannot tell.
func (r *record) fastLimit() float64 {
	if !r.openAndTimed() || r.Timing.gain() == nil || (r.Timing.Fix.Verified && !r.Worst.Inside) {
		return 0
	}
	speedup := r.Timing.gain()
	usual := min(speedup.BeforeMS, r.Before.meanMS())
	// A queue's poll is fast now and then without any fix.
	for _, t := range r.Recent {
		if t.Time.Before(r.Timing.Time) {
			usual = min(usual, t.meanMS())
		}
	}
	if r.usesAdvisedIndex() {
		return usual / leastGain // A client's time also has its round trips, which the measurement lacks.
	}
	return min(math.Sqrt(speedup.BeforeMS*speedup.AfterMS), usual/leastGain)
}

func (r *record) openAndTimed() bool {
	return r.Life.Active() && r.Timing != nil
}

func (r *record) usesAdvisedIndex() bool {
	return r.openAndTimed() && r.Timing.IndexedOutline != 0 && r.Timing.IndexedOutline == r.Check.Outline
}

// stillFast reports that a finding which a faster plan resolved has not become slow again.
func (r *record) stillFast() bool {
	return r.Life == StateResolved && r.FastMS > 0 && r.After.meanMS() < max(r.FastMS, r.Before.meanMS()/leastGain)
}
