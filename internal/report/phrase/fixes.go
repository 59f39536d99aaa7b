package phrase

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
)

// What stands above the parts of a fix.
const (
	SettingsIntro = "In the application, around this query only:"
	RewriteIntro  = "In the application, run this in place of the query:"
	UndoIntro     = "To undo it:"
)

// Change sets two times side by side.
func Change(beforeMS, afterMS float64) string { return Millis(beforeMS) + " → " + Millis(afterMS) }

// Faster is the factor of a speed-up, without digits that the timing cannot vouch for.
func Faster(s *advisor.Speedup) string {
	if s == nil || s.AfterMS <= 0 {
		return ""
	}
	factor := s.BeforeMS / s.AfterMS
	if factor >= 10 {
		return Whole(factor) + "× faster"
	}
	return fmt.Sprintf("%.1f× faster", factor)
}

// Gains reports whether a fix was timed to be faster, at full size or on a sample.
func Gains(fix advisor.Fix) bool { return fix.Speedup != nil || fix.Projected != nil }

// Actionable reports whether a fix has anything to run or to change.
func Actionable(fix advisor.Fix) bool {
	return len(fix.SQL) > 0 || len(fix.Settings) > 0 || fix.Rewrite != nil
}

// Gain says what a fix gains and how that is known. It is empty where there is nothing to do.
func Gain(fix advisor.Fix) string {
	switch {
	case fix.Speedup != nil:
		return Change(fix.Speedup.BeforeMS, fix.Speedup.AfterMS) + " a call, measured."
	case fix.Projected != nil:
		return Projection(fix.Projected) + " a call, projected from a sample."
	case !Actionable(fix):
		return ""
	case fix.SamePlan:
		return "None: it changes no plan."
	case fix.Untried:
		return "Untried: it rests on the plan alone."
	case fix.Measured != "":
		return "None was measured. " + FirstSentence(fix.Measured)
	case fix.Verified:
		return "Verified to correct the estimate, but not timed."
	case fix.Unverified == "":
		return "Not timed, and not verified."
	}
	return Sentence("Not timed, and not verified: " + fix.Unverified)
}

// Projection is Change for a time that is only expected.
func Projection(p *advisor.Projection) string {
	return Millis(p.BeforeMS) + " → about " + Millis(p.AfterMS)
}

// Stake sets a piece of advice against all the recorded time.
func Stake(a advisor.Advice, recordedMS float64) string {
	queries := len(a.Findings) + len(a.Slow)
	switch {
	case a.SavedMS > 0 && queries > 1:
		return fmt.Sprintf("Would save %s of all query time, in %s.", shareOf(a.SavedMS, recordedMS), Count(queries, "query"))
	case a.SavedMS > 0:
		return fmt.Sprintf("Would save %s of all query time.", shareOf(a.SavedMS, recordedMS))
	case a.CostMS > 0 && queries > 1:
		return fmt.Sprintf("It is for %s, with %s of all query time.", Count(queries, "query"), shareOf(a.CostMS, recordedMS))
	case a.CostMS > 0:
		return fmt.Sprintf("At stake is %s of all query time.", shareOf(a.CostMS, recordedMS))
	case queries > 1:
		return fmt.Sprintf("It is for %s.", Count(queries, "query"))
	}
	return ""
}

func shareOf(ms, recordedMS float64) string { return Percent(min(ms, recordedMS), recordedMS) }

// Saving is the figure that a report ends with; it is empty until a replay has timed something.
func Saving(r *advisor.Report) string {
	s := r.Saving
	if s == nil {
		return ""
	}
	var unfinished, besides, sampled string
	if s.Unfinished > 0 {
		unfinished = fmt.Sprintf("The replay ran out of time with %s left; the next goes on from there.", Count(s.Unfinished, "costly query"))
	}
	if s.ProjectedMS > 0 {
		sampled = fmt.Sprintf(" (%s of that is projected from samples)", shareOf(s.ProjectedMS, s.SavedMS))
	}
	saved := fmt.Sprintf("The whole script would save %s of the recorded query time%s", Percent(s.Share, 1), sampled)
	if s.SavedMS == 0 {
		saved = "No SQL was shown to save time"
	}
	switch share := shareOf(s.InApplicationMS, r.Checked.TotalMS); {
	case s.InApplicationMS > 0 && s.SavedMS == 0:
		besides = ", but the changes to the application would save " + share + " of the recorded query time"
	case s.InApplicationMS > 0:
		besides = ", and the changes to the application another " + share
	}
	return Join(unfinished, saved+besides+".")
}

