package density

// This file is the linear algebra of a Gauss-Newton step. Running sums make a
// product with the matrix cost one pass over the cells and one over the counts.

// anchor keeps the trend's level determined.
const anchor = 1e-3

func (c *count) sum(sums []float64) (total float64) {
	for _, s := range c.spans {
		total += sums[s.to] - sums[s.from]
	}
	return total
}

// mark notes that amount is due to each cell of c; collect pays it out.
func (c *count) mark(marks []float64, amount float64) {
	for _, s := range c.spans {
		marks[s.from] += amount
		marks[s.to] -= amount
	}
}

// collect sets dst to the marks, weighted by the fractions, plus sign times the
// prior's precision matrix applied to x.
func (f *fit) collect(dst, marks, x []float64, sign float64) {
	n := len(f.cells)
	running, pull := 0.0, anchor*x[0]
	for i, fraction := range f.fraction {
		running += marks[i]
		next := 0.0
		if i+1 < n {
			next = f.stepPrecision[i+1] * (x[i+1] - x[i])
		}
		dst[i] = f.follows(i)*running*fraction + sign*(pull-next)
		dst[n+i] = running*fraction + sign*f.ownPrecision[i]*x[n+i]
		pull = next
	}
}

// downhill sets dst to minus half the gradient of the cost.
func (f *fit) downhill(dst []float64) {
	clear(f.marks)
	for i := range f.counts {
		c := &f.counts[i]
		c.mark(f.marks, -c.precision*c.residual*c.slope)
	}
	f.collect(dst, f.marks, f.x, -1)
}

// Multiply implements solve.System.
func (f *fit) Multiply(dst, x []float64) {
	n, sum := len(f.cells), 0.0
	for i, fraction := range f.fraction {
		sum += fraction * (f.follows(i)*x[i] + x[n+i])
		f.sums[i+1] = sum
	}
	clear(f.marks)
	for i := range f.counts {
		c := &f.counts[i]
		c.mark(f.marks, c.precision*c.slope*c.slope*c.sum(f.sums))
	}
	f.collect(dst, f.marks, x, 1)
}

// factorise prepares the preconditioner, in which each count weighs on its
// cells separately. That leaves a tridiagonal system for the trend.
func (f *fit) factorise() {
	clear(f.marks)
	for i := range f.counts {
		c := &f.counts[i]
		// A count's grip on a few of its cells is the weaker, the more it has.
		width := 0.0
		for _, s := range c.spans {
			width += float64(s.to - s.from)
		}
		c.mark(f.marks, c.precision*c.slope*c.slope*c.sum(f.sums)*min(4.0/(width+1), 1))
	}
	n, running, carried := len(f.cells), 0.0, anchor
	for i, fraction := range f.fraction {
		running += f.marks[i]
		load := max(running*fraction, 0)
		f.load[i] = 1 / (load + f.ownPrecision[i])
		carried += f.follows(i) * load * f.ownPrecision[i] * f.load[i]
		next := 0.0
		if i+1 < n {
			next = f.stepPrecision[i+1]
		}
		f.pivot[i] = 1 / (carried + next)
		carried *= next * f.pivot[i]
	}
}

// coupling is how far a cell's own part makes up for a move of its trend.
func (f *fit) coupling(i int) float64 { return f.follows(i) * (1 - f.ownPrecision[i]*f.load[i]) }

// Precondition implements solve.System.
func (f *fit) Precondition(dst, x []float64) {
	n, carried := len(f.cells), 0.0
	for i := range n {
		carried = (x[i] - f.coupling(i)*x[n+i] + f.stepPrecision[i]*carried) * f.pivot[i]
		dst[i] = carried
	}
	carried = 0
	for i := n - 1; i >= 0; i-- {
		dst[i] += carried * f.pivot[i]
		carried = f.stepPrecision[i] * dst[i]
		dst[n+i] = x[n+i]*f.load[i] - f.coupling(i)*dst[i]
	}
}
