package density

import (
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/synopsis/serial"
)

// Groups estimates the different values, NULL among them, that remain when f,
// which may be nil, is applied and then each row is kept with probability keep.
func (d *Distribution) Groups(f *Filter, keep float64) float64 {
	logDropped := math.Log1p(-min(keep, 1-1e-12))
	seen := func(fraction float64) float64 {
		rows := fraction * d.rows
		return min(rows, 1) * -math.Expm1(max(rows, 1)*logDropped)
	}
	low, high, groups := math.Inf(-1), math.Inf(1), 0.0
	switch {
	case f == nil:
		groups = seen(d.nulls)
	case f.Op == IsNull:
		return seen(d.nulls)
	case f.Op == In:
		for _, v := range f.Values {
			groups += seen(d.Equal(v))
		}
		return groups
	case f.Op == NotIn:
		for _, v := range f.Values {
			groups -= seen(d.Equal(v))
		}
	default:
		low, high = f.Low, f.High
	}
	from, first := d.squeeze(low)
	to, last := d.squeeze(high)
	for i := first; i < last; i++ {
		groups += seen(d.heavyFraction(i))
	}
	rest := d.restUpTo(to) - d.restUpTo(from)
	if others := d.othersWithin(from, to, rest); others > 0 {
		groups += others * seen(rest/others)
	}
	return max(groups, 0)
}

func (d *Distribution) othersWithin(from, to, rest float64) float64 {
	if d.othersBelow == nil {
		return d.others * rest / max(d.rest, 1e-12)
	}
	i, lowPart := d.locate(from)
	j, highPart := d.locate(to)
	return between(d.othersBelow, j, highPart) - between(d.othersBelow, i, lowPart)
}

// countOthers gives each interval as many values as its width and rows allow.
func (d *Distribution) countOthers() {
	if d.spacing == 0 || len(d.ticks) < 2 {
		return
	}
	d.othersBelow = make([]float64, len(d.ticks))
	before := 0.0
	for i := 1; i < len(d.ticks); i++ {
		after := d.restUpTo(d.ticks[i])
		d.othersBelow[i] = d.othersBelow[i-1] + min(max(after-before, 0)*d.rows, (d.ticks[i]-d.ticks[i-1])/d.spacing)
		before = after
	}
	d.others = d.othersBelow[len(d.ticks)-1]
}

// Match is the probability that one row from each of the columns all hold the same
// value. Heavy values are matched one by one; of the rest, the column with the
// fewest is taken to have only values that the others have too.
func Match(columns []*Distribution) float64 {
	var heavy []float64
	for _, d := range columns {
		heavy = append(heavy, d.heavy...)
	}
	slices.Sort(heavy)
	heavy = slices.Compact(heavy)

	probabilities := make([]float64, len(heavy))
	for i := range probabilities {
		probabilities[i] = 1
	}
	light, fewest := 1.0, math.Inf(1)
	for _, d := range columns {
		// A column with few values to spare cannot hold all that are heavy elsewhere.
		foreign, total := float64(len(heavy)-len(d.heavy)), d.Total()
		each := d.rest / total / max(d.others, foreign, 1)
		for i, v := range heavy {
			if at, ok := slices.BinarySearch(d.heavy, v); ok {
				probabilities[i] *= d.heavyFraction(at) / total
			} else {
				probabilities[i] *= each
			}
		}
		light, fewest = light*each, min(fewest, max(d.others-foreign, 0))
	}
	match := light * fewest
	for _, probability := range probabilities {
		match += probability
	}
	return match
}

// Frequencies is the frequency set of the given number of rows, drawn evenly from
// those that f matches. Values that get no row have frequency 0. The values that are
// not Heavy are as uneven as they can be if none has a fraction above ceiling.
func (d *Distribution) Frequencies(f *Filter, rows, ceiling float64) []serial.Group {
	matched := d.Fraction(f)
	if matched <= 0 {
		return nil
	}
	var groups []serial.Group
	absent, rest := d.Values(), matched
	add := func(fraction, values float64) {
		each := rows * fraction / matched / values
		present := values * min(each, 1)
		groups, absent = append(groups, serial.Group{Frequency: max(each, 1), Values: present}), absent-present
	}
	heavy := 0.0
	for v, fraction := range d.Heavy {
		if f.Matches(v) && fraction > 0 {
			add(fraction, 1)
			rest, heavy = rest-fraction, heavy+min(fraction*d.rows, 1)
		}
	}
	if rest > 1e-12 && f.Op != IsNull {
		values, floor := max(d.Groups(f, 1)-heavy, 1), 1/max(d.rows, 1)
		if mean := rest / values; floor < mean && mean < ceiling {
			crowded := values * (mean - floor) / (ceiling - floor)
			add(crowded*ceiling, crowded)
			rest, values = rest-crowded*ceiling, values-crowded
		}
		add(rest, values)
	}
	return append(groups, serial.Group{Values: max(absent, 0)})
}
