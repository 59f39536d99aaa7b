package regress

import (
	"github.com/pgfeedback/pgfeedback/internal/model/solve"
)

// Example is a design with its true count.
type Example struct {
	Design  Design
	Rows    float64
	AtLeast bool
	// Weight is 1 for an ordinary example. Doubt is the relative error to
	// expect because the data has changed since.
	Weight, Doubt float64
}

// fit minimises the squared errors of the examples' logarithms plus the squared
// weights, by Gauss-Newton steps. Large errors are discounted as it goes.
type fit struct {
	rows []row
	keys []Key
	// weights and diagonal are indexed like keys.
	weights, diagonal []float64
	slots             []float64
	box               box
}

type row struct {
	*Example
	// entries hold the derivative of miss by each weight that matters; term i of
	// the design belongs to entries[at[i]].
	entries         []entry
	at              []uint16
	miss, precision float64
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
	for round := range int(14.0) {
		f.reweigh(round)
		from := f.downhill(gradient)
		step := solver.Solve(f, gradient, int(25.0))
		if gain := solve.Descend(f.weights, step, 2.0, from, f.cost); round >= 4 && gain < 0.01*from+0.01 {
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
	f.weights, f.diagonal = make([]float64, len(f.keys)), make([]float64, len(f.keys))
	return f
}

// cost evaluates the weights, and sets each row's miss and slopes.
func (f *fit) cost() float64 {
	cost := solve.Dot(f.weights, f.weights)
	for i := range f.rows {
		r := &f.rows[i]
		d := &r.Design
		f.slots = append(f.slots[:0], d.slots...)
		for j, t := range d.terms {
			f.slots[t.slot] += f.weights[r.entries[r.at[j]].weight] * float64(t.value)
		}
		miss, slope := solve.LogError(d.evaluate(f.slots, &f.box), r.Rows)
		if r.AtLeast && miss > 0 {
			miss, slope = 0, 0
		}
		d.differentiate(f.slots, &f.box)
		for j := range r.entries {
			r.entries[j].slope = 0
		}
		for j, t := range d.terms {
			r.entries[r.at[j]].slope += float32(slope*f.slots[t.slot]) * t.value
		}
		r.miss = miss
		cost += miss * miss * r.precision
	}
	return cost
}

// reweigh sets the noise by the errors that are left. It starts high and falls,
// so that the broad effects are found before the fine ones.
func (f *fit) reweigh(round int) {
	squares := make([]float64, 0, len(f.rows))
	for _, r := range f.rows {
		if r.Rows > 0 && !r.AtLeast && r.Doubt < 0.1 {
			squares = append(squares, r.miss*r.miss)
		}
	}
	noise := 0.003 + min(2.0*solve.Quantile(squares, 0.5), 0.5) + 0.5/float64(int(1)<<(2*round))
	for i := range f.rows {
		r := &f.rows[i]
		doubt := min(r.Doubt, 1)
		r.precision = r.Weight / (noise + 0.5/(r.Rows+1) + 1.0*doubt*doubt + (0.2+10.0*doubt)*r.miss*r.miss)
	}
}

// downhill sets dst to minus half the gradient, and returns the cost.
func (f *fit) downhill(dst []float64) float64 {
	diag := 0.1
	cost := solve.Dot(f.weights, f.weights)
	for i, w := range f.weights {
		dst[i], f.diagonal[i] = -w, 1
	}
	for _, r := range f.rows {
		cost += r.miss * r.miss * r.precision
		for _, e := range r.entries {
			slope := float64(e.slope)
			dst[e.weight] -= r.precision * r.miss * slope
			f.diagonal[e.weight] += diag * r.precision * slope * slope
		}
	}
	return cost
}

// Multiply implements solve.System.
func (f *fit) Multiply(dst, x []float64) {
	copy(dst, x)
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
