// Package regress notices that a query's plan has changed for the worse, and says why and how to get
// the last good plan back.
//
// A proxy sees only durations, which also grow with locks, load and larger values. So a Watch follows
// them, at no cost to the server, and keeps a few of the usual executions, whose plans an Examiner
// reads as a Baseline. When latency rises the Examiner plans those same values again: a regression
// needs both another plan for the same values, and slower executions on comparable ones.
package regress

import (
	"cmp"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// maxValueSeries sets of values, the most frequent, are followed by themselves: a plan may flip for one tenant.
	maxValueSeries = 8
	// maxSamples executions are planned for a Baseline. One whose values do not recur is replaced after sampleLifetime.
	maxSamples     = 3
	sampleLifetime = 10 * time.Minute
	// maxSampleBytes bounds the values of an execution that is kept as a sample.
	maxSampleBytes = 16 << 10
)

// Watch follows one query. Its JSON form is stored. It is not safe for concurrent use.
type Watch struct {
	All series `json:"all"`
	// Baselines are the latest two with different plans, oldest first: the newer may be of the bad plan already.
	Baselines []*Baseline `json:"baselines,omitempty"`
	// Open is set during a regression.
	Open *Open `json:"open,omitempty"`

	byValues []*valueSeries
	samples  []sample
	// outdated says that the samples have changed since the last Baseline.
	outdated bool
	// accepted is when a rise was last found to be no regression, and earlierMS what had been usual until then.
	accepted  time.Time
	earlierMS float64
}

type valueSeries struct {
	series
	values uint64
	// calls ranks it, and wears down as other values come.
	calls int
}

type sample struct {
	values    uint64
	execution *observe.Observation
}

// Open is a regression that has not ended.
type Open struct {
	// Execution is a slow one, or nil if its values were not stored. Plan is the bad plan.
	Execution *observe.Observation `json:"execution,omitempty"`
	Plan      *Plan                `json:"plan"`
	// OwnValues says that only executions with the values of Execution are slow.
	OwnValues bool `json:"own_values,omitempty"`
	// FastMS is what the query has to stay under to be fast again.
	FastMS   float64   `json:"fast_ms"`
	Score    int       `json:"score"`
	LastSlow time.Time `json:"last_slow"`
	Calls    uint64    `json:"calls"`
	LostMS   float64   `json:"lost_ms"`
}

// FastAgain reports that the latest executions are.
func (o *Open) FastAgain() bool { return o.Score <= 0 }

// Resume forgets the fast executions that steering gave it.
func (o *Open) Resume() { o.Score, o.LastSlow = maxScore, time.Now() }

// Take follows an execution.
func (w *Watch) Take(o *observe.Observation) {
	values := hashValues(o)
	if w.Open != nil {
		w.takeWhileOpen(o, values)
		return
	}
	usual := w.All.take(o)
	if len(o.Replay.Values) == 0 || o.Replay.Withheld {
		if usual && !o.Replay.Withheld {
			w.keepSample(o, values, true)
		}
		return
	}
	own := w.seriesFor(values)
	if own != nil && own.take(o) && own.Usual.Count >= leastUsual {
		w.keepSample(o, values, true)
	} else if usual && (own == nil || own.streak == nil) {
		w.keepSample(o, values, false)
	}
}

func (w *Watch) takeWhileOpen(o *observe.Observation, values uint64) {
	open := w.Open
	switch {
	case open.OwnValues && open.Execution != nil && values != hashValues(open.Execution):
	case millis(o) > open.FastMS:
		open.Score = min(open.Score+weight(o), maxScore)
		open.LastSlow = o.Time
		open.Calls += uint64(weight(o))
		open.LostMS += float64(weight(o)) * (millis(o) - w.All.Usual.median())
	case !o.Cancelled:
		open.Score = max(open.Score-fastCredit*weight(o), 0)
	}
}

func (w *Watch) seriesOf(values uint64) *valueSeries {
	if i := slices.IndexFunc(w.byValues, func(s *valueSeries) bool { return s.values == values }); i >= 0 {
		return w.byValues[i]
	}
	return nil
}

// seriesFor counts a call, and returns nil if its values are too rare for a series. Values that
// find no room wear all others down, as in Misra and Gries's count of frequent items.
func (w *Watch) seriesFor(values uint64) *valueSeries {
	const mostCalls = 256
	own := w.seriesOf(values)
	switch {
	case own != nil:
		own.calls = min(own.calls+1, mostCalls)
	case len(w.byValues) < maxValueSeries:
		own = &valueSeries{values: values, calls: 1}
		w.byValues = append(w.byValues, own)
	default:
		w.byValues = slices.DeleteFunc(w.byValues, func(s *valueSeries) bool { s.calls--; return s.calls == 0 })
	}
	return own
}

