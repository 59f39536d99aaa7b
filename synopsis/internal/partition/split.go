package partition

import (
	"slices"

	"github.com/pgfeedback/pgfeedback/synopsis"
)

// splitMaxSteps bounds m·n, the work when every split is lopsided.
const splitMaxSteps = 200_000_000

// GreedySplit starts with one run and makes the split that removes most error
// until there are m. A large input is coarsened first, which the caveat says.
func GreedySplit(points []synopsis.Point, m int, shape Shape) (cuts Cuts, caveat string) {
	c := coarsen(points, max(splitMaxSteps/m, m), shape)
	n := len(c.runs)
	if n <= m {
		return c.starts, c.caveat
	}
	type plan struct{ at, end int }
	plans := make(map[int]plan, m) // by the run's start
	gains, scratch := newQueue(n), make([]float64, n)
	consider := func(start, end int) {
		if end-start > 1 {
			at, gain := shape.bestSplit(c.runs[start:end], scratch)
			plans[start] = plan{start + at, end}
			gains.set(int32(start), -gain)
		}
	}
	consider(0, n)
	for cuts = (Cuts{0}); len(cuts) < m; {
		start := int(gains.pop())
		p := plans[start]
		cuts = append(cuts, p.at)
		consider(start, p.at)
		consider(p.at, p.end)
	}
	slices.Sort(cuts)
	return c.toPoints(cuts)
}

// bestSplit returns where to cut two or more runs, and the error that removes.
func (s Shape) bestSplit(runs []Run, tail []float64) (at int, gain float64) {
	s.suffixErrors(runs, tail)
	head := runs[0]
	for i := 1; i < len(runs); i++ {
		if removed := tail[0] - s.Error(&head) - tail[i]; at == 0 || removed > gain {
			at, gain = i, removed
		}
		head.Absorb(&runs[i])
	}
	return at, gain
}
