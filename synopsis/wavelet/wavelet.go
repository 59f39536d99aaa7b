// Package wavelet builds Haar wavelet synopses of a column's extended
// cumulative distribution. A kept coefficient stores two numbers: its index and
// its value. [Transform], [Threshold] and [Reconstruct] work on any series.
//
// A reconstructed cumulative distribution can dip. Estimates come from the
// nearest one that never falls and is never negative.
//
// A [Wavelet] is immutable and safe for concurrent use.
package wavelet

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/synopsis"
	"github.com/pgfeedback/pgfeedback/synopsis/internal/buckets"
	"github.com/pgfeedback/pgfeedback/synopsis/internal/wire"
)

const perCoefficient = 2

// Wavelet is a synopsis made of a few Haar coefficients.
type Wavelet struct {
	grid   grid
	kept   []Coefficient
	caveat string

	even buckets.Table // the domain's values, spread evenly
	// The cumulative distribution is heights[i] from cell starts[i] on.
	starts  []int
	heights []float64
}

// Build makes a synopsis of at most budget numbers. A domain of more than
// 65,536 possible values is cut into that many intervals, which Caveat says.
func Build(data synopsis.Distribution, budget int, opts Options) (*Wavelet, error) {
	m, err := wire.Afford(budget, perCoefficient, "a wavelet coefficient")
	if err != nil {
		return nil, err
	}
	g := newGrid(data)
	kept, caveat, err := Threshold(g.cumulative(data.Points()), m, opts)
	if err != nil {
		return nil, err
	}
	if !g.exact {
		caveat = strings.TrimSuffix(fmt.Sprintf("the domain was cut into %d equal intervals; %s", g.cells, caveat), "; ")
	}
	return newWavelet(g, kept, caveat)
}

func newWavelet(g grid, kept []Coefficient, caveat string) (*Wavelet, error) {
	series, err := Reconstruct(kept, g.length())
	if err != nil {
		return nil, wire.Invalid(err.Error())
	}
	w := &Wavelet{grid: g, kept: kept, caveat: caveat, even: buckets.Uniform(g.Domain)}
	w.starts, w.heights = risingSteps(series[:g.cells])
	return w, nil
}

// risingSteps is isotonic regression, by pooling neighbours that are out of order.
func risingSteps(series []float64) (starts []int, heights []float64) {
	for i, height := range series {
		start := i
		for top := len(starts) - 1; top >= 0 && heights[top] >= height; top-- {
			height += (heights[top] - height) * float64(start-starts[top]) / float64(i+1-starts[top])
			start = starts[top]
			starts, heights = starts[:top], heights[:top]
		}
		starts, heights = append(starts, start), append(heights, height)
	}
	for i := range heights {
		heights[i] = max(heights[i], 0)
	}
	return starts, heights
}

// rowsTo is the cumulative distribution at a cell.
func (w *Wavelet) rowsTo(cell int) float64 {
	step, _ := slices.BinarySearch(w.starts, cell+1)
	if step == 0 {
		return 0
	}
	return w.heights[step-1]
}

// Coefficients returns a copy of the kept coefficients, in order of index.
func (w *Wavelet) Coefficients() []Coefficient { return slices.Clone(w.kept) }

// Equal is the rise of the cumulative distribution at value, shared among the
// values of an interval.
func (w *Wavelet) Equal(value float64) float64 {
	return w.Range(value, value) / max(w.grid.Values/float64(w.grid.cells), 1)
}

// Range is the rise of the cumulative distribution over the cells that the range touches.
func (w *Wavelet) Range(low, high float64) float64 {
	first, last := w.grid.cover(low, high)
	if first > last {
		return 0
	}
	return w.rowsTo(last) - w.rowsTo(first-1)
}

// Distinct spreads the domain's values evenly; the coefficients say nothing of them.
func (w *Wavelet) Distinct(low, high float64) float64 { return w.even.Distinct(low, high) }

// Size is two numbers a coefficient.
func (w *Wavelet) Size() int { return perCoefficient * len(w.kept) }

// Caveat implements [synopsis.Synopsis].
func (w *Wavelet) Caveat() string { return w.caveat }

// MarshalBinary encodes the cells of an exact grid, or 0 for intervals, and
// then each coefficient's index and value.
func (w *Wavelet) MarshalBinary() ([]byte, error) {
	body := []float64{0}
	if w.grid.exact {
		body[0] = float64(w.grid.cells)
	}
	for _, c := range w.kept {
		body = append(body, float64(c.Index), c.Value)
	}
	return wire.Encode(wire.Wavelet, w.grid.Domain, body), nil
}

// Decode reads what MarshalBinary wrote.
func Decode(data []byte) (*Wavelet, error) {
	domain, body, err := wire.Decode(wire.Wavelet, data)
	if err != nil {
		return nil, err
	}
	if len(body)%perCoefficient != 1 || !wire.IsCount(body[0], maxCells) {
		return nil, wire.Invalid("impossible grid")
	}
	g := grid{domain, int(body[0]), true}
	if g.cells == 0 {
		g = grid{domain, maxCells, false}
	}
	var kept []Coefficient
	previous := -1.0
	for c := range slices.Chunk(body[1:], perCoefficient) {
		if !wire.IsCount(c[0], maxCells) || c[0] <= previous || math.Abs(c[1]) > synopsis.MaxValue {
			return nil, wire.Invalid("impossible coefficient")
		}
		kept, previous = append(kept, Coefficient{int(c[0]), c[1]}), c[0]
	}
	return newWavelet(g, kept, "")
}
