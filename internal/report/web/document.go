package web

import (
	"net/http"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/report/render"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
)

// These bound the pictures and the queries of a file that is to be mailed.
const (
	documentColumns = 12
	documentQueries = 50
)

type documentView struct {
	overviewView
	Details  []subjectBody
	Pictures []columnView
}

func newDocument(overview overviewView) documentView {
	view := documentView{overviewView: overview}
	view.frame = frame{Title: "Report", OneFile: true}
	view.QueryTable = view.queryTable(view.Report, view.Queries[:min(len(view.Queries), documentQueries)])
	view.QueryTable.Searchable = true
	for _, subject := range render.Subjects(view.Report) {
		body := newSubjectBody(view.frame, subject)
		body.Ranked = !slices.ContainsFunc(view.Unadvised, func(s render.Subject) bool { return s.ID == subject.ID })
		view.Details = append(view.Details, body)
	}
	return view
}

// download says what the one-file report holds, and asks whether it is to have values.
func (s site) download(w http.ResponseWriter, r *http.Request) error {
	view := struct {
		frame
		Filter        filter
		MayShowValues bool
	}{frame{Title: "Download", Section: "download"}, filterOf(r.URL.Query()), !s.Settings.Observe.HideValues}
	view.Filtered = view.Filter.query()
	return show(w, http.StatusOK, "download", view)
}

func (s site) document(w http.ResponseWriter, r *http.Request) error {
	request, err := api.ParseReportQuery(r.URL.Query())
	if err != nil {
		return err
	}
	request.Values = request.Values && !s.Settings.Observe.HideValues
	overview, err := s.summarize(r.Context(), request)
	if err != nil {
		return err
	}
	columns, err := s.learnedColumns(func(c columnRow) bool {
		return request.Selection.Covers(c.Database, c.TableName) && (request.ID == "" || overview.reads(c))
	})
	if err != nil {
		return err
	}
	view := newDocument(overview)
	view.Filter = filterOf(r.URL.Query())
	for _, column := range columns[:min(len(columns), documentColumns)] {
		if picture, ok := s.picture(column, request.Values); ok {
			view.Pictures = append(view.Pictures, picture)
		}
	}
	// The server's own policy would forbid the file's inline style.
	w.Header().Set("Content-Disposition", `attachment; filename="pgfeedback-report.html"`)
	return show(w, http.StatusOK, "document", view)
}
