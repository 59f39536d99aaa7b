package synopsis

import (
	"cmp"
	"fmt"
	"math"
	"slices"
)

// These limits keep sums of squares finite.
const (
	// MaxValue is the largest magnitude of a value.
	MaxValue = 1e100
	// MaxFrequency is the largest frequency, and the largest weight.
	MaxFrequency = 1e30
)

// Point is a value and the number of rows that hold it. A float64 is exact for
// integers up to 2^53; subtract an origin from larger ones first.
type Point struct {
	Value     float64
	Frequency float64
	// Weight multiplies the point's squared error when a spline is fitted.
	// Zero means 1. Other families ignore it.
	Weight float64
}

// Domain is the outline of a column. Its zero value is that of an empty one.
type Domain struct {
	Min, Max float64
	// Step is the smallest gap between two values, or 0 if there is no gap.
	Step float64
	// Values is the number of different values.
	Values float64
}

// Distribution is a column's values in order, each with its frequency. The
// zero value is an empty column.
type Distribution struct {
	points []Point
	domain Domain
	rows   float64
}

// NewDistribution copies points given in any order. Points with the same value
// add their frequencies and keep the largest weight. A point of frequency zero
// is kept and counts as a value: it tells a fit where there are no rows.
func NewDistribution(points []Point) (Distribution, error) {
	sorted := slices.Clone(points)
	for i, p := range sorted {
		if err := p.validate(); err != nil {
			return Distribution{}, fmt.Errorf("point %d: %w", i, err)
		}
		sorted[i].Weight = cmp.Or(p.Weight, 1)
	}
	slices.SortFunc(sorted, func(a, b Point) int { return cmp.Compare(a.Value, b.Value) })

	d := Distribution{points: sorted[:0]}
	for _, p := range sorted {
		d.add(p)
	}
	return d, nil
}

func (p Point) validate() error {
	switch {
	case !(math.Abs(p.Value) <= MaxValue):
		return fmt.Errorf("value %g is not between %g and %g", p.Value, -MaxValue, MaxValue)
	case !(p.Frequency >= 0 && p.Frequency <= MaxFrequency):
		return fmt.Errorf("frequency %g is not between 0 and %g", p.Frequency, MaxFrequency)
	case !(p.Weight >= 0 && p.Weight <= MaxFrequency):
		return fmt.Errorf("weight %g is not between 0 and %g", p.Weight, MaxFrequency)
	}
	return nil
}

// add takes a point whose value is no smaller than any before it.
func (d *Distribution) add(p Point) {
	d.rows += p.Frequency
	switch gap := p.Value - d.domain.Max; {
	case len(d.points) == 0:
		d.domain.Min = p.Value
	case gap == 0:
		last := &d.points[len(d.points)-1]
		last.Frequency += p.Frequency
		last.Weight = max(last.Weight, p.Weight)
		return
	case d.domain.Step == 0 || gap < d.domain.Step:
		d.domain.Step = gap
	}
	d.points = append(d.points, p)
	d.domain.Max = p.Value
	d.domain.Values++
}

// Points returns the points in order of value. The caller must not change them.
func (d Distribution) Points() []Point { return slices.Clip(d.points) }

// Rows is the sum of the frequencies.
func (d Distribution) Rows() float64 { return d.rows }

// Domain returns the column's outline.
func (d Distribution) Domain() Domain { return d.domain }
