package web

import (
	"net/http"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
)

// queryTable lists queries by time. The page's script sorts and searches it.
type queryTable struct {
	Rows       []queryRow
	Searchable bool
	MayRun     bool
}

type queryRow struct {
	advisor.Query
	// Link leads to the query's page, if there is one to lead to.
	Link       string
	MeanMS     float64
	RecordedMS float64
	Bar        bar
	Regressed  bool
}

func (f frame) queryTable(report *advisor.Report, queries []advisor.Query) queryTable {
	included := map[string]bool{}
	for _, subject := range render.Subjects(report) {
		included[subject.ID] = true
	}
	regressed := map[string]bool{}
	for _, r := range phrase.Ongoing(report.Regressions) {
		regressed[r.ID] = true
	}
	table := queryTable{MayRun: f.MayRun}
	for _, q := range queries {
		q.Status = phrase.StatusOf(q)
		row := queryRow{Query: q, MeanMS: q.TotalMS / float64(max(q.Calls, 1)), RecordedMS: report.Checked.TotalMS, Regressed: regressed[q.ID]}
		row.Bar = newBar(string(q.Status), q.TotalMS, queries[0].TotalMS)
		if included[q.ID] || !f.OneFile {
			row.Link = f.FindingLink(q.ID)
		}
		table.Rows = append(table.Rows, row)
	}
	return table
}

type queriesView struct {
	frame
	*advisor.Report
	Filter    filter
	Unmatched string
	Table     queryTable
}

func (s site) queries(w http.ResponseWriter, r *http.Request) error {
	form := filterOf(r.URL.Query())
	// The page shows no finding, and each one that is asked for may have to be diagnosed.
	request := advisor.Request{Selection: form.selection(), Limit: 1}
	report, err := s.Advisor.Report(r.Context(), request)
	if err != nil {
		return err
	}
	view := queriesView{frame: s.frame("Queries", "queries"), Report: report, Filter: form}
	view.Filtered = form.query()
	if view.Unmatched, err = api.Unmatched(r.Context(), s.Advisor, request.Selection, report); err != nil {
		return err
	}
	view.Table = view.queryTable(report, report.Queries)
	view.Table.Searchable = true
	return show(w, http.StatusOK, "queries", view)
}
