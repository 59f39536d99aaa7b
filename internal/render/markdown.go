package render

import (
	"fmt"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/phrase"
	"github.com/pgfeedback/pgfeedback/internal/safetext"
	"github.com/pgfeedback/pgfeedback/internal/skip"
)

// Markdown writes a report for a ticket or a wiki.
func Markdown(r *advisor.Report) string {
	var m markdown
	m.block("# ", "pgfeedback report, "+phrase.Moment(r.Time))
	m.block("", phrase.Headline(r))
	for i, a := range r.Advice[:min(len(r.Advice), TopAdvice)] {
		m.heading(i, "Most worth doing")
		m.block("### ", fmt.Sprintf("%d. %s", i+1, phrase.Sentence(a.Summary)))
		m.block("", phrase.Gain(a)+" "+phrase.Verdict(a.Fix))
		m.code(Script(a.SQL))
	}
	for i, problem := range r.Status.Problems {
		m.heading(i, "What is missing")
		m.block("", phrase.Sentence(problem.Message))
		m.code(Script(problem.SQL))
	}
	for i, f := range r.Findings {
		m.heading(i, "Findings, worst first")
		m.finding(f)
	}
	if r.Omitted > 0 {
		m.block("", phrase.Count(r.Omitted, "further finding")+" left out.")
	}
	m.block("## ", "Traffic")
	m.block("", phrase.Coverage(r.Status.Coverage))
	m.reasons("Not observed", r.Status.Coverage.Skipped)
	m.reasons("Observed, but not planned", r.Status.Coverage.Unexplained)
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
	if text = strings.TrimSpace(text); text != "" {
		m.WriteString(prefix + markup.Replace(safetext.Line(text)) + "\n\n")
	}
}

// heading opens a section before its first item.
func (m *markdown) heading(item int, title string) {
	if item == 0 {
		m.block("## ", title)
	}
}

func (m *markdown) code(sql string) {
	fence := "```"
	for strings.Contains(sql, fence) {
		fence += "`"
	}
	if sql != "" {
		m.WriteString(fence + "sql\n" + sql + "\n" + fence + "\n\n")
	}
}

func (m *markdown) finding(f advisor.Finding) {
	m.block("### ", fmt.Sprintf("%s: %s in %s (%s)", f.ID, phrase.Cause(f.Cause), f.Database, f.State))
	m.code(safetext.Line(f.Query))
	m.block("**Values:** ", phrase.Values(f))
	m.block("**Worst:** ", phrase.Sizes(f))
	m.block("**Cost:** ", phrase.Cost(f))
	m.block("**Time:** ", phrase.Latency(f))
	m.block("**Why:** ", phrase.Evidence(f))
	m.block("**Fix:** ", phrase.Sentence(f.Fix.Summary)+" "+phrase.Sentence(f.Fix.Note))
	m.code(Script(f.Fix.SQL))
	m.block("**Proof:** ", phrase.Proof(f))
	if f.Proof != nil {
		for _, worse := range f.Proof.Worse {
			m.block("**Harms:** ", phrase.Regression(worse))
		}
	}
}

func (m *markdown) reasons(title string, counts skip.Counts) {
	reasons := phrase.Reasons(counts)
	if len(reasons) == 0 {
		return
	}
	fmt.Fprintf(m, "| %s | Executions | Meaning |\n|---|---:|---|\n", title)
	for _, reason := range reasons {
		fmt.Fprintf(m, "| %s | %s | %s |\n", markup.Replace(safetext.Line(string(reason.Name))), phrase.Whole(reason.Count), markup.Replace(reason.Meaning))
	}
	m.WriteString("\n")
}
