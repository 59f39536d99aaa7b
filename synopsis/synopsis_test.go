package synopsis

import (
	"math"
	"slices"
	"testing"
)

func TestDistributionSortsAndMerges(t *testing.T) {
	given := []Point{{9, 1, 0}, {2, 3, 0}, {9, 4, 2}, {4, 0, 0}}
	d, err := NewDistribution(given)
	if want := []Point{{2, 3, 1}, {4, 0, 1}, {9, 5, 2}}; err != nil || !slices.Equal(d.Points(), want) {
		t.Fatalf("points %v, %v; want %v", d.Points(), err, want)
	}
	if d.Rows() != 8 || d.Domain() != (Domain{Min: 2, Max: 9, Step: 2, Values: 3}) || given[0].Value != 9 {
		t.Errorf("rows %g, domain %+v, input %v", d.Rows(), d.Domain(), given)
	}
}

func TestImpossiblePointsAreRefused(t *testing.T) {
	for _, p := range []Point{{math.NaN(), 1, 0}, {math.Inf(1), 1, 0}, {1, -1, 0}, {1, math.NaN(), 0}, {1, 1, -1}} {
		if _, err := NewDistribution([]Point{p}); err == nil {
			t.Errorf("%v was accepted", p)
		}
	}
}

func TestMeasures(t *testing.T) {
	actual, estimates := []float64{100, 10, 0}, []float64{90, 15, 2}
	for measure, want := range map[Measure]float64{
		{}:                          17.0 / 3,
		{P: 2}:                      math.Sqrt(129.0 / 3),
		{P: math.Inf(1)}:            10,
		{Loss: Relative}:            2.6 / 3,
		{Loss: Combined, Beta: 50}:  (5 + 5 + 2) / 3.0,
		{Loss: Combined, Alpha: .5}: (0.1 + 0.5 + 1) / 3,
	} {
		if got := measure.Norm(actual, estimates); math.Abs(got-want) > 1e-12 || measure.Validate() != nil {
			t.Errorf("%+v = %g, want %g", measure, got, want)
		}
	}
	if (Measure{P: -1}).Validate() == nil || (Measure{}).Norm(nil, nil) != 0 {
		t.Error("a negative exponent or no queries went wrong")
	}
	if QError(0, 0.2) != 1 || QError(5, 50) != 10 || QError(50, 0) != 50 {
		t.Error("q-error is wrong")
	}
}
