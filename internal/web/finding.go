package web

import (
	"net/http"
	"net/url"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/phrase"
)

type findingView struct {
	frame
	Finding advisor.Finding
	// Columns are the learned ones of the finding's tables.
	Columns []columnRow
}

func (s site) finding(w http.ResponseWriter, r *http.Request) error {
	finding, err := s.Advisor.Finding(r.Context(), r.PathValue("id"))
	if err != nil {
		return err
	}
	columns, err := s.learnedColumns(func(c columnRow) bool {
		return c.Database == finding.Database && slices.Contains(finding.Tables, c.TableName)
	})
	if err != nil {
		return err
	}
	title := phrase.Sentence(phrase.Cause(finding.Cause))
	return show(w, http.StatusOK, "finding", findingView{
		frame: frame{Title: title[:len(title)-1], Section: "overview"}, Finding: finding, Columns: columns[:min(len(columns), pageSize)],
	})
}

func (s site) mute(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("id")
	if err := s.Advisor.Mute(id, r.URL.Query().Get("muted") != "false"); err != nil {
		return err
	}
	http.Redirect(w, r, "/findings/"+url.PathEscape(id), http.StatusSeeOther)
	return nil
}
