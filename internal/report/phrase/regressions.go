package phrase

import (
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor"
)

// Ongoing keeps the regressions that have not ended.
func Ongoing(regressions []advisor.PlanRegression) []advisor.PlanRegression {
	return slices.DeleteFunc(slices.Clone(regressions), func(r advisor.PlanRegression) bool { return r.State == advisor.RegressionEnded })
}

// regressed counts the queries whose plan has changed for the worse; it is empty if there is none.
func regressed(r *advisor.Report) string {
	ongoing := len(Ongoing(r.Regressions))
	if ongoing == 0 {
		return ""
	}
	return fmt.Sprintf("The plan of %s has changed for the worse.", Count(ongoing, "query"))
}

// Slower is a regression's latency, before and after.
func Slower(r advisor.PlanRegression) string {
	change := Change(r.BeforeMS, r.AfterMS) + " a call"
	if r.BeforeMS <= 0 {
		return change
	}
	return fmt.Sprintf("%s, %s× slower", change, Ratio(r.AfterMS/r.BeforeMS))
}

// RegressionSpan says when a regression began, what it has cost, and how it stands.
func RegressionSpan(r advisor.PlanRegression) string {
	cost := fmt.Sprintf("%s lost in %s", Millis(r.LostMS), Count(r.Calls, "call"))
	switch r.State {
	case advisor.RegressionEnded:
		return Join(fmt.Sprintf("From %s to %s, with %s.", Moment(r.Since), Moment(r.Ended), cost), Sentence(r.Outcome))
	case advisor.RegressionSteered:
		return fmt.Sprintf("Since %s, with %s. The proxy steers it for now; the planner's own plan is still the slow one.", Moment(r.Since), cost)
	}
	return fmt.Sprintf("Since %s, with %s so far.", Moment(r.Since), cost)
}

// WayBack says how the last good plan returns.
func WayBack(r advisor.PlanRegression) string {
	summary := Sentence(r.WayBack.Summary)
	switch {
	case len(r.WayBack.SQL) > 0:
		return summary + " If a fix for this query makes the same index or statistics, run only one of them."
	case len(r.WayBack.Settings) > 0:
		return summary + " That is a stopgap, and was not timed; a replay measures the lasting fixes."
	}
	return summary
}

// Recent is a query's latency of late; it is empty if there is none.
func Recent(p *advisor.Period) string {
	if p == nil {
		return ""
	}
	return fmt.Sprintf("Median %s, 95th percentile %s, in %s from %s.", Millis(p.P50MS), Millis(p.P95MS), Count(p.Calls, "call"), Moment(p.Start))
}

// PlanName calls one of a query's plans by its place among them.
func PlanName(index int, p advisor.QueryPlan) string {
	name := fmt.Sprintf("Plan %d", index+1)
	if p.Generic {
		name += " (generic)"
	}
	return name
}

// PlanSeen says when a query had a plan.
func PlanSeen(p advisor.QueryPlan) string {
	if first, last := Moment(p.FirstSeen), Moment(p.LastSeen); first != last {
		return fmt.Sprintf("First seen %s, last %s.", first, last)
	}
	return "Seen " + Moment(p.FirstSeen) + "."
}
