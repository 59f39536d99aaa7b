package wavelet

import (
	"fmt"
	"math"
	"math/bits"
	"slices"

	"github.com/pgfeedback/pgfeedback/synopsis"
)

// Coefficient is a node of the error tree. Index 0 is the overall mean, 1 is
// the coarsest detail, and the children of node j are 2j and 2j+1. A detail is
// added to the left half of the data below it and taken from the right.
type Coefficient struct {
	Index int
	Value float64
}

// Transform returns the Haar coefficients of a series, not normalised. Its
// length must be a power of two.
func Transform(series []float64) ([]float64, error) {
	if bits.OnesCount(uint(len(series))) != 1 {
		return nil, fmt.Errorf("a series of length %d has no Haar transform: pad it to a power of two", len(series))
	}
	if i := slices.IndexFunc(series, func(x float64) bool { return !(math.Abs(x) <= synopsis.MaxValue) }); i >= 0 {
		return nil, fmt.Errorf("entry %d, %g, is not between %g and %g", i, series[i], -synopsis.MaxValue, synopsis.MaxValue)
	}
	means, coefficients := slices.Clone(series), make([]float64, len(series))
	for half := len(series) / 2; half > 0; half /= 2 {
		for i := range half {
			left, right := means[2*i], means[2*i+1]
			means[i], coefficients[half+i] = (left+right)/2, (left-right)/2
		}
	}
	coefficients[0] = means[0]
	return coefficients, nil
}

// Reconstruct returns the series of length n that some coefficients stand for,
// taking the others as zero.
func Reconstruct(kept []Coefficient, n int) ([]float64, error) {
	if n < 1 || bits.OnesCount(uint(n)) != 1 {
		return nil, fmt.Errorf("length %d is not a power of two", n)
	}
	coefficients := make([]float64, n)
	for _, c := range kept {
		if c.Index < 0 || c.Index >= n {
			return nil, fmt.Errorf("a series of length %d has no coefficient %d", n, c.Index)
		}
		coefficients[c.Index] = c.Value
	}
	return inverse(coefficients), nil
}

func inverse(coefficients []float64) []float64 {
	series := make([]float64, len(coefficients))
	series[0] = coefficients[0]
	for half := 1; half < len(series); half *= 2 {
		for i := half - 1; i >= 0; i-- {
			mean, detail := series[i], coefficients[half+i]
			series[2*i], series[2*i+1] = mean+detail, mean-detail
		}
	}
	return series
}

// Normalized scales the value by its level, so that dropping coefficients of
// equal magnitude adds equal squared error.
func (c Coefficient) Normalized() float64 {
	return c.Value / math.Sqrt(float64(int(1)<<level(c.Index)))
}

func level(index int) int { return max(bits.Len(uint(index))-1, 0) }

// support returns the part of a series of length n that a node bears on. The
// node is added before mid and subtracted from there on.
func support(index, n int) (start, mid, end int) {
	if index == 0 {
		return 0, n, n
	}
	width := n >> level(index)
	start = (index - 1<<level(index)) * width
	return start, start + width/2, start + width
}
