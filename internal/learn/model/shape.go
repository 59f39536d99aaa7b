package model

import (
	"cmp"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// shapeRows answers a question that the model cannot see into; u may be nil.
// All that tells its executions apart is the planner's estimate, so it takes the
// median error of those with the nearest one; without that, the median count.
func shapeRows(u *unit, planner float64) float64 {
	const latest, nearest = 128, 9
	if u == nil {
		return planner
	}
	type neighbour struct{ gap, rows float64 }
	var room [latest]neighbour
	var counts [latest]float64
	neighbours, rows, bound := room[:0], counts[:0], 0.0
	for _, s := range slices.Backward(u.samples[len(u.samples)-min(max(u.recent(), 1), latest, len(u.samples)):]) {
		if s.is(atLeast) {
			bound = max(bound, s.rows)
			continue
		}
		if rows = append(rows, s.rows); planner > 0 && s.planner > 0 {
			then := float64(s.planner)
			neighbours = append(neighbours, neighbour{QError(then, planner), max(s.rows, 1) * max(planner, 1) / max(then, 1)})
		}
	}
	if len(rows) == 0 {
		return max(planner, bound)
	}
	if len(neighbours) > 0 {
		slices.SortStableFunc(neighbours, func(a, b neighbour) int { return cmp.Compare(a.gap, b.gap) })
		rows = rows[:0]
		for i, n := range neighbours {
			if i >= nearest && n.gap > neighbours[0].gap {
				break
			}
			rows = append(rows, n.rows)
		}
	}
	return solve.Quantile(rows, 0.5)
}
