// Package density learns one column's distribution from counts.
//
// A Distribution is end-biased: NULL and the heavy values have fractions of their
// own, and a synopsis carries the rest. Prior builds one from the planner's
// statistics, and Fit corrects that by observations.
//
// Every value is a number; the caller maps categorical values to arbitrary
// ones. A Distribution never changes and is safe for concurrent use.
package density

import (
	"iter"
	"math"
	"slices"
	"sort"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
	"github.com/pgfeedback/pgfeedback/synopsis"
)

// Scale is how a column's values relate to one another.
type Scale uint8

// The scales.
const (
	Nominal Scale = iota
	Whole
	Real
)

// After returns the least number that lies above the value v.
func (s Scale) After(v float64) float64 {
	if s == Whole && v+1 > v {
		return v + 1
	}
	return math.Nextafter(v, math.Inf(1))
}

// Op is the form of a Filter.
type Op uint8

// The forms of a filter. Only IsNull accepts NULL.
const (
	Range Op = iota
	In
	NotIn
	IsNull
)

// Filter selects rows by one column.
type Filter struct {
	// A Range holds the values with Low <= v < High. Either may be infinite.
	Low, High float64
	// Values are those of In or NotIn, in rising order.
	Values []float64
	Op     Op
}

// Point reports whether f asks for exactly one value.
func (f *Filter) Point() bool { return f.Op == In && len(f.Values) == 1 }

// Distribution gives the fraction of a table's rows that a filter matches. The
// shares add up to Total, which is 1 unless counts contradict the table's size.
type Distribution struct {
	scale Scale
	// rows is the table's size when the distribution was made.
	rows  float64
	nulls float64

	// heavyBelow[i] is the fraction of the heavy values before heavy[i].
	heavy, heavyBelow []float64

	// The rest lies on an axis from which the heavy values are squeezed out, and
	// which ticks divide. A prior spreads restBelow evenly between ticks. A fit
	// cuts each interval into slots, and keeps their rows in compact.
	rest      float64
	ticks     []float64
	restBelow []float64
	compact   synopsis.Synopsis

	// others counts the values that are not heavy, and othersBelow those before
	// each tick. They are kept apart from the rows, which range counts correct.
	others      float64
	othersBelow []float64
	// spacing is the usual gap between values, or 0 if unknown. It holds from
	// low to high, the ends of the planner's histogram.
	spacing, low, high float64
	// usual is the fraction of an average value that is not heavy, and bias the
	// factor by which the values that were asked for differ from expectation.
	usual, bias float64
	// Outside shownLow and shownHigh, a fit has guessed where its rows lie.
	shownLow, shownHigh float64
}

// Scale returns the column's scale.
func (d *Distribution) Scale() Scale { return d.scale }

// Nulls is the fraction of NULL.
func (d *Distribution) Nulls() float64 { return d.nulls }

// Present is the fraction of all that is not NULL.
func (d *Distribution) Present() float64 { return d.heavyBelow[len(d.heavy)] + d.rest }

// Total is the fraction of all rows.
func (d *Distribution) Total() float64 { return d.nulls + d.Present() }

// Fraction is the fraction of the rows that f matches.
func (d *Distribution) Fraction(f *Filter) float64 {
	switch f.Op {
	case IsNull:
		return d.nulls
	case Range:
		return max(d.Below(f.High)-d.Below(f.Low), 0)
	}
	listed := 0.0
	for _, v := range f.Values {
		listed += d.Equal(v)
	}
	if listed = min(listed, d.Present()); f.Op == NotIn {
		return d.Present() - listed
	}
	return listed
}

// Equal is the fraction of one value.
func (d *Distribution) Equal(v float64) float64 {
	if i, ok := slices.BinarySearch(d.heavy, v); ok {
		return d.heavyFraction(i)
	}
	return d.light(v) * d.bias
}

func (d *Distribution) heavyFraction(i int) float64 { return d.heavyBelow[i+1] - d.heavyBelow[i] }

// light is the fraction that v would have if it were like its neighbours.
func (d *Distribution) light(v float64) float64 {
	if d.spacing == 0 || len(d.ticks) < 2 {
		return d.usual
	}
	at, _ := d.squeeze(v)
	local := d.restUpTo(at+d.spacing) - d.restUpTo(at)
	if v < d.low || v >= d.high {
		// A value that is asked for probably exists, though ANALYZE has not seen it.
		return max(local, d.usual)
	}
	return max(local, d.restUpTo(at+d.spacing/2)-d.restUpTo(at-d.spacing/2), 1/d.rows)
}

// Below is the fraction of the values that are less than x.
func (d *Distribution) Below(x float64) float64 {
	at, heavy := d.squeeze(x)
	return d.heavyBelow[heavy] + d.restUpTo(at)
}

// squeeze places x on the axis of the rest, and counts the heavy values below it.
func (d *Distribution) squeeze(x float64) (at float64, heavy int) {
	heavy, _ = slices.BinarySearch(d.heavy, x)
	if d.scale == Whole {
		x -= float64(heavy)
	}
	return x, heavy
}

