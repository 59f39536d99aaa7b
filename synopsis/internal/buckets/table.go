// Package buckets answers estimates from contiguous buckets, for splines and
// for histograms, which are splines without slope.
//
// A bucket reaches from its lower bound to the next bucket's. Its first value
// sits on the bound; the others are spread evenly over the rest, wherever the
// line is above zero. Each value is one step of the domain wide, so that a
// closed range over evenly spaced values is counted exactly.
package buckets

import (
	"math"

	"github.com/pgfeedback/pgfeedback/synopsis"
	"github.com/pgfeedback/pgfeedback/synopsis/internal/wire"
)

// Bucket is what is stored of a bucket.
type Bucket struct {
	Low float64
	// Intercept is the frequency at Low. Measuring from there, not from zero,
	// keeps the precision of large values such as timestamps.
	Intercept float64
	Slope     float64
	// Density is the number of values.
	Density float64
	// Scale multiplies the rows of ranges, and nothing else.
	Scale float64
}

// span is a bucket with what estimates need worked out. Offsets are from Low.
type span struct {
	Bucket
	width        float64 // offset of the last possible value
	from, to     float64 // offsets between which the line is above zero
	start, end   float64 // the line's height at from and at to
	first, rest  float64 // unscaled rows of the first value, and of the others
	rowsBefore   float64
	valuesBefore float64
}

// Table is a column's buckets in order.
type Table struct {
	domain     synopsis.Domain
	lows       []float64
	spans      []span
	valueScale float64 // brings the densities' sum to the domain's count
}

// New prepares buckets whose bounds rise and lie within the domain.
func New(domain synopsis.Domain, buckets []Bucket) Table {
	t := Table{domain: domain, lows: make([]float64, len(buckets)), spans: make([]span, len(buckets))}
	var rows, values float64
	for i, b := range buckets {
		width := domain.Max - b.Low
		if i+1 < len(buckets) {
			width = max(buckets[i+1].Low-b.Low-domain.Step, 0)
		}
		s := newSpan(b, width, domain.Step)
		s.rowsBefore, s.valuesBefore = rows, values
		rows += (s.first + s.rest) * s.Scale
		values += s.Density
		t.lows[i], t.spans[i] = b.Low, s
	}
	if scale := domain.Values / values; values > 0 && !math.IsInf(scale, 0) {
		t.valueScale = scale
	}
	return t
}

func newSpan(b Bucket, width, step float64) span {
	s := span{Bucket: b, width: width, to: width}
	// The value at offset x is spread over (x-step, x], whose middle is half a step lower.
	height := b.Intercept + b.Slope*step/2
	if b.Slope != 0 {
		root := min(max(-height/b.Slope, 0), width)
		if b.Slope > 0 {
			s.from = root
		} else {
			s.to = root
		}
	}
	s.start, s.end = max(height+b.Slope*s.from, 0), max(height+b.Slope*s.to, 0)
	s.first = min(b.Density, 1) * max(b.Intercept, 0)
	s.rest = max(b.Density-1, 0) * (s.start + s.end) / 2
	return s
}

// Checked is New for buckets that were decoded.
func Checked(domain synopsis.Domain, buckets []Bucket) (Table, error) {
	previous := math.Inf(-1)
	for _, b := range buckets {
		if b.Low <= previous || b.Low < domain.Min || b.Low > domain.Max || b.Density < 0 || !(b.Scale >= 0) {
			return Table{}, wire.Invalid("impossible bucket")
		}
		previous = b.Low
	}
	t := New(domain, buckets)
	const tooLarge = 1e300
	for _, s := range t.spans {
		peak := math.Abs(s.Intercept) + math.Abs(s.Slope)*(s.width+domain.Step)
		if !(s.rowsBefore+(s.first+s.rest)*s.Scale+peak+s.valuesBefore+s.Density < tooLarge) {
			return Table{}, wire.Invalid("a bucket overflows")
		}
	}
	return t, nil
}

