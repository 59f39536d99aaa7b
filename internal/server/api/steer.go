package api

import (
	"context"
	"errors"
	"net/http"
	"net/url"

	"github.com/pgfeedback/pgfeedback/internal/learn/steering"
)

// UndoAllPath is answered by serve's first process, which does not need the learner for it.
const UndoAllPath = Prefix + "/steer/" + steering.All + "/undo"

// Steering is the reply of the steering routes: all rules, or those that a request changed.
type Steering struct {
	Rules []steering.Rule `json:"rules"`
	// Note says what an undo could not do yet.
	Note string `json:"note,omitempty"`
}

func (s server) steerRoutes(r router) {
	r.handle(http.MethodGet, "/steer", func(w http.ResponseWriter, _ *http.Request) error {
		return WriteJSON(w, Steering{Rules: s.Steering.Rules()})
	})
	r.handle(http.MethodPost, "/steer/{id}", func(w http.ResponseWriter, request *http.Request) error {
		rule, err := s.Steering.Start(request.PathValue("id"))
		if err != nil {
			return SteerError(err)
		}
		return WriteJSON(w, Steering{Rules: []steering.Rule{rule}})
	})
	r.handle(http.MethodPost, "/steer/{id}/undo", func(w http.ResponseWriter, request *http.Request) error {
		undone, err := s.Steering.Undo(request.PathValue("id"))
		if err != nil {
			return SteerError(err)
		}
		return WriteJSON(w, Steering{Rules: undone})
	})
}

// SteerError gives the errors of package steering their status codes.
func SteerError(err error) error {
	if _, refused := errors.AsType[steering.Refusal](err); refused {
		return &Error{Status: http.StatusConflict, Message: err.Error()}
	}
	if errors.Is(err, steering.ErrNoRule) {
		return &Error{Status: http.StatusNotFound, Message: err.Error()}
	}
	return err
}

// Rules lists the steering rules.
func (c *Client) Rules(ctx context.Context) (Steering, error) {
	return get[Steering](ctx, c, "/steer", nil)
}

// Steer starts a rule for a query.
func (c *Client) Steer(ctx context.Context, id string) (Steering, error) {
	return post[Steering](ctx, c, "/steer/"+url.PathEscape(id), struct{}{})
}

// UndoSteering withdraws a rule, or steering.All.
func (c *Client) UndoSteering(ctx context.Context, id string) (Steering, error) {
	return post[Steering](ctx, c, "/steer/"+url.PathEscape(id)+"/undo", struct{}{})
}
