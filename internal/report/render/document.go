// Package render writes a report as text, Markdown or a SQL script.
package render

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// A short report lists up to costliestShown other queries, those with notableShare of the
	// time, and one with details up to costliestInDetail. The JSON has the rest.
	costliestShown    = 3
	costliestInDetail = 10
	notableShare      = 0.03
	// namedIDs bounds the IDs in one sentence.
	namedIDs = 5
)

// NextStep tells the reader of an empty report what to do.
const NextStep = "Point an application at the address that serve listens on (127.0.0.1:6432 by default), let it run some queries, and ask again."

// Options say how much of a report is written.
type Options struct {
	// Details adds every fix, the plans, the method, what was rejected, and the traffic.
	Details bool
	// OneQuery says that the report is of one query, which gets its details and nothing else.
	OneQuery bool
	// Detail adds that query's history.
	Detail *advisor.QueryDetail
	// Baseline comes first, and without Details nothing follows it.
	Baseline *advisor.Comparison
	// Top replaces TopFixes.
	Top int
	// Headline replaces the report's own, and Hint stands near its end.
	Headline, Hint string
}

// layout is a format for people. What they say, and in which order, is the document's concern.
// Every method escapes its text, and writes nothing if that is empty.
type layout interface {
	paragraph(text string)
	problem(text string, sql []string)
	section(title string)
	// item starts a fix or a query within a section, and part a query within a fix.
	item(marker, title string)
	part(title string)
	field(label, text string)
	// query is a field of SQL that is to be read, and code one that is to be pasted.
	query(label, sql string)
	code(label string, lines []string)
	plan(title string, root *advisor.PlanNode)
	table(title string, rows [][2]string)
	// grid is figures under the headings of its first row.
	grid(rows [][]string)
}

// document is a report being written.
type document struct {
	layout
	Options
	Outline
	report *advisor.Report
	// shown holds the IDs of the queries that the reader has met.
	shown map[string]bool
	// databases counts those of the report. A single one needs no mention.
	databases int
}

func write(out layout, r *advisor.Report, opts Options) {
	opts.Details = opts.Details || opts.OneQuery
	d := &document{layout: out, Options: opts, Outline: NewOutline(r), report: r, shown: map[string]bool{}, databases: countDatabases(r)}
	if d.Baseline != nil {
		d.paragraph(phrase.Compared(d.Baseline))
		d.comparison(d.Baseline)
		if !d.Details {
			d.problems()
			return
		}
		d.section("The report")
	}
	if !d.OneQuery {
		d.paragraph(cmp.Or(d.Headline, phrase.Headline(r)))
	}
	if phrase.NoTraffic(r) && len(r.Status.Problems) == 0 {
		d.paragraph(NextStep)
	}
	d.problems()
	d.regressions()
	d.ranking()
	d.unadvised()
	d.costliest()
	switch {
	case d.Detail != nil:
		d.history(d.Detail)
	case d.OneQuery:
	case d.Details:
		d.traffic()
	default:
		d.leftOut()
	}
	d.paragraph(phrase.Join(d.Hint, phrase.NeedLogin(r.Checked)))
	if !d.OneQuery {
		d.paragraph(phrase.Saving(r))
	}
}

func (d *document) problems() {
	for _, problem := range d.report.Status.Problems {
		d.problem(phrase.Sentence(problem.Message), statementLines(problem.SQL))
	}
}

func countDatabases(r *advisor.Report) int {
	names := map[string]bool{}
	for _, q := range r.Queries {
		names[q.Database] = true
	}
	return len(names)
}

// heading opens a section before its first item.
func (d *document) heading(item int, title string) {
	if item == 0 && !d.OneQuery {
		d.section(title)
	}
}

// item leaves the marker out where there is no list, lest it be taken for a rank.
func (d *document) item(marker, title string) {
	if d.OneQuery {
		marker = ""
	}
	d.layout.item(marker, title)
}

func (d *document) ranking() {
	for i, a := range d.Useful {
		d.heading(i, "What to do")
		d.advice(fmt.Sprintf("%d.", i+1), a, d.Details || i < cmp.Or(d.Top, TopFixes))
	}
	if d.Details {
		for i, a := range d.SamePlan {
			d.heading(i, "Fixes that change no plan")
			d.advice("-", a, true)
		}
	}
}

