package wavelet

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/pgfeedback/pgfeedback/internal/testutil/testdist"
	"github.com/pgfeedback/pgfeedback/synopsis"
)

var slideSeries = []float64{127, 71, 87, 31, 59, 3, 43, 99, 100, 42, 0, 58, 30, 88, 72, 130}

func approximate(series []float64, m int, opts Options) []float64 {
	kept, _, err := Threshold(series, m, opts)
	if err != nil || len(kept) > m {
		panic("too many coefficients, or an error")
	}
	out, _ := Reconstruct(kept, len(series))
	return out
}

func TestExamplesOfTheSlides(t *testing.T) {
	if got, _ := Transform([]float64{9, 7, 3, 5}); !slices.Equal(got, []float64{6, 2, 1, -1}) {
		t.Errorf("transform %v", got)
	}
	if got := approximate([]float64{9, 7, 3, 5}, 2, Options{}); !slices.Equal(got, []float64{8, 8, 4, 4}) {
		t.Errorf("two coefficients give %v", got)
	}
	if got := (Coefficient{3, -1}).Normalized(); !testdist.Near(got, -1/math.Sqrt2) {
		t.Errorf("normalised %g", got)
	}
	want := append(slices.Repeat([]float64{65}, 8), slideSeries[8:]...)
	if got := approximate(slideSeries, 8, Options{}); !slices.Equal(got, want) {
		t.Errorf("eight coefficients give %v", got)
	}
	// The slides print 5 3 0 1 here, subtracting the other way round.
	w, _ := Build(testdist.Of(synopsis.Point{Value: 0, Frequency: 2}, synopsis.Point{Value: 2, Frequency: 5}, synopsis.Point{Value: 3, Frequency: 2}), 8, Options{})
	if !slices.Equal(w.Coefficients(), []Coefficient{{0, 5}, {1, -3}, {3, -1}}) || w.Range(1, 2) != 5 || w.Equal(2.5) != 0 {
		t.Errorf("cumulative example: %v", w.Coefficients())
	}
}

func TestValuesOffTheSmallestGapGetAFinerGrid(t *testing.T) {
	data := testdist.Of(synopsis.Point{Value: 0, Frequency: 1}, synopsis.Point{Value: 0.3, Frequency: 2}, synopsis.Point{Value: 0.7, Frequency: 4})
	if w, _ := Build(data, 100, Options{}); w.Caveat() != "" || w.Equal(0.3) != 2 || w.Range(0.31, 0.69) != 0 {
		t.Errorf("grid %+v", w.grid)
	}
}

func TestWrongCalls(t *testing.T) {
	_, odd := Transform([]float64{1, 2, 3})
	_, nan := Transform([]float64{math.NaN()})
	_, beyond := Reconstruct([]Coefficient{{4, 1}}, 4)
	_, _, unbounded := Threshold(slideSeries, 2, Options{Measure: synopsis.Measure{P: math.Inf(1)}})
	if i := slices.Index([]error{odd, nan, beyond, unbounded}, nil); i >= 0 {
		t.Errorf("call %d was accepted", i)
	}
}

func randomSeries(n int, seed uint64) []float64 {
	random, series := rand.New(rand.NewPCG(seed, 0)), make([]float64, n)
	for i := range series {
		series[i] = 100 * random.ExpFloat64()
	}
	return series
}

func errorOf(series []float64, kept []Coefficient, measure synopsis.Measure) float64 {
	out, _ := Reconstruct(kept, len(series))
	return measure.Norm(series, out)
}

func TestLargestHasTheLeastSquaredError(t *testing.T) {
	series, squared := randomSeries(8, 1), synopsis.Measure{P: 2}
	coefficients, _ := Transform(series)
	for subset := 1; subset < 1<<8; subset++ {
		var kept []Coefficient
		for i, value := range coefficients {
			if subset>>i&1 == 1 {
				kept = append(kept, Coefficient{i, value})
			}
		}
		if errorOf(series, kept, squared)+1e-9 < squared.Norm(series, approximate(series, len(kept), Options{})) {
			t.Fatalf("%v does better", kept)
		}
	}
}

// naiveStep moves the coefficient whose move leaves least error, reconstructing for each.
func naiveStep(series []float64, all, kept []Coefficient, add bool, measure synopsis.Measure) []Coefficient {
	var best []Coefficient
	least := math.Inf(1)
	for _, c := range all {
		if slices.Contains(kept, c) == add {
			continue
		}
		next := slices.DeleteFunc(slices.Clone(kept), func(k Coefficient) bool { return k == c })
		if add {
			next = append(next, c)
		}
		if e := errorOf(series, next, measure); e < least {
			best, least = next, e
		}
	}
	return best
}

