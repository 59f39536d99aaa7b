package try

import (
	"cmp"
	"errors"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

const (
	// LeastSpeedup is the factor from which a speed-up is claimed. Below it is what caches,
	// neighbours and the difference between a table and its copy do.
	LeastSpeedup = 2
	// LeastSavedMS is what it must save besides.
	LeastSavedMS = 1
	// A fix does harm from harmFactor times and leastHarmMS on.
	harmFactor  = 1.5
	leastHarmMS = 0.5
)

// Trial is a fix as it did on one query.
type Trial struct {
	// Fix is without the indexes that no plan used.
	Fix remedy.Fix
	// Outcomes parallel the query's samples. They end early if the fix showed no promise.
	Outcomes []Outcome
	// Where names what the fix was applied to, and Projected says that this was a part of a table.
	Where     string
	Projected bool
	// IndexBytes parallel the fix's indexes.
	IndexBytes []float64
	// Confirmed says that it was timed in further rounds.
	Confirmed bool
	// Err says why it could not be tried, or does not count.
	Err error
}

// Outcome is a sample's time, without a fix and with it.
type Outcome struct {
	Sample
	// Custom marks a sample as the server runs it before it turns to the generic plan.
	Custom bool
	// Changed says that it got another plan. Only then was it run.
	Changed bool
	// Plan is that with the fix; it has rows unless the run was stopped.
	Plan              *plan.Plan
	BeforeMS, AfterMS float64
	// BeforeStopped and AfterStopped say that the time is a lower bound.
	BeforeStopped, AfterStopped bool

	// AfterMS may be as little as LeastMS on the real tables, and as much as MostMS.
	LeastMS, MostMS float64
}

// Faster reports a gain beyond noise.
func (o Outcome) Faster() bool {
	return o.Changed && !o.AfterStopped && clearlyFaster(o.BeforeMS, o.MostMS)
}

func clearlyFaster(beforeMS, afterMS float64) bool {
	return beforeMS >= LeastSpeedup*afterMS && beforeMS-afterMS >= LeastSavedMS
}

// Slower reports a loss beyond noise.
func (o Outcome) Slower() bool {
	return !o.BeforeStopped && o.LeastMS >= harmFactor*o.BeforeMS && o.LeastMS-o.BeforeMS >= leastHarmMS
}

// SavedMS is what the traffic that the sample stands for gains, or loses. It is never more than that took.
func (o Outcome) SavedMS() float64 {
	switch {
	case o.Faster():
		return o.TotalMS * (1 - o.AfterMS/o.BeforeMS)
	case o.Slower():
		return o.Calls * (o.BeforeMS - o.AfterMS)
	}
	return 0
}

// SavedMS is over the query's recorded traffic. A nil trial saves nothing.
func (t *Trial) SavedMS() (sum float64) {
	if t == nil || t.Err != nil {
		return 0
	}
	for _, o := range t.Outcomes {
		sum += o.SavedMS()
	}
	return sum
}

// Left is the part of the query's time that the fix leaves, gains within noise included. It is 1
// if a sample was stopped or is slower, or if none gains LeastSavedMS.
func (t *Trial) Left() float64 {
	var before, after, most float64
	for _, o := range t.Outcomes {
		if o.AfterStopped || o.Slower() {
			return 1
		}
		before, after, most = before+o.Calls*o.BeforeMS, after+o.Calls*o.AfterMS, max(most, o.BeforeMS-o.AfterMS)
	}
	if t.Err != nil || most < LeastSavedMS || before == 0 {
		return 1
	}
	return after / before
}

// Shown is the first sample that became faster, or nil.
func (t *Trial) Shown() *Outcome {
	if i := slices.IndexFunc(t.Outcomes, func(o Outcome) bool { return o.Faster() && !o.Custom }); i >= 0 {
		return &t.Outcomes[i]
	}
	return nil
}

// Faster reports that the query gains as a whole.
func (t *Trial) Faster() bool { return t != nil && t.Err == nil && t.Shown() != nil && t.SavedMS() > 0 }

// Worst is the sample that lost most, or nil if none is slower.
func (t *Trial) Worst() *Outcome {
	slower := slices.DeleteFunc(slices.Clone(t.Outcomes), func(o Outcome) bool { return !o.Slower() })
	if len(slower) == 0 || t.Err != nil {
		return nil
	}
	return new(slices.MaxFunc(slower, func(a, b Outcome) int { return cmp.Compare(a.AfterMS-a.BeforeMS, b.AfterMS-b.BeforeMS) }))
}

// Untriable reports a fix that is not known to be useless, as there was no way to try it.
func (t *Trial) Untriable() bool {
	return t.Err != nil && !errors.Is(t.Err, ErrUnused) && !errors.Is(t.Err, ErrRefused)
}

// SamePlan reports that no sample got another plan.
func (t *Trial) SamePlan() bool {
	return t.Err == nil && !slices.ContainsFunc(t.Outcomes, func(o Outcome) bool { return o.Changed })
}
