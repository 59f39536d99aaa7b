package density

import (
	"cmp"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// usualEntries is PostgreSQL's default statistics target.
const usualEntries = 100

// entry is a value that could be listed as common.
type entry struct{ value, fraction float64 }

// translation is a Distribution on its way into the planner's terms.
type translation struct {
	*Distribution
	// entries are in falling order of share. A fraction is of Total, not of 1.
	entries []entry
	// unlisted is the fraction that lookups suggest for values not listed; 0 if there are too few.
	unlisted float64
	// finer multiplies the number of values not listed.
	finer float64
	// smooth says that entries include values foreseen from their neighbours.
	smooth bool
}

// Stats puts d in the planner's terms, with at most so many common values and
// buckets. Long lists slow planning down, so they grow only as far as that
// makes the planner's answers to the observations better.
func (d *Distribution) Stats(common, buckets int, observations []Observation) Stats {
	t := &translation{Distribution: d, finer: 1}
	t.collect(common, observations)
	best := t.refine(common, buckets, observations)
	tolerated := t.loss(best, observations)*toleratedLoss + lossSlack
	shrink := func(limit int, build func(size int) Stats) int {
		for size := usualEntries; size < limit; size *= 2 {
			if smaller := build(size); t.loss(smaller, observations) <= tolerated {
				best = smaller
				return size
			}
		}
		return limit
	}
	// No observation can show what a foreseen value is worth.
	if !t.smooth {
		common = shrink(common, func(size int) Stats { return t.stats(size, buckets) })
	}
	shrink(buckets, func(size int) Stats { return t.stats(common, size) })
	return best
}

// refine raises the number of values for as long as that clearly helps. The
// planner adds an average value's rows to every BETWEEN, so too few values, as
// after a guess or a small sample, swamp the narrow ranges.
func (t *translation) refine(common, buckets int, observations []Observation) Stats {
	best := t.stats(common, buckets)
	for t.unlisted == 0 && t.finer < t.rows {
		t.finer *= 4
		finer := t.stats(common, buckets)
		if t.loss(finer, observations) > clearGain*t.loss(best, observations)-gainSlack {
			t.finer /= 4
			break
		}
		best = finer
	}
	return best
}

// loss is the planner's mean squared error on the log scale.
func (t *translation) loss(stats Stats, observations []Observation) (loss float64) {
	planner, total := NewPlanner(t.scale, stats), t.Total()
	for i := range observations {
		f := observations[i].Filter
		residual := math.Log(max(planner.Fraction(f)*total*t.rows, 1) / max(t.Fraction(f)*t.rows, 1))
		loss += residual * residual
	}
	return loss / float64(len(observations))
}

// stats lists up to common values and cuts the rest into buckets.
func (t *translation) stats(common, buckets int) Stats {
	listed, sum := t.entries[:min(len(t.entries), common)], 0.0
	for _, e := range listed {
		sum += e.fraction
	}
	// Guesses at unseen values must not take what the values not listed are to get.
	rest := max(t.Present()-sum, t.unlisted)
	total, stats := t.Nulls()+sum+rest, Stats{Distinct: float64(len(listed))}
	if t.Nulls()*t.rows >= 0.5 {
		stats.Nulls = t.Nulls() / total
	}
	for _, e := range listed {
		stats.Common, stats.Frequencies = append(stats.Common, e.value), append(stats.Frequencies, e.fraction/total)
	}
	if rest*t.rows < 0.5 {
		stats.Distinct = max(stats.Distinct, 1)
		return stats
	}
	others := max(t.Values()-stats.Distinct, 1) * t.finer
	if t.scale != Nominal {
		stats.Bounds = t.bounds(int(solve.Clamp(rest*t.rows, 1, float64(buckets))), listed)
	}
	if n := len(stats.Bounds); n > 0 && t.scale == Whole {
		others = min(others, stats.Bounds[n-1]-stats.Bounds[0]+1)
	}
	if t.unlisted > 0 {
		others = rest / t.unlisted
	}
	stats.Distinct += math.Round(solve.Clamp(others, 1, max(rest*t.rows, 1)))
	return stats
}

// bounds cuts all but the listed values into buckets of equal rows.
func (t *translation) bounds(buckets int, listed []entry) []float64 {
	xs, below := t.unlistedCurve(listed)
	if len(xs) < 2 || below[len(below)-1] <= 0 {
		return nil
	}
	total := below[len(below)-1]
	// The ends leave out the traces that a fit spreads beyond the data.
	trace := min(max(1/t.rows, total/sampleRows), total/float64(4*buckets))
	bounds := make([]float64, buckets+1)
	for i := range bounds {
		goal := solve.Clamp(total*float64(i)/float64(buckets), trace, total-trace)
		j, _ := slices.BinarySearch(below, goal)
		j = min(max(j, 1), len(xs)-1) - 1
		if bounds[i] = between(xs, j, solve.Clamp((goal-below[j])/(below[j+1]-below[j]), 0, 1)); t.scale == Whole {
			bounds[i] = math.Floor(bounds[i])
		}
	}
	slices.Sort(bounds)
	return bounds
}

// unlistedCurve returns the distribution function of all but the listed values.
func (t *translation) unlistedCurve(listed []entry) (xs, below []float64) {
	for _, s := range t.Segments() {
		for slot := range slots + 1 {
			xs = append(xs, t.whole(s.Low+(s.High-s.Low)*float64(slot)/slots))
		}
	}
	for v := range t.Heavy {
		xs = append(xs, v, t.scale.After(v))
	}
	for _, e := range listed {
		xs = append(xs, e.value, t.scale.After(e.value))
	}
	xs = sortedSet(xs)
	listed = slices.SortedFunc(slices.Values(listed), func(a, b entry) int { return cmp.Compare(a.value, b.value) })
	skipped, highest := 0.0, 0.0
	for _, x := range xs {
		for ; len(listed) > 0 && listed[0].value < x; listed = listed[1:] {
			skipped += listed[0].fraction
		}
		highest = max(highest, t.Below(x)-skipped)
		below = append(below, highest)
	}
	return xs, below
}
