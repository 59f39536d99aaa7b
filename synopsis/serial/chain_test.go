package serial

import (
	"math"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat/combin"
	"pgregory.net/rapid"

	"github.com/pgfeedback/pgfeedback/internal/testutil/testdist"
)

// zipf spreads 10,000 rows over 100 values.
func zipf(z float64) []float64 {
	frequencies := make([]float64, 100)
	for i := range frequencies {
		frequencies[i] = math.Pow(float64(i+1), -z)
	}
	floats.Scale(10_000/floats.Sum(frequencies), frequencies)
	return frequencies
}

func TestChainSizesOfThePaper(t *testing.T) {
	for want, chain := range map[float64][]Matrix{
		19_265: {{{20, 15}}, {{25, 10, 6}, {12, 4, 3}}, Column(21, 16, 5)},
		41:     {{{3, 2, 1}}, Column(10, 5, 1)},
		23:     {{{3, 2, 1}}, Column(1, 5, 10)},
	} {
		if got, err := ChainSize(chain...); got != want {
			t.Errorf("%g, %v; want %g", got, err, want)
		}
	}
	for _, bad := range [][]Matrix{nil, {{{1, 2}}, Column(1)}, {{{1}}, {{1, 2}}}, {{{-1}}, Column(1)}, {{{}}, {}}} {
		if _, err := ChainSize(bad...); err == nil {
			t.Errorf("%v was accepted", bad)
		}
	}
}

func TestZipfJoinBounds(t *testing.T) {
	for z, want := range map[float64][2]float64{0: {1, 1}, .2: {.97, 1.05}, .4: {.89, 1.26}, .6: {.75, 1.88}, .8: {.57, 3.30}, 1: {.38, 6.08}} {
		smallest, largest, _ := ChainBounds(Matrix{zipf(z)}, Column(zipf(z)...))
		if math.Abs(smallest/1e6-want[0]) > 0.005 || math.Abs(largest/1e6-want[1]) > 0.005 {
			t.Errorf("z = %g: %g to %g, want %v million", z, smallest, largest, want)
		}
		groups := mustBuild(testdist.Series(zipf(z)...), 200, Optimal).Groups()
		if low, high := JoinBounds(groups, groups); !testdist.Near(low, smallest) || !testdist.Near(high, largest) {
			t.Errorf("z = %g: from groups %g to %g", z, low, high)
		}
	}
}

// averaged gives each rank the mean of its bucket.
func averaged(frequencies []float64, bucketOf func(rank int) int) []float64 {
	out, members := make([]float64, len(frequencies)), map[int][]float64{}
	for i, f := range frequencies {
		members[bucketOf(i)] = append(members[bucketOf(i)], f)
	}
	for i := range out {
		out[i] = floats.Sum(members[bucketOf(i)]) / float64(len(members[bucketOf(i)]))
	}
	return out
}

// independentChain joins relations whose columns all have the given frequencies.
func independentChain(frequencies []float64, joins int) float64 {
	inner := Matrix(slices.Collect(slices.Chunk(outerProduct(frequencies, frequencies), len(frequencies))))
	size, _ := ChainSize(slices.Concat([]Matrix{{frequencies}}, slices.Repeat([]Matrix{inner}, joins-1), []Matrix{Column(frequencies...)})...)
	return size
}

func TestErrorsGrowWithTheChain(t *testing.T) {
	truth := zipf(0.2)
	built := func(budget int) []float64 {
		h, estimates := mustBuild(testdist.Series(truth...), budget, EndBiased), make([]float64, len(truth))
		for i := range estimates {
			estimates[i] = h.Equal(float64(i + 1))
		}
		return estimates
	}
	for want, estimates := range map[[4]float64][]float64{
		{4.64, 9.50, 25.46, 57.41}: built(1),
		{4.60, 9.42, 25.25, 56.86}: averaged(truth, func(rank int) int { return rank % 5 }),
		{1.10, 2.22, 5.63, 11.58}:  averaged(truth, func(rank int) int { return rank / 20 }),
		{2.15, 4.36, 11.25, 23.76}: built(9),
	} {
		for i, joins := range []int{1, 2, 5, 10} {
			if got := 100 * (independentChain(truth, joins)/independentChain(estimates, joins) - 1); math.Abs(got-want[i]) > 0.0051 {
				t.Errorf("%d joins: %.3f%%, want %g%%", joins, got, want[i])
			}
		}
	}
}

// sizesOfAllArrangements permutes the entries of chain[from:] in every way.
func sizesOfAllArrangements(chain []Matrix, from int) []float64 {
	if from == len(chain) {
		size, _ := ChainSize(chain...)
		return []float64{size}
	}
	var sizes []float64
	set := entries(chain[from])
	for _, order := range combin.Permutations(len(set), len(set)) {
		for i, pick := range order {
			chain[from][i/len(chain[from][0])][i%len(chain[from][0])] = set[pick]
		}
		sizes = append(sizes, sizesOfAllArrangements(chain, from+1)...)
	}
	return sizes
}

func TestChainBoundsMatchBruteForce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		widths := rapid.SampledFrom([][]int{{1, 4, 1}, {1, 2, 3, 1}, {1, 2, 2, 2, 1}}).Draw(t, "widths")
		var chain []Matrix
		for i, columns := range widths[1:] {
			row := rapid.SliceOfN(rapid.Map(rapid.IntRange(0, 30), func(f int) float64 { return float64(f) }), columns, columns)
			chain = append(chain, rapid.SliceOfN(row, widths[i], widths[i]).Draw(t, "matrix"))
		}
		smallest, largest, _ := ChainBounds(chain...)
		sizes := sizesOfAllArrangements(chain, 0)
		low, high := slices.Min(sizes), slices.Max(sizes)
		if smallest > low || largest < high || (len(chain) <= 3 && (smallest != low || largest != high)) {
			t.Fatalf("bounds %g to %g, sizes %g to %g", smallest, largest, low, high)
		}
	})
}
