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
	"fmt"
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

// FromCommonValues returns the end-biased histogram of a column that is known
// as a catalog knows it: some values with their frequencies, and a group of
// others that may lie anywhere. It is meant for joins and equality.
func FromCommonValues(common synopsis.Distribution, others Group) (*Histogram, error) {
	if !(others.Frequency >= 0 && others.Frequency <= synopsis.MaxFrequency && others.Values >= 0 && others.Values <= 1<<52) {
		return nil, fmt.Errorf("%g other values of frequency %g are impossible", others.Values, others.Frequency)
	}
	domain := common.Domain()
	if others.Values > 0 {
		domain = synopsis.Domain{Min: -synopsis.MaxValue, Max: synopsis.MaxValue, Values: domain.Values + math.Ceil(others.Values)}
		others.Frequency *= others.Values / math.Ceil(others.Values)
	}
	return newHistogram(domain, singletons(common.Points()), others.Frequency), nil
}

// Groups returns the frequency set: a group for each bucket.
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

// Range counts the listed values in the range and its share of the others.
func (h *Histogram) Range(low, high float64) float64 {
	from, to, others := h.within(low, high)
	return h.rowsBefore[to] - h.rowsBefore[from] + others*h.others.Frequency
}

// Distinct counts the listed values in the range and its share of the others.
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

// MarshalBinary encodes the frequency of the unlisted bucket, and then each
// listed one as its frequency, its length and its values.
func (h *Histogram) MarshalBinary() ([]byte, error) {
	body := []float64{h.others.Frequency}
	for _, b := range h.listed {
		body = append(append(body, b.frequency, float64(len(b.values))), b.values...)
	}
	return wire.Encode(wire.Serial, h.even.Domain(), body), nil
}

// Decode reads what MarshalBinary wrote.
func Decode(data []byte) (*Histogram, error) {
	domain, body, err := wire.Decode(wire.Serial, data)
	if err != nil {
		return nil, err
	}
	isFrequency := func(f float64) bool { return f >= 0 && f <= synopsis.MaxValue }
	if len(body) == 0 || !isFrequency(body[0]) {
		return nil, wire.Invalid("impossible frequency")
	}
	var listed []bucket
	for rest := body[1:]; len(rest) > 0; {
		if len(rest) < 3 || !isFrequency(rest[0]) || rest[1] < 1 || !wire.IsCount(rest[1], float64(len(rest)-2)) {
			return nil, wire.Invalid("impossible bucket")
		}
		end := 2 + int(rest[1])
		listed, rest = append(listed, bucket{rest[0], rest[2:end]}), rest[end:]
	}
	h := newHistogram(domain, listed, body[0])
	for i, value := range h.values {
		if value < domain.Min || value > domain.Max || float64(i) >= domain.Values || (i > 0 && value == h.values[i-1]) {
			return nil, wire.Invalid("impossible value")
		}
	}
	return h, nil
}
