package density

import (
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// This file decides how far beyond the planner's histogram a fit may put rows. A range with an
// open end says how many rows there are, not that any lie out there; so an end stays closed
// until a count shows rows beyond it. Only time runs on by itself, and no further than the present.

// Timeless is the present of a column that holds no dates or times.
const Timeless = math.MaxFloat64

// ends is what the counts say of the rows outside the known stretch.
type ends struct {
	// below and above say on which sides rows are sought.
	below, above bool
	// Statistics or counts put rows from shownLow to shownHigh. Where any others lie is a guess.
	shownLow, shownHigh float64
}

// limits are zero and the present, which no guess crosses unless a row is known to.
type limits struct{ floor, ceiling float64 }

func findLimits(prior *Distribution, observations []Observation, present float64) limits {
	least, most := math.Inf(1), math.Inf(-1)
	if len(prior.ticks) > 1 {
		least, most = prior.low, prior.high
	}
	for _, v := range prior.heavy {
		least, most = min(least, v), max(most, v)
	}
	for _, o := range observations {
		if low, high, ok := o.Filter.extent(prior.scale); ok && o.Rows > 0 {
			least, most = min(least, math.Nextafter(high, math.Inf(-1))), max(most, low)
		}
	}
	l := limits{math.Inf(-1), math.Inf(1)}
	if prior.scale == Nominal || !prior.Ranged() {
		return l
	}
	if least >= 0 && present == Timeless {
		l.floor = 0
	}
	if most < present && present != Timeless {
		l.ceiling = present
	}
	return l
}

// cellsWithin leaves out NULL's cell, and those that lie past a limit.
func (l limits) cellsWithin(g *grid) span {
	within := span{0, int32(len(g.cells) - 1)}
	for g.edges[within.from+1] <= l.floor {
		within.from++
	}
	for g.edges[within.to-1] >= l.ceiling {
		within.to--
	}
	return within
}

// extent is the stretch from the least value that f may match to just above the greatest.
func (f *Filter) extent(scale Scale) (low, high float64, ok bool) {
	if f.Op == In && len(f.Values) > 0 {
		return f.Values[0], scale.After(f.Values[len(f.Values)-1]), true
	}
	return f.Low, f.High, f.Op == Range
}

// open makes an open end of each bound at or past a limit, such as 9999-12-31, so that no cell spans the gap.
func (l limits) open(observations []Observation) []Observation {
	bound := func(x float64) float64 {
		switch {
		case x <= l.floor:
			return math.Inf(-1)
		case x >= l.ceiling:
			return math.Inf(1)
		}
		return x
	}
	observations = slices.Clone(observations)
	for i, o := range observations {
		if f := o.Filter; f.Op == Range && (bound(f.Low) != f.Low || bound(f.High) != f.High) {
			observations[i].Filter = &Filter{Low: bound(f.Low), High: bound(f.High)}
		}
	}
	return observations
}

// findEnds reads the counts, whose residuals must be those of the prior.
func (f *fit) findEnds() ends {
	e := ends{shownLow: f.knownLow, shownHigh: f.knownHigh}
	runsOn := !math.IsInf(f.ceiling, 1)
	excess, ranges := 0.0, 0.0
	for _, c := range f.counts {
		low, high, ok := c.Filter.extent(f.prior.scale)
		if !ok {
			continue
		}
		below, above := f.shows(c, low, high)
		if below {
			e.below, e.shownLow = true, min(e.shownLow, outermost(low, high))
		}
		if above {
			e.above, e.shownHigh = true, max(e.shownHigh, outermost(high, low))
		}
		e.above = e.above || (runsOn && high > f.knownHigh && c.residual < -surplus)
		if c.Filter.Op == Range {
			excess, ranges = excess+solve.Clamp(c.residual, -largestVote, largestVote), ranges+1
		}
	}
	// Ranges that on the whole find too small a part of the table leave the rest to later times.
	e.above = e.above || (runsOn && excess > lack*ranges)
	return e
}

// shows tells on which sides of the known stretch a count puts rows: it found some out there, or
// more than expected up to a bound out there, or it spans the stretch and still misses rows.
func (f *fit) shows(c count, low, high float64) (below, above bool) {
	more := c.residual < -surplus
	misses := c.Filter.Op == Range && c.residual > surplus && !c.Indirect && low <= f.knownLow && high >= f.knownHigh
	lowOpen, highOpen := math.IsInf(low, -1), math.IsInf(high, 1)
	below = (c.Rows > 0 && high <= f.knownLow) || (more && !lowOpen && low < f.knownLow) || (misses && highOpen && !lowOpen)
	above = (c.Rows > 0 && low >= f.knownHigh) || (more && !highOpen && high > f.knownHigh) || (misses && lowOpen && !highOpen)
	return below, above
}

func outermost(outer, inner float64) float64 {
	if math.IsInf(outer, 0) {
		return inner
	}
	return outer
}

// sought reports whether cell i lies beyond an end past which rows are sought.
func (f *fit) sought(i int) bool {
	if !f.cells[i].outside || f.follows(i) == 0 {
		return false
	}
	return (f.below && f.edges[i] < f.knownLow) || (f.above && f.edges[i] >= f.knownHigh)
}

// reach gives an endless outer cell the width that its rows would fill at the density of the
// cells next to it, or of the whole column if that is higher, but no more than room.
func (f *fit) reach(outer, inward int, room float64) float64 {
	const neighbours = 4
	last := len(f.cells) - 2
	fraction, width, density := 0.0, 0.0, 1e-300
	for i, n := outer+inward, 1; i > 0 && i < last; i, n = i+inward, n+1 {
		fraction, width = fraction+f.fraction[i], width+f.edges[i+1]-f.edges[i]
		if n == neighbours || i+inward == 0 || i+inward == last {
			density = max(density, fraction/width)
		}
	}
	least := 1e-9 * max(math.Abs(f.edges[1]), math.Abs(f.edges[last]), 1)
	if f.prior.scale == Whole {
		least = max(least, 1)
	}
	return max(min(f.fraction[outer]/density, width, room), least)
}

// Shown is the stretch in which statistics or counts put rows. Where any others lie is a guess.
func (d *Distribution) Shown() (low, high float64) { return d.shownLow, d.shownHigh }
