package api

import (
	"context"
	"errors"
	"net/http"
	"net/url"

	"github.com/pgfeedback/pgfeedback/internal/learn/teach"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/observe"
)

// TeachAction is the last part of a teaching route's path.
type TeachAction string

// The actions; see the Teacher's methods of the same names.
const (
	TeachPreview TeachAction = "preview"
	TeachScript  TeachAction = "script"
	TeachApply   TeachAction = "apply"
	TeachUndo    TeachAction = "undo"
)

type teachRequest struct {
	Database string `json:"database"`
	Table    string `json:"table,omitempty"`
}

type teachLogReply struct {
	Events []teach.Event `json:"events"`
}

func (s server) teachRoutes(r router) {
	for action, act := range map[TeachAction]func(context.Context, observe.Selection) (teach.Report, error){
		TeachPreview: s.Teacher.Preview, TeachScript: s.Teacher.Script, TeachApply: s.Teacher.Apply, TeachUndo: s.Teacher.Undo,
	} {
		r.handle(http.MethodPost, "/teach/"+string(action), func(w http.ResponseWriter, httpRequest *http.Request) error {
			request, err := readJSON[teachRequest](w, httpRequest)
			if err != nil {
				return err
			}
			if request.Database == "" {
				return badRequest("give the database")
			}
			report, err := act(httpRequest.Context(), observe.Selection(request))
			if err != nil {
				return teachError(err)
			}
			return WriteJSON(w, report)
		})
	}
	r.handle(http.MethodGet, "/teach/log", func(w http.ResponseWriter, request *http.Request) error {
		query := request.URL.Query()
		events, err := s.Teacher.Log(observe.Selection{Database: query.Get("database"), Table: query.Get("table")})
		if err != nil {
			return err
		}
		return WriteJSON(w, teachLogReply{Events: events})
	})
}

func teachError(err error) error {
	if _, refused := errors.AsType[teach.Refusal](err); refused {
		return &Error{Status: http.StatusConflict, Message: err.Error()}
	}
	if lost, ok := errors.AsType[*catalog.ConnectError](err); ok {
		message, _ := lost.Remedy("")
		return &Error{Status: http.StatusBadGateway, Message: message}
	}
	return err
}

// Teach previews, writes or takes back the updates for a database or a table.
func (c *Client) Teach(ctx context.Context, action TeachAction, selection observe.Selection) (teach.Report, error) {
	return post[teach.Report](ctx, c, "/teach/"+string(action), teachRequest(selection))
}

// TeachLog returns the audit log, oldest first.
func (c *Client) TeachLog(ctx context.Context, selection observe.Selection) ([]teach.Event, error) {
	reply, err := get[teachLogReply](ctx, c, "/teach/log", url.Values{"database": {selection.Database}, "table": {selection.Table}})
	return reply.Events, err
}
