package density

import (
	"maps"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// Stats is a distribution in the planner's terms.
type Stats struct {
	Nulls float64
	// Distinct counts the values; 0 is unknown.
	Distinct            float64
	Common, Frequencies []float64
	// Bounds cut the values that are not Common into buckets of equal rows.
	Bounds []float64
}

// defaultDistinct is PostgreSQL's guess for a column without statistics.
const defaultDistinct = 200

// Prior is what stats say of a column in a table of the given size.
func Prior(scale Scale, stats Stats, rows float64) *Distribution {
	d := &Distribution{scale: scale, rows: max(rows, 1), nulls: solve.Clamp(stats.Nulls, 0, 1), bias: 1}
	d.shownLow, d.shownHigh = math.Inf(-1), math.Inf(1)
	heavy, rest, rarest := map[float64]float64{}, 1-d.nulls, 1.0
	for i, v := range stats.Common[:min(len(stats.Common), len(stats.Frequencies))] {
		fraction := solve.Clamp(stats.Frequencies[i], 0, rest)
		heavy[v] += fraction
		rest, rarest = rest-fraction, min(rarest, fraction)
	}
	if stats.Distinct <= 0 {
		stats.Distinct = min(defaultDistinct, d.rows)
	}
	d.rest, d.others = rest, max(stats.Distinct-float64(len(heavy)), 1)
	d.usual = max(min(rest/d.others, rarest), 1/d.rows)

	var buckets []Segment
	if scale != Nominal && len(stats.Bounds) > 1 {
		buckets = d.readHistogram(slices.Sorted(slices.Values(stats.Bounds)), heavy)
	}
	d.heavy = slices.Sorted(maps.Keys(heavy))
	d.heavyBelow = make([]float64, len(d.heavy)+1)
	for i, v := range d.heavy {
		d.heavyBelow[i+1] = d.heavyBelow[i] + heavy[v]
	}
	d.spread(buckets)
	return d
}

// readHistogram returns the buckets that have width. A bound that repeats is a
// heavy value for which the list of common values had no room.
func (d *Distribution) readHistogram(bounds []float64, heavy map[float64]float64) []Segment {
	var buckets []Segment
	fraction := d.rest / float64(len(bounds)-1)
	for i := 1; i < len(bounds); i++ {
		if bounds[i] == bounds[i-1] {
			heavy[bounds[i]] += fraction
			d.rest = max(d.rest-fraction, 0)
			continue
		}
		low := d.scale.After(bounds[i-1])
		if i == 1 {
			low = bounds[0]
		}
		buckets = append(buckets, Segment{low, d.scale.After(bounds[i]), fraction})
	}
	return buckets
}

// spread lays the buckets on the squeezed axis.
func (d *Distribution) spread(buckets []Segment) {
	if len(buckets) == 0 {
		return
	}
	d.low, d.high = buckets[0].Low, buckets[len(buckets)-1].High
	start, _ := d.squeeze(d.low)
	ticks, below, sum := []float64{start}, []float64{0}, 0.0
	for _, b := range buckets {
		sum += b.Fraction
		if at, _ := d.squeeze(b.High); at > ticks[len(ticks)-1] {
			ticks, below = append(ticks, at), append(below, sum)
		}
	}
	if len(ticks) < 2 {
		return
	}
	below[len(below)-1] = sum
	d.ticks, d.restBelow = ticks, below
	if n := len(ticks) - 1; n >= 8 {
		d.taper(n-2, n-1, n)
		d.taper(2, 1, 0)
	}
	d.findSpacing()
	d.countOthers()
}

// taper reshapes an end bucket, from tick inner to tick end, that is far wider
// than its neighbour: such a column has a long tail, with most of the bucket's
// rows near the inner side.
func (d *Distribution) taper(neighbour, inner, end int) {
	const pieces, exponent = 6, 1.5
	near, width := math.Abs(d.ticks[inner]-d.ticks[neighbour]), d.ticks[end]-d.ticks[inner]
	reach := math.Abs(width) / (2 * exponent * near)
	if reach < 1 || reach > 1e9 {
		return
	}
	var ticks, below []float64
	for i := 1; i < pieces; i++ {
		distance := math.Pow(1+reach, float64(i)/pieces)
		part := (1 - math.Pow(distance, -exponent)) / (1 - math.Pow(1+reach, -exponent))
		ticks = append(ticks, d.ticks[inner]+width*(distance-1)/reach)
		below = append(below, d.restBelow[inner]+part*(d.restBelow[end]-d.restBelow[inner]))
	}
	slices.Sort(ticks)
	slices.Sort(below)
	at := max(inner, end)
	d.ticks, d.restBelow = slices.Insert(d.ticks, at, ticks...), slices.Insert(d.restBelow, at, below...)
}

// findSpacing finds the gap between values at which the buckets hold as many
// as the statistics say.
func (d *Distribution) findSpacing() {
	span := d.ticks[len(d.ticks)-1] - d.ticks[0]
	narrow, wide := span/d.rows*1e-6, span
	if d.scale == Whole {
		narrow = 1
	}
	// A unique column fits every spacing below some limit; this finds the limit.
	goal := spacingGoal * min(d.others, d.rest*d.rows)
	for range 24 {
		middle, values := math.Sqrt(narrow)*math.Sqrt(wide), 0.0
		for i := 1; i < len(d.ticks); i++ {
			values += min((d.restBelow[i]-d.restBelow[i-1])*d.rows, (d.ticks[i]-d.ticks[i-1])/middle)
		}
		if values >= goal {
			narrow = middle
		} else {
			wide = middle
		}
	}
	d.spacing = narrow
}
