package advisor

import (
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/regress"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/observe"
)

// maxSampleBytes and maxCaseBytes bound the values kept with an execution.
const (
	maxSampleBytes = 1 << 10
	maxCaseBytes   = 256 << 10
)

// execution is a misestimated one. Its own row count shows that, or else a node of its plan.
type execution struct {
	observe.Observation
	// CountedPlan is its plan, if that was run or shows the error.
	CountedPlan *countedPlan `json:"inspection,omitempty"`
	// Inside says that only the CountedPlan shows the error.
	Inside bool `json:"inside,omitempty"`
}

// planned is the estimate that is wrong.
func (e *execution) planned() float64 {
	if e.Inside {
		return e.CountedPlan.Planner
	}
	return judge.Planned(&e.Observation)
}

func (e *execution) rows() float64 {
	if e.Inside {
		return e.CountedPlan.Rows
	}
	return float64(e.Rows)
}

func (e *execution) measure() observe.Measure {
	if e.Inside {
		return e.CountedPlan.Measure
	}
	return e.Measure
}

func (e *execution) suspected() bool { return e.measure() == observe.Estimated }

// unrun reports that only a plain plan shows the error.
func (e *execution) unrun() bool { return e.Inside && !e.CountedPlan.Ran }

func (e *execution) qError() float64 {
	return judge.Truth{Rows: e.rows(), AtLeast: e.measure() == observe.AtLeast}.QError(e.planned())
}

// worseThan puts any count before any suspicion.
func (e *execution) worseThan(other *execution) bool {
	if e.suspected() != other.suspected() {
		return other.suspected()
	}
	return e.qError() > other.qError()
}

func (e *execution) withheld() bool { return e.Replay.Withheld }

func (e *execution) hasValuesOf(o *observe.Observation) bool { return sameValues(&e.Observation, o) }

func (e *execution) plannerMoved(other *execution) bool {
	const factor = 2
	return judge.Truth{Rows: e.planned()}.QError(other.planned()) > factor
}

func similarSize(a, b float64) bool {
	const factor = 3
	return judge.Truth{Rows: a}.QError(b) <= factor
}

func withheld(o *observe.Observation) bool { return o.Replay.Withheld }

func sameValues(a, b *observe.Observation) bool {
	return a == b || (!a.Replay.Withheld && !b.Replay.Withheld && equalValues(a.Replay.Values, b.Replay.Values))
}

func equalValues(a, b []value.Value) bool {
	return slices.EqualFunc(a, b, func(x, y value.Value) bool {
		return x.Text == y.Text && (x.Form == value.Null) == (y.Form == value.Null) && equalValues(x.Items, y.Items)
	})
}

// keep copies an observation out of its batch, without its plan, and without its
// values if they are too large.
func keep(o *observe.Observation, limit int) *observe.Observation {
	kept := *o
	kept.Plan = nil
	if regress.ValueBytes(o) > limit {
		kept.Replay.Values, kept.Replay.Withheld = nil, true
	}
	return &kept
}

// span sums executions and their time.
type span struct {
	Count uint64  `json:"n"`
	MS    float64 `json:"ms"`
}

func millis(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func spanOf(o *observe.Observation) span {
	weight := max(o.Weight, 1)
	return span{Count: uint64(weight), MS: float64(weight) * millis(o.Duration)}
}

func (s *span) add(other span) {
	s.Count += other.Count
	s.MS += other.MS
}

func (s span) meanMS() float64 { return rounded(s.MS/float64(max(s.Count, 1)), 3) }

func observationsOf(executions []*execution) []*observe.Observation {
	observations := make([]*observe.Observation, len(executions))
	for i, e := range executions {
		observations[i] = &e.Observation
	}
	return observations
}

// valuesKnown is false for a statement from a log that left its parameters out.
func valuesKnown(o *observe.Observation) bool {
	return !slices.ContainsFunc(o.Replay.Values, func(v value.Value) bool { return v.Form == value.Unknown })
}
