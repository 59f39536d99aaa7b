// Package render writes a report as text, Markdown or a SQL script.
package render

import (
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/phrase"
	"github.com/pgfeedback/pgfeedback/internal/skip"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// TopAdvice is how many fixes a report opens with.
	TopAdvice = 3
	// longestQuery is where a terminal's copy of a query is abridged.
	longestQuery = 480
	fieldIndent  = "          "
)

// NextStep tells the reader of an empty report what to do.
const NextStep = "Point an application at the address that serve listens on (127.0.0.1:6432 by default), let it run some queries, and ask again."

// Text lays a report out for a terminal that is width columns wide.
func Text(r *advisor.Report, width int) string {
	p := &page{width: width}
	p.paragraph("", phrase.Headline(r))
	if r.Status.Coverage.Observed == 0 && len(r.Status.Problems) == 0 {
		p.paragraph("", NextStep)
	}
	top := r.Advice[:min(len(r.Advice), TopAdvice)]
	p.section("MOST WORTH DOING", len(top), func(i int) { p.advice(i, top[i]) })
	p.section("WHAT IS MISSING", len(r.Status.Problems), func(i int) { p.problem(r.Status.Problems[i]) })
	p.section("FINDINGS, WORST FIRST", len(r.Findings), func(i int) { p.finding(r.Findings[i], top) })
	if r.Omitted > 0 {
		p.gap()
		p.paragraph("", phrase.Whole(r.Omitted)+" more; --limit 0 lists all.")
	}
	p.section("TRAFFIC", 1, func(int) { p.traffic(r) })
	return p.String()
}

func (p *page) section(title string, items int, item func(int)) {
	for i := range items {
		if p.gap(); i == 0 {
			p.WriteString(title + "\n\n")
		}
		item(i)
	}
}

func (p *page) advice(index int, a advisor.Advice) {
	p.paragraph(fmt.Sprintf("%d. ", index+1), phrase.Sentence(a.Summary))
	p.paragraph("   ", phrase.Gain(a)+" "+phrase.Verdict(a.Fix))
	for _, sql := range a.SQL {
		p.statement("     ", sql)
	}
}

func (p *page) problem(problem observe.Problem) {
	p.paragraph("! ", phrase.Sentence(problem.Message))
	for _, sql := range problem.SQL {
		p.statement("    ", sql)
	}
}

func (p *page) field(name, text string) { p.paragraph(fmt.Sprintf("  %-8s", name), text) }

func (p *page) finding(f advisor.Finding, top []advisor.Advice) {
	p.paragraph(f.ID+"  ", fmt.Sprintf("%s in %s (%s)", phrase.Cause(f.Cause), f.Database, f.State))
	p.field("Query", Abridge(f.Query, longestQuery))
	p.field("Values", Abridge(phrase.Values(f), longestQuery))
	p.field("Worst", phrase.Sizes(f))
	p.field("Cost", phrase.Cost(f))
	p.field("Time", phrase.Latency(f))
	p.field("Why", phrase.Evidence(f))
	if i := slices.IndexFunc(top, func(a advisor.Advice) bool { return slices.Contains(a.Findings, f.ID) }); i >= 0 {
		p.field("Fix", fmt.Sprintf("Number %d above.", i+1))
	} else {
		p.field("Fix", phrase.Sentence(f.Fix.Summary))
		for _, sql := range f.Fix.SQL {
			p.statement(fieldIndent+"  ", sql)
		}
	}
	p.field("Note", phrase.Sentence(f.Fix.Note))
	if f.Proof == nil {
		return
	}
	p.field("Proof", phrase.Proof(f))
	for _, worse := range f.Proof.Worse {
		p.field("Harms", Abridge(phrase.Regression(worse), longestQuery))
	}
}

func (p *page) traffic(r *advisor.Report) {
	coverage := r.Status.Coverage
	p.paragraph("", phrase.Coverage(coverage))
	p.reasons("Not observed:", coverage.Skipped)
	p.reasons("Observed, but not planned:", coverage.Unexplained)
	p.paragraph("", phrase.Accuracy(r.Accuracy))
	if fleet := r.Status.Fleet; fleet != nil {
		p.paragraph("", phrase.Fleet(fleet))
		for _, relay := range fleet.Relays {
			p.paragraph("  ", phrase.Relay(relay))
		}
	}
}

func (p *page) reasons(title string, counts skip.Counts) {
	for i, reason := range phrase.Reasons(counts) {
		if i == 0 {
			p.paragraph("", title)
		}
		p.paragraph(fmt.Sprintf("%11s  ", phrase.Whole(reason.Count)), fmt.Sprintf("%s: %s", reason.Name, reason.Meaning))
	}
}
