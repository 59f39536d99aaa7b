package synopsis

import (
	"cmp"
	"fmt"
	"math"
)

// Loss is how one estimate's error is taken.
type Loss int

const (
	// Absolute is |actual − estimate|.
	Absolute Loss = iota
	// Relative is the absolute error over the actual size, or over 1 if that is 0.
	Relative
	// Combined is the less of Alpha times the absolute error and Beta times the
	// relative one: it forgives a miss that is small in either sense.
	Combined
)

// Measure scores estimates (Matias, Vitter and Wang, SIGMOD 1998). The zero
// value is the mean absolute error.
type Measure struct {
	Loss Loss
	// Alpha and Beta weigh the parts of Combined. Zero means 1.
	Alpha, Beta float64
	// P is the exponent of the norm. Zero means 1; +Inf takes the largest error.
	P float64
}

// Validate reports a setting that is out of range.
func (m Measure) Validate() error {
	switch {
	case m.Loss < Absolute || m.Loss > Combined:
		return fmt.Errorf("unknown loss %d", m.Loss)
	case !(m.Alpha >= 0 && m.Alpha <= MaxFrequency && m.Beta >= 0 && m.Beta <= MaxFrequency):
		return fmt.Errorf("alpha %g and beta %g are not both between 0 and %g", m.Alpha, m.Beta, MaxFrequency)
	case !(m.P >= 0):
		return fmt.Errorf("the norm's exponent %g is not positive", m.P)
	}
	return nil
}

// Factor is the error of missing actual by one row. Every loss grows in
// proportion to the miss.
func (m Measure) Factor(actual float64) float64 {
	switch m.Loss {
	case Relative:
		return 1 / cmp.Or(math.Abs(actual), 1)
	case Combined:
		return min(cmp.Or(m.Alpha, 1), cmp.Or(m.Beta, 1)/math.Abs(actual))
	}
	return 1
}

// Of is the error of one estimate.
func (m Measure) Of(actual, estimate float64) float64 {
	return m.Factor(actual) * math.Abs(actual-estimate)
}

// Norm is the P-norm average of the errors, (Σeᴾ/n)^(1/P), and 0 for none.
// There must be an estimate for each actual size.
func (m Measure) Norm(actual, estimates []float64) float64 {
	var largest, sum float64
	for i, a := range actual {
		largest = max(largest, m.Of(a, estimates[i]))
	}
	p := cmp.Or(m.P, 1)
	if largest == 0 || math.IsInf(p, 1) {
		return largest
	}
	for i, a := range actual {
		sum += math.Pow(m.Of(a, estimates[i])/largest, p)
	}
	return largest * math.Pow(sum/float64(len(actual)), 1/p)
}

// QError is the factor by which an estimate is off, with both sizes taken as at least 1.
func QError(actual, estimate float64) float64 {
	actual, estimate = max(actual, 1), max(estimate, 1)
	return max(actual/estimate, estimate/actual)
}
