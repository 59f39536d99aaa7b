// Package api is the versioned JSON interface of a learner, and its client. Each
// file holds both sides of a few routes. docs/api.md is the reference.
package api

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/server/learner"
	"github.com/pgfeedback/pgfeedback/observe"
)

// Prefix starts the path of every route.
const Prefix = "/api/v1"

const maxRequestBytes = 32 << 20

type server struct{ *learner.Learner }

// Register adds the API's routes to mux.
func Register(mux *http.ServeMux, l *learner.Learner) {
	s := server{l}
	routes := router{mux}
	s.statusRoutes(routes)
	s.observationRoutes(routes)
	s.reportRoutes(routes)
	s.estimateRoutes(routes)
	s.importRoutes(routes)
	s.storeRoutes(routes)
	s.teachRoutes(routes)
	s.steerRoutes(routes)
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		mux.HandleFunc(method+" /api/", func(w http.ResponseWriter, r *http.Request) {
			WriteError(w, &Error{Status: http.StatusNotFound, Message: "no such route: " + r.Method + " " + r.URL.Path})
		})
	}
}

type router struct{ mux *http.ServeMux }

// handle adds a route whose error, if it has written nothing yet, is the reply.
func (r router) handle(method, path string, handler func(http.ResponseWriter, *http.Request) error) {
	r.mux.HandleFunc(method+" "+Prefix+path, func(w http.ResponseWriter, request *http.Request) {
		if err := handler(w, request); err != nil {
			WriteError(w, err)
		}
	})
}

// Error is a failed request, as both sides see it.
type Error struct {
	Status  int    `json:"-"`
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }

func badRequest(format string, args ...any) error {
	return &Error{Status: http.StatusBadRequest, Message: fmt.Sprintf(format, args...)}
}

// AsError gives any error its status code.
func AsError(err error) *Error {
	failure, known := errors.AsType[*Error](err)
	switch {
	case known:
		return failure
	case errors.Is(err, observe.ErrNoUpstream):
		return &Error{Status: http.StatusConflict, Message: err.Error()}
	case errors.Is(err, advisor.ErrNoFinding):
		return &Error{Status: http.StatusNotFound, Message: err.Error()}
	}
	return &Error{Status: http.StatusInternalServerError, Message: err.Error()}
}

// WriteError replies with err as JSON.
func WriteError(w http.ResponseWriter, err error) {
	failure := AsError(err)
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(failure.Status)
	_ = NewEncoder(w).Encode(failure)
}

// WriteJSON replies with one value.
func WriteJSON[T any](w http.ResponseWriter, reply T) error {
	w.Header().Set("Content-Type", "application/json")
	return NewEncoder(w).Encode(reply)
}

func readJSON[T any](w http.ResponseWriter, r *http.Request) (request T, err error) {
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequestBytes)).Decode(&request); err != nil {
		return request, badRequest("the body must be a JSON object of at most 32 MB: %v", err)
	}
	return request, nil
}
