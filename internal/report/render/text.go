// Package render writes a report as text, Markdown or a SQL script.
package render

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

const (
	// longestQuery is where a finding's query is abridged, and listedQuery one in a list.
	longestQuery = 480
	listedQuery  = 140
	// textPlanNodes keeps a finding with its plan on one screen.
	textPlanNodes = 10
	fieldIndent   = "          "
)

// NextStep tells the reader of an empty report what to do.
const NextStep = "Point an application at the address that serve listens on (127.0.0.1:6432 by default), let it run some queries, and ask again."

// Text lays a report out for a terminal that is width columns wide. The hints follow its headline.
func Text(r *advisor.Report, width int, hints ...string) string {
	p := &page{width: width}
	p.paragraph("", phrase.Join(phrase.Headline(r), phrase.Join(hints...)))
	if phrase.NoTraffic(r) && len(r.Status.Problems) == 0 {
		p.paragraph("", NextStep)
	}
	for _, problem := range r.Status.Problems {
		p.gap()
		p.paragraph("! ", phrase.Sentence(problem.Message))
		p.statements("    ", problem.SQL)
	}
	outline := NewOutline(r)
	p.section("MOST WORTH DOING", len(outline.Top), func(i int) { p.advice(fmt.Sprintf("%d. ", i+1), outline.Top[i]) })
	p.section("COSTLIEST QUERIES", len(outline.Costliest), func(i int) { p.query(outline.Costliest[i], r.Checked.TotalMS) })
	p.section("FINDINGS, WORST FIRST", len(r.Findings), func(i int) { p.finding(r.Findings[i], outline) })
	if r.Omitted > 0 {
		p.gap()
		p.paragraph("", phrase.Whole(r.Omitted)+" more; --limit 0 lists all.")
	}
	p.section("FIXES THAT CHANGE NO PLAN", len(outline.SamePlan), func(i int) {
		if i == 0 {
			p.paragraph("", phrase.SamePlanIntro)
			p.gap()
		}
		p.advice("-  ", outline.SamePlan[i])
	})
	p.section("TRAFFIC", 1, func(int) { p.traffic(r) })
	return p.String()
}

func (p *page) section(title string, items int, item func(int)) {
	for i := range items {
		p.gap()
		if i == 0 {
			p.WriteString(title + "\n\n")
		}
		item(i)
	}
}

func (p *page) statements(indent string, statements []string) {
	for _, sql := range statements {
		p.statement(indent, sql)
	}
}

func (p *page) advice(number string, a Advice) {
	indent := strings.Repeat(" ", len(number))
	p.paragraph(number, phrase.Sentence(a.Summary))
	p.paragraph(indent, phrase.Outcome(a.Fix))
	p.paragraph(indent, phrase.Join(phrase.Gain(a.Advice), phrase.Verdict(a.Fix), phrase.Sentence(a.Note)))
	if len(a.For) > 0 {
		p.paragraph(indent+"Query: ", phrase.Abridge(a.For[0].Query, listedQuery)+" ("+a.For[0].ID+")")
	}
	p.fix(indent, a.Fix, a.AllWarnings())
}

// fix writes what is to be run, after its warnings.
func (p *page) fix(indent string, fix advisor.Fix, warnings []string) {
	for _, warning := range warnings {
		p.paragraph(indent+"Warning: ", warning)
	}
	p.statements(indent+"  ", fix.SQL)
	if len(fix.Settings) > 0 {
		p.paragraph(indent, phrase.SettingsIntro)
	}
	for _, line := range SetLocal(fix.Settings) {
		p.WriteString(indent + "  " + line + "\n")
	}
	if len(fix.Undo) > 0 {
		p.paragraph(indent, phrase.UndoIntro)
	}
	p.statements(indent+"  ", fix.Undo)
}

func (p *page) query(q advisor.Query, totalMS float64) {
	const indent = "      "
	p.paragraph(fmt.Sprintf("%4s  ", phrase.Percent(q.TotalMS, totalMS)), fmt.Sprintf("%s, in %s (%s)", phrase.Calls(q.Calls, q.TotalMS), q.Database, q.ID))
	p.paragraph(indent, phrase.Abridge(q.Query, listedQuery))
	p.paragraph(indent, phrase.Sentence(statusWithReason(q)))
}

