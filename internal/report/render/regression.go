package render

import (
	"fmt"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

// This file writes what changes over time: regressions, and one query's history.

// periodsShown are the latest of a history, which the web page and the JSON have whole.
const periodsShown = 12

func (d *document) regressions() {
	ongoing := phrase.Ongoing(d.report.Regressions)
	listSome(d, "Regressions", ongoing, TopFixes, d.regression)
	if ended := d.report.Regressions[len(ongoing):]; d.Details {
		listSome(d, "Regressions that have ended", ended, 0, d.regression)
	} else if len(ended) > 0 {
		d.paragraph(fmt.Sprintf("%s ended lately; see --details.", phrase.Count(len(ended), "regression")))
	}
	listSome(d, "Plans that may change", Shifted(d.report), TopFixes, func(_ int, q advisor.Query) {
		d.item("-", "New statistics have moved an estimate ("+d.name(q.ID, q.Database)+")")
		d.statement(q.Query)
		d.field("Why", q.Shift.Warning)
	})
}

// Shifted lists the queries whose estimate new statistics have spoilt, and that have no regression yet.
func Shifted(r *advisor.Report) []advisor.Query {
	ongoing := phrase.Ongoing(r.Regressions)
	return slices.DeleteFunc(slices.Clone(r.Queries), func(q advisor.Query) bool {
		return q.Shift == nil || slices.ContainsFunc(ongoing, func(r advisor.PlanRegression) bool { return r.ID == q.ID })
	})
}

func (d *document) regression(_ int, r advisor.PlanRegression) {
	d.item("-", fmt.Sprintf("%s (%s, %s)", phrase.Slower(r), d.name(r.ID, r.Database), r.State))
	d.statement(r.Query)
	d.field("When", phrase.RegressionSpan(r))
	d.field("Changed", phrase.Join(r.Changes...))
	d.field("Why", r.Why)
	if r.State == advisor.RegressionEnded {
		return
	}
	d.field("Way back", phrase.WayBack(r))
	d.code("Run", statementLines(r.WayBack.SQL))
	d.code("Set", SetLocal(r.WayBack.Settings))
	if d.Details && d.Detail == nil {
		d.plan("Plan before", r.PlanBefore)
		d.plan("Plan since", r.PlanAfter)
	}
}

// history writes one query's latency and plans over time.
func (d *document) history(detail *advisor.QueryDetail) {
	if len(detail.History) > 0 {
		d.section("Latency over time")
		d.grid(periodRows(detail.History))
	}
	for i, event := range Events(detail) {
		if i == 0 {
			d.section("Events")
		}
		d.field(phrase.Moment(event.Time), event.Text)
	}
	for i, p := range detail.Plans {
		if i == 0 {
			d.section("Plans")
		}
		d.paragraph(phrase.Join(phrase.PlanName(i, p)+".", phrase.PlanSeen(p), phrase.Join(p.Changes...)))
		d.plan("", p.Plan)
	}
	if detail.Replayed != nil && !slices.ContainsFunc(Subjects(d.report), Subject.Timed) {
		d.section("Where its time goes")
		d.plan("Its latest replay", detail.Replayed)
	}
	for i, tried := range phrase.Rejected(detail.Rejected) {
		if i == 0 {
			d.section("Tried in vain")
		}
		d.field("Rejected", tried)
	}
}

// Timed reports whether its plan has the time of each node.
func (s Subject) Timed() bool { return s.Plan != nil && s.Plan.MS != nil }

func periodRows(history []advisor.Period) [][]string {
	rows := [][]string{{"from (UTC)", "calls", "median", "p95", "p99"}}
	if earlier := len(history) - periodsShown; earlier > 0 {
		rows = append(rows, []string{"(" + phrase.Whole(earlier) + " earlier)"})
		history = history[earlier:]
	}
	for _, p := range history {
		start := p.Start.UTC().Format("2006-01-02 15:04")
		rows = append(rows, []string{start, phrase.Whole(p.Calls), phrase.Millis(p.P50MS), phrase.Millis(p.P95MS), phrase.Millis(p.P99MS)})
	}
	return rows
}

// EventKind is what a chart marks an Event as.
type EventKind string

// The kinds of Event.
const (
	PlanChanged EventKind = "plan change"
	FastAgain   EventKind = "regression ended"
	SlowedDown  EventKind = "slower with the same plan"
)

// Event is a moment in a query's history.
type Event struct {
	Time time.Time
	Kind EventKind
	Text string
}

// Events lists what has happened to a query, oldest first.
func Events(detail *advisor.QueryDetail) (events []Event) {
	for _, r := range detail.Regressions {
		events = append(events, Event{r.Since, PlanChanged, phrase.Join("A regression began: "+phrase.Slower(r)+".", r.Why)})
		if r.State == advisor.RegressionEnded {
			events = append(events, Event{r.Ended, FastAgain, phrase.Join("The regression ended.", phrase.Sentence(r.Outcome))})
		}
	}
	for i, p := range detail.Plans {
		if i > 0 {
			events = append(events, Event{p.FirstSeen, PlanChanged, phrase.PlanName(i, p) + " was first seen."})
		}
	}
	for _, s := range detail.Slowdowns {
		events = append(events, Event{s.Since, SlowedDown, "Slower with the same plan: " + phrase.Change(s.BeforeMS, s.AfterMS) + " a call."})
	}
	slices.SortStableFunc(events, func(a, b Event) int { return a.Time.Compare(b.Time) })
	return events
}
