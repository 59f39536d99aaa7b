package regress

import (
	"math"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// Example is a design with its true count.
type Example struct {
	Design  Design
	Rows    float64
	AtLeast bool
	// Weight is 1 for an ordinary example. Doubt is the relative error to
	// expect because the data has changed since.
	Weight, Doubt float64
	// Noise is how large its unexplainable error is next to the others', as a variance.
	Noise float64
}

// Variances on the log scale, tuned on the accuracy benchmark (docs/accuracy.md).
const (
	weightVariance, weightTail         = 0.35, 0.3 // of a weight, and more for its square
	firstFloor, lastFloor, leastNoise  = 0.5, 0.001, 0.002
	mostNoise, countingVariance        = 0.5, 0.5     // the latter of a count of one row
	errorTail, doubtTail, outdatedTail = 0.2, 10, 100 // how fast a large residual gives way
	currentDoubt                       = 0.1          // examples with less doubt show the noise
	leastGain, diagonalDamping         = 0.01, 0.1
)

// fit minimises the squared errors of the examples' logarithms plus the squared
// weights, by Gauss-Newton steps. Large errors and large weights are discounted
// as it goes: most effects are absent, and a few are strong.
type fit struct {
	rows []row
	keys []Key
	// weights, the stiffness that holds each at 0, and diagonal are indexed like keys.
	weights, stiffness, diagonal []float64
	slots                        []float64
	box                          box
}

type row struct {
	*Example
	// entries hold the derivative of residual by each weight that matters; term i of
	// the design belongs to entries[at[i]].
	entries             []entry
	at                  []uint16
	residual, precision float64
}

type entry struct {
	weight int32
	slope  float32
}

// Fit returns the weights that best explain the examples.
func Fit(examples []Example) Weights {
	f := newFit(examples)
	solver, gradient := solve.NewConjugate(len(f.keys)), make([]float64, len(f.keys))
	f.cost()
	const rounds, steps = 14, 25
	for round := range rounds {
		f.reweigh(round)
		from := f.downhill(gradient)
		step := solver.Solve(f, gradient, steps)
		if gain := solve.Descend(f.weights, step, 2, from, f.cost); round >= 4 && gain < leastGain*(from+1) {
			break
		}
	}
	weights := make(Weights, len(f.keys))
	for i, key := range f.keys {
		weights[key] = float32(f.weights[i])
	}
	return weights
}

func newFit(examples []Example) *fit {
	f := &fit{rows: make([]row, len(examples))}
	index := map[Key]int32{}
	// place[w] is where weight w stands in the entries of the row that used it last.
	var place []int
	for i := range examples {
		terms := examples[i].Design.terms
		r := row{Example: &examples[i], entries: make([]entry, 0, len(terms)), at: make([]uint16, len(terms))}
		for j, t := range terms {
			w, ok := index[t.key]
			if !ok {
				w = int32(len(f.keys))
				index[t.key], f.keys, place = w, append(f.keys, t.key), append(place, 0)
			}
			if place[w] >= len(r.entries) || r.entries[place[w]].weight != w {
				place[w], r.entries = len(r.entries), append(r.entries, entry{weight: w})
			}
			r.at[j] = uint16(place[w])
		}
		f.rows[i] = r
	}
	f.weights, f.stiffness, f.diagonal = make([]float64, len(f.keys)), make([]float64, len(f.keys)), make([]float64, len(f.keys))
	return f
}

func (f *fit) penalty() (sum float64) {
	for i, w := range f.weights {
		sum += w * w * f.stiffness[i]
	}
	return sum
}

// cost evaluates the weights, and sets each row's residual and slopes.
func (f *fit) cost() float64 {
	cost := f.penalty()
	for i := range f.rows {
		r := &f.rows[i]
		d := &r.Design
		f.slots = append(f.slots[:0], d.slots...)
		for j, t := range d.terms {
			f.slots[t.slot] += f.weights[r.entries[r.at[j]].weight] * float64(t.value)
		}
		residual, slope := solve.LogError(d.evaluate(f.slots, &f.box), r.Rows)
		if r.AtLeast && residual > 0 {
			residual, slope = 0, 0
		}
		d.differentiate(f.slots, &f.box)
		for j := range r.entries {
			r.entries[j].slope = 0
		}
		for j, t := range d.terms {
			r.entries[r.at[j]].slope += float32(slope*f.slots[t.slot]) * t.value
		}
		r.residual = residual
		cost += residual * residual * r.precision
	}
	return cost
}

// reweigh sets the noise by the errors that are left. It starts high and falls,
// so that the broad effects are found before the fine ones.
func (f *fit) reweigh(round int) {
	for i, w := range f.weights {
		f.stiffness[i] = 1 / (weightVariance + weightTail*w*w)
	}
	squares := make([]float64, 0, len(f.rows))
	for _, r := range f.rows {
		if r.Rows > 0 && !r.AtLeast && r.Doubt < currentDoubt {
			squares = append(squares, r.residual*r.residual/r.Noise)
		}
	}
	floor := lastFloor + firstFloor/math.Pow(4, float64(round))
	noise := leastNoise + min(2*solve.Quantile(squares, 0.5), mostNoise)
	for i := range f.rows {
		r := &f.rows[i]
		// An outdated example that is far off gives way altogether.
		doubt, square := min(r.Doubt, 1), r.residual*r.residual
		tail := errorTail + doubt*(doubtTail+outdatedTail*square)
		r.precision = r.Weight / (floor + noise*r.Noise + countingVariance/(r.Rows+1) + doubt*doubt + tail*square)
	}
}

// downhill sets dst to minus half the gradient, and returns the cost.
func (f *fit) downhill(dst []float64) float64 {
	cost := f.penalty()
	for i, w := range f.weights {
		dst[i], f.diagonal[i] = -w*f.stiffness[i], f.stiffness[i]
	}
	for _, r := range f.rows {
		cost += r.residual * r.residual * r.precision
		for _, e := range r.entries {
			slope := float64(e.slope)
			dst[e.weight] -= r.precision * r.residual * slope
			f.diagonal[e.weight] += diagonalDamping * r.precision * slope * slope
		}
	}
	return cost
}

// Multiply implements solve.System.
func (f *fit) Multiply(dst, x []float64) {
	for i, stiffness := range f.stiffness {
		dst[i] = stiffness * x[i]
	}
	for i := range f.rows {
		entries, sum := f.rows[i].entries, 0.0
		for _, e := range entries {
			sum += float64(e.slope) * x[e.weight]
		}
		sum *= f.rows[i].precision
		for _, e := range entries {
			dst[e.weight] += sum * float64(e.slope)
		}
	}
}

// Precondition implements solve.System.
func (f *fit) Precondition(dst, x []float64) {
	for i, d := range f.diagonal {
		dst[i] = x[i] / d
	}
}
