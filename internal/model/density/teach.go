package density

import (
	"cmp"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/model/solve"
)

// usualEntries is PostgreSQL's default statistics target.
const usualEntries = 100

// entry is a value that could be listed as common.
type entry struct{ value, share float64 }

// translation is a Distribution on its way into the planner's terms.
type translation struct {
	*Distribution
	// entries are in falling order of share. A share is of Total, not of 1.
	entries []entry
	// unlisted is the share that lookups suggest for values not listed; 0 if there are too few.
	unlisted float64
}

// Stats puts d in the planner's terms, with at most limit common values and
// limit buckets. Long lists slow planning down, so they grow only as far as that
// makes the planner's answers to the observations better.
func (d *Distribution) Stats(limit int, observations []Observation) Stats {
	t := &translation{Distribution: d}
	t.unlisted = t.lookupShare(observations)
	t.collect(limit)
	best := t.stats(limit, limit)
	tolerated := t.loss(best, observations)*1.1 + 0.001
	shrink := func(build func(size int) Stats) int {
		for size := usualEntries; size < limit; size *= 2 {
			if smaller := build(size); t.loss(smaller, observations) <= tolerated {
				best = smaller
				return size
			}
		}
		return limit
	}
	common := shrink(func(size int) Stats { return t.stats(size, limit) })
	shrink(func(size int) Stats { return t.stats(common, size) })
	return best
}

// loss is the planner's mean squared error on the log scale.
func (t *translation) loss(stats Stats, observations []Observation) (loss float64) {
	planner, total := NewPlanner(t.scale, stats), t.Total()
	for i := range observations {
		f := observations[i].Filter
		miss := math.Log(max(planner.Share(f)*total*t.rows, 1) / max(t.Share(f)*t.rows, 1))
		loss += miss * miss
	}
	return loss / float64(len(observations))
}

// lookupShare chooses the one share that the planner will give every value not
// listed. It gives none more than the rarest listed one, so rarer values cannot be
// listed either. Values that were asked for only once stand for those yet to come.
func (t *translation) lookupShare(observations []Observation) float64 {
	const enough = 8
	var once, again []float64
	brought := 0.0
	for i := range observations {
		o := &observations[i]
		if o.Filter.Op != In || o.AtLeast {
			continue
		}
		for _, v := range o.Filter.Values {
			if share := max(t.Equal(v), 1/t.rows); o.Repeated {
				again = append(again, math.Log(share))
			} else {
				once, brought = append(once, math.Log(share)), brought+share
			}
		}
	}
	rest, _ := t.Rest()
	if len(once) < enough || rest < brought/4 {
		return 0
	}
	dense := t.dense()
	best, least := 0.0, math.Inf(1)
	for step := range 33 {
		guess, loss := solve.Quantile(once, float64(step)/32), 0.0
		for _, share := range once {
			// In a dense column the larger values are listed before they are asked for.
			if loss += math.Pow(math.Abs(guess-share), 3); dense && share > guess {
				loss -= 0.95 * math.Pow(share-guess, 3)
			}
		}
		for _, share := range again {
			loss += math.Pow(max(guess-share, 0), 3)
		}
		if loss < least {
			best, least = guess, loss
		}
	}
	return math.Exp(best)
}

// dense reports a column of whole numbers with few gaps between its values.
func (t *translation) dense() bool {
	var gaps []float64
	before := math.Inf(-1)
	for v := range t.Heavy {
		gaps, before = append(gaps, v-before), v
	}
	return t.scale == Whole && (len(gaps) > 4 && solve.Quantile(gaps[1:], 0.25) == 1 || t.spacing > 0 && t.spacing < 1.5)
}

// collect finds the values worth listing.
func (t *translation) collect(limit int) {
	rest, others := t.Rest()
	floor := max(cmp.Or(t.unlisted, rest/others/2), 1.5/t.rows)
	for v, share := range t.Heavy {
		if share >= floor {
			t.entries = append(t.entries, entry{v, share})
		}
	}
	if t.dense() {
		// Interpolation within a bucket is wrong for a value that fills one alone.
		t.collectUnseen(max(cmp.Or(t.unlisted*1.25, rest/float64(limit)), floor))
	}
	slices.SortStableFunc(t.entries, func(a, b entry) int { return cmp.Compare(b.share, a.share) })
}

// collectUnseen adds the whole numbers that their neighbourhood makes at least as common as floor.
func (t *translation) collectUnseen(floor float64) {
	const mostTried = 1 << 16
	tried, next := 0, math.Inf(-1)
	for _, s := range t.Segments() {
		if s.Share*8 < floor*(s.High-s.Low) {
			continue
		}
		for v := max(math.Floor(s.Low), next); v < s.High && v+1 > v && tried < mostTried; v++ {
			if share := t.Below(v+1) - t.Below(v); share >= floor && !t.IsHeavy(v) {
				t.entries = append(t.entries, entry{v, share})
			}
			tried, next = tried+1, v+1
		}
	}
}

// stats lists up to common values and cuts the rest into buckets.
func (t *translation) stats(common, buckets int) Stats {
	total, listed := t.Total(), t.entries[:min(len(t.entries), common)]
	stats := Stats{Distinct: float64(len(listed))}
	if t.Nulls()*t.rows >= 0.5 {
		stats.Nulls = t.Nulls() / total
	}
	rest := t.Present()
	for _, e := range listed {
		stats.Common, stats.Frequencies = append(stats.Common, e.value), append(stats.Frequencies, e.share/total)
		rest -= e.share
	}
	if rest*t.rows < 0.5 {
		stats.Distinct = max(stats.Distinct, 1)
		return stats
	}
	others := t.Values() - stats.Distinct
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
			skipped += listed[0].share
		}
		highest = max(highest, t.Below(x)-skipped)
		below = append(below, highest)
	}
	return xs, below
}
