// Package judge decides whether an estimate is wrong.
package judge

import (
	"math"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/observe"
)

// Truth is a counted number of rows.
type Truth struct {
	Rows float64
	// AtLeast says that there may be more, so that no estimate is too high.
	AtLeast bool
}

// TruthOf returns what an execution counted.
func TruthOf(o *observe.Observation) Truth {
	return Truth{Rows: float64(o.Rows), AtLeast: o.Measure == observe.AtLeast}
}

// QError is the factor by which the estimate is known to be off.
func (t Truth) QError(estimate float64) float64 {
	if t.AtLeast && estimate >= t.Rows {
		return 1
	}
	return model.QError(estimate, t.Rows)
}

// Threshold is the factor and the number of rows by which an estimate must be off to matter.
type Threshold struct{ QError, Rows float64 }

// Misestimated reports whether the estimate is off by both.
func (t Threshold) Misestimated(estimate float64, truth Truth) bool {
	return math.Abs(estimate-truth.Rows) >= t.Rows && truth.QError(estimate) >= t.QError
}

// Right is stricter than not Misestimated, so that an estimate at the threshold does
// not open and resolve a finding by turns.
func (t Threshold) Right(estimate float64, truth Truth) bool {
	const margin = 0.8
	return !Threshold{QError: 1 + (t.QError-1)*margin, Rows: t.Rows * margin}.Misestimated(estimate, truth)
}

// Planned is the estimate of the plan that the server ran.
func Planned(o *observe.Observation) float64 {
	if o.GenericRows > 0 {
		return o.GenericRows
	}
	return o.PlannerRows
}

// QError is the factor by which the plan that the server ran was off.
func QError(o *observe.Observation) float64 { return TruthOf(o).QError(Planned(o)) }

// Right is the q-error up to which a fix counts as verified.
const Right = 2
