package density

import (
	"cmp"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// taughtColumn is a column's values in rising order.
type taughtColumn []float64

func (c taughtColumn) count(f *Filter) float64 {
	low, high := f.Low, f.High
	if f.Op == In {
		low, high = f.Values[0], Real.After(f.Values[0])
	}
	from, _ := slices.BinarySearch(c, low)
	to, _ := slices.BinarySearch(c, high)
	return float64(to - from)
}

// analyze is a rough ANALYZE at a statistics target.
func (c taughtColumn) analyze(r *rand.Rand, target int) Stats {
	n, counts := float64(300*target), map[float64]float64{}
	for range 300 * target {
		counts[c[r.IntN(len(c))]]++
	}
	var stats Stats
	var rest []float64
	once := 0.0
	for i, v := range slices.SortedFunc(maps.Keys(counts), func(a, b float64) int { return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b)) }) {
		if counts[v] == 1 {
			once++
		}
		if i < target && counts[v] > 8 {
			stats.Common, stats.Frequencies = append(stats.Common, v), append(stats.Frequencies, counts[v]/n)
		} else {
			rest = append(rest, slices.Repeat([]float64{v}, int(counts[v]))...)
		}
	}
	slices.Sort(rest)
	for i := range target + 1 {
		stats.Bounds = append(stats.Bounds, rest[i*(len(rest)-1)/target])
	}
	stats.Distinct = n * float64(len(counts)) / (n - once + once*n/float64(len(c)))
	return stats
}

type taughtCase struct {
	name   string
	scale  Scale
	target int
	value  func(*rand.Rand) float64
	ask    func(*rand.Rand) Filter
	// recurring says that the scored values may have been asked for before.
	recurring bool
}

func taughtCases() []taughtCase {
	type source = func(*rand.Rand) float64
	power := func(n float64) source {
		return func(r *rand.Rand) float64 { return math.Floor(math.Pow(n, r.Float64())) }
	}
	even := func(n int) source { return func(r *rand.Rand) float64 { return float64(1 + r.IntN(n)) } }
	half := func(a, b source) source {
		return func(r *rand.Rand) float64 { return []source{a, b}[r.IntN(2)](r) }
	}
	equal := func(value source) func(*rand.Rand) Filter {
		return func(r *rand.Rand) Filter { return Filter{Op: In, Values: []float64{value(r)}} }
	}
	span := func(from, width source) func(*rand.Rand) Filter {
		return func(r *rand.Rand) Filter {
			low := from(r)
			return Filter{Low: low, High: low + 1 + width(r)}
		}
	}
	hot := half(func(r *rand.Rand) float64 { return 97 * even(25)(r) }, even(2500))
	tail := func(r *rand.Rand) float64 { return math.Exp(3 + 1.5*r.NormFloat64()) }
	return []taughtCase{
		{name: "power law, popular values", scale: Whole, target: 2, value: power(1000), ask: equal(power(1000))},
		{name: "long power law", scale: Whole, target: 10, value: power(5000), ask: equal(power(1000))},
		{name: "power law, any value", scale: Whole, target: 100, value: power(1000), ask: equal(even(999))},
		{name: "power law, ranges", scale: Whole, target: 1, value: power(5000), ask: span(even(4000), func(r *rand.Rand) float64 { return 10 * power(100)(r) })},
		{name: "scattered hot values", scale: Whole, target: 2, value: hot, ask: equal(hot), recurring: true},
		{name: "hot names", scale: Nominal, target: 2, value: hot, ask: equal(hot), recurring: true},
		{name: "few names", scale: Nominal, target: 2, value: power(60), ask: equal(even(59)), recurring: true},
		{name: "thin tail", scale: Real, target: 100, value: tail, ask: span(power(3000), func(r *rand.Rand) float64 { return 100 * even(5)(r) })},
	}
}

// p95 teaches 300 counts, and scores the planner's reading of the result on 300 others.
func (tc taughtCase) p95(t *testing.T, seed uint64) (before, after float64) {
	const rows = 100_000
	r, column := rand.New(rand.NewPCG(seed, 0)), make(taughtColumn, rows)
	for i := range column {
		column[i] = tc.value(r)
	}
	slices.Sort(column)
	var observations []Observation
	find := func(f Filter) int {
		return slices.IndexFunc(observations, func(o Observation) bool { return f.Op == In && slices.Equal(o.Filter.Values, f.Values) })
	}
	for range 300 {
		f := tc.ask(r)
		if i := find(f); i >= 0 {
			observations[i].Repeated = true
		} else {
			observations = append(observations, Observation{Filter: &f, Rows: column.count(&f), Size: rows, Weight: 1})
		}
	}
	analyzed := column.analyze(r, tc.target)
	taught := Fit(Prior(tc.scale, analyzed, rows), observations, Timeless, Compaction{Kind: "spline-greedy-merge", Budget: 4096}).Stats(1000, 3200, observations)
	sum := taught.Nulls
	for _, fraction := range taught.Frequencies {
		sum += fraction
	}
	if !(sum <= 1+1e-9) || !slices.IsSorted(taught.Bounds) || taught.Distinct < float64(len(taught.Common)) {
		t.Errorf("malformed: fractions of %v, %v distinct of %d common, bounds %v", sum, taught.Distinct, len(taught.Common), taught.Bounds)
	}
	planners, errors := []*Planner{NewPlanner(tc.scale, analyzed), NewPlanner(tc.scale, taught)}, [2][]float64{}
	for len(errors[0]) < 300 {
		if f := tc.ask(r); tc.recurring || find(f) < 0 {
			for i, planner := range planners {
				estimate, actual := max(math.Round(planner.Fraction(&f)*rows), 1), max(column.count(&f), 1)
				errors[i] = append(errors[i], max(estimate/actual, actual/estimate))
			}
		}
	}
	return solve.Quantile(errors[0], 0.95), solve.Quantile(errors[1], 0.95)
}

func TestStatsServeThePlannerOnSkewThatASampleMisses(t *testing.T) {
	for _, tc := range taughtCases() {
		t.Run(tc.name, func(t *testing.T) {
			for seed := range uint64(3) {
				before, after := tc.p95(t, seed)
				if t.Logf("p95 q-error %.2f before, %.2f after", before, after); after > 2 {
					t.Fail()
				}
			}
		})
	}
}
