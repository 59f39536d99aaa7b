package advisor

import (
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	maxTrendBuckets = 240
	firstTrendWidth = time.Second
	maxScatter      = 1000
	// scatterMemory keeps the sample leaning to the latest executions.
	scatterMemory = 50 * maxScatter
	// binsPerOctave gives quantiles to within about 2%.
	binsPerOctave = 16
	qErrorBins    = 40 * binsPerOctave
)

// Trend is how well the planner and the model have estimated, over the executions
// with an exact count that both were asked about.
type Trend struct {
	// Points are oldest first, and at most 240: Step doubles as time passes.
	Points []TrendPoint  `json:"points"`
	Step   time.Duration `json:"step_ns"`
	Accuracy
}

// TrendPoint holds the geometric mean q-errors of one step of time.
type TrendPoint struct {
	Time       time.Time `json:"time"`
	Executions uint64    `json:"executions"`
	Planner    float64   `json:"planner"`
	Learned    float64   `json:"learned"`
}

// Accuracy compares the planner with the model, which answered before it learned
// from each execution. The quantiles are 0 while Executions is.
type Accuracy struct {
	Executions uint64    `json:"executions"`
	Planner    Quantiles `json:"planner"`
	Learned    Quantiles `json:"learned"`
}

// Quantiles are of q-errors.
type Quantiles struct {
	P50 float64 `json:"p50"`
	P95 float64 `json:"p95"`
}

// Point is one execution's estimates against its true size.
type Point struct {
	// ID is that of the shape, which need not be a finding.
	ID        string  `json:"id"`
	Database  string  `json:"database"`
	Actual    float64 `json:"actual"`
	Planner   float64 `json:"planner"`
	Learned   float64 `json:"learned"`
	Misjudged bool    `json:"misjudged"`
}

// Trend returns the q-errors over time.
func (a *Advisor) Trend() Trend {
	a.mu.Lock()
	defer a.mu.Unlock()
	scores := &a.ledger.scores
	trend := Trend{Points: []TrendPoint{}, Step: scores.Step, Accuracy: scores.accuracy()}
	for _, step := range slices.Sorted(maps.Keys(scores.Buckets)) {
		bucket := scores.Buckets[step]
		n := float64(bucket.Count)
		trend.Points = append(trend.Points, TrendPoint{
			Time: time.Unix(0, step*int64(scores.Step)).UTC(), Executions: bucket.Count,
			Planner: math.Exp2(bucket.Planner / n), Learned: math.Exp2(bucket.Learned / n),
		})
	}
	return trend
}

// Scatter returns a sample of at most 1,000 of the executions behind Trend.
func (a *Advisor) Scatter() []Point {
	a.mu.Lock()
	defer a.mu.Unlock()
	return append([]Point{}, a.ledger.scores.Scatter...)
}

// scores is the stored form of Trend and Scatter.
type scores struct {
	Step    time.Duration         `json:"step"`
	Buckets map[int64]scoreBucket `json:"buckets"`
	Count   uint64                `json:"count"`
	Planner qErrorHistogram       `json:"planner"`
	Learned qErrorHistogram       `json:"learned"`
	Scatter []Point               `json:"scatter"`
}

// scoreBucket sums the binary logarithms of q-errors.
type scoreBucket struct {
	Count   uint64  `json:"n"`
	Planner float64 `json:"p"`
	Learned float64 `json:"l"`
}

func (b scoreBucket) plus(other scoreBucket) scoreBucket {
	return scoreBucket{b.Count + other.Count, b.Planner + other.Planner, b.Learned + other.Learned}
}

func newScores() scores { return scores{Step: firstTrendWidth, Buckets: map[int64]scoreBucket{}} }

func (s *scores) clone() scores {
	clone := *s
	clone.Buckets, clone.Scatter = maps.Clone(s.Buckets), slices.Clone(s.Scatter)
	return clone
}

func (s *scores) add(o *observe.Observation, misestimated bool) {
	if o.Measure == observe.AtLeast || o.Source == "" {
		return
	}
	one := scoreBucket{1, math.Log2(judge.QError(o)), math.Log2(judge.TruthOf(o).QError(o.LearnedRows))}
	if math.IsNaN(one.Learned) || math.IsInf(one.Learned, 0) {
		return
	}
	step := o.Time.UnixNano() / int64(s.Step)
	s.Buckets[step] = s.Buckets[step].plus(one)
	for len(s.Buckets) > maxTrendBuckets {
		s.widen()
	}
	s.Count++
	s.Planner.add(one.Planner)
	s.Learned.add(one.Learned)

	slot := len(s.Scatter)
	if slot < maxScatter {
		s.Scatter = append(s.Scatter, Point{})
	} else if slot = rand.IntN(int(min(max(s.Count, maxScatter), scatterMemory))); slot >= maxScatter {
		return
	}
	s.Scatter[slot] = Point{
		ID: formatID(o.Shape), Database: o.Database, Misjudged: misestimated,
		Actual: float64(o.Rows), Planner: judge.Planned(o), Learned: o.LearnedRows,
	}
}

func (s *scores) widen() {
	wider := make(map[int64]scoreBucket, len(s.Buckets))
	for step, bucket := range s.Buckets {
		wider[step/2] = wider[step/2].plus(bucket)
	}
	s.Step, s.Buckets = 2*s.Step, wider
}

func (s *scores) accuracy() Accuracy {
	if s.Count == 0 {
		return Accuracy{}
	}
	return Accuracy{Executions: s.Count, Planner: s.Planner.quantiles(s.Count), Learned: s.Learned.quantiles(s.Count)}
}

type qErrorHistogram [qErrorBins]uint64

func (h *qErrorHistogram) add(log2 float64) { h[min(int(log2*binsPerOctave+0.5), qErrorBins-1)]++ }

func (h *qErrorHistogram) quantiles(total uint64) Quantiles {
	at := func(fraction float64) float64 {
		bin, seen := 0, h[0]
		for float64(seen) < fraction*float64(total) && bin < qErrorBins-1 {
			bin++
			seen += h[bin]
		}
		return rounded(math.Exp2(float64(bin)/binsPerOctave), 2)
	}
	return Quantiles{P50: at(0.5), P95: at(0.95)}
}

func rounded(x float64, decimals int) float64 {
	scale := math.Pow10(decimals)
	return math.Round(x*scale) / scale
}
