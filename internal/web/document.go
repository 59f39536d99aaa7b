package web

import (
	"net/http"

	"github.com/pgfeedback/pgfeedback/internal/api"
)

// documentColumns bounds the pictures of a file that is to be mailed.
const documentColumns = 12

type documentView struct {
	overviewView
	Pictures []columnView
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
	columns, err := s.learnedColumns(func(c columnRow) bool { return request.Selection.Covers(c.Database, c.TableName) })
	if err != nil {
		return err
	}
	view := documentView{overviewView: overview}
	view.frame = frame{Title: "Report", OneFile: true}
	for _, column := range columns[:min(len(columns), documentColumns)] {
		if picture, ok := s.picture(column, request.Values); ok {
			view.Pictures = append(view.Pictures, picture)
		}
	}
	// The server's own policy would forbid the file's inline style.
	w.Header().Set("Content-Disposition", `attachment; filename="pgfeedback-report.html"`)
	return show(w, http.StatusOK, "document", view)
}
