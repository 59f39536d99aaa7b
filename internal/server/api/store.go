package api

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"

	"github.com/pgfeedback/pgfeedback/observe"
)

type forgetRequest struct {
	Database string `json:"database"`
	Table    string `json:"table,omitempty"`
}

type forgetReply struct {
	Observations int `json:"observations"`
}

func (s server) storeRoutes(r router) {
	r.handle(http.MethodPost, "/forget", func(w http.ResponseWriter, httpRequest *http.Request) error {
		request, err := readJSON[forgetRequest](w, httpRequest)
		if err != nil {
			return err
		}
		if request.Database == "" {
			return badRequest("give the database")
		}
		removed, err := s.forget(observe.Selection(request))
		if err != nil {
			return err
		}
		return WriteJSON(w, forgetReply{Observations: removed})
	})
	r.handle(http.MethodGet, "/backup", func(w http.ResponseWriter, request *http.Request) error {
		if err := s.Settle(request.Context()); err != nil {
			// A backup is wanted most when the store can take no more.
			s.Settings.Observe.Logger.Warn("backing up without the latest fits", "error", err)
		}
		w.Header().Set("Content-Type", "application/gzip")
		if s.Observer.Store().Backup(w) != nil {
			panic(http.ErrAbortHandler)
		}
		return nil
	})
}

// forget fails if there was nothing to forget, as a misspelt name must not pass for a removal.
func (s server) forget(selection observe.Selection) (int, error) {
	columns, err := s.Observer.Columns()
	if err != nil {
		return 0, err
	}
	learned := slices.ContainsFunc(columns, func(c observe.LearnedColumn) bool { return selection.Covers(c.Database, c.TableName) })
	findings := s.Advisor.Counts()
	removed, err := s.Forget(selection)
	if err != nil || removed > 0 || learned || s.Advisor.Counts() != findings {
		return removed, err
	}
	what := fmt.Sprintf("database %q", selection.Database)
	if selection.Table != "" {
		what = fmt.Sprintf("table %q of %s", selection.Table, what)
	}
	return 0, &Error{Status: http.StatusNotFound, Message: "there is no observation, learned column or finding of " + what +
		": check the spelling against pgfeedback observations"}
}

// Forget removes a database or a table and returns the number of observations that went.
func (c *Client) Forget(ctx context.Context, selection observe.Selection) (int, error) {
	reply, err := post[forgetReply](ctx, c, "/forget", forgetRequest(selection))
	return reply.Observations, err
}

// Backup streams a snapshot of the store.
func (c *Client) Backup(ctx context.Context) (io.ReadCloser, error) {
	return c.Open(ctx, http.MethodGet, Prefix+"/backup", nil, nil)
}
