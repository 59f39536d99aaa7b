package wavelet

import (
	"cmp"
	"math"

	"github.com/pgfeedback/pgfeedback/synopsis"
)

// chooseGreedily needs more than m ranked coefficients.
func chooseGreedily(series, coefficients []float64, ranked []Coefficient, m int, opts Options) []Coefficient {
	start := m
	switch opts.Method {
	case GreedyAdd:
		start = m / 2
	case GreedyDrop:
		start = min(2*m, len(ranked))
	}
	t := newErrorTree(series, coefficients, ranked[:start], opts.Measure)
	for range m - start {
		t.toggle(t.best[0].add)
	}
	for range start - m {
		t.toggle(t.best[0].drop)
	}
	for i := 0; opts.Method == GreedySwap && i < m; i++ {
		added := t.best[0].add
		t.toggle(added)
		dropped := t.best[0].drop
		t.toggle(dropped)
		if dropped == added {
			break
		}
	}
	var kept []Coefficient
	for _, c := range ranked {
		if t.kept[c.Index] {
			kept = append(kept, c)
		}
	}
	return kept
}

// errorTree knows, for each coefficient, how adding or dropping it would change
// the error. Toggling one alters that only for its ancestors and descendants.
type errorTree struct {
	coefficients []float64
	kept         []bool
	change       []float64
	best         []choice // within each node's subtree

	residual []float64 // the series less its reconstruction
	factor   []float64 // the error of a residual of 1
	power    float64
}

// choice is the nodes that are cheapest to add and to drop, or none.
type choice struct{ add, drop int }

const none = -1

func newErrorTree(series, coefficients []float64, kept []Coefficient, measure synopsis.Measure) *errorTree {
	n := len(series)
	t := &errorTree{
		coefficients: coefficients, kept: make([]bool, n), change: make([]float64, n), best: make([]choice, n),
		factor: make([]float64, n), power: cmp.Or(measure.P, 1),
	}
	dropped := append([]float64(nil), coefficients...)
	for _, c := range kept {
		t.kept[c.Index], dropped[c.Index] = true, 0
	}
	t.residual = inverse(dropped)
	for i, actual := range series {
		t.factor[i] = measure.Factor(actual)
	}
	t.refresh(0)
	return t
}

// shift is what toggling a node adds to the residuals of its left half.
func (t *errorTree) shift(node int) float64 {
	if t.kept[node] {
		return t.coefficients[node]
	}
	return -t.coefficients[node]
}

// changeWithin is what toggling a node does to the error of entries from to to.
func (t *errorTree) changeWithin(node, from, to int) float64 {
	shift := t.shift(node)
	if shift == 0 {
		return 0
	}
	_, mid, _ := support(node, len(t.residual))
	return t.changeBy(shift, from, min(mid, to)) + t.changeBy(-shift, max(mid, from), to)
}

func (t *errorTree) changeBy(shift float64, from, to int) float64 {
	var change float64
	for i := from; i < to; i++ {
		before, after := math.Abs(t.residual[i])*t.factor[i], math.Abs(t.residual[i]+shift)*t.factor[i]
		if t.power != 1 {
			before, after = math.Pow(before, t.power), math.Pow(after, t.power)
		}
		change += after - before
	}
	return change
}

func (t *errorTree) toggle(node int) {
	start, mid, end := support(node, len(t.residual))
	for above := node; above > 0; {
		above /= 2
		t.change[above] -= t.changeWithin(above, start, end)
	}
	shift := t.shift(node)
	for i := start; i < mid; i++ {
		t.residual[i] += shift
	}
	for i := mid; i < end; i++ {
		t.residual[i] -= shift
	}
	t.kept[node] = !t.kept[node]
	t.refresh(node)
	for above := node; above > 0; {
		above /= 2
		t.change[above] += t.changeWithin(above, start, end)
		t.elect(above)
	}
}

// children returns the range of a node's children. Node 0 has only node 1.
func (t *errorTree) children(node int) (from, to int) {
	return max(2*node, 1), min(2*node+2, len(t.coefficients))
}

// refresh works out a whole subtree anew.
func (t *errorTree) refresh(node int) {
	for child, to := t.children(node); child < to; child++ {
		t.refresh(child)
	}
	start, _, end := support(node, len(t.residual))
	t.change[node] = t.changeWithin(node, start, end)
	t.elect(node)
}

// elect picks a node's best from itself and its children's best.
func (t *errorTree) elect(node int) {
	best := choice{none, none}
	if t.kept[node] {
		best.drop = node
	} else if t.coefficients[node] != 0 {
		best.add = node
	}
	for child, to := t.children(node); child < to; child++ {
		best = choice{t.cheaper(best.add, t.best[child].add), t.cheaper(best.drop, t.best[child].drop)}
	}
	t.best[node] = best
}

func (t *errorTree) cheaper(a, b int) int {
	if a == none || (b != none && t.change[b] < t.change[a]) {
		return b
	}
	return a
}
