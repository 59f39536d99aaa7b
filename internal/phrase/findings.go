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
	case advisor.Unknown:
		return "unknown cause"
	}
	return strings.ReplaceAll(string(cause), "_", " ")
}

// Headline sums a report up in a sentence.
func Headline(r *advisor.Report) string {
	active := r.Counts.Open + r.Counts.Returned
	margin := fmt.Sprintf("by %s× and %s or more", Ratio(r.MinQError), Count(r.MinRows, "row"))
	var headline string
	switch {
	case r.Status.Coverage.Observed == 0:
		return "No query has been observed yet."
	case r.Shapes == 0:
		return "No observed query has been compared with the planner's estimate here."
	case active == 0:
		headline = fmt.Sprintf("The planner misjudges none of %s %s.", Count(r.Shapes, "query shape"), margin)
	default:
		headline = fmt.Sprintf("The planner misjudges %s of %s %s.", Whole(active), Count(r.Shapes, "query shape"), margin)
	}
	if r.Counts.Resolved+r.Counts.Muted > 0 {
		headline += fmt.Sprintf(" Resolved: %s; muted: %s.", Whole(r.Counts.Resolved), Whole(r.Counts.Muted))
	}
	return headline
}

// Actual is the true size of a finding's worst execution.
func Actual(f advisor.Finding) string {
	switch f.Measure {
	case observe.AtLeast:
		return "at least " + Count(f.ActualRows, "row")
	case observe.Groups:
		return Count(f.ActualRows, "group")
	}
	return Count(f.ActualRows, "row")
}

// Off says how far, and which way, the planner was off.
func Off(f advisor.Finding) string {
	if f.PlannerRows > float64(f.ActualRows) {
		return Ratio(f.QError) + "× too high"
	}
	return Ratio(f.QError) + "× too low"
}

// Sizes sets the estimates of a finding's worst execution beside the truth.
func Sizes(f advisor.Finding) string {
	sizes := fmt.Sprintf("%s; the planner expected %s (%s)", Actual(f), Whole(f.PlannerRows), Off(f))
	if f.LearnedRows != nil {
		sizes += ", pgfeedback " + Whole(*f.LearnedRows)
	}
	return sizes
}

// Cost says how often a finding was misjudged, and what time that took.
func Cost(f advisor.Finding) string {
	return fmt.Sprintf("%s in %s misjudged of %s", Millis(f.CostMS), Whole(f.Misjudged), Count(f.Executions, "execution"))
}

// Latency compares a resolved finding's mean times; it is empty for any other.
func Latency(f advisor.Finding) string {
	if f.Latency.AfterMS == nil {
		return ""
	}
	return fmt.Sprintf("%s an execution before, %s since", Millis(f.Latency.BeforeMS), Millis(*f.Latency.AfterMS))
}

// Evidence is a finding's evidence with its join bounds.
func Evidence(f advisor.Finding) string {
	if f.JoinBounds == nil {
		return f.Evidence
	}
	return fmt.Sprintf("%s The keys' frequencies allow this join from %s to %s.", f.Evidence, Whole(f.JoinBounds.Smallest), Count(f.JoinBounds.Largest, "row"))
}

// Values lists the values of a finding's worst execution.
func Values(f advisor.Finding) string {
	values := make([]string, len(f.Values))
	for i, value := range f.Values {
		values[i] = fmt.Sprintf("$%d = %s", i+1, value)
	}
	return strings.Join(values, "; ")
}

// Verdict says whether a fix is proven; it is empty where there is nothing to run.
func Verdict(fix advisor.Fix) string {
	switch {
	case fix.Verified:
		return "Verified."
	case len(fix.SQL) == 0:
		return ""
	case fix.Unverified == "":
		return "Not verified."
	}
	return Sentence("Not verified: " + fix.Unverified)
}

// Proof tells what trying a finding's fix showed.
func Proof(f advisor.Finding) string {
	p := f.Proof
	if p == nil {
		return Verdict(f.Fix)
	}
	if len(f.Fix.SQL) == 0 {
		return fmt.Sprintf("The best fix that was tried takes the q-error from %s to %s (%s).", Ratio(p.QErrorBefore), Ratio(p.QErrorAfter), p.Method)
	}
	proof := fmt.Sprintf("%s The q-error goes from %s to %s (%s).", Verdict(f.Fix), Ratio(p.QErrorBefore), Ratio(p.QErrorAfter), p.Method)
	if p.Others > 0 && len(p.Worse) == 0 {
		proof += fmt.Sprintf(" No harm to %s.", Count(p.Others, "other recorded execution"))
	}
	return proof
}

// Regression tells of a query that a fix harms.
func Regression(r advisor.Regression) string {
	return fmt.Sprintf("q-error %s becomes %s for %s", Ratio(r.QErrorBefore), Ratio(r.QErrorAfter), r.Query)
}

// Gain says what following a piece of advice mends.
func Gain(a advisor.Advice) string {
	return fmt.Sprintf("Mends %s in %s (%s): up to %s× off, in executions that took %s.",
		Count(len(a.Findings), "finding"), a.Database, Cause(a.Cause), Ratio(a.QError), Millis(a.CostMS))
}

// Accuracy compares the planner with the model; it is empty until both were asked.
func Accuracy(a advisor.Accuracy) string {
	if a.Executions == 0 {
		return ""
	}
	return fmt.Sprintf("Median and 95th percentile q-error over %s, each scored before it was learned from: planner %s and %s, pgfeedback %s and %s.",
		Count(a.Executions, "execution"), Ratio(a.Planner.P50), Ratio(a.Planner.P95), Ratio(a.Learned.P50), Ratio(a.Learned.P95))
}

// Sentence gives text a capital and a full stop.
func Sentence(text string) string {
	if text == "" {
		return ""
	}
	if first := text[0]; 'a' <= first && first <= 'z' && !startsWithName(text) {
		text = string(first-'a'+'A') + text[1:]
	}
	return strings.TrimSuffix(text, ".") + "."
}

// startsWithName spots a first word, like public.orders, whose case matters.
func startsWithName(text string) bool {
	word, _, _ := strings.Cut(text, " ")
	return strings.ContainsAny(word, "._(")
}
