// Package regress learns how far the truth is from an estimate that takes
// columns to be independent.
//
// The main model is a Gaussian copula. Each filter is an interval of a standard
// normal variable, a side of a box. Correlations between the sides, shifts of
// their ends, and a plain factor are each a sum of terms with learned weights.
// The caller names the terms, and so decides what queries share. Neighbours then
// interpolates whatever error is left.
//
// Weights never change once fitted. Nothing else here is for concurrent use.
package regress

import (
	"math"
	"slices"
)

// Key names a weight.
type Key uint64

// With derives another key.
func (k Key) With(part uint64) Key {
	x := (uint64(k)*0x9e3779b97f4a7c15 ^ part) + 0x632be59bd9b4e019
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return Key(x ^ x>>31)
}

// Weights are fitted weights. One that is missing is 0.
type Weights map[Key]float32

// Slot is a quantity of a Design that terms add to.
type Slot uint16

// Factor is the slot of the logarithm of the row count.
const Factor Slot = 0

// LowEnd is the slot of the lower end of a side.
func LowEnd(side int) Slot { return Slot(1 + 2*side) }

// HighEnd is the slot of the upper end of a side.
func HighEnd(side int) Slot { return Slot(2 + 2*side) }

// Side is an interval of a standard normal variable; an end may be ±Open.
type Side struct{ Low, High float64 }

// narrowest is the least width of a side. A narrower one is correlated with the
// others in just the same way, and would cost precision.
const narrowest = 0.02

// Design is one query as the regression sees it.
type Design struct {
	sides []Side
	slots []float64
	terms []term
}

// term adds its key's weight times value to a slot. Weights are of order 1
// a priori, so value includes how large an effect to expect.
type term struct {
	key   Key
	value float32
	slot  Slot
}

// Reset starts a design that predicts rows for as long as all weights are 0.
// The narrowest sides should come first.
func (d *Design) Reset(rows float64, sides []Side) {
	n := len(sides)
	d.sides, d.terms = append(d.sides[:0], sides...), d.terms[:0]
	d.slots = append(d.slots[:0], make([]float64, 1+2*n+n*(n-1)/2)...)
	alone := 1.0
	for i := range d.sides {
		s := &d.sides[i]
		if lack := narrowest - (s.High - s.Low); lack > 0 {
			s.Low, s.High = s.Low-lack/2, s.High+lack/2
		}
		d.slots[LowEnd(i)], d.slots[HighEnd(i)] = s.Low, s.High
		alone *= probability(s.Low, s.High)
	}
	d.slots[Factor] = math.Log(max(rows, 1e-9) / alone)
}

// Clone returns a copy that shares nothing with d.
func (d *Design) Clone() Design {
	return Design{slices.Clone(d.sides), slices.Clone(d.slots), slices.Clone(d.terms)}
}

// Pair is the slot whose hyperbolic tangent is the correlation of sides i < j.
func (d *Design) Pair(i, j int) Slot { return Slot(1 + 2*len(d.sides) + j*(j-1)/2 + i) }

// Add adds a term.
func (d *Design) Add(slot Slot, key Key, value float64) {
	if value != 0 {
		d.terms = append(d.terms, term{key, float32(value), slot})
	}
}

// AddCurve adds a broken line over x, with a corner at each whole number.
func (d *Design) AddCurve(slot Slot, key Key, x, size float64) {
	corner := math.Floor(x)
	d.Add(slot, key.With(uint64(int64(corner))), size*(corner+1-x))
	d.Add(slot, key.With(uint64(int64(corner+1))), size*(x-corner))
}

// Adopt makes w the starting point, to which further weights add.
func (d *Design) Adopt(w Weights) {
	if len(w) == 0 {
		return
	}
	for _, t := range d.terms {
		d.slots[t.slot] += float64(w[t.key] * t.value)
	}
}

// Rows is the prediction under the adopted weights.
func (d *Design) Rows() float64 {
	var x box
	return d.evaluate(d.slots, &x)
}

// Band says how far from the ridge that two correlated sides share their box
// lies, as a stretch between 0 and 1 of all rows. It reports false if there is no ridge.
func (d *Design) Band(i, j int) (from, to float64, ok bool) {
	const ridgeCorrelation, emptyCorner = 0.6, 0.3 // Tuned on the accuracy benchmark.
	correlation := math.Tanh(d.slots[d.Pair(min(i, j), max(i, j))])
	if math.Abs(correlation) < ridgeCorrelation {
		return 0, 0, false
	}
	x, y := d.sides[i], d.sides[j]
	if correlation < 0 {
		x = Side{-x.High, -x.Low}
	}
	spread := math.Sqrt(2*(1-math.Abs(correlation))) + 1e-6
	// The box's corners hold few of its rows.
	corner := emptyCorner * min(x.High-x.Low, y.High-y.Low, spread)
	below := func(gap float64) float64 { return math.Erfc(-gap/spread/math.Sqrt2) / 2 }
	return below(y.Low - x.High + corner), below(y.High - x.Low - corner), true
}

// evaluate predicts from the given values of the slots.
func (d *Design) evaluate(slots []float64, x *box) float64 {
	x.n = len(d.sides)
	for j, s := range d.sides {
		low, high := slots[LowEnd(j)], slots[HighEnd(j)]
		// Shifted ends must not cross.
		lack := max(min(s.High-s.Low, 1)/8-(high-low), 0)
		x.low[j], x.high[j], x.cov[j][j] = low-lack/2, high+lack/2, 1
		for i := range j {
			x.cov[i][j] = math.Tanh(slots[d.Pair(i, j)])
		}
	}
	return math.Exp(min(slots[Factor]+x.logProbability(), 200))
}

// differentiate replaces the slots, just evaluated, by the derivative of the
// prediction's logarithm with respect to each.
func (d *Design) differentiate(slots []float64, x *box) {
	x.differentiate()
	slots[Factor] = 1
	for j := range d.sides {
		slots[LowEnd(j)], slots[HighEnd(j)] = x.byLow[j], x.byHigh[j]
		for i := range j {
			correlation := math.Tanh(slots[d.Pair(i, j)])
			slots[d.Pair(i, j)] = x.byCov[i][j] * (1 - correlation*correlation)
		}
	}
}
