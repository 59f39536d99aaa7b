package regress

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/blas"
	"gonum.org/v1/gonum/blas/blas64"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/lapack/lapack64"
)

// The covariance of errors, tuned on the accuracy benchmark (docs/accuracy.md).
const (
	narrowestStretch, stretchVariance = 0.005, 0.3
	labelDistance, nugget             = 0.5, 0.02
	// The weights of nearness, of what several filters do together, and of each alone.
	nearWeight, jointWeight, singleWeight = 0.5, 1.5, 0.12
)

// Place is where a query lies among others: a Position for each of its filters,
// in order of Axis.
type Place []Position

// Position is what a query asks of one column.
type Position struct {
	Axis uint32
	// Label tells values apart that have no order; equal labels are one value.
	Label uint32
	// At are coordinates, which would be 0 without the filter.
	At [4]float32
	// from and to are the stretch of the column's rows, between 0 and 1, and
	// whole is its covariance with the whole column. Without order they are 0.
	from, to, whole float32
}

// Cover says which stretch of its column's rows, between 0 and 1, p takes in.
func (p *Position) Cover(from, to float64) {
	lack := max(narrowestStretch-(to-from), 0) / 2
	p.from, p.to = float32(from-lack), float32(to+lack)
	p.whole = float32(p.overlap(&Position{to: 1}))
}

// overlap is the covariance of the averages, over the two stretches, of a noise
// that has detail at every scale (fractional Gaussian noise).
func (p *Position) overlap(q *Position) float64 {
	g := func(a, b float32) float64 {
		gap := math.Abs(float64(a) - float64(b))
		return gap * math.Sqrt(gap)
	}
	return (g(p.to, q.from) + g(p.from, q.to) - g(p.to, q.to) - g(p.from, q.from)) / float64(2*(p.to-p.from)*(q.to-q.from))
}

// covariance is how alike two filters on one column are in what sets their rows apart.
func (p *Position) covariance(q *Position) float64 {
	switch {
	case p.to > 0 && q.to > 0:
		return stretchVariance * (p.overlap(q) - float64(p.whole*q.whole))
	case p.Label == q.Label && p.Label != 0:
		return 1.0
	}
	return 0
}

// similarity is the covariance of the errors at two places. One part takes an
// error to be the average, over the query's box, of an error in the density; the
// other only that queries with close coordinates err alike.
func similarity(a, b Place) float64 {
	var none Position
	var squares float32
	product, sum := 1.0, 0.0
	for len(a) > 0 || len(b) > 0 {
		p, q := &none, &none
		switch {
		case len(b) == 0 || (len(a) > 0 && a[0].Axis < b[0].Axis):
			p, a = &a[0], a[1:]
		case len(a) == 0 || b[0].Axis < a[0].Axis:
			q, b = &b[0], b[1:]
		default:
			p, q, a, b = &a[0], &b[0], a[1:], b[1:]
			c := p.covariance(q)
			product, sum = product*(1+c), sum+c
		}
		d0, d1, d2, d3 := p.At[0]-q.At[0], p.At[1]-q.At[1], p.At[2]-q.At[2], p.At[3]-q.At[3]
		if squares += d0*d0 + d1*d1 + d2*d2 + d3*d3; p.Label != q.Label {
			squares += labelDistance
		}
	}
	near := 1 / (1 + 2.0*float64(squares))
	return nearWeight*near*near + jointWeight*(product-1-sum) + singleWeight*sum
}

// Neighbours interpolates errors by Gaussian-process regression over the few
// that were seen nearest. Adding one takes no refit.
type Neighbours struct {
	points    []point
	positions int
}

type point struct {
	place Place
	id    uint64
	// variance is the error's, noise included.
	error, variance float32
}

const nearest = 24

// Add records the error at a place, and how noisy it is next to the errors' own spread.
func (n *Neighbours) Add(id uint64, place Place, residual, noise float64) {
	n.points = append(n.points, point{place, id, float32(residual), float32(similarity(place, place)*(1+nugget) + noise)})
	n.positions += len(place)
}

// Remove forgets what was added under id.
func (n *Neighbours) Remove(id uint64) {
	for i := range n.points {
		if n.points[i].id == id {
			n.positions -= len(n.points[i].place)
			n.points = slices.Delete(n.points, i, i+1)
			return
		}
	}
}

// Bytes is about the memory that n holds.
func (n *Neighbours) Bytes() int { return 40*cap(n.points) + 40*n.positions }

// neighbour is a point with its similarity to a place, and how much it tells of that.
type neighbour struct {
	*point
	similarity, worth float64
}

// At is the error to expect at a place. It fades to 0 far from all that was seen.
func (n *Neighbours) At(place Place) float64 {
	var near [nearest]neighbour
	count := 0
	for i := len(n.points) - 1; i >= 0; i-- {
		p := &n.points[i]
		s := similarity(place, p.place)
		worth := s * math.Abs(s) / float64(p.variance)
		if count == nearest && !(worth > near[nearest-1].worth) {
			continue
		}
		count = min(count+1, nearest)
		at := count - 1
		for ; at > 0 && near[at-1].worth < worth; at-- {
			near[at] = near[at-1]
		}
		near[at] = neighbour{p, s, worth}
	}
	return interpolate(near[:count])
}

// interpolate returns kᵀK⁻¹e, where K holds the similarities among the points, k
// theirs to the place, and e their errors. It expects no error if K is singular.
func interpolate(points []neighbour) float64 {
	n := len(points)
	factor := blas64.Symmetric{N: n, Stride: nearest, Uplo: blas.Upper, Data: make([]float64, nearest*n)}
	toPlace, weights := make([]float64, n), make([]float64, n)
	for i, p := range points {
		toPlace[i], weights[i] = p.similarity, float64(p.error)
		factor.Data[i*nearest+i] = float64(p.variance)
		for j := i + 1; j < n; j++ {
			factor.Data[i*nearest+j] = similarity(p.place, points[j].place)
		}
	}
	triangle, ok := lapack64.Potrf(factor)
	if !ok {
		return 0
	}
	lapack64.Potrs(triangle, blas64.General{Rows: n, Cols: 1, Stride: 1, Data: weights})
	return floats.Dot(toPlace, weights)
}