func statusWithReason(q advisor.Query) string {
	if q.Reason == "" {
		return phrase.Status(q.Status)
	}
	return phrase.Status(q.Status) + ": " + phrase.QueryReason(q)
}

func findingTitle(f advisor.Finding) string {
	return fmt.Sprintf("%s in %s (%s)", phrase.Cause(f.Cause), f.Database, phrase.State(f))
}

func (p *page) field(name, text string) { p.paragraph(fmt.Sprintf("  %-8s", name), text) }

func (p *page) finding(f advisor.Finding, outline Outline) {
	p.paragraph(f.ID+"  ", findingTitle(f))
	p.field("Query", phrase.Abridge(f.Query, longestQuery))
	p.field("Values", phrase.Abridge(phrase.Values(f), longestQuery))
	p.field("From", phrase.Origin(f))
	p.field("Worst", phrase.Sizes(f))
	p.field("Time", phrase.TotalTime(f))
	p.field("Since", phrase.Latency(f))
	p.field("Why", phrase.Evidence(f))
	p.plan("Plan", f.Plan)
	isFor := func(a Advice) bool { return slices.Contains(a.Findings, f.ID) }
	top := slices.IndexFunc(outline.Top, isFor)
	switch {
	case top >= 0:
		p.field("Fix", fmt.Sprintf("Number %d above.", top+1))
	case slices.ContainsFunc(outline.SamePlan, isFor):
		p.field("Fix", phrase.Sentence(f.Fix.Summary)+" The SQL is below, among the fixes that change no plan.")
	default:
		p.field("Fix", phrase.Sentence(f.Fix.Summary))
		p.fix(fieldIndent, f.Fix, phrase.Warnings(f.Fix, f))
		p.field("Note", phrase.Sentence(f.Fix.Note))
	}
	// The method stands with the advice, if that shows this finding's own measurement.
	if top >= 0 && f.Fix.Speedup != nil && outline.Top[top].Measured == f.Fix.Measured {
		p.field("Speed", phrase.Speedup(f.Fix.Speedup))
	} else {
		p.field("Speed", phrase.Outcome(f.Fix))
	}
	if f.Proof != nil {
		p.field("Tried", phrase.Verification(f))
	}
	if f.Fix.Speedup != nil {
		p.plan("Plan with the fix", f.PlanAfter)
	}
	if len(f.Values) > 0 && f.Explain != "" {
		p.field("Check", "To see the plan yourself:")
		p.statements(fieldIndent+"  ", Split(f.Explain))
	}
}

func (p *page) plan(title string, root *advisor.PlanNode) {
	const indent = "  "
	if root == nil {
		return
	}
	for line := range strings.SplitSeq(planTable(title, root, p.width-len(indent), textPlanNodes), "\n") {
		p.WriteString(indent + line + "\n")
	}
}

func (p *page) traffic(r *advisor.Report) {
	coverage := r.Status.Coverage
	p.paragraph("", phrase.Join(phrase.Coverage(coverage), phrase.Threshold(r)))
	p.reasons(phrase.SkippedHeading+":", phrase.WithoutRowCount(coverage))
	p.reasons(phrase.UnexplainedHeading+":", phrase.Reasons(coverage.Unexplained))
	p.paragraph("", phrase.Accuracy(r.Accuracy))
	if fleet := r.Status.Fleet; fleet != nil {
		p.paragraph("", phrase.Fleet(fleet))
		for _, relay := range fleet.Relays {
			p.paragraph("  ", phrase.Relay(relay))
		}
	}
}

func (p *page) reasons(title string, reasons []phrase.Reason) {
	for i, reason := range reasons {
		if i == 0 {
			p.paragraph("", title)
		}
		p.paragraph(fmt.Sprintf("%11s  ", phrase.Whole(reason.Count)), fmt.Sprintf("%s: %s", reason.Name, reason.Meaning))
	}
}
