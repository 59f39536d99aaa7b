// Package serial has the serial histograms of Ioannidis (VLDB 1993), which
// group values by frequency instead of by order, and the sizes of equality joins.
//
// Such a histogram must list the values in its buckets. It stores one number for
// each bucket, the mean frequency, and one for each listed value. One bucket
// goes unlisted: it holds all other values of the domain.
//
// A [Histogram] is immutable and safe for concurrent use.
package serial

import (
	"cmp"
	"math"
	"slices"
	"sort"

	"github.com/pgfeedback/pgfeedback/synopsis"
	"github.com/pgfeedback/pgfeedback/synopsis/internal/buckets"
	"github.com/pgfeedback/pgfeedback/synopsis/internal/wire"
)

// Group is a number of values that share a frequency.
type Group struct{ Frequency, Values float64 }

// bucket is a listed bucket.
type bucket struct {
	frequency float64
	values    []float64
}

// Histogram is a serial histogram.
type Histogram struct {
	listed []bucket
	others Group
	caveat string

	even        buckets.Table // the domain's values, spread evenly
	gapless     bool          // every step of the domain is a value
	values      []float64     // all listed values, in order
	frequencies []float64     // of those values
	rowsBefore  []float64     // of those values, and of the end
}

func newHistogram(domain synopsis.Domain, listed []bucket, otherFrequency float64) *Histogram {
	h := &Histogram{listed: listed, even: buckets.Uniform(domain), rowsBefore: []float64{0}}
	var points []synopsis.Point
	for _, b := range listed {
		for _, value := range b.values {
			points = append(points, synopsis.Point{Value: value, Frequency: b.frequency})
		}
	}
	slices.SortFunc(points, func(a, b synopsis.Point) int { return cmp.Compare(a.Value, b.Value) })
	for i, p := range points {
		h.values, h.frequencies = append(h.values, p.Value), append(h.frequencies, p.Frequency)
		h.rowsBefore = append(h.rowsBefore, h.rowsBefore[i]+p.Frequency)
	}
	if values := domain.Values - float64(len(points)); values > 0 {
		h.others = Group{otherFrequency, values}
	}
	h.gapless = wire.IsCount(math.Abs(domain.Min), 1<<52) && wire.IsCount(math.Abs(domain.Max), 1<<52) &&
		wire.IsCount(domain.Step, 1<<52) && domain.Step > 0 && domain.Max-domain.Min == (domain.Values-1)*domain.Step
	return h
}

// Groups returns the frequency set: a group for each bucket, in no
// particular order. [JoinBounds] takes it.
func (h *Histogram) Groups() []Group {
	var groups []Group
	for _, b := range h.listed {
		groups = append(groups, Group{b.frequency, float64(len(b.values))})
	}
	if h.others.Values > 0 {
		groups = append(groups, h.others)
	}
	return groups
}

// Equal is the mean frequency of the value's bucket.
func (h *Histogram) Equal(value float64) float64 {
	if i, found := slices.BinarySearch(h.values, value); found {
		return h.frequencies[i]
	}
	if domain := h.even.Domain(); value >= domain.Min && value <= domain.Max {
		return h.others.Frequency
	}
	return 0
}

// Range counts the listed values in the range and its fraction of the others.
func (h *Histogram) Range(low, high float64) float64 {
	from, to, others := h.within(low, high)
	return h.rowsBefore[to] - h.rowsBefore[from] + others*h.others.Frequency
}

// Distinct counts the listed values in the range and its fraction of the others.
func (h *Histogram) Distinct(low, high float64) float64 {
	from, to, others := h.within(low, high)
	return float64(to-from) + others
}

// within returns the listed values in a range, and estimates the number of others.
func (h *Histogram) within(low, high float64) (from, to int, others float64) {
	if !(low <= high) {
		return 0, 0, 0
	}
	from = sort.SearchFloat64s(h.values, low)
	to = sort.Search(len(h.values), func(i int) bool { return h.values[i] > high })
	switch d := h.even.Domain(); {
	case h.others.Values == 0:
	case h.gapless:
		first, last := max(math.Ceil(low), d.Min), min(math.Floor(high), d.Max)
		steps := math.Floor((last-d.Min)/d.Step) - math.Ceil((first-d.Min)/d.Step) + 1
		others = max(steps-float64(to-from), 0)
	default:
		others = h.even.Distinct(low, high) / d.Values * h.others.Values
	}
	return from, to, others
}

// Size is the buckets plus the listed values.
func (h *Histogram) Size() int {
	size := len(h.listed) + len(h.values)
	if h.others.Values > 0 {
		size++
	}
	return size
}

// Caveat implements [synopsis.Synopsis].
func (h *Histogram) Caveat() string { return h.caveat }

// MarshalBinary encodes the frequency of the unlisted bucket, the count of listed
// values, those values, and their buckets' frequencies. The buckets' lengths take
// no room: each starts with its largest value and they follow in order of that,
// so a bucket begins wherever a value exceeds all before it.
func (h *Histogram) MarshalBinary() ([]byte, error) {
	listed := slices.Clone(h.listed)
	for i, b := range listed {
		listed[i].values = slices.Sorted(slices.Values(b.values))
		slices.Reverse(listed[i].values)
	}
	slices.SortFunc(listed, func(a, b bucket) int { return cmp.Compare(a.values[0], b.values[0]) })
	body := []float64{h.others.Frequency, float64(len(h.values))}
	var frequencies []float64
	for _, b := range listed {
		body, frequencies = append(body, b.values...), append(frequencies, b.frequency)
	}
	return wire.Encode(wire.Serial, h.even.Domain(), append(body, frequencies...)), nil
}

func isFrequency(f float64) bool { return f >= 0 && f <= synopsis.MaxValue }

func decodeBuckets(values, frequencies []float64) ([]bucket, error) {
	var listed []bucket
	for len(values) > 0 && len(frequencies) > 0 && isFrequency(frequencies[0]) {
		n := 1
		for n < len(values) && values[n] <= values[0] {
			n++
		}
		listed = append(listed, bucket{frequencies[0], values[:n]})
		values, frequencies = values[n:], frequencies[1:]
	}
	if len(values)+len(frequencies) > 0 {
		return nil, wire.Invalid("impossible bucket")
	}
	return listed, nil
}

// Decode reads what MarshalBinary wrote.
func Decode(data []byte) (*Histogram, error) {
	domain, body, err := wire.Decode(wire.Serial, data)
	if err != nil {
		return nil, err
	}
	if len(body) < 2 || !isFrequency(body[0]) || !wire.IsCount(body[1], float64(len(body)-2)) {
		return nil, wire.Invalid("impossible header")
	}
	end := 2 + int(body[1])
	listed, err := decodeBuckets(body[2:end], body[end:])
	if err != nil {
		return nil, err
	}
	h := newHistogram(domain, listed, body[0])
	for i, value := range h.values {
		if value < domain.Min || value > domain.Max || float64(i) >= domain.Values || (i > 0 && value == h.values[i-1]) {
			return nil, wire.Invalid("impossible value")
		}
	}
	return h, nil
}
