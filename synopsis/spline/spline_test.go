package spline

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/testutil/testdist"
	"github.com/pgfeedback/pgfeedback/synopsis"
)

func mustBuild(t *testing.T, data synopsis.Distribution, budget int, opts Options) *Spline {
	t.Helper()
	s, err := Build(data, budget, opts)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestThreeLinesAreRecoveredExactly(t *testing.T) {
	const microseconds2024 = 1.7e15
	for _, origin := range []float64{0, microseconds2024} {
		var points []synopsis.Point
		for i := range 90 {
			x := float64(i)
			points = append(points, synopsis.Point{Value: origin + 2*x, Frequency: []float64{1 + 3*x, 2000 - 5*x, 7}[i/31]})
		}
		for _, opts := range []Options{{GreedyMerge, ForRanges}, {Optimal, ForRanges}, {Optimal, ForGroups}, {Optimal, ForBoth}} {
			s := mustBuild(t, testdist.Of(points...), 15, opts)
			for i, low := range points {
				var rows float64
				for j, high := range points[i:] {
					rows += high.Frequency
					if !testdist.Near(s.Equal(high.Value), high.Frequency) || !testdist.Near(s.Range(low.Value, high.Value), rows) ||
						!testdist.Near(s.Distinct(low.Value, high.Value), float64(j+1)) {
						t.Fatalf("%+v misses values %d to %d: %v", opts, i, i+j, s.Buckets())
					}
				}
			}
		}
	}
}

func TestWeightsPullTheLine(t *testing.T) {
	points := []synopsis.Point{{Value: 1, Frequency: 10}, {Value: 2, Frequency: 40}, {Value: 3, Frequency: 10}}
	if got := mustBuild(t, testdist.Of(points...), 4, Options{}).Equal(2); !testdist.Near(got, 20) {
		t.Errorf("unweighted: %g, want 20", got)
	}
	points[1].Weight = 4
	if got := mustBuild(t, testdist.Of(points...), 4, Options{}).Equal(2); !testdist.Near(got, 30) {
		t.Errorf("weighted: %g, want 30", got)
	}
}

func TestARisingLineDoesNotRunOnIntoAGap(t *testing.T) {
	points := []synopsis.Point{{Value: 1e15, Frequency: 3}}
	for x := 1.0; x <= 4; x++ {
		points = append(points, synopsis.Point{Value: x, Frequency: 10 * x})
	}
	s := mustBuild(t, testdist.Of(points...), 8, Options{Method: Optimal})
	if s.Range(0, 10) != 100 || s.Range(11, 1e14) != 0 || s.Equal(1e14) > 100 {
		t.Errorf("%g rows before the gap, %g in it, %g at one value in it", s.Range(0, 10), s.Range(11, 1e14), s.Equal(1e14))
	}
	if got := mustBuild(t, testdist.Of(points...), 10, Options{Optimal, ForBoth}).Distinct(0, 10); got != 4 {
		t.Errorf("%g values before the gap, want 4", got)
	}
}

// randomFeedback is the sizes of random ranges according to truth.
func randomFeedback(n int, seed uint64, truth func(low, high float64) float64) []Feedback {
	random := rand.New(rand.NewPCG(seed, 0))
	feedback := make([]Feedback, n)
	for i := range feedback {
		a, b := random.Float64()*800, random.Float64()*800
		feedback[i] = Feedback{Low: min(a, b), High: max(a, b), Weight: float64(1 + i%3)}
		feedback[i].Rows = truth(feedback[i].Low, feedback[i].High)
	}
	return feedback
}

func TestRefitLearnsGrowthAndLeavesTheRestAlone(t *testing.T) {
	for density := range ForBoth + 1 {
		s := mustBuild(t, testdist.Random(200, 1), 40, Options{Optimal, density})
		tripledFrom := s.Buckets()[4].Low
		truth := func(low, high float64) float64 { return s.Range(low, high) + 2*s.Range(max(low, tripledFrom), high) }
		feedback := randomFeedback(2000, 1, truth)
		batch, err := s.Refit(feedback)
		if err != nil {
			t.Fatal(err)
		}
		encoded, _ := batch.MarshalBinary()
		if batch, err = Decode(encoded); err != nil || batch.Size() != s.Size()+len(s.Buckets()) {
			t.Fatalf("round trip: %v", err)
		}
		refitter, _ := NewRefitter(s)
		for _, f := range feedback {
			if err := refitter.Observe(f); err != nil {
				t.Fatal(err)
			}
		}
		recursive := refitter.Spline()
		for _, f := range randomFeedback(100, 2, truth) {
			got := batch.Range(f.Low, f.High)
			if math.Abs(got-f.Rows) > 1 || math.Abs(got-recursive.Range(f.Low, f.High)) > 1e-3 {
				t.Fatalf("%+v: batch %g, recursive %g", f, got, recursive.Range(f.Low, f.High))
			}
			if batch.Equal(f.Low) != s.Equal(f.Low) || batch.Distinct(f.Low, f.High) != s.Distinct(f.Low, f.High) {
				t.Fatal("refitting moved a line or a group density")
			}
		}
	}
}

func TestNoChangeOfOneDensityImprovesARefit(t *testing.T) {
	var emptied int
	for seed := range uint64(20) {
		s, noise := mustBuild(t, testdist.Random(200, seed), 60, Options{}), rand.New(rand.NewPCG(seed, 1))
		feedback := randomFeedback(40, seed, func(float64, float64) float64 { return 5000 * noise.Float64() })
		refitter, _ := NewRefitter(s)
		for _, f := range feedback {
			_ = refitter.Observe(f)
		}
		batch, _ := s.Refit(feedback)
		for _, fitted := range []*Spline{batch, refitter.Spline()} {
			for i, b := range fitted.Buckets() {
				slope := priorWeight * (b.Rows - s.Buckets()[i].Rows)
				for _, f := range feedback {
					slope += f.Weight * s.table.Fraction(i, f.Low, f.High) * (fitted.Range(f.Low, f.High) - f.Rows)
				}
				if slope < -1e-3 || (slope > 1e-3 && b.Rows > 0) {
					t.Fatalf("seed %d: the error has slope %g in bucket %d of %g rows", seed, slope, i, b.Rows)
				}
				if b.Rows == 0 {
					emptied++
				}
			}
		}
	}
	if emptied == 0 {
		t.Error("no density was held at zero")
	}
}

func TestRefitWeighsFeedbackAndNeverGoesNegative(t *testing.T) {
	s := mustBuild(t, testdist.Series(5, 5, 5, 50, 50, 50, 9, 9, 9), 12, Options{Method: Optimal})
	fitted, err := s.Refit([]Feedback{{1, 3, 100, 3}, {1, 3, 200, 1}})
	if err != nil || math.Abs(fitted.Range(1, 3)-125) > 0.1 || !testdist.Near(fitted.Range(4, 9), 177) {
		t.Errorf("%v, %v", fitted.Buckets(), err)
	}
	if fitted, _ = s.Refit([]Feedback{{1, 3, 100, 0}, {1, 6, 10, 0}}); fitted.Buckets()[1].Rows != 0 || math.Abs(fitted.Range(1, 3)-55) > 0.1 {
		t.Errorf("contradictory feedback gave %v", fitted.Buckets())
	}
	for _, bad := range []Feedback{{2, 1, 1, 0}, {1, 2, math.NaN(), 0}, {1, 2, 1, -1}} {
		if _, err := s.Refit([]Feedback{bad}); err == nil {
			t.Errorf("%v was accepted", bad)
		}
	}
	if _, err := NewRefitter(mustBuild(t, synopsis.Distribution{}, 4, Options{})); err == nil {
		t.Error("an empty spline has nothing to refit")
	}
}