func TestErrorTreeAgreesWithNaiveGreed(t *testing.T) {
	const m = 6
	for seed := range uint64(10) {
		series := randomSeries(32, seed)
		coefficients, _ := Transform(series)
		ranked := byImportance(coefficients)
		for _, measure := range []synopsis.Measure{{P: 1.5}, {Loss: synopsis.Relative}, {Loss: synopsis.Combined, Beta: 50, P: 3}} {
			swapped, added, dropped := ranked[:m], ranked[:m/2], ranked[:2*m]
			for range m {
				swapped = naiveStep(series, ranked, naiveStep(series, ranked, swapped, true, measure), false, measure)
				dropped = naiveStep(series, ranked, dropped, false, measure)
			}
			for range m / 2 {
				added = naiveStep(series, ranked, added, true, measure)
			}
			for method, naive := range map[Method][]Coefficient{GreedySwap: swapped, GreedyAdd: added, GreedyDrop: dropped} {
				got := measure.Norm(series, approximate(series, m, Options{Method: method, Measure: measure}))
				if want := errorOf(series, naive, measure); !testdist.Near(got, want) {
					t.Errorf("method %d, %+v, seed %d: error %g, want %g", method, measure, seed, got, want)
				}
			}
		}
	}
}

func TestProbabilisticMethodsAreUnbiased(t *testing.T) {
	const seeds = 3000
	for _, method := range []Method{MinL2, MinRelVar} {
		sums, squares := make([]float64, len(slideSeries)), make([]float64, len(slideSeries))
		for seed := range uint64(seeds) {
			for i, x := range approximate(slideSeries, 8, Options{Method: method, Seed: seed}) {
				sums[i] += x - slideSeries[i]
				squares[i] += (x - slideSeries[i]) * (x - slideSeries[i])
			}
		}
		for i := range sums {
			if math.Abs(sums[i]) > 4*math.Sqrt(squares[i])+1e-6 {
				t.Errorf("method %d: entry %d is off by %g on average", method, i, sums[i]/seeds)
			}
		}
		opts := Options{Method: method, Seed: 7}
		if !slices.Equal(approximate(slideSeries, 8, opts), approximate(slideSeries, 8, opts)) {
			t.Errorf("method %d varies under one seed", method)
		}
	}
}

func TestMinL2OddsCannotBeImprovedByATrade(t *testing.T) {
	coefficients, _ := Transform(randomSeries(16, 1))
	probabilities := minL2Odds(byImportance(coefficients), 9)
	cost := func(c probability, more float64) float64 { return c.Normalized() * c.Normalized() / (c.odds + more) }
	var total float64
	for _, a := range probabilities {
		total += a.odds
		for _, b := range probabilities {
			if a.odds > 1 || (a.odds < 0.999 && cost(a, 1e-4)+cost(b, -1e-4) < cost(a, 0)+cost(b, 0)) {
				t.Fatalf("%v should take odds from %v", a, b)
			}
		}
	}
	if !testdist.Near(total, 9) {
		t.Errorf("odds add up to %g", total)
	}
}

// worstVariance is the objective of MinRelVar, straight from its definition.
func worstVariance(series, coefficients, odds []float64, bound float64) float64 {
	var worst float64
	n := len(series)
	for leaf := range n {
		var sum float64
		for child, width := n+leaf, 1; child > 0; child, width = child/2, width*2 {
			below := series[leaf/width*width:][:width]
			if c, y := coefficients[child/2], odds[child/2]; c != 0 {
				sum += (1 - y) / y * c * c / math.Pow(max(slices.Min(below), bound), 2)
			}
		}
		worst = max(worst, sum)
	}
	return worst
}

func TestMinRelVarMatchesBruteForce(t *testing.T) {
	const q, bound = 3, 2
	rapid.Check(t, func(t *rapid.T) {
		series := rapid.SliceOfN(rapid.SampledFrom([]float64{0, 1, 5, 5, 12, 40, 90}), 8, 8).Draw(t, "series")
		budget := rapid.IntRange(8, 20).Draw(t, "steps")
		coefficients, _ := Transform(series)
		odds, least := make([]float64, 8), math.Inf(1)
		var try func(node, steps int)
		try = func(node, steps int) {
			switch {
			case node == len(odds):
				least = min(least, worstVariance(series, coefficients, odds, bound))
			case coefficients[node] == 0:
				try(node+1, steps)
			default:
				for own := 1; own <= min(q, steps); own++ {
					odds[node] = float64(own) / q
					try(node+1, steps-own)
				}
			}
		}
		try(0, budget)

		clear(odds)
		var total float64
		plan := newVariancePlan(coefficients, q, budget, bound)
		for _, c := range plan.assign(0, len(plan.least[0])-1, nil) {
			odds[c.Index] = c.odds
			total += c.odds
		}
		if got := worstVariance(series, coefficients, odds, bound); !testdist.Near(got, least) || total*q > float64(budget)+1e-9 {
			t.Fatalf("odds %v give %g, want %g", odds, got, least)
		}
	})
}
