package spline

import (
	"slices"

	"gonum.org/v1/gonum/mat"
)

// withoutNegatives turns a least-squares solution, given with its covariance,
// into the best one that has no negative entry. Setting those to zero would not
// do: their neighbours were raised to make up for them.
//
// This is a linear complementarity problem, solved by Murty's pivoting. An entry
// that is pinned to zero holds its multiplier instead, and is freed again if
// that turns negative. Only rounding can make the pivots run out.
func withoutNegatives(solution *mat.VecDense, covariance mat.Symmetric) *mat.VecDense {
	m := solution.Len()
	x, table, pinned := mat.VecDenseCopyOf(solution), mat.DenseCopyOf(covariance), make([]bool, m)
	for range 16 * m {
		i := slices.IndexFunc(x.RawVector().Data, func(entry float64) bool { return entry < 0 })
		if i < 0 || !(table.At(i, i) > 0) {
			break
		}
		pivot(table, x, i)
		pinned[i] = !pinned[i]
	}
	for i := range m {
		if pinned[i] || !(x.AtVec(i) > 0) {
			x.SetVec(i, 0)
		}
	}
	return x
}

// pivot exchanges the i-th entries of w and z in w = x + table·z.
func pivot(table *mat.Dense, x *mat.VecDense, i int) {
	inverse, entry := 1/table.At(i, i), x.AtVec(i)
	row, column := mat.VecDenseCopyOf(table.RowView(i)), mat.VecDenseCopyOf(table.ColView(i))
	table.RankOne(table, -inverse, column, row)
	x.AddScaledVec(x, -entry*inverse, column)
	for j := range x.Len() {
		table.Set(i, j, -row.AtVec(j)*inverse)
		table.Set(j, i, column.AtVec(j)*inverse)
	}
	table.Set(i, i, inverse)
	x.SetVec(i, -entry*inverse)
}
