package teach

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// watchPeriod is how long a slowdown is put down to an update.
	watchPeriod = 24 * time.Hour
	// watchedShapes and timingsKept bound a baseline, and what is compared with it.
	watchedShapes, timingsKept = 256, 40
	// enoughTimings is how many executions of a shape it takes to judge it.
	enoughTimings = 12
	// leastDelay is below what a network and a scheduler add by themselves.
	leastDelay = 2 * time.Millisecond
)

// timing is how long an execution took for its rows.
type timing struct {
	Rows     int64         `json:"rows"`
	Duration time.Duration `json:"ns"`
}

func timingOf(o *observe.Observation) timing { return timing{o.Rows, o.Duration} }

// baseline is how a table's queries ran before an update.
type baseline struct {
	Since  time.Time           `json:"since"`
	Shapes map[uint64][]timing `json:"shapes"`
}

func newBaseline(bound []*boundExecution, now time.Time) *baseline {
	b := &baseline{Since: now, Shapes: map[uint64][]timing{}}
	for _, c := range bound {
		if timings := b.Shapes[c.Shape]; len(timings) < timingsKept && (timings != nil || len(b.Shapes) < watchedShapes) {
			b.Shapes[c.Shape] = append(timings, timingOf(&c.Observation))
		}
	}
	return b
}

// watched reports whether an update is in force and on probation.
func (r *record) watched(now time.Time) bool {
	return r.taught() && r.Baseline != nil && now.Sub(r.Baseline.Since) < watchPeriod
}

// usual is how long about as many rows took before: the median of the three
// nearest, each allowed to grow in proportion if it had fewer.
func usual(before []timing, rows int64) time.Duration {
	const slack = 10 // A few rows more take no longer.
	growth := func(t timing) float64 { return float64(rows+slack) / float64(t.Rows+slack) }
	nearest := slices.SortedFunc(slices.Values(before), func(a, b timing) int {
		return cmp.Compare(math.Abs(math.Log(growth(a))), math.Abs(math.Log(growth(b))))
	})
	var durations []time.Duration
	for _, t := range nearest[:min(len(nearest), 3)] {
		durations = append(durations, time.Duration(float64(t.Duration)*max(growth(t), 1)))
	}
	slices.Sort(durations)
	return durations[len(durations)/2]
}

// slowdown describes how a shape's recent executions are slower by the factor, or
// is empty. A quarter of them must be, so that one that waited for a lock decides
// nothing, and so must their sum, so that a few may pay for the many.
func slowdown(before, recent []timing, factor float64) string {
	if len(before) == 0 || len(recent) < enoughTimings {
		return ""
	}
	var expected, taken time.Duration
	slower := 0
	for _, t := range recent {
		then := usual(before, t.Rows)
		if expected, taken = expected+then, taken+t.Duration; float64(t.Duration) > factor*float64(then) && t.Duration > then+leastDelay {
			slower++
		}
	}
	if 4*slower < len(recent) || float64(taken) <= factor*float64(expected) {
		return ""
	}
	mean := func(sum time.Duration) time.Duration {
		return (sum / time.Duration(len(recent))).Round(time.Microsecond)
	}
	return fmt.Sprintf("a query slowed from %s to %s over %d executions", mean(expected), mean(taken), len(recent))
}