// stretch undoes squeeze.
func (d *Distribution) stretch(at float64) float64 {
	if d.scale != Whole {
		return at
	}
	return at + float64(sort.Search(len(d.heavy), func(i int) bool { return d.heavy[i]-float64(i) >= at }))
}

// locate returns the interval between ticks that holds at, and how far into it.
func (d *Distribution) locate(at float64) (interval int, part float64) {
	i, _ := slices.BinarySearch(d.ticks, at)
	i = min(max(i, 1), len(d.ticks)-1) - 1
	return i, solve.Clamp((at-d.ticks[i])/(d.ticks[i+1]-d.ticks[i]), 0, 1)
}

func (d *Distribution) restUpTo(at float64) float64 {
	if len(d.ticks) < 2 {
		// Without a histogram the planner's guess is a third for each open side.
		switch {
		case math.IsInf(at, -1):
			return 0
		case math.IsInf(at, 1):
			return d.rest
		}
		return d.rest / 2
	}
	i, part := d.locate(at)
	if d.compact == nil {
		return between(d.restBelow, i, part)
	}
	slot, within := math.Modf((float64(i) + part) * slots)
	return (d.compact.Range(0, slot-1) + within*d.compact.Range(slot, slot)) / d.rows
}

func between(ys []float64, i int, part float64) float64 { return ys[i] + part*(ys[i+1]-ys[i]) }

// Ranged reports whether anything is known of where the values lie.
func (d *Distribution) Ranged() bool { return len(d.ticks) > 1 || d.rest < 0.5*d.Present() }

// Heavy calls yield with each heavy value and its fraction, in order of value.
func (d *Distribution) Heavy(yield func(value, fraction float64) bool) {
	for i, v := range d.heavy {
		if !yield(v, d.heavyFraction(i)) {
			return
		}
	}
}

// Dominant yields the values that make up a good part of what f matches, each
// with how much larger that part is than its part of the whole column.
func (d *Distribution) Dominant(f *Filter) iter.Seq2[float64, float64] {
	return func(yield func(value, excess float64) bool) {
		if f.Point() {
			yield(f.Values[0], 1-d.Equal(f.Values[0])/max(d.Present(), 1e-12))
			return
		}
		if f.Op != Range {
			return
		}
		matched := d.Fraction(f)
		first, _ := slices.BinarySearch(d.heavy, f.Low)
		for i := first; i < len(d.heavy) && d.heavy[i] < f.High; i++ {
			fraction := d.heavyFraction(i)
			if excess := fraction/matched - fraction/d.Present(); excess > dominantExcess && !yield(d.heavy[i], excess) {
				return
			}
		}
	}
}

// Rest returns the fraction and the number of the values that are not heavy.
func (d *Distribution) Rest() (fraction, values float64) { return d.rest, d.others }

// Segment is a fraction of the rows spread evenly from Low to High.
type Segment struct{ Low, High, Fraction float64 }

// Segments lays out the values that are not heavy.
func (d *Distribution) Segments() []Segment {
	var segments []Segment
	for i := 1; i < len(d.ticks); i++ {
		low, high := d.ticks[i-1], d.ticks[i]
		segments = append(segments, Segment{d.stretch(low), d.stretch(high), max(d.restUpTo(high)-d.restUpTo(low), 0)})
	}
	return segments
}

// Bytes is about the memory that d holds.
func (d *Distribution) Bytes() int {
	numbers := 2*len(d.heavy) + 2*len(d.ticks) + len(d.restBelow)
	if d.compact != nil {
		numbers += 3 * d.compact.Size() // A synopsis also caches sums.
	}
	return 256 + 8*numbers
}

// IsHeavy reports whether v has a fraction of its own.
func (d *Distribution) IsHeavy(v float64) bool {
	_, ok := slices.BinarySearch(d.heavy, v)
	return ok
}

// Matches reports whether f accepts the value v.
func (f *Filter) Matches(v float64) bool {
	if f.Op == Range {
		return f.Low <= v && v < f.High
	}
	_, listed := slices.BinarySearch(f.Values, v)
	return f.Op != IsNull && listed == (f.Op == In)
}

// Within reports whether g is sure to accept all that f does.
func (f *Filter) Within(g *Filter) bool {
	switch {
	case f.Op == IsNull || g.Op == IsNull:
		return f.Op == g.Op
	case f.Op == In:
		return !slices.ContainsFunc(f.Values, func(v float64) bool { return !g.Matches(v) })
	case g.Op == NotIn:
		return !slices.ContainsFunc(g.Values, f.Matches)
	}
	return f.Op == Range && g.Op == Range && g.Low <= f.Low && f.High <= g.High
}

// Values is about how many different values there are.
func (d *Distribution) Values() float64 { return d.others + float64(len(d.heavy)) }

// Overlap is about what part of the rows that f matches g matches too.
func (d *Distribution) Overlap(f, g *Filter) float64 {
	both := g
	switch {
	case f.Within(g):
		return 1
	case f.Op == Range && g.Op == Range:
		both = &Filter{Low: max(f.Low, g.Low), High: min(f.High, g.High)}
	case !g.Within(f):
		return 0
	}
	return min(d.Fraction(both)/max(d.Fraction(f), 1e-300), 1)
}
