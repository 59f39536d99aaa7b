// Package partition cuts a distribution into contiguous runs so that a line,
// or a constant, fits each run with little squared error.
package partition

import "github.com/pgfeedback/pgfeedback/synopsis"

// Shape is what is fitted to each run.
type Shape bool

const (
	// Flat fits a constant and ignores weights.
	Flat Shape = false
	// Line fits a weighted least-squares line.
	Line Shape = true
)

// Run sums up neighbouring points. It keeps centred moments, measured from its
// own first value, because raw sums of large values cancel catastrophically.
// Two runs join in constant time.
type Run struct {
	Low          float64
	weight       float64
	meanX, meanY float64
	xx, xy, yy   float64
}

// Single returns the run of one point.
func (s Shape) Single(p synopsis.Point) Run {
	if s == Flat {
		p.Weight = 1
	}
	return Run{Low: p.Value, weight: p.Weight, meanY: p.Frequency}
}

// Over returns the run of at least one point.
func (s Shape) Over(points []synopsis.Point) Run {
	run := s.Single(points[0])
	for _, p := range points[1:] {
		next := s.Single(p)
		run.Absorb(&next)
	}
	return run
}

// Absorb adds a neighbouring run from either side. Low stays as it is.
func (r *Run) Absorb(o *Run) {
	dx, dy := (o.Low-r.Low)+(o.meanX-r.meanX), o.meanY-r.meanY
	fraction := o.weight / (r.weight + o.weight)
	pull := r.weight * fraction
	r.weight += o.weight
	r.meanX += dx * fraction
	r.meanY += dy * fraction
	r.xx += o.xx + dx*dx*pull
	r.xy += o.xy + dx*dy*pull
	r.yy += o.yy + dy*dy*pull
}

// smallestSpread is the least xx whose digits underflow has not touched.
const smallestSpread = 1e-200

// Error is the squared error of the best fit to a run.
func (s Shape) Error(r *Run) float64 {
	if s == Flat || r.xx < smallestSpread {
		return r.yy
	}
	if left := r.yy - r.xy/r.xx*r.xy; left > 0 {
		return left
	}
	return 0
}

// Line returns the best line's height at Low, and its slope.
func (r *Run) Line() (intercept, slope float64) {
	if r.xx >= smallestSpread {
		slope = r.xy / r.xx
	}
	return r.meanY - slope*r.meanX, slope
}

// Cuts lists the index of each run's first point, in order, starting with 0.
type Cuts []int

// Split returns the points of each run.
func (c Cuts) Split(points []synopsis.Point) [][]synopsis.Point {
	parts := make([][]synopsis.Point, len(c))
	for i := len(c) - 1; i >= 0; i-- {
		points, parts[i] = points[:c[i]], points[c[i]:]
	}
	return parts
}

// Rows sums the frequencies of points.
func Rows(points []synopsis.Point) float64 {
	var rows float64
	for _, p := range points {
		rows += p.Frequency
	}
	return rows
}

func everyPoint(n int) Cuts {
	cuts := make(Cuts, n)
	for i := range cuts {
		cuts[i] = i
	}
	return cuts
}
