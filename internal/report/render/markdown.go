package render

import (
	"fmt"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
)

// A plan in Markdown fits the code block of a ticket without scrolling.
const (
	markdownPlanWidth = 110
	markdownPlanNodes = 40
)

// Markdown writes a report for a ticket or a wiki.
func Markdown(r *advisor.Report) string {
	var m markdown
	m.block("# ", "pgfeedback report, "+phrase.Moment(r.Time))
	m.block("", phrase.Headline(r))
	for _, problem := range r.Status.Problems {
		m.block("> **Problem:** ", phrase.Sentence(problem.Message))
		m.code("sql", Script(problem.SQL))
	}
	outline := NewOutline(r)
	for i, a := range outline.Top {
		m.heading(i, "Most worth doing")
		m.advice(fmt.Sprintf("%d. ", i+1), a)
	}
	m.queries(outline.Costliest, r.Checked.TotalMS)
	for i, f := range r.Findings {
		m.heading(i, "Findings, worst first")
		m.finding(f)
	}
	if r.Omitted > 0 {
		m.block("", phrase.Count(r.Omitted, "further finding")+" left out.")
	}
	if len(outline.SamePlan) > 0 {
		m.block("## ", "Fixes that change no plan")
		m.block("", phrase.SamePlanIntro)
	}
	for _, a := range outline.SamePlan {
		m.advice("", a)
	}
	m.block("## ", "Traffic")
	m.block("", phrase.Join(phrase.Coverage(r.Status.Coverage), phrase.Threshold(r)))
	m.reasons(phrase.SkippedHeading, phrase.WithoutRowCount(r.Status.Coverage))
	m.reasons(phrase.UnexplainedHeading, phrase.Reasons(r.Status.Coverage.Unexplained))
	m.block("", phrase.Accuracy(r.Accuracy))
	if fleet := r.Status.Fleet; fleet != nil {
		m.block("", phrase.Fleet(fleet))
		for _, relay := range fleet.Relays {
			m.block("- ", phrase.Relay(relay))
		}
	}
	return strings.TrimSuffix(m.String(), "\n")
}

type markdown struct{ strings.Builder }

// markup escapes what could start emphasis, code, a link, HTML, a table cell, a
// formula or a mention. No text of a user's starts a line.
var markup = strings.NewReplacer(
	`\`, `\\`, "`", "\\`", "*", `\*`, "_", `\_`, "[", `\[`, "]", `\]`, "<", "&lt;", ">", "&gt;",
	"&", "&amp;", "|", `\|`, "~", `\~`, "$", `\$`, "#", `\#`, "@", `\@`, "://", `\://`,
)

// block writes text after trusted markup.
func (m *markdown) block(prefix, text string) {
	text = strings.TrimSpace(text)
	if text != "" {
		m.WriteString(prefix + markup.Replace(safetext.Line(text)) + "\n\n")
	}
}

// heading opens a section before its first item.
func (m *markdown) heading(item int, title string) {
	if item == 0 {
		m.block("## ", title)
	}
}

func (m *markdown) code(language, text string) {
	fence := "```"
	for strings.Contains(text, fence) {
		fence += "`"
	}
	if text != "" {
		m.WriteString(fence + language + "\n" + text + "\n" + fence + "\n\n")
	}
}

// labelled writes code under a label, or nothing if there is no code.
func (m *markdown) labelled(label, language, text string) {
	if text != "" {
		m.block("", label)
		m.code(language, text)
	}
}

func (m *markdown) row(cells ...string) {
	for _, cell := range cells {
		m.WriteString("| " + markup.Replace(safetext.Line(cell)) + " ")
	}
	m.WriteString("|\n")
}

func (m *markdown) advice(number string, a Advice) {
	m.block("### ", number+phrase.Sentence(a.Summary))
	m.block("**Speed:** ", phrase.Outcome(a.Fix))
	m.block("", phrase.Join(phrase.Gain(a.Advice), phrase.Verdict(a.Fix), phrase.Sentence(a.Note)))
	m.fix(a.Fix, a.AllWarnings())
}

func (m *markdown) fix(fix advisor.Fix, warnings []string) {
	for _, warning := range warnings {
		m.block("> **Warning:** ", warning)
	}
	m.code("sql", Script(fix.SQL))
	m.labelled(phrase.SettingsIntro, "sql", strings.Join(SetLocal(fix.Settings), "\n"))
	m.labelled(phrase.UndoIntro, "sql", Script(fix.Undo))
}

func (m *markdown) queries(queries []advisor.Query, totalMS float64) {
	if len(queries) == 0 {
		return
	}
	m.WriteString("## Costliest queries\n\n| Total time | Of all | Calls | Query | Status | ID |\n|---:|---:|---:|---|---|---|\n")
	for _, q := range queries {
		m.row(phrase.Millis(q.TotalMS), phrase.Percent(q.TotalMS, totalMS), phrase.Whole(q.Calls), phrase.Abridge(q.Query, listedQuery), statusWithReason(q), q.ID)
	}
	m.WriteString("\n")
}

func (m *markdown) finding(f advisor.Finding) {
	m.block("### ", f.ID+": "+findingTitle(f))
	m.code("sql", safetext.Line(f.Query))
	m.block("**Values:** ", phrase.Values(f))
	m.block("**From:** ", phrase.Origin(f))
	m.block("**Worst:** ", phrase.Sizes(f))
	m.block("**Time:** ", phrase.TotalTime(f))
	m.block("**Since:** ", phrase.Latency(f))
	m.block("**Why:** ", phrase.Evidence(f))
	m.code("text", planTable("Plan", f.Plan, markdownPlanWidth, markdownPlanNodes))
	m.block("**Fix:** ", phrase.Join(phrase.Sentence(f.Fix.Summary), phrase.Sentence(f.Fix.Note)))
	m.fix(f.Fix, phrase.Warnings(f.Fix, f))
	m.block("**Speed:** ", phrase.Outcome(f.Fix))
	m.block("**Verification:** ", phrase.Verification(f))
	m.code("text", planTable("Plan with the fix", f.PlanAfter, markdownPlanWidth, markdownPlanNodes))
	m.labelled("To see the plan yourself:", "sql", Script(Split(f.Explain)))
}

func (m *markdown) reasons(title string, reasons []phrase.Reason) {
	if len(reasons) == 0 {
		return
	}
	fmt.Fprintf(m, "| %s | Executions | Meaning |\n|---|---:|---|\n", title)
	for _, reason := range reasons {
		m.row(string(reason.Name), phrase.Whole(reason.Count), reason.Meaning)
	}
	m.WriteString("\n")
}
