package partition

import (
	"math"
	"sort"

	"github.com/pgfeedback/pgfeedback/synopsis"
)

const (
	// approximateMaxSteps bounds m·n, the entries of the dynamic programme.
	approximateMaxSteps = 2_000_000
	// leastGrowth is the factor between stairs below which nearly every prefix
	// is a stair of its own, and the work as quadratic as Optimal's.
	leastGrowth = 1.0004
)

// stair is a stretch of prefixes whose errors are within a factor of each
// other. Its longest prefix stands for all of them.
type stair struct {
	end      int     // cells in the longest prefix
	error    float64 // of that prefix
	previous int     // the stair of the level below at which its last run starts
}

// Approximate finds m flat runs with at most 1+epsilon times the least error
// (Guha, Koudas and Shim). The error of a prefix in k runs only grows with the
// prefix, so each level of the dynamic programme is kept as a staircase and
// only the ends of its stairs are tried as cuts. Those ends are found by
// bisection. A large input is coarsened first, which the caveat says.
func Approximate(points []synopsis.Point, m int, epsilon float64) (cuts Cuts, caveat string) {
	growth, limit := math.Pow(1+epsilon, 1/float64(m)), approximateMaxSteps/m
	if growth < leastGrowth {
		limit = min(limit, optimalMaxCells)
	}
	c := coarsen(points, max(limit, m), Flat)
	n := len(c.runs)
	if n <= m {
		return c.starts, c.caveat
	}
	sums := newPrefixSums(c.runs)
	levels := [][]stair{{{}}} // no runs cover no cells
	for k := 1; k < m; k++ {
		levels = append(levels, sums.staircase(levels[k-1], growth))
	}
	top := sums.extend(levels[m-1], nil, n)
	for k, end := m-1, n; k >= 0; k-- {
		if top = levels[k][top.previous]; top.end < end {
			end = top.end
			cuts = append(cuts, end)
		}
	}
	sort.Ints(cuts)
	return c.toPoints(cuts)
}

// prefixSums gives the flat error of any stretch of cells in constant time.
type prefixSums []struct{ count, sum, squares float64 }

func newPrefixSums(runs []Run) prefixSums {
	sums := make(prefixSums, len(runs)+1)
	centre := runs[len(runs)/2].meanY
	for i, r := range runs {
		y := r.meanY - centre
		sums[i+1].count = sums[i].count + r.weight
		sums[i+1].sum = sums[i].sum + r.weight*y
		sums[i+1].squares = sums[i].squares + r.weight*y*y + r.yy
	}
	return sums
}

func (p prefixSums) error(start, end int) float64 {
	a, b := &p[start], &p[end]
	sum := b.sum - a.sum
	return max(b.squares-a.squares-sum*sum/(b.count-a.count), 0)
}

// extend returns the best way to cover end cells with one run more than below.
// Level is the stairs so far with that many runs; they end the search early by
// the argument of bestStart.
func (p prefixSums) extend(below, level []stair, end int) stair {
	i := sort.Search(len(below), func(i int) bool { return below[i].end >= end })
	best := stair{end: end, error: math.Inf(1)}
	if i < len(below) {
		// A cover of a longer prefix, cut short, covers this one at no more error.
		best.error, best.previous = below[i].error, i
	}
	const checkEvery = 8
	for i, j := i-1, len(level); i >= 0; i-- {
		if total := below[i].error + p.error(below[i].end, end); total < best.error {
			best.error, best.previous = total, i
		}
		if i%checkEvery != 0 {
			continue
		}
		for j > 0 && level[j-1].end >= below[i].end {
			j--
		}
		if j < len(level) && level[j].error+p.error(level[j].end, end) >= best.error {
			break
		}
	}
	return best
}

// staircase builds the level above below.
func (p prefixSums) staircase(below []stair, growth float64) []stair {
	level, n := []stair{{}}, len(p)-1
	for top := p.extend(below, level, 1); top.end <= n; {
		// Gallop to a prefix beyond the limit, then bisect.
		limit, beyond := top.error*growth, stair{end: n + 1}
		for stride := 1; top.end+1 < beyond.end; stride = min(2*stride, n) {
			if next := p.extend(below, level, min(top.end+stride, (top.end+beyond.end)/2)); next.error <= limit {
				top = next
			} else {
				beyond = next
			}
		}
		level, top = append(level, top), beyond
	}
	return level
}
