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
		values += s.values
		t.lows[i], t.spans[i] = b.Low, s
	}
	if scale := domain.Values / values; values > 0 && !math.IsInf(scale, 0) {
		t.valueScale = scale
	}
	return t
}

// Uniform spreads a domain's values evenly, with one row each.
func Uniform(domain synopsis.Domain) Table {
	return New(domain, []Bucket{{Low: domain.Min, Intercept: 1, Density: domain.Values, Scale: 1}})
}

// Checked is New for buckets that were decoded.
func Checked(domain synopsis.Domain, buckets []Bucket) (Table, error) {
	previous := math.Inf(-1)
	for _, b := range buckets {
		if b.Low <= previous || b.Low < domain.Min || b.Low > domain.Max || b.Density < 0 || b.Rows < 0 || !(b.Scale >= 0) {
			return Table{}, wire.Invalid("impossible bucket")
		}
		previous = b.Low
	}
	t := New(domain, buckets)
	const tooLarge = 1e300
	for _, s := range t.spans {
		peak := math.Abs(s.Intercept) + math.Abs(s.Slope)*(domain.Max-s.Low+domain.Step)
		if !(s.rowsBefore+(s.first+s.rest)*s.Scale+peak+s.valuesBefore+s.values < tooLarge) {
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

// Values is the number of values in bucket i, counted or implied by its rows.
func (t *Table) Values(i int) float64 { return t.spans[i].values }

// Fraction is the part of bucket i's rows that lies in a closed range.
func (t *Table) Fraction(i int, low, high float64) float64 {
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
	return max(min(s.Intercept+s.Slope*(value-s.Low), s.ceiling), 0)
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
