package model

import "math"

// MostHarm is the factor by which new statistics may worsen another query's estimate.
const MostHarm = 2

// Harm is the factor by which an estimate gets further from a count, or from a lower
// bound. Ten rows are added to all three, since no plan turns on a few rows.
func Harm(before, after, rows float64, atLeast bool) float64 {
	const slack = 10
	qError := func(estimate float64) float64 {
		if atLeast {
			estimate = math.Min(estimate, rows)
		}
		return QError(estimate+slack, rows+slack)
	}
	return qError(after) / qError(before)
}
