package density

import (
	"cmp"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

const (
	// enoughLookups is how many values it takes to say something of those not yet asked for.
	enoughLookups = 8
	// mostTried bounds the whole numbers that are considered for the list.
	mostTried = 1 << 16
)

// collect finds the values worth listing, and the fraction for the others.
func (t *translation) collect(limit int, observations []Observation) {
	for v, fraction := range t.Heavy {
		t.entries = append(t.entries, entry{v, fraction})
	}
	dense := t.dense()
	t.smooth = dense && t.collectLikeNeighbours(observations)
	if rest, _ := t.Rest(); dense && !t.smooth {
		// Interpolation within a bucket is wrong for a value that fills one alone.
		t.collectFromRanges(rest / float64(limit))
	}
	slices.SortStableFunc(t.entries, func(a, b entry) int { return cmp.Compare(b.fraction, a.fraction) })
	foreseen := math.Inf(1)
	if t.smooth {
		foreseen = t.entries[min(limit, len(t.entries))-1].fraction
	}
	floor, known := t.lookupFraction(observations, foreseen)
	if known {
		t.unlisted = floor
	} else {
		floor /= 2
	}
	if t.smooth && known {
		floor *= listingMargin // The others are served as well by the common fraction.
	}
	t.entries = slices.DeleteFunc(t.entries, func(e entry) bool { return e.fraction < max(floor, leastListedRows/t.rows) })
}

// lookupFraction chooses the one fraction that the planner will give every value not
// listed. It gives none more than the rarest listed one (var_eq_const in selfuncs.c), so
// rarer values cannot be listed either. Values that were asked for only once stand for those
// yet to come, of which those above foreseen are listed already. It reports whether there were enough.
func (t *translation) lookupFraction(observations []Observation, foreseen float64) (float64, bool) {
	const steps = 100
	once, again := t.lookedUp(observations)
	known := len(once) >= enoughLookups
	rest, others := t.Rest()
	once = append(once, t.logFraction(rest/max(others, 1)))
	lowest, highest := t.logFraction(0), slices.Max(once)
	best, leastLoss := 0.0, math.Inf(1)
	for step := range steps + 1 {
		guess := lowest + (highest-lowest)*float64(step)/steps
		if loss := guessLoss(guess, once, again, foreseen); loss < leastLoss {
			best, leastLoss = guess, loss
		}
	}
	return math.Exp(best), known
}

func (t *translation) logFraction(fraction float64) float64 { return math.Log(max(fraction, 1/t.rows)) }

// lookedUp returns the logarithms of the fractions of the values that were asked for.
func (t *translation) lookedUp(observations []Observation) (once, again []float64) {
	brought := 0.0
	for _, o := range observations {
		if o.Filter.Op != In || o.AtLeast {
			continue
		}
		for _, v := range o.Filter.Values {
			if o.Repeated {
				again = append(again, t.logFraction(t.Equal(v)))
			} else {
				once = append(once, t.logFraction(t.Equal(v)))
				brought += t.Equal(v)
			}
		}
	}
	if t.rest < brought/4 && !t.smooth { // Little is left to come.
		return nil, append(again, once...)
	}
	return once, again
}

func guessLoss(guess float64, once, again []float64, foreseen float64) (loss float64) {
	// A value about as common as foreseen is probably listed, so the guess hardly matters to it.
	const about, discount = 0.99, 10
	for _, fraction := range once {
		residual := math.Abs(guess - fraction)
		if fraction > max(guess, math.Log(about*foreseen)) {
			residual /= discount
		}
		loss += penalty(residual)
	}
	for _, fraction := range again {
		loss += penalty(max(guess-fraction, 0))
	}
	return loss
}

// penalty cares little for small residuals on the log scale, and grows slowly
// enough with large ones that a stray value cannot pull the guess off the many.
func penalty(residual float64) float64 {
	doublings := residual / math.Ln2
	return math.Log1p(doublings * doublings * doublings)
}

// dense reports a column of whole numbers with few gaps between its values.
func (t *translation) dense() bool {
	var gaps []float64
	for i := 1; i < len(t.entries); i++ {
		gaps = append(gaps, t.entries[i].value-t.entries[i-1].value)
	}
	return t.scale == Whole && ((len(gaps) >= 4 && solve.Quantile(gaps, denseGaps) == 1) || (t.spacing > 0 && t.spacing < denseSpacing))
}

// collectLikeNeighbours adds the whole numbers between the counted ones, each as
// common as those next to it, if the counted ones foretell each other like that.
func (t *translation) collectLikeNeighbours(observations []Observation) bool {
	const reach = 3
	var values, fractions []float64
	for i := range observations {
		if o := &observations[i]; o.Filter.Point() && !o.AtLeast && o.Rows > 0 {
			values = append(values, o.Filter.Values[0])
		}
	}
	if values = sortedSet(values); len(values) < 2*enoughLookups {
		return false
	}
	for _, v := range values {
		fractions = append(fractions, math.Log(max(t.Equal(v), 1/t.rows)))
	}
	// around is the median of up to reach shares before index left, and as many from right on.
	around := func(left, right int) float64 {
		n := max(min(reach, left, len(fractions)-right), 1)
		near := slices.Concat(fractions[max(left-n, 0):left], fractions[right:min(right+n, len(fractions))])
		slices.Sort(near)
		return (near[(len(near)-1)/2] + near[len(near)/2]) / 2
	}
	local, global, middle := 0.0, 0.0, solve.Quantile(slices.Clone(fractions), 0.5)
	for i, fraction := range fractions {
		local, global = local+math.Abs(fraction-around(i, i+1)), global+math.Abs(fraction-middle)
	}
	if local >= smoothError*global {
		return false
	}
	// The commonest stretches go first, should there be too many numbers to try.
	gaps := make([]int, len(values)-1)
	for i := range gaps {
		gaps[i] = i + 1
	}
	slices.SortStableFunc(gaps, func(a, b int) int { return cmp.Compare(around(b, b), around(a, a)) })
	for _, i := range gaps {
		fraction := math.Exp(around(i, i))
		for v := values[i-1] + 1; v < values[i] && v+1 > v && len(t.entries) < mostTried; v++ {
			if !t.IsHeavy(v) {
				t.entries = append(t.entries, entry{v, fraction})
			}
		}
	}
	return true
}

// collectFromRanges adds the whole numbers to which the fit gives at least the fraction floor.
func (t *translation) collectFromRanges(floor float64) {
	tried, next := 0, math.Inf(-1)
	for _, s := range t.Segments() {
		if s.Fraction*8 < floor*(s.High-s.Low) {
			continue
		}
		for v := max(math.Floor(s.Low), next); v < s.High && v+1 > v && tried < mostTried; v++ {
			if fraction := t.Below(v+1) - t.Below(v); fraction >= floor && !t.IsHeavy(v) {
				t.entries = append(t.entries, entry{v, fraction})
			}
			tried, next = tried+1, v+1
		}
	}
}
