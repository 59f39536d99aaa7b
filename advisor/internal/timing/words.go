package timing

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

// changedFactor is how much faster than recorded a query must run for a reader to wonder why.
const changedFactor = 10

// spellMS gives a time two or three digits.
func spellMS(ms float64) string {
	switch {
	case ms >= 1000:
		return fmt.Sprintf("%.1f s", ms/1000)
	case ms >= 10:
		return fmt.Sprintf("%.0f ms", ms)
	}
	return fmt.Sprintf("%.2g ms", ms)
}

// Change spells the times before and after.
func (f *Faster) Change() string { return spellMS(f.BeforeMS) + " → " + spellMS(f.AfterMS) }

// Warning says in a sentence what a fix slows down.
func (h Harm) Warning() string {
	if h.Custom {
		return fmt.Sprintf("It speeds up only the generic plan: the first %d executions in each session, or more, still take %s or longer.", probe.CustomRuns, spellMS(h.BeforeMS))
	}
	what := "this query for some of the recorded values"
	if h.Query != "" {
		const longest = 120
		query := []rune(h.Query)
		if len(query) > longest {
			query = append(query[:longest], '…')
		}
		what = "another query (" + string(query) + ")"
	}
	if h.Planning {
		what = "the planning of " + what
	}
	return fmt.Sprintf("It slows down %s: %s → %s, measured.", what, spellMS(h.BeforeMS), spellMS(h.AfterMS))
}

// describeDropped names a change that is faster, and what it costs.
func (c *contender) describeDropped() string {
	name, m := Spell(c.settings), c.measured
	if !c.pins() {
		name = c.Fix.Words().Summary
	}
	sentence := fmt.Sprintf("One change (%s) gave %s → %s, and was dropped because the rest of the recorded traffic would lose more.",
		name, spellMS(m.beforeMS), spellMS(m.afterMS))
	return sentence + " " + m.harms[0].Warning()
}

// describeSlower names a fix for the estimate that does the opposite of what a DBA wants.
func describeSlower(fix remedy.Fix, m *measurement) string {
	return fmt.Sprintf("The fix for the estimate (%s) was dropped: %s → %s, measured.", fix.Words().Summary, spellMS(m.beforeMS), spellMS(m.afterMS))
}

// describe says how a speed-up was measured.
func (s *search) describe(c *contender) string {
	m := c.measured
	where := "on the real tables"
	switch {
	case s.sandboxed:
		where = "in the sandbox"
	case len(c.copies) > 0:
		var tables []string
		for _, replica := range c.copies {
			tables = append(tables, replica.Table.String())
		}
		where = fmt.Sprintf("with the fix on %s of %s", english.PluralWord(len(tables), "a temporary copy", "temporary copies"), english.WordSeries(tables, "and"))
	}
	sentences := []string{fmt.Sprintf("Timed %s: the best of %d alternating rounds, warm, planning included.", where, m.rounds)}
	add := func(applies bool, sentence string) {
		if applies {
			sentences = append(sentences, sentence)
		}
	}
	var checked []string
	if m.values > 1 {
		checked = append(checked, english.Plural(m.values-1, "other set of values", "other sets of values"))
	}
	if m.others > 0 {
		checked = append(checked, english.Plural(m.others, "other query", "other queries"))
	}
	add(len(checked) > 0, "Checked for harm: "+strings.Join(checked, " and ")+".")
	add(m.values == 1, "No other values were on record.")
	add(s.before.plan == nil, "Without the fix it was stopped, so it takes longer than is shown.")
	add(!s.sandboxed && s.target.statement.Shape.Whole.Empty(), "Only its reading was timed, without its locks and writes.")
	add(mayGoParallel(&c.change, m.plan) && !s.target.statement.Shape.Whole.Empty(), "Copies get no parallel plan; the real tables may.")
	if c.pins() {
		sentences = append(sentences, s.gaps...)
	}
	return strings.Join(sentences, " ")
}

// describeNone says what was tried in vain.
func (s *search) describeNone(result *Result) string {
	first := fmt.Sprintf("It takes %s, too little for a speed-up to be told from noise.", spellMS(s.before.ms))
	if s.before.ms >= leastSavedMS {
		first = fmt.Sprintf("It takes %s, and nothing that was tried is reliably twice as fast: %s and %s.", spellMS(s.before.ms),
			english.Plural(len(s.bySettings), "other plan", ""), english.Plural(len(s.tried), "lasting fix", "lasting fixes"))
	}
	if s.before.plan == nil {
		first = strings.Replace(first, "takes", "takes over", 1)
	}
	if recorded := millis(s.target.Duration); s.before.plan != nil && recorded >= worthSearchingMS && recorded >= changedFactor*s.before.ms {
		first += " The recorded execution took " + spellMS(recorded) + ": it may have waited, or the data or the statistics have changed since."
	}
	if result.SamePlan {
		first += " The fix leaves the plan as it is for the recorded values."
	}
	return strings.Join(append([]string{first}, s.gaps...), " ")
}
