package regress

import (
	"math"
	"slices"
)

// Place is where a query lies among others: a Position for each of its filters,
// in order of Axis.
type Place []Position

// Position is what a query asks of one column. The zero value of At stands for
// no filter.
type Position struct {
	Axis uint32
	// Label tells values apart that have no order; equal labels are one value.
	Label uint32
	At    [4]float32
}

// Neighbours interpolates errors by Gaussian-process regression over the few
// that were seen nearest. Adding one takes no refit.
type Neighbours struct {
	points    []point
	positions int
}

type point struct {
	place           Place
	id              uint64
	error, variance float32
}

const nearest = 20

// Add records the error at a place, and how noisy it is next to the errors' own spread.
func (n *Neighbours) Add(id uint64, place Place, miss, variance float64) {
	n.points = append(n.points, point{place, id, float32(miss), float32(variance)})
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
func (n *Neighbours) Bytes() int { return 40*cap(n.points) + 24*n.positions }

// squaredDistance may stop counting once it is past limit.
func squaredDistance(a, b Place, limit float32) (sum float32) {
	var none Position
	for (len(a) > 0 || len(b) > 0) && sum < limit {
		p, q := &none, &none
		switch {
		case len(b) == 0 || len(a) > 0 && a[0].Axis < b[0].Axis:
			p, a = &a[0], a[1:]
		case len(a) == 0 || b[0].Axis < a[0].Axis:
			q, b = &b[0], b[1:]
		default:
			p, q, a, b = &a[0], &b[0], a[1:], b[1:]
		}
		d0, d1, d2, d3 := p.At[0]-q.At[0], p.At[1]-q.At[1], p.At[2]-q.At[2], p.At[3]-q.At[3]
		if sum += d0*d0 + d1*d1 + d2*d2 + d3*d3; p.Label != q.Label {
			sum += labelGap
		}
	}
	return sum
}

var labelGap = float32(0.5)
var smooth = 1.0

func similarity(squaredDistance float32) float64 {
	d := math.Sqrt(float64(squaredDistance))
	return (1 + smooth*d) * math.Exp(-d*(1+smooth))
}

// At is the error to expect at a place. It fades to 0 far from all that was seen.
func (n *Neighbours) At(place Place) float64 {
	var near [nearest]*point
	var gaps [nearest]float32
	count, limit := 0, float32(25)
	for i := len(n.points) - 1; i >= 0; i-- {
		gap := squaredDistance(place, n.points[i].place, limit)
		if gap >= limit {
			continue
		}
		count = min(count+1, nearest)
		at := count - 1
		for ; at > 0 && gaps[at-1] > gap; at-- {
			near[at], gaps[at] = near[at-1], gaps[at-1]
		}
		if near[at], gaps[at] = &n.points[i], gap; count == nearest {
			limit = gaps[nearest-1]
		}
	}
	return interpolate(near[:count], gaps[:count])
}

// interpolate returns kᵀK⁻¹e, where K = LLᵀ holds the similarities among the
// points, k theirs to the place, and e their errors.
func interpolate(points []*point, gaps []float32) (expected float64) {
	var lower [nearest][nearest]float64
	var toPlace, errors [nearest]float64
	for i, p := range points {
		row := &lower[i]
		variance, k, e := 1+float64(p.variance), similarity(gaps[i]), float64(p.error)
		for j := range i {
			sum := similarity(squaredDistance(p.place, points[j].place, math.MaxFloat32))
			for l := range j {
				sum -= row[l] * lower[j][l]
			}
			row[j] = sum / lower[j][j]
			variance, k, e = variance-row[j]*row[j], k-row[j]*toPlace[j], e-row[j]*errors[j]
		}
		row[i] = math.Sqrt(max(variance, 1e-4))
		toPlace[i], errors[i] = k/row[i], e/row[i]
		expected += toPlace[i] * errors[i]
	}
	return expected
}
