package phrase

import (
	"fmt"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/observe"
)

// Cause names a cause for people.
func Cause(cause advisor.Cause) string {
	switch cause {
	case advisor.DistinctCount:
		return "wrong distinct count"
	case advisor.Expression:
		return "expression without statistics"
	case advisor.JoinSkew:
		return "skewed join"
	case advisor.OrderedScan:
		return "long ordered scan under a LIMIT"
	case advisor.FixedGuess:
		return "planner's fixed guess"
	case advisor.JITCompilation:
		return "JIT compilation"
	case advisor.DiskSpill:
		return "spill to disk"
	case advisor.PlanChoice:
		return "slow choice of plan"
	case advisor.Unknown:
		return "unknown cause"
	}
	return strings.ReplaceAll(string(cause), "_", " ")
}

// State is a finding's state, or "suspected" for an open one that rests on no count.
func State(f advisor.Finding) string {
	if f.Suspected && f.State.Active() {
		return string(advisor.StatusSuspected)
	}
	return string(f.State)
}

// qualifier goes before a number that is no exact count.
func qualifier(measure observe.Measure) string {
	switch measure {
	case observe.AtLeast:
		return "at least "
	case observe.Estimated:
		return "about "
	}
	return ""
}

func measureOf(f advisor.Finding) observe.Measure {
	if f.Suspected {
		return observe.Estimated
	}
	return f.Measure
}

// Actual is the row count of a finding's worst execution, or the estimate of it.
func Actual(f advisor.Finding) string {
	noun := "row"
	if f.Measure == observe.Groups {
		noun = "group"
	}
	return qualifier(measureOf(f)) + Count(f.ActualRows, noun)
}

// Off says how far, and which way, the planner was off.
func Off(f advisor.Finding) string {
	direction := "× too low"
	if f.PlannerRows > float64(f.ActualRows) {
		direction = "× too high"
	}
	return qualifier(measureOf(f)) + Ratio(f.QError) + direction
}

// Sizes sets the planner's estimate for a finding's worst execution beside its row count.
func Sizes(f advisor.Finding) string {
	actual := Actual(f)
	if f.Suspected {
		actual += " by pgfeedback's model, not counted"
	}
	// The figures may be those of the whole result, or of the part of a scan that a LIMIT was to take.
	if blamed := BlamedNode(f.Plan); blamed != nil && (blamed.PlannerRows == f.PlannerRows || blamed.PlannerRows*blamed.Loops == f.PlannerRows) {
		actual += ", at " + blamed.Label
	}
	return Sentence(fmt.Sprintf("%s; the planner expected %s (%s)", actual, Whole(f.PlannerRows), Off(f)))
}

// ModelExpects gives the model's estimate beside a count; it is empty if there is none.
func ModelExpects(f advisor.Finding) string {
	if f.Suspected || f.ModelRows == nil {
		return ""
	}
	return "pgfeedback's model expects " + Whole(*f.ModelRows) + "."
}

// Calls says how often a query ran and what time that took.
func Calls(calls uint64, totalMS float64) string {
	switch {
	case totalMS == 0:
		return Count(calls, "call") + ", not timed"
	case calls <= 1:
		return Millis(totalMS) + " in " + Count(calls, "call")
	}
	return fmt.Sprintf("%s in %s, %s each", Millis(totalMS), Count(calls, "call"), Millis(totalMS/float64(calls)))
}

// Traffic is how often a query ran, and what time that took.
type Traffic struct {
	Calls uint64
	MS    float64
}

// TrafficOf falls back on the misestimated executions, which are all that an earlier release timed.
func TrafficOf(f advisor.Finding) Traffic {
	if f.Calls < f.Misjudged {
		return Traffic{f.Misjudged, f.CostMS}
	}
	return Traffic{f.Calls, f.TotalMS}
}

// Frequency says how often a finding's query was off, unless always, and what JIT took.
func Frequency(f advisor.Finding) string {
	var often, jit string
	if f.Misjudged > 0 && f.Misjudged < f.Executions {
		often = fmt.Sprintf("Misestimated in %s of the %s compared.", Whole(f.Misjudged), Whole(f.Executions))
	}
	if f.JITMS > 0 {
		jit = fmt.Sprintf("JIT compilation took %s of the worst call.", Millis(f.JITMS))
	}
	return Join(often, jit)
}

// Latency compares a resolved finding's mean times; it is empty for any other.
func Latency(f advisor.Finding) string {
	if f.Latency.AfterMS == nil {
		return ""
	}
	return Change(f.Latency.BeforeMS, *f.Latency.AfterMS) + " a call, in the traffic before and since it was resolved."
}

// Evidence is a finding's evidence with its join bounds.
func Evidence(f advisor.Finding) string {
	if f.JoinBounds == nil {
		return f.Evidence
	}
	return fmt.Sprintf("%s The keys' frequencies allow this join from %s to %s.", f.Evidence, Whole(f.JoinBounds.Smallest), Count(f.JoinBounds.Largest, "row"))
}

// Values numbers the values of an execution.
func Values(values []string) string {
	numbered := make([]string, len(values))
	for i, value := range values {
		numbered[i] = fmt.Sprintf("$%d = %s", i+1, value)
	}
	return strings.Join(numbered, "; ")
}

// Accuracy compares the planner with the model; it is empty until both were asked.
func Accuracy(a advisor.Accuracy) string {
	if a.Executions == 0 {
		return ""
	}
	return fmt.Sprintf("Over %s, the planner was %s× off at the median and %s× at the 95th percentile. pgfeedback's model, asked before it saw each, was %s× and %s× off.",
		Count(a.Executions, "execution"), Ratio(a.Planner.P50), Ratio(a.Planner.P95), Ratio(a.Learned.P50), Ratio(a.Learned.P95))
}
