package serial

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/synopsis"
)

// Matrix is the frequency matrix of a relation in a chain join: entry [k][l]
// counts its rows with the k-th value of the column that joins to the left and
// the l-th of the column that joins to the right. The first relation's matrix
// has one row, and the last's has one column.
type Matrix [][]float64

// Column returns the matrix of a chain's last relation.
func Column(frequencies ...float64) Matrix {
	return slices.Collect(slices.Chunk(slices.Clone(frequencies), 1))
}

// ChainSize is the size of a chain join: the product of its matrices.
func ChainSize(chain ...Matrix) (float64, error) {
	if err := checkChain(chain); err != nil {
		return 0, err
	}
	sizes := []float64{1}
	for _, matrix := range chain {
		next := make([]float64, len(matrix[0]))
		for k, row := range matrix {
			for l, frequency := range row {
				next[l] += sizes[k] * frequency
			}
		}
		sizes = next
	}
	return sizes[0], nil
}

// ChainBounds encloses the size of a chain join over all ways to rearrange the
// entries within each matrix. For two or three relations some arrangement reaches
// each bound. For more, no formula for the extremes is known, and the bounds
// may be wider than they are.
func ChainBounds(chain ...Matrix) (smallest, largest float64, err error) {
	if err := checkChain(chain); err != nil {
		return 0, 0, err
	}
	return chainBound(chain, false), chainBound(chain, true), nil
}

// chainBound carries along a vector that majorizes, from above or from below,
// the sizes by value of every arrangement of the relations so far.
func chainBound(chain []Matrix, upper bool) float64 {
	sizes, last := entries(chain[0]), entries(chain[len(chain)-1])
	if len(chain) == 2 {
		return extremeProduct(sizes, last, upper)
	}
	for _, matrix := range chain[1 : len(chain)-2] {
		sizes = boundColumns(sizes, entries(matrix), upper)
	}
	return extremeProduct(outerProduct(sizes, last), entries(chain[len(chain)-2]), upper)
}

// boundColumns finds, for each k, the most (or least) that any k columns can
// add up to, and returns the steps between those sums.
func boundColumns(sizes, frequencies []float64, upper bool) []float64 {
	steps := make([]float64, len(frequencies)/len(sizes))
	var weights []float64
	var before float64
	for k := range steps {
		weights = append(weights, sizes...)
		chosen := frequencies[:len(weights)]
		if upper {
			chosen = frequencies[len(frequencies)-len(weights):]
		}
		sum := extremeProduct(weights, chosen, upper)
		steps[k], before = max(sum-before, 0), sum
	}
	return steps
}

// extremeProduct is the largest or smallest inner product of weights, which it
// sorts, and rising frequencies.
func extremeProduct(weights, frequencies []float64, upper bool) float64 {
	slices.Sort(weights)
	if !upper {
		slices.Reverse(weights)
	}
	var sum float64
	for i, weight := range weights {
		sum += weight * frequencies[i]
	}
	return sum
}

func outerProduct(a, b []float64) []float64 {
	products := make([]float64, 0, len(a)*len(b))
	for _, x := range a {
		for _, y := range b {
			products = append(products, x*y)
		}
	}
	return products
}

// entries returns a matrix's frequency set, rising.
func entries(matrix Matrix) []float64 {
	all := slices.Concat(matrix...)
	slices.Sort(all)
	return all
}

func checkChain(chain []Matrix) error {
	if len(chain) < 2 {
		return errors.New("a chain join needs at least two matrices")
	}
	columns := 1
	for i, matrix := range chain {
		if len(matrix) != columns {
			return fmt.Errorf("matrix %d has %d rows where the chain needs %d", i, len(matrix), columns)
		}
		columns = len(matrix[0])
		for _, row := range matrix {
			if len(row) != columns || columns == 0 {
				return fmt.Errorf("matrix %d has an empty row or rows of different lengths", i)
			}
			if slices.ContainsFunc(row, func(f float64) bool { return !(f >= 0 && f <= synopsis.MaxFrequency) }) {
				return fmt.Errorf("matrix %d has a frequency that is not between 0 and %g", i, synopsis.MaxFrequency)
			}
		}
	}
	if columns != 1 {
		return fmt.Errorf("the last matrix has %d columns where the chain needs 1", columns)
	}
	return nil
}
