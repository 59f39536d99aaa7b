package density

import (
	"cmp"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/model/solve"
)

// Stats puts d in the planner's terms, with at most target common values and
// target buckets. The table is size times as large as the planner believes.
// The observations tell which values matter.
func (d *Distribution) Stats(target int, size float64, observations []Observation) Stats {
	total := d.Total()
	common := d.commonest(target)
	listed := d.nulls
	for _, i := range common {
		listed += d.heavyShare(i)
	}
	// The listed shares can make up for a wrong table size, but the histogram
	// gets whatever they leave, so it limits how far.
	factor, rest := size, max(total-listed, 0)/total
	if listed > 0 {
		factor = solve.Clamp(size, max(1-1.5*rest, 0)/listed, (1-rest/1.5)/listed)
	}
	stats := Stats{Nulls: d.nulls * factor}
	if d.nulls*d.rows < 0.5 {
		stats.Nulls = 0
	}
	for _, i := range common {
		stats.Common = append(stats.Common, d.heavy[i])
		stats.Frequencies = append(stats.Frequencies, d.heavyShare(i)*factor)
	}
	// The planner divides what is left evenly among the values not listed.
	left := max(1-listed*factor, 0)
	stats.Distinct = float64(len(common))
	if left*d.rows >= 0.5 {
		stats.Distinct += math.Round(solve.Clamp(left/(d.unlisted(stats.Common, rest, observations)*size), 1, max(left*d.rows, 1)))
		if d.scale != Nominal {
			stats.Bounds = d.bounds(target, common)
		}
	}
	stats.Distinct = max(stats.Distinct, 1)
	return stats
}

// commonest returns the indexes of the heavy values worth listing, most frequent first.
func (d *Distribution) commonest(target int) []int {
	var common []int
	for i := range d.heavy {
		if d.heavyShare(i)*d.rows >= 1.5 {
			common = append(common, i)
		}
	}
	slices.SortStableFunc(common, func(a, b int) int { return cmp.Compare(d.heavyShare(b), d.heavyShare(a)) })
	// The planner gives no unlisted value more than the rarest listed one.
	floor := min(d.usual*d.bias, d.rest)
	return slices.DeleteFunc(common[:min(len(common), target)], func(i int) bool { return d.heavyShare(i) < floor })
}

// unlisted is the one share that best serves the values outside common, which
// together have the share rest.
func (d *Distribution) unlisted(common []float64, rest float64, observations []Observation) float64 {
	const enough = 8
	var shares []float64
	for i := range observations {
		if o := &observations[i]; o.Filter.Point() && !slices.Contains(common, o.Filter.Values[0]) {
			shares = append(shares, max(d.Equal(o.Filter.Values[0]), 1/d.rows))
		}
	}
	if len(shares) >= enough {
		return math.Sqrt(solve.Quantile(shares, 0.1) * solve.Quantile(shares, 0.9))
	}
	return max(rest/(d.others+float64(len(d.heavy)-len(common)))*d.bias, 1/d.rows)
}

// bounds cuts all but the common values into buckets of equal rows.
func (d *Distribution) bounds(buckets int, common []int) []float64 {
	xs, below := d.uncommon(common)
	if len(xs) < 2 || below[len(below)-1] <= 0 {
		return nil
	}
	total := below[len(below)-1]
	// The ends leave out the traces that a fit spreads beyond the data.
	trace := min(max(1/d.rows, total/sampleRows), total/float64(4*buckets))
	var bounds []float64
	for i := range buckets + 1 {
		goal := solve.Clamp(total*float64(i)/float64(buckets), trace, total-trace)
		j, _ := slices.BinarySearch(below, goal)
		j = min(max(j, 1), len(xs)-1) - 1
		x := between(xs, j, solve.Clamp((goal-below[j])/(below[j+1]-below[j]), 0, 1))
		if d.scale == Whole {
			x = math.Floor(x)
		}
		bounds = append(bounds, x)
	}
	slices.Sort(bounds)
	return bounds
}

// uncommon returns the distribution function of all but the common values.
func (d *Distribution) uncommon(common []int) (xs, below []float64) {
	for _, s := range d.Segments() {
		for slot := range slots + 1 {
			xs = append(xs, s.Low+(s.High-s.Low)*float64(slot)/slots)
		}
	}
	for _, v := range d.heavy {
		xs = append(xs, v, d.scale.After(v))
	}
	for i := range xs {
		xs[i] = d.whole(xs[i])
	}
	xs, common = sortedSet(xs), slices.Sorted(slices.Values(common))
	skipped, highest := 0.0, 0.0
	for _, x := range xs {
		for ; len(common) > 0 && d.heavy[common[0]] < x; common = common[1:] {
			skipped += d.heavyShare(common[0])
		}
		highest = max(highest, d.Below(x)-skipped)
		below = append(below, highest)
	}
	return xs, below
}
