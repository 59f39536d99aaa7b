// Package histogram builds histograms of contiguous buckets. A bucket stores
// three numbers: its lower bound, its mean frequency and its count of values.
//
// A [Histogram] is immutable and safe for concurrent use.
package histogram

import (
	"cmp"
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
	// EquiDepth gives the buckets equal rows, as nearly as whole values allow.
	EquiDepth Method = iota
	// EquiWidth gives the buckets equal fractions of the domain.
	EquiWidth
	// MaxDiff cuts where neighbouring frequencies differ most.
	MaxDiff
	// VOptimal finds the least squared error by dynamic programming, in O(mn²)
	// (Jagadish et al., VLDB 1998).
	VOptimal
	// VOptimalApprox comes within a factor 1+Epsilon of VOptimal's error
	// (Guha, Koudas and Shim, STOC 2001).
	VOptimalApprox
)

// Options configure Build. The zero value is the default.
type Options struct {
	Method Method
	// Epsilon is the slack of VOptimalApprox. Zero means 0.1.
	Epsilon float64
}

// Validate reports a setting that is out of range.
func (o Options) Validate() error {
	if o.Method < EquiDepth || o.Method > VOptimalApprox {
		return fmt.Errorf("unknown histogram method %d", o.Method)
	}
	if o.Epsilon != 0 && !(o.Epsilon >= 0.001 && o.Epsilon <= 100) {
		return fmt.Errorf("epsilon %g is not between 0.001 and 100", o.Epsilon)
	}
	return nil
}

const perBucket = 3

// Histogram is a piecewise constant synopsis.
type Histogram struct {
	table  buckets.Table
	caveat string
}

// Build makes a histogram of at most budget numbers.
func Build(data synopsis.Distribution, budget int, opts Options) (*Histogram, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	m, err := wire.Afford(budget, perBucket, "a histogram bucket")
	if err != nil {
		return nil, err
	}
	h := &Histogram{}
	var cuts partition.Cuts
	switch points := data.Points(); opts.Method {
	case EquiWidth:
		h.table = buckets.New(data.Domain(), equiWidth(data, m))
		return h, nil
	case EquiDepth:
		cuts = equiDepth(data, m)
	case MaxDiff:
		cuts = maxDiff(points, m)
	case VOptimal:
		cuts, h.caveat = partition.Optimal(points, m, partition.Flat)
	case VOptimalApprox:
		cuts, h.caveat = partition.Approximate(points, m, cmp.Or(opts.Epsilon, 0.1))
	}
	var list []buckets.Bucket
	for _, part := range cuts.Split(data.Points()) {
		list = append(list, bucketOf(part))
	}
	h.table = buckets.New(data.Domain(), list)
	return h, nil
}

func bucketOf(points []synopsis.Point) buckets.Bucket {
	n := float64(len(points))
	return buckets.Bucket{Low: points[0].Value, Intercept: partition.Rows(points) / n, Density: n, Scale: 1}
}

// Bucket describes the values from Low up to the next bucket's Low.
type Bucket struct {
	Low float64
	// Frequency is the mean over the bucket's values.
	Frequency float64
	Values    float64
}

// Buckets returns a copy of the buckets, in order.
func (h *Histogram) Buckets() []Bucket {
	out := make([]Bucket, h.table.Len())
	for i, b := range h.table.Buckets() {
		out[i] = Bucket{b.Low, b.Intercept, b.Density}
	}
	return out
}

// Equal is the mean frequency of the value's bucket.
func (h *Histogram) Equal(value float64) float64 { return h.table.Equal(value) }

// Range sums the covered fraction of each bucket's rows.
func (h *Histogram) Range(low, high float64) float64 { return h.table.Range(low, high) }

// Distinct sums the covered fraction of each bucket's values.
func (h *Histogram) Distinct(low, high float64) float64 { return h.table.Distinct(low, high) }

// Size is three numbers a bucket.
func (h *Histogram) Size() int { return perBucket * h.table.Len() }

// Caveat implements [synopsis.Synopsis].
func (h *Histogram) Caveat() string { return h.caveat }

// MarshalBinary encodes each bucket's three numbers.
func (h *Histogram) MarshalBinary() ([]byte, error) {
	var body []float64
	for _, b := range h.Buckets() {
		body = append(body, b.Low, b.Frequency, b.Values)
	}
	return wire.Encode(wire.Histogram, h.table.Domain(), body), nil
}

// Decode reads what MarshalBinary wrote.
func Decode(data []byte) (*Histogram, error) {
	domain, body, err := wire.Decode(wire.Histogram, data)
	if err != nil {
		return nil, err
	}
	if len(body)%perBucket != 0 {
		return nil, wire.Invalid("incomplete bucket")
	}
	var list []buckets.Bucket
	for b := range slices.Chunk(body, perBucket) {
		list = append(list, buckets.Bucket{Low: b[0], Intercept: b[1], Density: b[2], Scale: 1})
	}
	table, err := buckets.Checked(domain, list)
	if err != nil {
		return nil, err
	}
	return &Histogram{table: table}, nil
}