// Domain returns the column's outline.
func (t *Table) Domain() synopsis.Domain { return t.domain }

// Len is the number of buckets.
func (t *Table) Len() int { return len(t.spans) }

// Buckets returns a copy of the buckets.
func (t *Table) Buckets() []Bucket {
	out := make([]Bucket, len(t.spans))
	for i, s := range t.spans {
		out[i] = s.Bucket
	}
	return out
}

// UnscaledRows is the rows of bucket i at a Scale of 1.
func (t *Table) UnscaledRows(i int) float64 { return t.spans[i].first + t.spans[i].rest }

// DensityFor returns the density at which bucket i holds the given rows.
func (t *Table) DensityFor(i int, rows float64) float64 {
	s := &t.spans[i]
	first, other := max(s.Intercept, 0), (s.start+s.end)/2
	switch {
	case rows < first:
		return rows / first
	case other > rows*1e-18:
		return 1 + (rows-first)/other
	}
	return s.Density
}

// Share is the part of bucket i's rows that lies in a closed range.
func (t *Table) Share(i int, low, high float64) float64 {
	s, all := &t.spans[i], t.UnscaledRows(i)
	if all == 0 || high < s.Low || low > t.domain.Max || !(low <= high) {
		return 0
	}
	rows := s.rowsTo(high - s.Low)
	if low > s.Low {
		rows -= s.rowsTo(low - s.Low - t.domain.Step)
	}
	return max(rows, 0) / all
}

// find returns the last bucket that starts at or below value, or nil.
func (t *Table) find(value float64) *span {
	low, high := 0, len(t.lows)
	for low < high {
		if mid := int(uint(low+high) >> 1); t.lows[mid] <= value {
			low = mid + 1
		} else {
			high = mid
		}
	}
	if low == 0 {
		return nil
	}
	return &t.spans[low-1]
}

// Equal is the height of the line at value.
func (t *Table) Equal(value float64) float64 {
	s := t.find(value)
	if s == nil || value > t.domain.Max {
		return 0
	}
	return max(s.Intercept+s.Slope*(value-s.Low), 0)
}

// Range estimates the rows in a closed range.
func (t *Table) Range(low, high float64) float64 {
	last := t.find(high)
	if last == nil || low > t.domain.Max || !(low <= high) {
		return 0
	}
	rows := last.rowsTo(high-last.Low) * last.Scale
	first := t.find(low)
	if first == nil {
		return rows + last.rowsBefore
	}
	if low > first.Low {
		rows -= first.rowsTo(low-first.Low-t.domain.Step) * first.Scale
	}
	return max(rows+(last.rowsBefore-first.rowsBefore), 0)
}

// Distinct estimates the values in a closed range.
func (t *Table) Distinct(low, high float64) float64 {
	last := t.find(high)
	if last == nil || low > t.domain.Max || !(low <= high) {
		return 0
	}
	values := last.valuesBefore + last.valuesTo(high-last.Low)
	if first := t.find(low); first != nil {
		values -= first.valuesBefore
		if low > first.Low {
			values -= first.valuesTo(low - first.Low - t.domain.Step)
		}
	}
	return max(values, 0) * t.valueScale
}

// rowsTo counts the first value's rows and those of the others up to offset.
func (s *span) rowsTo(offset float64) float64 {
	switch {
	case offset >= s.to:
		return s.first + s.rest
	case offset <= s.from || s.rest == 0:
		return s.first
	}
	covered := (offset - s.from) / (s.to - s.from)
	return s.first + s.rest*covered*((2*s.start+(s.end-s.start)*covered)/(s.start+s.end))
}

// valuesTo counts the first value and the others up to offset.
func (s *span) valuesTo(offset float64) float64 {
	switch {
	case offset >= s.width || s.Density <= 1:
		return s.Density
	case offset <= 0:
		return 1
	}
	return 1 + (s.Density-1)*(offset/s.width)
}
