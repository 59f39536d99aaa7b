package api

import (
	"context"
	"io"
	"net/http"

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
		removed, err := s.Forget(observe.Selection(request))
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

// Forget removes a database or a table and returns the number of observations that went.
func (c *Client) Forget(ctx context.Context, selection observe.Selection) (int, error) {
	reply, err := post[forgetReply](ctx, c, "/forget", forgetRequest(selection))
	return reply.Observations, err
}

// Backup streams a snapshot of the store.
func (c *Client) Backup(ctx context.Context) (io.ReadCloser, error) {
	return c.Open(ctx, http.MethodGet, Prefix+"/backup", nil, nil)
}