// SamePlan sums up the fixes that gain nothing.
func SamePlan(fixes int) string {
	if fixes == 1 {
		return "1 fix corrects an estimate but changes no plan"
	}
	return Whole(fixes) + " fixes correct an estimate but change no plan"
}

// Withheld says why a fix's SQL is only a comment; it is empty if it is not.
func Withheld(fix advisor.Fix) string {
	if fix.Withheld == "" {
		return ""
	}
	return Sentence("Left as a comment: " + fix.Withheld)
}

// Indexes says what each index of a fix costs, and which others it can replace.
func Indexes(fix advisor.Fix) []string {
	var costs []string
	for _, index := range fix.Indexes {
		cost := fmt.Sprintf("%s has had %s", index.Table, Count(index.Writes, "row write"))
		if index.Bytes > 0 {
			cost = "About " + Bytes(index.Bytes) + "; " + cost
		}
		if len(fix.Indexes) > 1 {
			cost = index.Name + ": " + strings.Replace(cost, "About", "about", 1)
		}
		if len(index.Redundant) > 0 {
			cost += ". It makes " + List(index.Redundant) + " redundant"
		}
		costs = append(costs, cost+".")
	}
	return costs
}

// Method says what a fix was timed on, or why it was not. It leaves out what Gain says.
func Method(fix advisor.Fix) string {
	method := Sentence(fix.Measured)
	if first := FirstSentence(method); strings.HasSuffix(Gain(fix), first) {
		method = strings.TrimSpace(strings.TrimPrefix(method, first))
	}
	if fix.Projected != nil {
		return Join(Sentence("Projected from "+fix.Projected.Basis), method)
	}
	return method
}

// Rejected lists the other fixes that were tried.
func Rejected(fixes []advisor.RejectedFix) []string {
	var tried []string
	for _, other := range fixes {
		tried = append(tried, Sentence(strings.TrimSuffix(other.Summary, ".")+": "+other.Outcome))
	}
	return tried
}

// Verification tells what trying a finding's fix did to the estimate; it is empty if none was tried.
func Verification(f advisor.Finding) string {
	p := f.Proof
	if p == nil {
		return ""
	}
	before, after := Ratio(p.QErrorBefore), Ratio(p.QErrorAfter)
	text := fmt.Sprintf("With the fix, the estimate is %s× off in place of %s×.", after, before)
	switch {
	case len(f.Fix.SQL) == 0 && before == after:
		text = "No statistic that was tried changed the estimate."
	case len(f.Fix.SQL) == 0:
		text = fmt.Sprintf("With the best statistic that was tried, the estimate is %s× off in place of %s×.", after, before)
	case p.Others > 0 && len(p.Worse) == 0:
		text += fmt.Sprintf(" It harms no estimate of %s.", Count(p.Others, "other recorded execution"))
	}
	return text + " " + Sentence("Tried on "+p.Method)
}

// Warnings are what must be read before a fix is applied: its own, and the estimates
// that it made worse in these trials.
func Warnings(fix advisor.Fix, proofs ...*advisor.Proof) []string {
	var warnings []string
	add := func(warning string) {
		if !slices.Contains(warnings, warning) {
			warnings = append(warnings, warning)
		}
	}
	for _, warning := range fix.Warnings {
		add(Sentence(warning))
	}
	for _, proof := range proofs {
		if proof == nil || len(fix.SQL) == 0 {
			continue
		}
		for _, r := range proof.Worse {
			add(fmt.Sprintf("It makes an estimate worse, from %s× to %s× off, for: %s", Ratio(r.QErrorBefore), Ratio(r.QErrorAfter), Abridge(r.Query, 200)))
		}
	}
	return warnings
}
