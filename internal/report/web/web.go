// Package web draws the report as HTML: pages that serve answers with, and one
// file that holds them all. Neither loads anything from elsewhere.
package web

import (
	"bytes"
	"errors"
	"html/template"
	"io"
	"net/http"

	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/learner"
)

// DocumentPath serves the report as one file.
const DocumentPath = "/report.html"

type site struct{ *learner.Learner }

// Register adds the pages to mux.
func Register(mux *http.ServeMux, l *learner.Learner) {
	s := site{l}
	for pattern, handler := range map[string]func(http.ResponseWriter, *http.Request) error{
		"GET /{$}":                 s.overview,
		"GET /findings/{id}":       s.finding,
		"POST /findings/{id}/mute": s.mute,
		"GET /queries/{id}":        s.finding,
		"GET /queries":             s.queries,
		"GET " + SteeringPath:      s.steering,
		"POST /steering/{id}":      s.steer,
		"POST /steering/{id}/undo": s.undoSteering,
		"GET /columns":             s.columns,
		"GET /column":              s.column,
		"GET /download":            s.download,
		"GET " + DocumentPath:      s.document,
		"GET /":                    func(http.ResponseWriter, *http.Request) error { return errNoPage },
	} {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			if err := handler(w, r); err != nil {
				showError(w, err)
			}
		})
	}
	for name, file := range staticFiles {
		mux.HandleFunc("GET /static/"+name, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", file.contentType)
			_, _ = w.Write([]byte(file.content))
		})
	}
}

var errNoPage = &api.Error{Status: http.StatusNotFound, Message: "there is no such page"}

// frame is what every page has around its own content.
type frame struct {
	Title string
	// Section is the entry of the navigation that the page belongs to.
	Section string
	// OneFile says that styles are inline and links stay within the page.
	OneFile bool
	// MayRun says that there is a database to verify and replay in.
	MayRun bool
	// Filtered is the query string by which the navigation keeps the page's filter.
	Filtered template.URL
}

func (s site) frame(title, section string) frame {
	return frame{Title: title, Section: section, MayRun: s.Settings.Observe.Upstream != ""}
}

// FindingLink leads to a query's page.
func (f frame) FindingLink(id string) string {
	if f.OneFile {
		return "#finding-" + id
	}
	return "/findings/" + id
}

// show sends nothing unless the whole page could be drawn.
func show[View any](w http.ResponseWriter, status int, name string, view View) error {
	var page bytes.Buffer
	if err := templates().ExecuteTemplate(&page, name, view); err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	// Templates show what is invisible in each text; this catches attributes and pictures too.
	_, _ = io.WriteString(w, safetext.Lines(page.String()))
	return nil
}

func showError(w http.ResponseWriter, err error) {
	failure := api.AsError(err)
	view := struct {
		frame
		Message string
	}{frame{Title: http.StatusText(failure.Status)}, failure.Message}
	if drawErr := show(w, failure.Status, "error", view); drawErr != nil {
		api.WriteError(w, errors.Join(err, drawErr))
	}
}
