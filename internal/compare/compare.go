package compare

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/synopsis"
	"github.com/pgfeedback/pgfeedback/synopsis/kinds"
)

// Options say what to build.
type Options struct {
	// Budget is the numbers that each synopsis may store.
	Budget int
	// Kinds are all of them if empty.
	Kinds []kinds.Kind
	Build kinds.Options
}

// Validate reports a setting that one of the kinds refuses.
func (o Options) Validate() error {
	for _, kind := range o.kinds() {
		if _, err := kinds.Build(kind, synopsis.Distribution{}, o.Budget, o.Build); err != nil {
			return err
		}
	}
	return nil
}

func (o Options) kinds() []kinds.Kind {
	if len(o.Kinds) == 0 {
		return kinds.All()
	}
	return o.Kinds
}

// Report is the comparison of one column's synopses.
type Report struct {
	Column       string   `json:"column"`
	Type         Type     `json:"type"`
	Rows         float64  `json:"rows"`
	Values       int      `json:"values"`
	Nulls        int      `json:"nulls"`
	Budget       int      `json:"budget"`
	RangeQueries int      `json:"range_queries"`
	Notes        []string `json:"notes,omitempty"`
	Synopses     []Result `json:"synopses"`

	column *Column
}

// Result is how one kind did. Point errors are over all values of the column;
// the group error is that of the count of different values in each range.
type Result struct {
	Kind         kinds.Kind `json:"kind"`
	Size         int        `json:"size"`
	PointSSE     float64    `json:"point_sse"`
	RangeSSE     float64    `json:"range_sse"`
	PointQError  Quantiles  `json:"point_q_error"`
	RangeQError  Quantiles  `json:"range_q_error"`
	GroupQError  Quantiles  `json:"group_q_error"`
	RangeMean    MeanErrors `json:"range_mean_error"`
	BuildSeconds float64    `json:"build_seconds"`
	Caveat       string     `json:"caveat,omitempty"`

	built synopsis.Synopsis
}

// Quantiles sum up q-errors.
type Quantiles struct {
	P50 float64 `json:"p50"`
	P95 float64 `json:"p95"`
	Max float64 `json:"max"`
}

// MeanErrors are the 1-norms of the three losses. Combined is the less of the
// error in rows and the error in per cent.
type MeanErrors struct {
	Absolute float64 `json:"absolute"`
	Relative float64 `json:"relative"`
	Combined float64 `json:"combined"`
}

// Score measures a synopsis that was built some other way, on the queries of Run.
func Score(column *Column, built synopsis.Synopsis) (result Result, rangeQueries int) {
	result = Result{Size: built.Size(), Caveat: built.Caveat(), built: built}
	queries := newQueries(column.Data.Points())
	queries.score(&result)
	return result, len(queries.ranges)
}

// Run builds each kind and scores them all on the same queries.
func Run(ctx context.Context, column *Column, opts Options) (*Report, error) {
	points := column.Data.Points()
	queries := newQueries(points)
	report := &Report{
		Column: column.Name, Type: column.Type, Rows: column.Data.Rows(), Values: len(points), Nulls: column.Nulls,
		Budget: opts.Budget, RangeQueries: len(queries.ranges), Notes: column.Notes, column: column,
	}
	for _, kind := range opts.kinds() {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		start := time.Now()
		built, err := kinds.Build(kind, column.Data, opts.Budget, opts.Build)
		if err != nil {
			return nil, fmt.Errorf("build %s: %w", kind, err)
		}
		result := Result{Kind: kind, Size: built.Size(), BuildSeconds: time.Since(start).Seconds(), Caveat: built.Caveat(), built: built}
		queries.score(&result)
		report.Synopses = append(report.Synopses, result)
	}
	return report, nil
}

const maxRangeQueries = 10_000

// queries are the equalities and ranges to score, with their true sizes.
type queries struct {
	points               []synopsis.Point
	ranges               [][2]int // indexes of the first and the last point
	pointRows, rangeRows []float64
	rangeValues          []float64
}

// newQueries takes every range between two values, or a fixed random choice of them.
func newQueries(points []synopsis.Point) queries {
	q, n := queries{points: points}, len(points)
	before := make([]float64, n+1)
	for i, p := range points {
		q.pointRows, before[i+1] = append(q.pointRows, p.Frequency), before[i]+p.Frequency
	}
	if n*(n+1)/2 <= maxRangeQueries {
		for first := range n {
			for last := first; last < n; last++ {
				q.ranges = append(q.ranges, [2]int{first, last})
			}
		}
	} else {
		random := rand.New(rand.NewPCG(1, 2))
		for range maxRangeQueries {
			a, b := random.IntN(n), random.IntN(n)
			q.ranges = append(q.ranges, [2]int{min(a, b), max(a, b)})
		}
	}
	for _, r := range q.ranges {
		q.rangeRows = append(q.rangeRows, before[r[1]+1]-before[r[0]])
		q.rangeValues = append(q.rangeValues, float64(r[1]+1-r[0]))
	}
	return q
}

func (q queries) score(result *Result) {
	equalities, ranges := make([]float64, len(q.points)), make([]float64, len(q.ranges))
	for i, p := range q.points {
		equalities[i] = result.built.Equal(p.Value)
	}
	groups := make([]float64, len(q.ranges))
	for i, r := range q.ranges {
		low, high := q.points[r[0]].Value, q.points[r[1]].Value
		ranges[i], groups[i] = result.built.Range(low, high), result.built.Distinct(low, high)
	}
	_, result.GroupQError = errorsOf(q.rangeValues, groups)
	result.PointSSE, result.PointQError = errorsOf(q.pointRows, equalities)
	result.RangeSSE, result.RangeQError = errorsOf(q.rangeRows, ranges)
	result.RangeMean = MeanErrors{
		Absolute: tidy(synopsis.Measure{Loss: synopsis.Absolute}.Norm(q.rangeRows, ranges)),
		Relative: tidy(synopsis.Measure{Loss: synopsis.Relative}.Norm(q.rangeRows, ranges)),
		Combined: tidy(synopsis.Measure{Loss: synopsis.Combined, Beta: 100}.Norm(q.rangeRows, ranges)),
	}
}

func errorsOf(actual, estimates []float64) (squared float64, quantiles Quantiles) {
	factors := make([]float64, len(actual))
	for i, a := range actual {
		squared += (a - estimates[i]) * (a - estimates[i])
		factors[i] = synopsis.QError(a, estimates[i])
	}
	slices.Sort(factors)
	at := func(fraction float64) float64 { return tidy(factors[int(math.Ceil(fraction*float64(len(factors))))-1]) }
	return tidy(squared), Quantiles{at(0.5), at(0.95), at(1)}
}

// tidy drops the dust of rounding, so that an exact fit shows as 0.
func tidy(x float64) float64 { return math.Round(x*1e9) / 1e9 }
