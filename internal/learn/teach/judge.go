package teach

import (
	"fmt"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
	"github.com/pgfeedback/pgfeedback/observe"
)

// The limits by which an update is judged. All are factors of q-error.
const (
	// A mean must fall by clearGain or, if it is small already, by a fifth and leastGain.
	clearGain, leastGain = 1.1, 1.02
	// A p95 may rise by tailLoss, or up to harmless.
	tailLoss, harmless = 1.25, 2
	// The mean of the other queries may rise by overallLoss.
	overallLoss = 1.1
)

// residual is the logarithm of an estimate's q-error, as far as the trial proves one.
func (c *boundExecution) residual(estimate float64) float64 {
	if c.Measure == observe.AtLeast && estimate >= float64(c.Rows) {
		return 0
	}
	return math.Log(model.QError(estimate, float64(c.Rows)))
}

func score(bound []*boundExecution, estimates []float64) QError {
	residuals, sum := make([]float64, len(bound)), 0.0
	for i, c := range bound {
		residuals[i] = c.residual(estimates[i])
		sum += residuals[i]
	}
	return QError{Mean: math.Exp(sum / float64(len(residuals))), P95: math.Exp(solve.Quantile(residuals, 0.95))}
}

func compare(bound []*boundExecution, before, after []float64, measured bool) *Comparison {
	if len(bound) == 0 {
		return nil
	}
	return &Comparison{Queries: len(bound), Before: score(bound, before), After: score(bound, after), Measured: measured}
}

// shortfall says why a comparison shows no improvement, or is empty.
func (c *Comparison) shortfall() string {
	before, after := math.Log(c.Before.Mean), math.Log(c.After.Mean)
	switch {
	case before-after >= max(min(before/5, math.Log(clearGain)), math.Log(leastGain)) && c.After.P95 <= max(c.Before.P95*tailLoss, harmless):
		return ""
	case c.Before.P95 <= harmless:
		return "the planner already estimates it well"
	}
	return "the queries that the fit did not use do not improve; \"pgfeedback report\" may have a fix"
}

// harm says which queries suffer, or is empty.
func harm(bound []*boundExecution, before, after []float64) string {
	type tally struct {
		query       string
		loss, count float64
	}
	var shapes []*tally
	byShape, total := map[uint64]*tally{}, 0.0
	for i, c := range bound {
		shape := byShape[c.Shape]
		if shape == nil {
			shape = &tally{query: c.Query}
			byShape[c.Shape], shapes = shape, append(shapes, shape)
		}
		loss := math.Log(model.Harm(before[i], after[i], float64(c.Rows), c.Measure == observe.AtLeast))
		shape.loss, shape.count, total = shape.loss+loss, shape.count+1, total+loss
	}
	if i := slices.IndexFunc(shapes, func(s *tally) bool { return s.loss/s.count > math.Log(model.MostHarm) }); i >= 0 {
		return fmt.Sprintf("this query's estimates would be %.1f times further off: %s", math.Exp(shapes[i].loss/shapes[i].count), shapes[i].query)
	}
	if mean := math.Exp(total / float64(max(len(bound), 1))); mean > overallLoss {
		return fmt.Sprintf("the table's other queries would be %.2f times further off on average", mean)
	}
	return ""
}
