package partition

import (
	"math"
	"slices"
	"testing"

	"gonum.org/v1/gonum/stat"
	"pgregory.net/rapid"

	"github.com/pgfeedback/pgfeedback/internal/testutil/testdist"
	"github.com/pgfeedback/pgfeedback/synopsis"
)

// lineError fits with gonum, so that it shares no arithmetic with Run.
func lineError(points []synopsis.Point) float64 {
	if len(points) < 3 {
		return 0
	}
	var x, y, weights []float64
	for _, p := range points {
		x, y, weights = append(x, p.Value), append(y, p.Frequency), append(weights, p.Weight)
	}
	intercept, slope := stat.LinearRegression(x, y, weights, false)
	var sum float64
	for _, p := range points {
		miss := intercept + slope*p.Value - p.Frequency
		sum += p.Weight * miss * miss
	}
	return sum
}

var errorOf = map[Shape]func([]synopsis.Point) float64{Line: lineError, Flat: testdist.SquaredDeviation}

func totalError(points []synopsis.Point, cuts Cuts, shape Shape) float64 {
	var sum float64
	for _, part := range cuts.Split(points) {
		sum += errorOf[shape](part)
	}
	return sum
}

func TestOptimalMatchesBruteForce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		points, m := testdist.Small(t, 14).Points(), rapid.IntRange(1, 5).Draw(t, "runs")
		for shape := range errorOf {
			cuts, _ := Optimal(points, m, shape)
			got, want := totalError(points, cuts, shape), testdist.LeastError(points, m, errorOf[shape])
			if len(cuts) > m || cuts[0] != 0 || !testdist.Near(got, want) {
				t.Fatalf("cuts %v have error %g, want %g", cuts, got, want)
			}
		}
	})
}

func TestApproximateIsWithinEpsilon(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		points, m := testdist.Small(t, 300).Points(), rapid.IntRange(1, 12).Draw(t, "runs")
		epsilon := rapid.SampledFrom([]float64{0.001, 0.1, 1, 10}).Draw(t, "epsilon")
		best, _ := Optimal(points, m, Flat)
		cuts, _ := Approximate(points, m, epsilon)
		got, least := totalError(points, cuts, Flat), totalError(points, best, Flat)
		if len(cuts) > m || cuts[0] != 0 || got > least*(1+epsilon)+1e-6 {
			t.Fatalf("cuts %v have error %g, and the best %g", cuts, got, least)
		}
	})
}

func TestATinyEpsilonCoarsensLikeOptimal(t *testing.T) {
	points := testdist.Random(optimalMaxCells+1, 1).Points()
	for epsilon, want := range map[float64]bool{0.001: true, 0.1: false} {
		if _, caveat := Approximate(points, 3, epsilon); (caveat != "") != want {
			t.Errorf("epsilon %g: caveat %q", epsilon, caveat)
		}
	}
}

// bestOf returns the candidate of least error.
func bestOf(points []synopsis.Point, candidates []Cuts, shape Shape) Cuts {
	return slices.MinFunc(candidates, func(a, b Cuts) int {
		return int(math.Copysign(1, totalError(points, a, shape)-totalError(points, b, shape)))
	})
}

func TestEachGreedyStepIsTheBestOne(t *testing.T) {
	points := testdist.Random(60, 3).Points()
	for shape := range errorOf {
		for m := 1; m < 20; m++ {
			var merges, splits []Cuts
			finer := GreedyMerge(points, m+1, shape)
			for i := 1; i < len(finer); i++ {
				merges = append(merges, slices.Delete(slices.Clone(finer), i, i+1))
			}
			coarser, _ := GreedySplit(points, m, shape)
			for cut := range points {
				if i, found := slices.BinarySearch(coarser, cut); !found {
					splits = append(splits, slices.Insert(slices.Clone(coarser), i, cut))
				}
			}
			if got, want := GreedyMerge(points, m, shape), bestOf(points, merges, shape); !slices.Equal(got, want) {
				t.Errorf("merged to %v, want %v", got, want)
			}
			got, _ := GreedySplit(points, m+1, shape)
			if want := bestOf(points, splits, shape); !testdist.Near(totalError(points, got, shape), totalError(points, want, shape)) {
				t.Errorf("split to %v, want %v", got, want)
			}
		}
	}
}

func TestCoarsenedOptimalStillBeatsGreedyMerge(t *testing.T) {
	points := testdist.Random(optimalMaxCells+500, 1).Points()
	cuts, caveat := Optimal(points, 3, Line)
	if got, greedy := totalError(points, cuts, Line), totalError(points, GreedyMerge(points, 3, Line), Line); got > greedy || caveat == "" {
		t.Errorf("error %g against %g, caveat %q", got, greedy, caveat)
	}
}

func TestMergingInStretchesLosesNextToNothing(t *testing.T) {
	points := slices.Clone(testdist.Random(70_000, 1).Points())
	for i := range 3000 { // all the detail is in one stretch
		points[20_000+i].Frequency += float64(i % 100 * (i / 100 % 7) * 10)
	}
	for shape := range errorOf {
		got := totalError(points, GreedyMerge(points, 50, shape), shape)
		if whole := totalError(points, mergeInStretches(points, 50, len(points), 50, shape), shape); got > whole*1.001 {
			t.Errorf("error %g in stretches, %g as a whole", got, whole)
		}
	}
}
