// Package spline is the linear spline synopsis of König and Weikum (VLDB 1999):
// contiguous buckets, each with a least-squares line through its frequencies.
// The lines need not meet. A bucket stores four numbers: its lower bound, the
// line's intercept and slope, and a density.
//
// A [Spline] is immutable and safe for concurrent use; refitting makes a new one.
package spline

import (
	"fmt"

	"github.com/pgfeedback/pgfeedback/synopsis"
	"github.com/pgfeedback/pgfeedback/synopsis/internal/buckets"
	"github.com/pgfeedback/pgfeedback/synopsis/internal/partition"
	"github.com/pgfeedback/pgfeedback/synopsis/internal/wire"
)

// Method is how the buckets' bounds are chosen.
type Method int

const (
	// GreedyMerge joins the neighbours that add least error, in O(n log n).
	GreedyMerge Method = iota
	// GreedySplit makes the splits that remove most error.
	GreedySplit
	// Optimal finds the least squared error by dynamic programming, in O(mn²).
	Optimal
)

// Density is what a bucket's density is made right for. The choices agree
// where values are evenly spaced and the line stays above zero.
type Density int

const (
	// ForRanges fits the density so that the bucket holds its true rows.
	// Distinct is then right for the whole column, and approximate for parts.
	ForRanges Density = iota
	// ForGroups counts the bucket's values, as the paper does before any range
	// feedback. A sloping line that runs on over a gap then miscounts rows.
	ForGroups
	// ForBoth keeps the two densities apart, at five numbers a bucket.
	ForBoth
)

// Options configure Build. The zero value is the default.
type Options struct {
	Method  Method
	Density Density
}

// Validate reports a setting that is out of range.
func (o Options) Validate() error {
	if o.Method < GreedyMerge || o.Method > Optimal {
		return fmt.Errorf("unknown spline method %d", o.Method)
	}
	if o.Density < ForRanges || o.Density > ForBoth {
		return fmt.Errorf("unknown spline density %d", o.Density)
	}
	return nil
}

// The numbers in a bucket with one density and with two.
const (
	narrow = 4
	wide   = 5
)

// Spline is a piecewise linear synopsis.
type Spline struct {
	table     buckets.Table
	perBucket int
	caveat    string
}

// Build fits a spline of at most budget numbers, honouring the points' weights.
func Build(data synopsis.Distribution, budget int, opts Options) (*Spline, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	s := &Spline{perBucket: narrow}
	if opts.Density == ForBoth {
		s.perBucket = wide
	}
	m, err := wire.Afford(budget, s.perBucket, "a spline bucket")
	if err != nil {
		return nil, err
	}
	var cuts partition.Cuts
	switch points := data.Points(); opts.Method {
	case GreedyMerge:
		cuts = partition.GreedyMerge(points, m, partition.Line)
	case GreedySplit:
		cuts, s.caveat = partition.GreedySplit(points, m, partition.Line)
	case Optimal:
		cuts, s.caveat = partition.Optimal(points, m, partition.Line)
	}
	s.table = fit(data.Domain(), cuts.Split(data.Points()), opts.Density)
	return s, nil
}

func fit(domain synopsis.Domain, parts [][]synopsis.Point, density Density) buckets.Table {
	list := make([]buckets.Bucket, len(parts))
	for i, part := range parts {
		run := partition.Line.Over(part)
		list[i] = buckets.Bucket{Low: run.Low, Density: float64(len(part)), Scale: 1}
		list[i].Intercept, list[i].Slope = run.Line()
	}
	counted := buckets.New(domain, list)
	for i, part := range parts {
		rows := partition.Rows(part)
		switch density {
		case ForRanges:
			list[i].Density = counted.DensityFor(i, rows)
		case ForBoth:
			list[i].Scale = scaleFor(&counted, i, rows)
		}
	}
	return buckets.New(domain, list)
}

// scaleFor returns the scale at which bucket i holds rows. A bucket whose line
// is nowhere above zero cannot hold any.
func scaleFor(table *buckets.Table, i int, rows float64) float64 {
	if unscaled := table.UnscaledRows(i); unscaled > rows*1e-100 {
		return rows / unscaled
	}
	return 1
}

// Bucket describes the values from Low up to the next bucket's Low.
type Bucket struct {
	Low float64
	// The frequency of value x is Intercept + Slope·(x − Low), or 0 if that is less.
	Intercept, Slope float64
	// The densities behind Range and behind Distinct.
	RangeDensity, GroupDensity float64
}

// Buckets returns a copy of the buckets, in order.
func (s *Spline) Buckets() []Bucket {
	out := make([]Bucket, s.table.Len())
	for i, b := range s.table.Buckets() {
		out[i] = Bucket{b.Low, b.Intercept, b.Slope, b.Density * b.Scale, b.Density}
	}
	return out
}

// Equal is the height of the line at value.
func (s *Spline) Equal(value float64) float64 { return s.table.Equal(value) }

// Range sums the lines over the covered share of each bucket's values.
func (s *Spline) Range(low, high float64) float64 { return s.table.Range(low, high) }

// Distinct sums the covered share of each bucket's values.
func (s *Spline) Distinct(low, high float64) float64 { return s.table.Distinct(low, high) }

// Size is four numbers a bucket, or five with two densities.
func (s *Spline) Size() int { return s.perBucket * s.table.Len() }

// Caveat implements [synopsis.Synopsis].
func (s *Spline) Caveat() string { return s.caveat }

// MarshalBinary encodes the numbers in a bucket, and then each bucket.
func (s *Spline) MarshalBinary() ([]byte, error) {
	body := []float64{float64(s.perBucket)}
	for _, b := range s.table.Buckets() {
		body = append(body, []float64{b.Low, b.Intercept, b.Slope, b.Density, b.Scale}[:s.perBucket]...)
	}
	return wire.Encode(wire.Spline, s.table.Domain(), body), nil
}

// Decode reads what MarshalBinary wrote.
func Decode(data []byte) (*Spline, error) {
	domain, body, err := wire.Decode(wire.Spline, data)
	if err != nil {
		return nil, err
	}
	if len(body) == 0 || (body[0] != narrow && body[0] != wide) || (len(body)-1)%int(body[0]) != 0 {
		return nil, wire.Invalid("incomplete bucket")
	}
	s := &Spline{perBucket: int(body[0])}
	var list []buckets.Bucket
	for body = body[1:]; len(body) > 0; body = body[s.perBucket:] {
		b := buckets.Bucket{Low: body[0], Intercept: body[1], Slope: body[2], Density: body[3], Scale: 1}
		if s.perBucket == wide {
			b.Scale = body[4]
		}
		list = append(list, b)
	}
	if s.table, err = buckets.Checked(domain, list); err != nil {
		return nil, err
	}
	return s, nil
}