func (d *document) unadvised() {
	title := "Without a fix"
	if slices.ContainsFunc(d.Unadvised, func(s Subject) bool { return !s.Active() }) {
		title = "Other findings"
	}
	for i, s := range d.Unadvised {
		d.heading(i, title)
		d.item("-", d.title(s))
		d.subject(s, true)
	}
}

// costliest accounts for the time of the queries that have not been shown.
func (d *document) costliest() {
	most, least := costliestShown, notableShare*d.report.Checked.TotalMS
	if d.Details {
		most, least = costliestInDetail, 0
	}
	title := "Where the time goes"
	if len(d.shown) > 0 {
		title = "Where the rest of the time goes"
	}
	listed := 0
	for _, q := range d.report.Queries {
		if d.shown[q.ID] || listed == most || q.TotalMS < least {
			continue
		}
		d.heading(listed, title)
		listed++
		d.item("-", d.costTitle(q))
		d.statement(q.Query)
		d.field("Recent", phrase.Recent(q.Recent))
		d.origin(q.Origin)
		d.field("Status", phrase.Account(q))
	}
}

func (d *document) costTitle(q advisor.Query) string {
	title := fmt.Sprintf("%s (%s)", phrase.Calls(q.Calls, q.TotalMS), d.name(q.ID, q.Database))
	if d.OneQuery || q.TotalMS == 0 {
		return title
	}
	return phrase.Percent(q.TotalMS, d.report.Checked.TotalMS) + ": " + title
}

// leftOut tells the reader of a short report what else there is.
func (d *document) leftOut() {
	var samePlan, omitted, fleet, more string
	var ids []string
	for _, a := range d.SamePlan[:min(len(d.SamePlan), namedIDs)] {
		ids = append(ids, phrase.ShortID(a.Lead))
	}
	if len(d.SamePlan) > namedIDs {
		ids = append(ids, "others")
	}
	if len(ids) > 0 {
		samePlan = fmt.Sprintf("%s: %s.", phrase.SamePlan(len(d.SamePlan)), phrase.List(ids))
	}
	if d.report.Omitted > 0 {
		omitted = fmt.Sprintf("--limit 0 adds %s.", phrase.Count(d.report.Omitted, "further finding"))
	}
	if f := d.report.Status.Fleet; f != nil && (f.ExpiredBatches > 0 || slices.ContainsFunc(f.Relays, func(r observe.Relay) bool { return !r.Alive })) {
		fleet = phrase.Fleet(f)
	}
	if len(d.Useful) > 0 {
		more = "--format sql writes the script, with each undo."
	}
	if len(d.report.Queries) > 0 {
		more = phrase.Join(more, "--id ID shows a query's plans and trials, and --details everything.")
	}
	d.paragraph(phrase.Join(samePlan, phrase.Untimed(d.report.Status.Coverage), fleet))
	d.paragraph(phrase.Join(more, omitted))
}

func (d *document) traffic() {
	r := d.report
	if r.Omitted > 0 {
		d.paragraph(fmt.Sprintf("--limit 0 adds %s.", phrase.Count(r.Omitted, "further finding")))
	}
	d.section("Traffic")
	d.paragraph(phrase.Join(phrase.Coverage(r.Status.Coverage), phrase.Threshold(r), phrase.Accuracy(r.Accuracy)))
	d.reasons(phrase.SkippedHeading, phrase.WithoutRowCount(r.Status.Coverage))
	d.reasons(phrase.UnexplainedHeading, phrase.Reasons(r.Status.Coverage.Unexplained))
	if fleet := r.Status.Fleet; fleet != nil {
		d.paragraph(phrase.Fleet(fleet))
		for _, relay := range fleet.Relays {
			d.paragraph(phrase.Relay(relay))
		}
	}
}

func (d *document) reasons(title string, reasons []phrase.Reason) {
	var rows [][2]string
	for _, reason := range reasons {
		rows = append(rows, [2]string{phrase.Whole(reason.Count), fmt.Sprintf("%s: %s", reason.Name, reason.Meaning)})
	}
	if len(rows) > 0 {
		d.table(title, rows)
	}
}
