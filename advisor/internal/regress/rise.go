package regress

import (
	"math"
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

// Rise is a lasting rise in latency.
type Rise struct {
	// Since is when it began, and LastUsual when the last execution before it did.
	Since, LastUsual  time.Time
	BeforeMS, AfterMS float64
	Calls             uint64
	LostMS            float64
	// Slow is the latest slow execution. Usual is one from before, or nil.
	Slow, Usual *observe.Observation
	// OwnValues says that only the values of Slow have become slower. Larger says that they
	// account for it: they give more rows than any before, or were always this slow.
	OwnValues, Larger bool
	// Baseline has the plans of the usual executions. It is nil if the rise came too soon.
	Baseline *Baseline
	// Crowd is by how much the queries on other tables have slowed; the caller fills it in.
	Crowd float64

	limit float64
}

// find returns the series of all executions if it passes, or else that of some values, or nil.
func (w *Watch) find(pass func(*series) bool) *series {
	if pass(&w.All) {
		return &w.All
	}
	for _, s := range w.byValues {
		if pass(&s.series) {
			return &s.series
		}
	}
	return nil
}

// Rising returns the start and the latest execution of what may become a Rise, or nil for the latter.
func (w *Watch) Rising() (since time.Time, slow *observe.Observation) {
	if s := w.find(func(s *series) bool { return s.streak != nil && s.streak.score >= leastRounds/2 }); s != nil {
		return s.streak.since, s.streak.latest
	}
	return since, nil
}

// Rise returns nil if there is none.
func (w *Watch) Rise() *Rise {
	s := w.find((*series).risen)
	if s == nil {
		return nil
	}
	const moreRows, fewRows = 3, 10
	k := s.streak
	rise := &Rise{
		Since: k.since, LastUsual: s.LastUsual, BeforeMS: s.Usual.median(), AfterMS: k.ms.median(), Calls: k.calls, LostMS: k.lostMS,
		Slow: k.latest, OwnValues: s != &w.All, Larger: float64(k.latest.Rows) > moreRows*s.MostRows+fewRows, limit: s.limit(),
	}
	if own := w.seriesOf(hashValues(k.latest)); own != nil && own.LastUsual.After(k.since) && own.seenBefore(k) {
		rise.Larger = true
	}
	if len(w.samples) > 0 {
		rise.Usual = w.samples[0].execution
	}
	for i, b := range w.Baselines {
		if i == 0 || b.Since.Before(s.LastUsual) {
			rise.Baseline = b
		}
	}
	return rise
}

// seenBefore reports values that had their usual latency before a streak began.
func (s *valueSeries) seenBefore(k *streak) bool { return s.Usual.Count >= k.ms.Count+leastUsual }

// Accept takes a rise that is no regression for what is now usual.
func (w *Watch) Accept(rise *Rise, outcome Outcome) {
	w.outdated = w.outdated || outcome != SamePlan
	if !rise.OwnValues {
		w.All.accept()
	}
	if !rise.OwnValues && outcome != OtherValues {
		w.accepted, w.earlierMS = time.Now(), rise.BeforeMS
	}
	for _, s := range w.byValues {
		if (!rise.OwnValues && outcome != OtherValues) || (rise.OwnValues && s.values == hashValues(rise.Slow)) {
			s.accept()
		}
	}
}

// Begin opens a regression.
func (w *Watch) Begin(rise *Rise, bad *Plan) {
	// A cure need not bring back the very same latency.
	const mostFactor = 10
	fast := max(rise.limit, min(math.Sqrt(rise.BeforeMS*rise.AfterMS), mostFactor*rise.BeforeMS))
	w.Open = &Open{
		Execution: rise.Slow, Plan: bad, OwnValues: rise.OwnValues, FastMS: fast,
		Score: maxScore, LastSlow: rise.Slow.Time, Calls: rise.Calls, LostMS: rise.LostMS,
	}
	w.All.streak, w.byValues = nil, nil
}

// End closes the regression. What is usual from now on is yet to be seen.
func (w *Watch) End() { *w = Watch{} }
