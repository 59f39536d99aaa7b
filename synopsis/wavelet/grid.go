package wavelet

import (
	"math"
	"math/bits"
	"slices"

	"github.com/pgfeedback/pgfeedback/synopsis"
)

const (
	// maxCells bounds the length of the transformed series.
	maxCells = 1 << 16
	// snap is how far, in cells, rounding may move a value off its cell.
	snap = 1e-6
)

// grid lays cells over a domain. On an exact grid a cell is one possible value,
// with the first at Min and the last at Max; on any other it is an interval.
type grid struct {
	synopsis.Domain
	cells int
	exact bool
}

// newGrid looks for an exact grid whose spacing divides the domain's step.
func newGrid(data synopsis.Distribution) grid {
	d := data.Domain()
	if d.Step == 0 {
		return grid{d, 1, true}
	}
	for parts := 1.0; ; parts++ {
		gaps := math.Round((d.Max - d.Min) / d.Step * parts)
		if gaps >= maxCells {
			return grid{d, maxCells, false}
		}
		g := grid{d, int(gaps) + 1, true}
		if !slices.ContainsFunc(data.Points(), g.misses) {
			return g
		}
	}
}

func (g *grid) misses(p synopsis.Point) bool {
	position := g.position(p.Value)
	return math.Abs(position-math.Round(position)) > snap
}

// length is the cells padded to a power of two.
func (g *grid) length() int { return 1 << bits.Len(uint(g.cells-1)) }

// position measures a value of the domain in cells.
func (g *grid) position(value float64) float64 {
	switch fraction := (value - g.Min) / (g.Max - g.Min); {
	case g.Max == g.Min:
		return 0
	case g.exact:
		return fraction * float64(g.cells-1)
	default:
		return fraction * float64(g.cells)
	}
}

// cover returns the first and last cell of a closed range. If there are none,
// the first is beyond the last.
func (g *grid) cover(low, high float64) (first, last int) {
	if !(low <= high) || low > g.Max || high < g.Min {
		return 1, 0
	}
	from, to := g.position(max(low, g.Min)), g.position(min(high, g.Max))
	if g.exact {
		return int(math.Ceil(from - snap)), int(to + snap)
	}
	return min(int(from), g.cells-1), min(int(to), g.cells-1)
}

// cumulative is the extended cumulative distribution: the rows up to each cell.
func (g *grid) cumulative(points []synopsis.Point) []float64 {
	series := make([]float64, g.length())
	for _, p := range points {
		_, cell := g.cover(p.Value, p.Value)
		series[cell] += p.Frequency
	}
	for i := 1; i < len(series); i++ {
		series[i] += series[i-1]
	}
	return series
}
