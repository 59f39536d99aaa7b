// Package solve has the numerical steps that the model's fits share. It keeps
// no state between calls.
package solve

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

// System is a symmetric positive definite matrix that is never written out.
type System interface {
	// Multiply sets dst to the matrix times x.
	Multiply(dst, x []float64)
	// Precondition sets dst to roughly the inverse of the matrix times x.
	Precondition(dst, x []float64)
}

// Conjugate solves systems of one size by conjugate gradients.
type Conjugate struct{ x, residual, direction, scratch []float64 }

// NewConjugate makes room for systems of n unknowns.
func NewConjugate(n int) *Conjugate {
	room := make([]float64, 4*n)
	return &Conjugate{room[:n], room[n : 2*n], room[2*n : 3*n], room[3*n:]}
}

// Solve approximates the x for which s·x = b. It is valid until the next call.
func (c *Conjugate) Solve(s System, b []float64, steps int) []float64 {
	const tolerance = 1e-5
	clear(c.x)
	copy(c.residual, b)
	s.Precondition(c.direction, c.residual)
	size := floats.Dot(c.residual, c.direction)
	for goal := size * tolerance; steps > 0 && size > goal; steps-- {
		s.Multiply(c.scratch, c.direction)
		curvature := floats.Dot(c.direction, c.scratch)
		if !(curvature > 0) {
			break
		}
		length := size / curvature
		for i, d := range c.direction {
			c.x[i] += length * d
			c.residual[i] -= length * c.scratch[i]
		}
		s.Precondition(c.scratch, c.residual)
		next := floats.Dot(c.residual, c.scratch)
		keep := next / size
		for i, z := range c.scratch {
			c.direction[i] = z + keep*c.direction[i]
		}
		size = next
	}
	return c.x
}

// Descend moves x along step, by at most reach in any coordinate, as far as
// lowers cost below from. It returns the gain. Its last call of cost is made at
// the x that it leaves.
func Descend(x, step []float64, reach, from float64, cost func() float64) float64 {
	const attempts = 6
	longest := reach
	for _, s := range step {
		longest = max(longest, math.Abs(s))
	}
	start, length := slices.Clone(x), reach/longest
	for range attempts {
		for i, s := range step {
			x[i] = start[i] + length*s
		}
		if to := cost(); to < from {
			return from - to
		}
		length /= 3
	}
	copy(x, start)
	cost()
	return 0
}

// Quantile sorts xs and returns the one that a fraction p precede, or 0 of none.
func Quantile(xs []float64, p float64) float64 {
	if len(xs) == 0 {
		return 0
	}
	slices.Sort(xs)
	return xs[min(int(p*float64(len(xs))), len(xs)-1)]
}

// Clamp limits x to [low, high]; NaN becomes low.
func Clamp(x, low, high float64) float64 {
	switch {
	case x > high:
		return high
	case x >= low:
		return x
	}
	return low
}

// LogError compares a predicted count with a true one on the log scale, and
// gives the derivative by log(predicted). Fractions of a row hardly matter next
// to a true 0, but still pull towards a large count.
func LogError(predicted, actual float64) (residual, slope float64) {
	slack := 1 / (1 + actual)
	return math.Log((predicted + slack) / (actual + slack)), predicted / (predicted + slack)
}
