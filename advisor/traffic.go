package advisor

import (
	"cmp"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/regress"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	maxSlowest = 3
	// sampleLifetime is how long a slow execution stands for its query without recurring.
	sampleLifetime = 24 * time.Hour
	// sampleRenewal spaces the copies that are made of a busy query's executions.
	sampleRenewal = time.Second
)

// traffic accounts for all executions of a query, whatever their row counts mean.
// Like the record that holds it, a copy of it is a snapshot.
type traffic struct {
	Total span    `json:"total,omitzero"`
	MaxMS float64 `json:"max_ms,omitempty"`
	// LastMS are the durations of the latest executions, the newest first.
	LastMS [5]float64 `json:"last_ms,omitzero"`
	// Role and Application ran the slowest execution.
	Role        string  `json:"role,omitempty"`
	Application string  `json:"app,omitempty"`
	Senders     senders `json:"senders,omitzero"`
	// Slowest have different values, the slowest first.
	Slowest [maxSlowest]sample   `json:"slowest,omitzero"`
	Fastest *observe.Observation `json:"fastest,omitempty"`
	Latest  *observe.Observation `json:"latest,omitempty"`
}

// sample is the slowest execution with some values, and the sum of those that had them since it was kept.
type sample struct {
	Execution *observe.Observation `json:"execution,omitempty"`
	Spent     span                 `json:"spent,omitzero"`
}

func roleOf(o *observe.Observation) string {
	return cmp.Or(o.Replay.Session.Role, o.Replay.Session.User)
}

func (t *traffic) take(o *observe.Observation) {
	t.Total.add(spanOf(o))
	copy(t.LastMS[1:], t.LastMS[:])
	t.LastMS[0] = millis(o.Duration)
	if longest := millis(max(o.Duration, o.Longest)); longest >= t.MaxMS {
		t.MaxMS, t.Role, t.Application = longest, roleOf(o), o.Application
	}
	t.Senders.take(o)
	if withheld(o) || regress.ValueBytes(o) > maxCaseBytes {
		return
	}
	t.keepIfSlow(o)
	if regress.ValueBytes(o) > maxSampleBytes || !valuesKnown(o) {
		return
	}
	if t.Fastest == nil || o.Duration < t.Fastest.Duration || expired(t.Fastest, o.Time) {
		t.Fastest = keep(o, maxSampleBytes)
	}
	if t.Latest == nil || o.Time.Sub(t.Latest.Time) >= sampleRenewal {
		t.Latest = keep(o, maxSampleBytes)
	}
}

// usualMS is the median of the latest durations.
func (t *traffic) usualMS() float64 {
	sorted := t.LastMS
	slices.Sort(sorted[:])
	return sorted[len(sorted)-1-(int(min(t.Total.Count, uint64(len(sorted))))-1)/2]
}

func expired(o *observe.Observation, now time.Time) bool { return now.Sub(o.Time) > sampleLifetime }

func (t *traffic) keepIfSlow(o *observe.Observation) {
	// What cannot be replayed counts as faster than anything that can.
	duration := func(s sample) time.Duration {
		switch {
		case s.Execution == nil || expired(s.Execution, o.Time):
			return -2
		case !valuesKnown(s.Execution):
			return -1
		}
		return s.Execution.Duration
	}
	own := duration(sample{Execution: o})
	slowestFirst := func(a, b sample) int { return cmp.Compare(duration(b), duration(a)) }
	slot := t.sampleOf(o)
	if slot != nil {
		slot.Spent.add(spanOf(o))
	} else {
		slices.SortStableFunc(t.Slowest[:], slowestFirst)
		slot = &t.Slowest[maxSlowest-1]
		if own <= duration(*slot) {
			return
		}
		*slot = sample{Spent: spanOf(o)}
	}
	// A statement that the server has come to run otherwise is replayed as it runs now.
	if own > duration(*slot) || !runsAlike(o, slot.Execution) {
		slot.Execution = keep(o, maxCaseBytes)
		slices.SortStableFunc(t.Slowest[:], slowestFirst)
	}
}

func runsAlike(o, earlier *observe.Observation) bool {
	return slices.Equal(o.Replay.Settings, earlier.Replay.Settings) && (earlier.Replay.Generic || !o.Replay.Generic)
}

func (t *traffic) sampleOf(o *observe.Observation) *sample {
	for i, s := range t.Slowest {
		if s.Execution != nil && sameValues(s.Execution, o) {
			return &t.Slowest[i]
		}
	}
	return nil
}

// samples returns executions with different values: the slowest first, the fastest last.
func (t *traffic) samples() (executions []*observe.Observation) {
	for _, s := range t.Slowest {
		executions = withExecution(executions, s.Execution)
	}
	return withExecution(withExecution(executions, t.Latest), t.Fastest)
}

func withExecution(executions []*observe.Observation, o *observe.Observation) []*observe.Observation {
	if o == nil || withheld(o) || slices.ContainsFunc(executions, func(other *observe.Observation) bool { return sameValues(other, o) }) {
		return executions
	}
	return append(executions, o)
}

// storable is the traffic with only those samples whose stored form is whole.
func (t traffic) storable(form func(observe.Observation) observe.Observation) traffic {
	whole := func(o *observe.Observation) *observe.Observation {
		if o == nil || form(*o).Replay.Withheld {
			return nil
		}
		return new(form(*o))
	}
	for i := range t.Slowest {
		t.Slowest[i].Execution = whole(t.Slowest[i].Execution)
	}
	t.Fastest = whole(t.Fastest)
	t.Latest = whole(t.Latest)
	t.Senders = t.Senders.storable(form)
	return t
}
