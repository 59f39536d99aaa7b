package web

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
)

// subjectBody is a finding or a slow query as its own page and the one-file report show it.
type subjectBody struct {
	frame
	render.Subject
	Plans plans
	// Timeline is empty in the one-file report.
	Timeline timeline
	// MayShowValues offers a link to the recorded values.
	MayShowValues bool
	// Ranked says that its fix stands in the ranking on the same page.
	Ranked bool
}

func newSubjectBody(around frame, s render.Subject) subjectBody {
	return subjectBody{frame: around, Subject: s, Plans: plansOf(s)}
}

type subjectView struct {
	subjectBody
	Report *advisor.Report
	// Columns are the learned ones of its tables.
	Columns []columnRow
}

// queryView is the page of a query that has neither a finding nor a fix.
type queryView struct {
	frame
	advisor.Query
	Report   *advisor.Report
	Timeline timeline
}

func (s site) finding(w http.ResponseWriter, r *http.Request) error {
	hidden := s.Settings.Observe.HideValues
	request := advisor.Request{ID: r.PathValue("id"), States: advisor.States(), Values: r.URL.Query().Get("values") == "true" && !hidden}
	report, err := s.Advisor.Report(r.Context(), request)
	if err != nil {
		return err
	}
	subjects := render.Subjects(report)
	if len(report.Queries) == 0 {
		return fmt.Errorf("%w: %s", advisor.ErrNoFinding, request.ID)
	}
	detail, err := s.Advisor.QueryDetail(report.Queries[0].ID)
	if err != nil {
		return err
	}
	if len(subjects) == 0 {
		around := s.frame("Query "+phrase.ShortID(detail.ID), "queries")
		return show(w, http.StatusOK, "query", queryView{around, report.Queries[0], report, newTimeline(&detail, false)})
	}
	// A query whose finding is resolved may yet be slow.
	subject := subjects[max(slices.IndexFunc(subjects, render.Subject.Active), 0)]
	columns, err := s.learnedColumns(func(c columnRow) bool {
		return c.Database == subject.Database && slices.Contains(subject.Tables, c.TableName)
	})
	if err != nil {
		return err
	}
	title := strings.TrimSuffix(phrase.Sentence(phrase.Cause(subject.Cause)), ".")
	view := subjectView{subjectBody: newSubjectBody(s.frame(title, "overview"), subject), Report: report, Columns: columns[:min(len(columns), pageSize)]}
	view.Timeline = newTimeline(&detail, subject.Timed())
	view.MayShowValues = !request.Values && !hidden
	return show(w, http.StatusOK, "finding", view)
}

func (s site) mute(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("id")
	if err := s.Advisor.Mute(id, r.URL.Query().Get("muted") != "false"); err != nil {
		return err
	}
	http.Redirect(w, r, "/findings/"+url.PathEscape(id), http.StatusSeeOther)
	return nil
}
