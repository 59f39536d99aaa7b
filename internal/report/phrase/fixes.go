package phrase

import (
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor"
)

// What stands above the parts of a fix.
const (
	SettingsIntro = "In the application, around this query only:"
	UndoIntro     = "To undo it:"
	SamePlanIntro = "These correct an estimate, but a replay showed the same plan with them, so expect no gain in time. The SQL script leaves them out."
)

// Speedup is a measured gain: "1.2 s → 3 ms, measured". It is empty for nil.
func Speedup(s *advisor.Speedup) string {
	if s == nil {
		return ""
	}
	return Change(s.BeforeMS, s.AfterMS) + ", measured"
}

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

// Outcome says what a replay showed of a fix; it is empty before one.
func Outcome(fix advisor.Fix) string {
	switch {
	case fix.Speedup != nil:
		return Join(Sentence(Speedup(fix.Speedup)), Sentence(fix.Measured))
	case fix.SamePlan:
		return Join("It changes no plan.", Sentence(fix.Measured))
	}
	return Sentence(fix.Measured)
}

// Verdict says whether a fix was shown to correct the estimate; it is empty where
// there is nothing to run, or a measured gain speaks for it.
func Verdict(fix advisor.Fix) string {
	switch {
	case fix.Verified:
		return "Verified to correct the estimate."
	case len(fix.SQL) == 0 || fix.Speedup != nil:
		return ""
	case fix.Unverified == "":
		return "Not verified."
	}
	return Sentence("Not verified: " + fix.Unverified)
}

// Verification tells what trying a finding's fix did to the estimate.
func Verification(f advisor.Finding) string {
	p := f.Proof
	if p == nil {
		return Verdict(f.Fix)
	}
	change := fmt.Sprintf("from %s to %s (%s).", Ratio(p.QErrorBefore), Ratio(p.QErrorAfter), p.Method)
	if len(f.Fix.SQL) == 0 && Ratio(p.QErrorBefore) == Ratio(p.QErrorAfter) {
		return "No fix that was tried changed the estimate (" + p.Method + ")."
	}
	if len(f.Fix.SQL) == 0 {
		return "The best fix that was tried takes the q-error " + change
	}
	text := Join(Verdict(f.Fix), "The q-error goes "+change)
	if p.Others > 0 && len(p.Worse) == 0 {
		text += fmt.Sprintf(" No harm to the estimates of %s.", Count(p.Others, "other recorded execution"))
	}
	return text
}

// Warnings are what must be read before a fix is applied: its own, and the estimates
// that it made worse when it was tried for these findings.
func Warnings(fix advisor.Fix, findings ...advisor.Finding) []string {
	var warnings []string
	add := func(warning string) {
		if !slices.Contains(warnings, warning) {
			warnings = append(warnings, warning)
		}
	}
	for _, warning := range fix.Warnings {
		add(Sentence(warning))
	}
	for _, f := range findings {
		if f.Proof == nil || len(fix.SQL) == 0 {
			continue
		}
		for _, r := range f.Proof.Worse {
			add(fmt.Sprintf("It makes an estimate worse, from q-error %s to %s, for: %s", Ratio(r.QErrorBefore), Ratio(r.QErrorAfter), Abridge(r.Query, 200)))
		}
	}
	return warnings
}

// Gain says what a piece of advice is for.
func Gain(a advisor.Advice) string {
	subject := fmt.Sprintf("For %s in %s (%s)", Count(len(a.Findings), "finding"), a.Database, Cause(a.Cause))
	if a.SavedMS > 0 {
		return fmt.Sprintf("%s. It would have saved about %s of the recorded traffic.", subject, Millis(a.SavedMS))
	}
	if a.CostMS == 0 {
		return fmt.Sprintf("%s, up to %s× off.", subject, Ratio(a.QError))
	}
	return fmt.Sprintf("%s, up to %s× off, in executions that took %s.", subject, Ratio(a.QError), Millis(a.CostMS))
}
