package histogram

import (
	"slices"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/testutil/testdist"
	"github.com/pgfeedback/pgfeedback/synopsis"
)

func TestBucketsOfTheSlidesExample(t *testing.T) {
	data := testdist.Series(12, 10, 2, 8, 14, 28, 16)
	for method, want := range map[Method][]Bucket{
		VOptimal:       {{1, 8, 4}, {5, 14, 1}, {6, 28, 1}, {7, 16, 1}},
		VOptimalApprox: {{1, 8, 4}, {5, 14, 1}, {6, 28, 1}, {7, 16, 1}},
		EquiWidth:      {{1, 11, 2}, {3, 5, 2}, {5, 21, 2}, {7, 16, 1}},
		EquiDepth:      {{1, 11, 2}, {3, 8, 3}, {6, 28, 1}, {7, 16, 1}},
		MaxDiff:        {{1, 11, 2}, {3, 8, 3}, {6, 28, 1}, {7, 16, 1}},
	} {
		h, err := Build(data, 12, Options{Method: method, Epsilon: 0.01})
		if err != nil {
			t.Fatal(err)
		}
		if !slices.Equal(h.Buckets(), want) {
			t.Errorf("method %d: %v, want %v", method, h.Buckets(), want)
		}
		if got := testdist.PointError(h, data); method == VOptimal && got != 56 {
			t.Errorf("squared error %g, want 56", got)
		}
	}
}

func TestEquiWidthKeepsAGapEmpty(t *testing.T) {
	data := testdist.Of(synopsis.Point{Value: 0, Frequency: 5}, synopsis.Point{Value: 1, Frequency: 5}, synopsis.Point{Value: 99, Frequency: 1})
	h, _ := Build(data, 30, Options{Method: EquiWidth})
	if h.Range(0, 9) != 10 || h.Range(10, 98) != 0 || h.Equal(50) != 0 || h.Size() != 9 {
		t.Errorf("buckets %v", h.Buckets())
	}
}

func TestEquiDepthSpendsOneBucketOnACommonValue(t *testing.T) {
	h, _ := Build(testdist.Series(1000, 1, 1, 1, 1, 1, 1), 12, Options{})
	if want := []Bucket{{1, 1000, 1}, {2, 1, 2}, {4, 1, 2}, {6, 1, 2}}; !slices.Equal(h.Buckets(), want) {
		t.Errorf("%v, want %v", h.Buckets(), want)
	}
}
