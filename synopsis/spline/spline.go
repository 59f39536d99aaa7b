// Package spline is the linear spline synopsis of König and Weikum (VLDB 1999):
// contiguous buckets, each with a least-squares line through its frequencies.
// The lines need not meet. A bucket stores four numbers: its lower bound, the
// line's intercept and slope, and a density.
//
// A [Spline] is immutable and safe for concurrent use; refitting makes a new one.
package spline

import (
	"fmt"
	"slices"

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
	// ForRanges stores the bucket's true rows, and takes the density that gives them.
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

// Spline is a piecewise linear synopsis.
type Spline struct {
	table    buckets.Table
	density  Density
	refitted bool
	caveat   string
}

// stored returns the fields of a bucket that the spline pays for.
func (s *Spline) stored(b *buckets.Bucket) []*float64 {
	fields := []*float64{&b.Low, &b.Intercept, &b.Slope}
	if s.density != ForGroups {
		fields = append(fields, &b.Rows)
	}
	if s.density != ForRanges {
		fields = append(fields, &b.Density)
	}
	if s.refitted {
		fields = append(fields, &b.Scale)
	}
	return fields
}

func (s *Spline) perBucket() int { return len(s.stored(new(buckets.Bucket))) }

// Build fits a spline of at most budget numbers, honouring the points' weights.
func Build(data synopsis.Distribution, budget int, opts Options) (*Spline, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	s := &Spline{density: opts.Density}
	m, err := wire.Afford(budget, s.perBucket(), "a spline bucket")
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
		list[i] = buckets.Bucket{Low: run.Low, Scale: 1}
		list[i].Intercept, list[i].Slope = run.Line()
		if density != ForGroups {
			list[i].Rows = partition.Rows(part)
		}
		if density != ForRanges {
			list[i].Density = float64(len(part))
		}
	}
	return buckets.New(domain, list)
}

// Bucket describes the values from Low up to the next bucket's Low.
type Bucket struct {
	Low float64
	// The frequency of value x is Intercept + Slope·(x − Low), or 0 if that is less.
	Intercept, Slope float64
	// Rows is what Range finds in the bucket, and Values its density for Distinct.
	Rows, Values float64
}

// Buckets returns a copy of the buckets, in order.
func (s *Spline) Buckets() []Bucket {
	out := make([]Bucket, s.table.Len())
	for i, b := range s.table.Buckets() {
		out[i] = Bucket{b.Low, b.Intercept, b.Slope, s.table.UnscaledRows(i) * b.Scale, s.table.Values(i)}
	}
	return out
}

// Equal is the height of the line at value.
func (s *Spline) Equal(value float64) float64 { return s.table.Equal(value) }

// Range sums the lines over the covered fraction of each bucket's values.
func (s *Spline) Range(low, high float64) float64 { return s.table.Range(low, high) }

// Distinct sums the covered fraction of each bucket's values.
func (s *Spline) Distinct(low, high float64) float64 { return s.table.Distinct(low, high) }

// Size is four numbers a bucket, one more with ForBoth, and one more after a refit.
func (s *Spline) Size() int { return s.perBucket() * s.table.Len() }

// Caveat implements [synopsis.Synopsis].
func (s *Spline) Caveat() string { return s.caveat }

// MarshalBinary encodes the Density, 1 if refitted and else 0, and then each bucket.
func (s *Spline) MarshalBinary() ([]byte, error) {
	body := []float64{float64(s.density), 0}
	if s.refitted {
		body[1] = 1
	}
	for _, b := range s.table.Buckets() {
		for _, field := range s.stored(&b) {
			body = append(body, *field)
		}
	}
	return wire.Encode(wire.Spline, s.table.Domain(), body), nil
}

// Decode reads what MarshalBinary wrote.
func Decode(data []byte) (*Spline, error) {
	domain, body, err := wire.Decode(wire.Spline, data)
	if err != nil {
		return nil, err
	}
	if len(body) < 2 || !wire.IsCount(body[0], float64(ForBoth)) || !wire.IsCount(body[1], 1) {
		return nil, wire.Invalid("unknown bucket layout")
	}
	s := &Spline{density: Density(body[0]), refitted: body[1] == 1}
	var list []buckets.Bucket
	for numbers := range slices.Chunk(body[2:], s.perBucket()) {
		if len(numbers) < s.perBucket() {
			return nil, wire.Invalid("incomplete bucket")
		}
		b := buckets.Bucket{Scale: 1}
		for i, field := range s.stored(&b) {
			*field = numbers[i]
		}
		list = append(list, b)
	}
	if s.table, err = buckets.Checked(domain, list); err != nil {
		return nil, err
	}
	return s, nil
}
