package render

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

// This file writes one fix or one query of a document.

const (
	// listedQuery is where a short report abridges a query, and longestQuery one with details.
	listedQuery  = 160
	longestQuery = 2000
)

// advice writes a fix. Without its SQL it is a title and a gain.
func (d *document) advice(marker string, a Advice, withSQL bool) {
	for _, id := range a.IDs() {
		d.shown[id] = true
	}
	title := strings.TrimSuffix(phrase.Sentence(a.Summary), ".")
	if !d.Details {
		title += " (" + d.name(a.Lead, a.Database) + ")"
	}
	if !withSQL {
		d.item(marker, phrase.Join(title+".", phrase.Gain(a.Fix), a.Stake))
		return
	}
	d.item(marker, title)
	if len(a.For) > 0 && !d.Details {
		lead := a.For[0]
		d.statement(lead.Query)
		d.field("Values", phrase.Abridge(phrase.Values(lead.Values), listedQuery))
		d.origin(lead.Origin)
		d.field("Why", phrase.FirstSentence(lead.Evidence))
	}
	if d.OneQuery {
		a.Stake = ""
	}
	d.field("Gain", phrase.Join(phrase.Gain(a.Fix), a.Stake))
	d.fix(a)
	if !d.Details {
		return
	}
	for i, s := range a.For {
		d.part(d.title(s))
		d.subject(s, false)
		if i > 0 && phrase.Gains(s.Fix) {
			d.field("Gain", phrase.Gain(s.Fix))
		}
		d.trials(s)
	}
}

// fix writes what is to be run, after its warnings.
func (d *document) fix(a Advice) {
	for _, warning := range a.AllWarnings() {
		d.field("Warning", warning)
	}
	d.field("Caution", phrase.Withheld(a.Fix))
	d.code("Run", a.Statements())
	for _, cost := range phrase.Indexes(a.Fix) {
		d.field("Index", cost)
	}
	if len(a.Settings) > 0 {
		d.field("Set", phrase.SettingsIntro)
		d.code("", SetLocal(a.Settings))
	}
	if a.Rewrite != nil {
		d.query("Replace", Fragment(a.Rewrite.Old))
		d.query("With", Fragment(a.Rewrite.New))
	}
	if !d.Details {
		return
	}
	if a.Rewrite != nil {
		d.code("In full", []string{Statement(a.Rewrite.Query)})
		d.code("Example", statementLines(Split(a.Rewrite.Example)))
	}
	d.code("Undo", statementLines(a.Undo))
	d.field("Note", phrase.Sentence(a.Note))
}

// name calls a query by the ID that --id takes.
func (d *document) name(id, database string) string {
	if d.databases > 1 || d.Details {
		return "query " + phrase.ShortID(id) + " in " + database
	}
	return "query " + phrase.ShortID(id)
}

func (d *document) title(s Subject) string {
	title := "Q" + d.name(s.ID, s.Database)[1:]
	if s.Cause == "" {
		return title
	}
	return fmt.Sprintf("%s: %s (%s)", title, phrase.Cause(s.Cause), s.State())
}

func (d *document) statement(query string) {
	most := listedQuery
	if d.Details {
		most = longestQuery
	}
	d.query("Query", phrase.Abridge(query, most))
}

func (d *document) origin(origin advisor.Origin) {
	d.field("Sent by", phrase.Sources(origin))
	d.field("Chosen", phrase.ChosenValues(origin))
}

// subject writes a query's facts, and its fix unless that stands above.
func (d *document) subject(s Subject, withFix bool) {
	d.shown[s.ID] = true
	d.statement(s.Query)
	d.field("Values", phrase.Abridge(phrase.Values(s.Values), longestQuery))
	d.origin(s.Origin)
	time := phrase.Calls(s.Calls, s.TotalMS) + "."
	origin := phrase.Client(s.Role, s.Application)
	var rows, since string
	if f := s.Finding; f != nil {
		rows, since = phrase.Sizes(*f), phrase.Latency(*f)
		if d.Details {
			rows, time = phrase.Join(rows, phrase.ModelExpects(*f)), phrase.Join(time, phrase.Frequency(*f))
		}
		if f.QueryID != "" {
			origin = strings.TrimPrefix(origin+", query identifier "+f.QueryID, ", ")
		}
	}
	why := phrase.FirstSentence(s.Evidence)
	if d.Details {
		why = s.Evidence
		d.field("From", origin)
	}
	d.field("Time", time)
	d.field("Since", since)
	d.field("Worst", rows)
	d.field("Why", why)
	if at := slices.IndexFunc(d.report.Queries, func(q advisor.Query) bool { return q.ID == s.ID }); at >= 0 {
		d.field("Spent", d.report.Queries[at].Spent)
	}
	if !withFix {
		return
	}
	d.field("Fix", phrase.Sentence(s.Fix.Summary))
	if s.Active() || d.Details {
		d.field("Gain", phrase.Gain(s.Fix))
		d.fix(s.Remedy())
	}
	if d.Details {
		d.trials(s)
	}
}

// trials writes how a query's fix was tried, and its plans.
func (d *document) trials(s Subject) {
	d.field("Method", phrase.Method(s.Fix))
	if s.Finding != nil {
		d.field("Estimate", phrase.Verification(*s.Finding))
	}
	for _, other := range phrase.Rejected(s.Fix.Rejected) {
		d.field("Rejected", other)
	}
	d.plan("Plan", s.Plan)
	if !s.Fix.SamePlan {
		d.plan("Plan with the fix", s.PlanAfter)
	}
	if len(s.Values) > 0 {
		d.code("Explain", statementLines(Split(s.Explain)))
	}
}
