package density

import (
	"cmp"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/model/solve"
)

const (
	// enoughLookups is how many values it takes to say something of those not yet asked for.
	enoughLookups = 8
	// mostTried bounds the whole numbers that are considered for the list.
	mostTried = 1 << 16
)

// collect finds the values worth listing, and the share for the others.
func (t *translation) collect(limit int, observations []Observation) {
	for v, share := range t.Heavy {
		t.entries = append(t.entries, entry{v, share})
	}
	dense := t.dense()
	t.smooth = dense && t.collectLikeNeighbours(observations)
	if rest, _ := t.Rest(); dense && !t.smooth {
		// Interpolation within a bucket is wrong for a value that fills one alone.
		t.collectFromRanges(rest / float64(limit))
	}
	slices.SortStableFunc(t.entries, func(a, b entry) int { return cmp.Compare(b.share, a.share) })
	foreseen := math.Inf(1)
	if t.smooth {
		foreseen = t.entries[min(limit, len(t.entries))-1].share
	}
	floor, known := t.lookupShare(observations, foreseen)
	if known {
		t.unlisted = floor
	} else {
		floor /= 2
	}
	if t.smooth && known {
		floor *= 1.2 // The others are served as well by the common share.
	}
	t.entries = slices.DeleteFunc(t.entries, func(e entry) bool { return e.share < max(floor, 1.5/t.rows) })
}

// lookupShare chooses the one share that the planner will give every value not
// listed. It gives none more than the rarest listed one, so rarer values cannot be
// listed either. Values that were asked for only once stand for those yet to come,
// of which those above foreseen are listed already. It reports whether there were enough.
func (t *translation) lookupShare(observations []Observation, foreseen float64) (float64, bool) {
	logShare := func(share float64) float64 { return math.Log(max(share, 1/t.rows)) }
	var once, again []float64
	brought := 0.0
	for i := range observations {
		o := &observations[i]
		if o.Filter.Op != In || o.AtLeast {
			continue
		}
		for _, v := range o.Filter.Values {
			if share := t.Equal(v); o.Repeated {
				again = append(again, logShare(share))
			} else {
				once, brought = append(once, logShare(share)), brought+share
			}
		}
	}
	rest, others := t.Rest()
	if rest < brought/4 && !t.smooth {
		once, again = nil, append(again, once...) // Little is left to come.
	}
	known := len(once) >= enoughLookups
	once = append(once, logShare(rest/max(others, 1)))
	const steps = 100
	best, least, lowest, highest := 0.0, math.Inf(1), logShare(0), slices.Max(once)
	for step := range steps + 1 {
		guess, loss := lowest+(highest-lowest)*float64(step)/steps, 0.0
		for _, share := range once {
			miss := math.Abs(guess - share)
			if share > max(guess, math.Log(0.99*foreseen)) {
				miss /= 10
			}
			loss += penalty(miss)
		}
		for _, share := range again {
			loss += penalty(max(guess-share, 0))
		}
		if loss < least {
			best, least = guess, loss
		}
	}
	return math.Exp(best), known
}

// penalty cares little for small misses on the log scale, and grows slowly
// enough with large ones that a stray value cannot pull the guess off the many.
func penalty(miss float64) float64 {
	doublings := miss / math.Ln2
	return math.Log1p(doublings * doublings * doublings)
}

// dense reports a column of whole numbers with few gaps between its values.
func (t *translation) dense() bool {
	var gaps []float64
	for i := 1; i < len(t.entries); i++ {
		gaps = append(gaps, t.entries[i].value-t.entries[i-1].value)
	}
	return t.scale == Whole && (len(gaps) >= 4 && solve.Quantile(gaps, 0.2) == 1 || t.spacing > 0 && t.spacing < 1.5)
}

// collectLikeNeighbours adds the whole numbers between the counted ones, each as
// common as those next to it, if the counted ones foretell each other like that.
func (t *translation) collectLikeNeighbours(observations []Observation) bool {
	const reach = 3
	var values, shares []float64
	for i := range observations {
		if o := &observations[i]; o.Filter.Point() && !o.AtLeast && o.Rows > 0 {
			values = append(values, o.Filter.Values[0])
		}
	}
	if values = sortedSet(values); len(values) < 2*enoughLookups {
		return false
	}
	for _, v := range values {
		shares = append(shares, math.Log(max(t.Equal(v), 1/t.rows)))
	}
	// around is the median of up to reach shares before index left, and as many from right on.
	around := func(left, right int) float64 {
		n := max(min(reach, left, len(shares)-right), 1)
		near := slices.Concat(shares[max(left-n, 0):left], shares[right:min(right+n, len(shares))])
		slices.Sort(near)
		return (near[(len(near)-1)/2] + near[len(near)/2]) / 2
	}
	local, global, middle := 0.0, 0.0, solve.Quantile(slices.Clone(shares), 0.5)
	for i, share := range shares {
		local, global = local+math.Abs(share-around(i, i+1)), global+math.Abs(share-middle)
	}
	if local >= 0.6*global {
		return false
	}
	// The commonest stretches go first, should there be too many numbers to try.
	gaps := make([]int, len(values)-1)
	for i := range gaps {
		gaps[i] = i + 1
	}
	slices.SortStableFunc(gaps, func(a, b int) int { return cmp.Compare(around(b, b), around(a, a)) })
	for _, i := range gaps {
		share := math.Exp(around(i, i))
		for v := values[i-1] + 1; v < values[i] && v+1 > v && len(t.entries) < mostTried; v++ {
			if !t.IsHeavy(v) {
				t.entries = append(t.entries, entry{v, share})
			}
		}
	}
	return true
}

// collectFromRanges adds the whole numbers to which the fit gives at least the share floor.
func (t *translation) collectFromRanges(floor float64) {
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