// keepSample keeps the latest usual execution with some values. Beside the first, only recurring values are worth an EXPLAIN.
func (w *Watch) keepSample(o *observe.Observation, values uint64, recurring bool) {
	i := slices.IndexFunc(w.samples, func(s sample) bool { return s.values == values })
	if i >= 0 {
		w.outdated = w.outdated || !plannedAlike(o, w.samples[i].execution)
		w.samples[i].execution = new(*o)
		return
	}
	w.samples = slices.DeleteFunc(w.samples, func(s sample) bool { return o.Time.Sub(s.execution.Time) > sampleLifetime })
	if (len(w.samples) == 0 || (recurring && len(w.samples) < maxSamples)) && ValueBytes(o) <= maxSampleBytes {
		w.samples = append(w.samples, sample{values, new(*o)})
		w.outdated = true
	}
}

func plannedAlike(a, b *observe.Observation) bool {
	return a.Replay.Generic == b.Replay.Generic && slices.Equal(plannerSettings(a), plannerSettings(b))
}

// Samples are the executions to make a Baseline of. There are none while the query is slow, or new.
func (w *Watch) Samples() (executions []*observe.Observation) {
	if w.Open != nil || w.All.Usual.Count < leastUsual || (len(w.Baselines) > 0 && w.All.streak != nil && w.All.streak.score > 1) {
		return nil
	}
	for _, s := range w.samples {
		executions = append(executions, s.execution)
	}
	return executions
}

// Latest is the newest Baseline, or nil.
func (w *Watch) Latest() *Baseline {
	if len(w.Baselines) == 0 {
		return nil
	}
	return w.Baselines[len(w.Baselines)-1]
}

// Outdated reports that the latest Baseline is of other executions, or of a time when the query was
// much slower: a plan that changed for the better must be known before it can change back.
func (w *Watch) Outdated() bool {
	return w.Latest() == nil || w.outdated || 2*w.All.Usual.median() < w.Latest().UsualMS
}

// SetBaseline takes the plans of Samples.
func (w *Watch) SetBaseline(b *Baseline) {
	b.UsualMS, w.outdated = w.All.Usual.median(), false
	kept := w.Baselines
	if latest := w.Latest(); latest != nil && !b.replans(latest) {
		b.Since, kept = latest.Since, kept[:len(kept)-1]
	}
	w.Baselines = append(slices.Clone(kept[max(len(kept)-1, 0):]), b)
}

// Slowdown is by how much the query has become slower since about some time, or 0 if it has not run since.
func (w *Watch) Slowdown(since time.Time) float64 {
	const slack = 10 * time.Second
	before, now := w.All.Usual.median(), w.All.Usual.median()
	if w.accepted.After(since.Add(-slack)) {
		before = w.earlierMS
	}
	switch k := w.All.streak; {
	case w.Open != nil || w.All.Usual.Count < leastUsual:
		return 0
	case k != nil && k.score >= leastUsual && k.roundEnd.After(since):
		now = k.ms.median()
	case w.All.LastUsual.Before(since):
		return 0
	}
	return now / cmp.Or(before, now, 1)
}

// Storable returns a copy in which each execution has its stored form, or is left out if that lacks its values.
func (w *Watch) Storable(form func(observe.Observation) observe.Observation) Watch {
	whole := func(o *observe.Observation) *observe.Observation {
		if o == nil || form(*o).Replay.Withheld {
			return nil
		}
		return new(form(*o))
	}
	stored := Watch{All: w.All}
	if w.Open != nil {
		stored.Open = new(*w.Open)
		stored.Open.Execution = whole(w.Open.Execution)
	}
	for _, b := range w.Baselines {
		if !slices.ContainsFunc(b.Samples, func(s Planned) bool { return whole(s.Execution) == nil }) {
			stored.Baselines = append(stored.Baselines, b)
		}
	}
	return stored
}

// Sound reports whether a stored Watch can be used.
func (w *Watch) Sound() bool {
	damaged := func(s Planned) bool { return s.Execution == nil || !s.Plan.Sound() }
	return (w.Open == nil || w.Open.Plan.Sound()) && !slices.ContainsFunc(w.Baselines, func(b *Baseline) bool {
		return b == nil || len(b.Samples) == 0 || slices.ContainsFunc(b.Samples, damaged)
	})
}

// Bytes is roughly its memory.
func (w *Watch) Bytes() int {
	const seriesBytes, executionBytes = 150, 500
	bytes := seriesBytes * (1 + len(w.byValues))
	for _, s := range w.samples {
		bytes += executionBytes + ValueBytes(s.execution)
	}
	for _, b := range w.Baselines {
		for _, s := range b.Samples {
			bytes += 2*executionBytes + ValueBytes(s.Execution) + s.Plan.Bytes() + len(s.Advice)
		}
	}
	return bytes
}
