package partition

import (
	"math"

	"github.com/pgfeedback/pgfeedback/synopsis"
)

// These bound the dynamic programme to a few seconds at worst.
const (
	optimalMaxCells = 10_000
	optimalMaxSteps = 4e9 // m·n²
)

// Optimal finds the m runs of least error by dynamic programming, in O(mn²).
// A large input is coarsened first, which the returned caveat says; the result
// is then still no worse than GreedyMerge's.
func Optimal(points []synopsis.Point, m int, shape Shape) (cuts Cuts, caveat string) {
	limit := min(optimalMaxCells, int(math.Sqrt(optimalMaxSteps/float64(m))))
	c := coarsen(points, max(limit, m), shape)
	if len(c.runs) <= m {
		return c.starts, c.caveat
	}
	return c.toPoints(Solve(c.runs, m, shape).Cuts(len(c.runs), m))
}

// Table holds the best partition of every prefix of some cells.
type Table struct {
	// least[k][j] is the error of the first j cells in at most k+1 runs, and
	// from[k][j] is where the last of those runs starts.
	least [][]float64
	from  [][]int32
}

// Solve fills the table for up to m runs.
func Solve(cells []Run, m int, shape Shape) Table {
	n := len(cells)
	least, from := make([][]float64, m), make([][]int32, m)
	for k := range m {
		least[k], from[k] = make([]float64, n+1), make([]int32, n+1)
	}
	tail := make([]float64, n) // tail[i] is the error of cells i to j-1 as one run
	for j := 1; j <= n; j++ {
		shape.suffixErrors(cells[:j], tail)
		least[0][j] = tail[0]
		for k := 1; k < m; k++ {
			least[k][j], from[k][j] = bestStart(least[k-1], least[k], tail[:j])
		}
	}
	return Table{least, from}
}

// Error is the least error of the first n cells in at most m runs.
func (t Table) Error(n, m int) float64 {
	if n == 0 {
		return 0
	}
	return t.least[m-1][n]
}

// Cuts returns the runs that reach Error(n, m).
func (t Table) Cuts(n, m int) Cuts {
	cuts := make(Cuts, m)
	for end := n; end > 0; end = cuts[m] {
		m--
		cuts[m] = int(t.from[m][end])
	}
	return cuts[m:]
}

// suffixErrors sets errors[i] to the error of runs[i:] as one run.
func (s Shape) suffixErrors(runs []Run, errors []float64) {
	last := len(runs) - 1
	run := runs[last]
	errors[last] = s.Error(&run)
	for i := last - 1; i >= 0; i-- {
		run.Absorb(&runs[i])
		errors[i] = s.Error(&run)
	}
}

// bestStart minimises fewer[i]+tail[i]. Cutting a run never adds error, so no
// start before i can do better than same[i]+tail[i], which ends the search early.
func bestStart(fewer, same, tail []float64) (float64, int32) {
	fewer, same = fewer[:len(tail)], same[:len(tail)]
	best, start := math.Inf(1), 0
	for i := len(tail) - 1; i >= 0; i-- {
		if total := fewer[i] + tail[i]; total < best {
			best, start = total, i
		}
		if same[i]+tail[i] >= best {
			break
		}
	}
	return best, int32(start)
}
