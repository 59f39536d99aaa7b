package api

import (
	"context"
	"errors"
	"math"
	"net/http"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/observe"
)

// MaxStatements bounds one EstimateRequest.
const MaxStatements = 1000

// EstimateRequest asks for the estimates of statements, none of which is run.
type EstimateRequest struct {
	Database   string   `json:"database"`
	User       string   `json:"user,omitempty"`
	SearchPath string   `json:"search_path,omitempty"`
	Statements []string `json:"statements"`
}

// Estimate is the answer for one statement, or why there is none.
type Estimate struct {
	*observe.Estimate
	Error string `json:"error,omitempty"`
}

type estimateReply struct {
	Estimates []Estimate `json:"estimates"`
}

// roundRows makes a whole number, as the planner does.
func roundRows(rows float64) float64 { return math.Round(rows) }

func (s server) estimateRoutes(r router) {
	r.handle(http.MethodPost, "/estimate", func(w http.ResponseWriter, httpRequest *http.Request) error {
		request, err := readJSON[EstimateRequest](w, httpRequest)
		if err != nil {
			return err
		}
		if request.Database == "" || len(request.Statements) > MaxStatements {
			return badRequest("give a database and at most %d statements", MaxStatements)
		}
		estimator := s.Observer.Estimator(request.Database)
		estimator.User, estimator.SearchPath = request.User, request.SearchPath
		reply := estimateReply{Estimates: make([]Estimate, len(request.Statements))}
		for i, sql := range request.Statements {
			estimate, err := estimator.Estimate(httpRequest.Context(), sql)
			if lost, ok := errors.AsType[*catalog.ConnectError](err); ok {
				message, _ := lost.Remedy("")
				return &Error{Status: http.StatusBadGateway, Message: message}
			}
			switch {
			case errors.Is(err, observe.ErrNoUpstream):
				return err
			case err != nil:
				reply.Estimates[i].Error = err.Error()
			default:
				estimate.LearnedRows = roundRows(estimate.LearnedRows)
				reply.Estimates[i].Estimate = &estimate
			}
		}
		return WriteJSON(w, reply)
	})
}

// Estimate returns an answer for each statement, in order.
func (c *Client) Estimate(ctx context.Context, request EstimateRequest) ([]Estimate, error) {
	reply, err := post[estimateReply](ctx, c, "/estimate", request)
	return reply.Estimates, err
}
