package density

import (
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// grid cuts a column into cells so that every observed filter is a union of
// cells. Cell i reaches from edges[i] to edges[i+1]; NULL is one more, the last.
// A nominal column keeps its whole rest in the first cell.
type grid struct {
	prior *Distribution
	edges []float64
	cells []cell
	// known is the stretch that the prior speaks of.
	knownLow, knownHigh float64
}

type cell struct {
	// fraction is what the prior expects.
	fraction float64
	// single cells hold one value, and common ones were heavy in the prior.
	single, common bool
	// outside cells lie beyond the known stretch.
	outside bool
}

// span is the cells from index from up to, but not including, to.
type span struct{ from, to int32 }

func newGrid(prior *Distribution, observations []Observation) *grid {
	singles, bounds := slices.Clone(prior.heavy), []float64(nil)
	for i := range observations {
		f := observations[i].Filter
		singles = append(singles, f.Values...)
		if f.Op == Range {
			bounds = append(bounds, f.Low, f.High)
		}
	}
	singles = sortedSet(singles)
	bounds = sortedSet(slices.DeleteFunc(bounds, func(x float64) bool { return math.IsInf(x, 0) }))

	g := &grid{prior: prior}
	edges := append([]float64{math.Inf(-1), math.Inf(1)}, singles...)
	if prior.scale != Nominal {
		edges = append(edges, bounds...)
		for _, v := range singles {
			edges = append(edges, prior.scale.After(v))
		}
		for _, at := range prior.ticks {
			edges = append(edges, prior.whole(prior.stretch(at)))
		}
	}
	if g.edges = sortedSet(edges); len(g.edges) == 2 && prior.scale != Nominal {
		g.edges = slices.Insert(g.edges, 1, 0)
	}
	g.cells = make([]cell, len(g.edges))
	g.cells[len(g.cells)-1].fraction = max(prior.nulls, traceRows/prior.rows)
	g.fillSingles(singles, observations)
	return g
}

func (d *Distribution) whole(x float64) float64 {
	if d.scale == Whole {
		return math.Round(x)
	}
	return x
}

func sortedSet(xs []float64) []float64 {
	slices.Sort(xs)
	return slices.Compact(xs)
}

func (g *grid) index(edge float64) int32 {
	i, _ := slices.BinarySearch(g.edges, edge)
	return int32(i)
}

// fillSingles gives the single values their fractions, and the other cells what is left.
func (g *grid) fillSingles(singles []float64, observations []Observation) {
	counted := map[float64]float64{}
	for i := range observations {
		if o := &observations[i]; o.Filter.Point() {
			counted[o.Filter.Values[0]] = o.Rows / o.Size
		}
	}
	left := g.prior.rest
	for _, v := range singles {
		c := &g.cells[g.index(v)]
		_, c.common = slices.BinarySearch(g.prior.heavy, v)
		c.single, c.fraction = true, max(g.prior.Equal(v), traceRows/g.prior.rows)
		if fraction, ok := counted[v]; ok && !c.common {
			left -= min(fraction, 4*c.fraction)
		} else if !c.common {
			left -= c.fraction
		}
	}
	left = max(left, leastRest*g.prior.rest, traceRows/g.prior.rows)
	if g.prior.scale == Nominal {
		g.cells[0].fraction = left
		return
	}
	g.fillGaps(left)
}

// fillGaps shares out left by the prior's histogram or, for want of one, by
// where the queries look. Every cell gets a little, so that it can grow.
func (g *grid) fillGaps(left float64) {
	shape := g.shape()
	gaps, sum := g.cells[:len(g.cells)-1], 0.0
	for i := range gaps {
		if c := &gaps[i]; !c.single {
			c.fraction = max(shape(g.edges[i+1])-shape(g.edges[i]), 0)
			sum += c.fraction
		}
	}
	trace, width := traceRows/g.prior.rows, max(g.knownHigh-g.knownLow, 1e-9)
	// fade is a distribution function whose density is level over the known
	// stretch and falls with the square of the distance from it.
	fade := func(x float64) float64 {
		above, below := max(x-g.knownHigh, 0)/width, max(g.knownLow-x, 0)/width
		return solve.Clamp((x-g.knownLow)/width, 0, 1) + 1/(1+below) - 1/(1+above)
	}
	for i := range gaps {
		c := &gaps[i]
		c.outside = g.edges[i] >= g.knownHigh || g.edges[i+1] <= g.knownLow
		if !c.single {
			c.fraction = c.fraction*left/max(sum, 1e-300) + trace*max(fade(g.edges[i+1])-fade(g.edges[i]), 1e-9)
		}
	}
}

// shape settles the known stretch, and returns a rising function whose slope
// is in proportion to the expected density of the rest.
func (g *grid) shape() func(x float64) float64 {
	d, finite := g.prior, g.edges[1:len(g.edges)-1]
	g.knownLow, g.knownHigh = finite[0], finite[len(finite)-1]
	if len(d.ticks) > 1 {
		g.knownLow, g.knownHigh = d.low, d.high
	} else if len(d.heavy) > 0 {
		g.knownLow, g.knownHigh = d.heavy[0], d.heavy[0]
	}
	if len(d.heavy) > 0 {
		g.knownLow, g.knownHigh = min(g.knownLow, d.heavy[0]), max(g.knownHigh, d.scale.After(d.heavy[len(d.heavy)-1]))
	}
	if len(d.ticks) > 1 {
		return func(x float64) float64 {
			at, _ := d.squeeze(x)
			return d.restUpTo(at)
		}
	}
	const pieces = 8
	guess := Distribution{}
	for i := range pieces + 1 {
		guess.ticks = append(guess.ticks, solve.Clamp(finite[i*(len(finite)-1)/pieces], g.knownLow, g.knownHigh))
	}
	guess.ticks = slices.Compact(guess.ticks)
	beyond := 0.0
	if !d.Ranged() {
		beyond = 0.5
	}
	return func(x float64) float64 {
		switch {
		case math.IsInf(x, -1):
			return -beyond
		case math.IsInf(x, 1):
			return float64(len(guess.ticks)-1) + beyond
		case len(guess.ticks) < 2:
			return 0
		}
		i, part := guess.locate(x)
		return float64(i) + part
	}
}

// spans appends the cells that f matches.
func (g *grid) spans(dst []span, f *Filter) []span {
	null := int32(len(g.cells) - 1)
	switch f.Op {
	case IsNull:
		return append(dst, span{null, null + 1})
	case Range:
		return append(dst, span{g.index(f.Low), g.index(max(f.Low, f.High))})
	case In:
		for _, v := range f.Values {
			i := g.index(v)
			dst = append(dst, span{i, i + 1})
		}
		return dst
	}
	from := int32(0)
	for _, v := range f.Values {
		i := g.index(v)
		dst, from = append(dst, span{from, max(from, i)}), i+1
	}
	return append(dst, span{from, null})
}
