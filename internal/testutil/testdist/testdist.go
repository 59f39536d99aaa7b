// Package testdist makes distributions for the tests of the synopses.
package testdist

import (
	"math"
	"math/rand/v2"

	"pgregory.net/rapid"

	"github.com/pgfeedback/pgfeedback/synopsis"
)

// Of returns the distribution of points that are known to be valid.
func Of(points ...synopsis.Point) synopsis.Distribution {
	data, err := synopsis.NewDistribution(points)
	if err != nil {
		panic(err)
	}
	return data
}

// Series gives the frequencies to the values 1, 2, 3 and so on.
func Series(frequencies ...float64) synopsis.Distribution {
	points := make([]synopsis.Point, len(frequencies))
	for i, f := range frequencies {
		points[i] = synopsis.Point{Value: float64(i + 1), Frequency: f}
	}
	return Of(points...)
}

// Random has n unevenly spaced values with uniformly random frequencies.
func Random(n int, seed uint64) synopsis.Distribution {
	random := rand.New(rand.NewPCG(seed, 1))
	points := make([]synopsis.Point, n)
	for i := range points {
		points[i] = synopsis.Point{Value: float64(4*i + random.IntN(4)), Frequency: float64(1 + random.IntN(200))}
	}
	return Of(points...)
}

// Small draws from 1 to most values, unevenly spaced and weighted.
func Small(t *rapid.T, most int) synopsis.Distribution {
	points := make([]synopsis.Point, rapid.IntRange(1, most).Draw(t, "values"))
	value := 0
	for i := range points {
		value += rapid.IntRange(1, 9).Draw(t, "gap")
		points[i] = synopsis.Point{
			Value:     float64(value),
			Frequency: float64(rapid.IntRange(1, 100).Draw(t, "frequency")),
			Weight:    float64(rapid.IntRange(1, 3).Draw(t, "weight")),
		}
	}
	return Of(points...)
}

// PointError is the squared error of Equal over all values.
func PointError(s synopsis.Synopsis, data synopsis.Distribution) float64 {
	var sum float64
	for _, p := range data.Points() {
		sum += math.Pow(s.Equal(p.Value)-p.Frequency, 2)
	}
	return sum
}

// SquaredDeviation is the error of giving all points their mean frequency.
func SquaredDeviation(points []synopsis.Point) float64 {
	var mean, sum float64
	for _, p := range points {
		mean += p.Frequency / float64(len(points))
	}
	for _, p := range points {
		sum += (p.Frequency - mean) * (p.Frequency - mean)
	}
	return sum
}

// LeastError tries every way to cut points into at most m runs.
func LeastError(points []synopsis.Point, m int, errorOf func([]synopsis.Point) float64) float64 {
	least := errorOf(points)
	for cut := 1; m > 1 && cut < len(points); cut++ {
		least = min(least, errorOf(points[:cut])+LeastError(points[cut:], m-1, errorOf))
	}
	return least
}

// Near reports whether two numbers agree but for rounding.
func Near(a, b float64) bool { return math.Abs(a-b) <= 1e-7*max(1, min(math.Abs(a), math.Abs(b))) }
