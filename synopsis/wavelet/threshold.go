package wavelet

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/synopsis"
)

// Method is how the m coefficients to keep are chosen. The first four are those
// of Matias, Vitter and Wang (SIGMOD 1998), the last two those of Garofalakis
// and Gibbons (SIGMOD 2002).
type Method int

const (
	// Largest keeps the m largest after normalisation, which gives the least
	// squared error.
	Largest Method = iota
	// GreedySwap starts from the m largest and, up to m times, adds the
	// coefficient that helps most and drops the one that helps least.
	GreedySwap
	// GreedyAdd starts from the m/2 largest and adds those that help most.
	GreedyAdd
	// GreedyDrop starts from the 2m largest and drops those that help least.
	GreedyDrop
	// MinL2 keeps coefficients at random, scaled up so that the reconstruction
	// is unbiased, with the odds that give the least expected squared error.
	MinL2
	// MinRelVar is like MinL2, with the odds that least let any entry vary
	// relative to its size.
	MinRelVar
)

// Options configure Build and Threshold. The zero value is the default.
type Options struct {
	Method Method
	// Measure is the error that the greedy methods lower. Its P is at most 16.
	Measure synopsis.Measure
	// Seed decides the coin flips of MinL2 and MinRelVar.
	Seed uint64
	// SanityBound is the least size that MinRelVar measures an error against.
	// Zero means the tenth percentile of the series, or 1 if that is less.
	SanityBound float64
}

// Validate reports a setting that is out of range.
func (o Options) Validate() error {
	switch {
	case o.Method < Largest || o.Method > MinRelVar:
		return fmt.Errorf("unknown wavelet method %d", o.Method)
	case o.Measure.P > 16:
		return fmt.Errorf("the norm's exponent %g is above 16", o.Measure.P)
	case o.SanityBound != 0 && !(o.SanityBound >= 1e-9 && o.SanityBound <= synopsis.MaxValue):
		return fmt.Errorf("sanity bound %g is not between 1e-9 and %g", o.SanityBound, synopsis.MaxValue)
	}
	return o.Measure.Validate()
}

// Threshold picks at most m coefficients to stand for a series whose length is
// a power of two, in order of index. The caveat is not empty if MinRelVar had
// to leave out the finest levels; it is then unbiased for the levels it kept.
func Threshold(series []float64, m int, opts Options) (kept []Coefficient, caveat string, err error) {
	if err := opts.Validate(); err != nil {
		return nil, "", err
	}
	if m < 1 {
		return nil, "", fmt.Errorf("%w: keep at least one coefficient", synopsis.ErrBudget)
	}
	coefficients, err := Transform(series)
	if err != nil {
		return nil, "", err
	}
	ranked := byImportance(coefficients)
	switch {
	case len(ranked) <= m:
		kept = ranked
	case opts.Method == Largest:
		kept = ranked[:m]
	case opts.Method == MinL2:
		kept = flipCoins(minL2Odds(ranked, m), m, opts.Seed)
	case opts.Method == MinRelVar:
		var odds []probability
		odds, caveat = minRelVarOdds(coefficients, m, opts.SanityBound)
		kept = flipCoins(odds, m, opts.Seed)
	default:
		kept = chooseGreedily(series, coefficients, ranked, m, opts)
	}
	slices.SortFunc(kept, func(a, b Coefficient) int { return a.Index - b.Index })
	return slices.Clone(kept), caveat, nil
}

// byImportance returns the coefficients that are not zero, largest first after
// normalisation.
func byImportance(coefficients []float64) []Coefficient {
	var ranked []Coefficient
	sizes := make([]float64, len(coefficients))
	for i, value := range coefficients {
		if c := (Coefficient{i, value}); value != 0 {
			ranked, sizes[i] = append(ranked, c), math.Abs(c.Normalized())
		}
	}
	slices.SortFunc(ranked, func(a, b Coefficient) int {
		return cmp.Or(cmp.Compare(sizes[b.Index], sizes[a.Index]), a.Index-b.Index)
	})
	return ranked
}
