package serial

import (
	"math"
	"testing"

	"pgregory.net/rapid"

	"github.com/pgfeedback/pgfeedback/internal/testutil/testdist"
	"github.com/pgfeedback/pgfeedback/synopsis"
)

func mustBuild(data synopsis.Distribution, budget int, method Method) *Histogram {
	h, err := Build(data, budget, Options{method})
	if err != nil {
		panic(err)
	}
	return h
}

// leastEndBiasedError tries listing every subset of the values.
func leastEndBiasedError(points []synopsis.Point, budget int) float64 {
	least := math.Inf(1)
	for listed := range 1 << len(points) {
		var others []synopsis.Point
		for i, p := range points {
			if listed>>i&1 == 0 {
				others = append(others, p)
			}
		}
		if 2*(len(points)-len(others)) < budget {
			least = min(least, testdist.SquaredDeviation(others))
		}
	}
	return least
}

// leastSerialError tries every cut of the ranking, leaving the longest run unlisted.
func leastSerialError(points []synopsis.Point, budget int) float64 {
	points, least := rank(points).points, math.Inf(1)
	for cuts := range 1 << (len(points) - 1) {
		var sum float64
		size, longest := len(points), 0
		for start, end := 0, 1; end <= len(points); end++ {
			if end == len(points) || cuts>>(end-1)&1 == 1 {
				sum += testdist.SquaredDeviation(points[start:end])
				size, longest, start = size+1, max(longest, end-start), end
			}
		}
		if size-longest <= budget {
			least = min(least, sum)
		}
	}
	return least
}

func TestBuildMatchesBruteForce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		data, budget := testdist.Small(t, 11), rapid.IntRange(1, 16).Draw(t, "budget")
		for method, want := range map[Method]float64{
			Optimal:   leastSerialError(data.Points(), budget),
			EndBiased: leastEndBiasedError(data.Points(), budget),
		} {
			h := mustBuild(data, budget, method)
			if got := testdist.PointError(h, data); h.Size() > budget || !testdist.Near(got, want) {
				t.Fatalf("method %d: error %g in %d numbers, want %g", method, got, h.Size(), want)
			}
			var selfJoin float64
			for _, p := range data.Points() {
				selfJoin += p.Frequency * p.Frequency
			}
			if _, got := JoinBounds(h.Groups(), h.Groups()); !testdist.Near(got, selfJoin-want) {
				t.Fatalf("self-join %g, want %g less the squared error %g", got, selfJoin, want)
			}
		}
	})
}

func TestRangesOverAGaplessColumn(t *testing.T) {
	h := mustBuild(testdist.Series(2, 2, 90, 2, 2, 90, 2), 4, Optimal)
	if h.Size() != 4 || h.Range(3, 3) != 90 || h.Range(1.5, 5) != 96 || h.Distinct(2, 6.5) != 5 || h.Equal(8) != 0 {
		t.Errorf("groups %v", h.Groups())
	}
}

func TestJoinBoundsOfUnequalSets(t *testing.T) {
	posts := []Group{{500, 1}, {2, 100}, {300, 1}}
	if smallest, largest := JoinBounds(posts, []Group{{10, 1}, {1, 101}}); smallest != 1018 || largest != 5500 {
		t.Errorf("bounds %g and %g", smallest, largest)
	}
	if smallest, largest := JoinBounds(posts, []Group{{1, 2}}); smallest != 4 || largest != 800 {
		t.Errorf("with two keys, bounds %g and %g", smallest, largest)
	}
}
