package api

import (
	"context"
	"net/http"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/server/alert"
	"github.com/pgfeedback/pgfeedback/observe"
)

// WaitPath is the route that returns once all that was relayed is stored and fitted.
const WaitPath = Prefix + "/wait"

// Status is how a learner is doing.
type Status struct {
	observe.Status
	Findings advisor.Counts   `json:"findings"`
	Accuracy advisor.Accuracy `json:"accuracy"`
	// Regressions counts those that have not ended, and Alerts what was meant for the webhook.
	Regressions RegressionCounts `json:"regressions"`
	Alerts      alert.Counts     `json:"alerts"`
}

// RegressionCounts are the regressions in each state.
type RegressionCounts struct {
	Open    int `json:"open"`
	Steered int `json:"steered"`
}

func (s server) status() Status {
	status := Status{Status: s.Observer.Status(), Findings: s.Advisor.Counts(), Accuracy: s.Advisor.Trend().Accuracy, Alerts: s.Alerts.Counts()}
	for _, r := range s.Advisor.Regressions() {
		if r.State == advisor.RegressionSteered {
			status.Regressions.Steered++
		} else {
			status.Regressions.Open++
		}
	}
	return status
}

func (s server) statusRoutes(r router) {
	r.handle(http.MethodGet, "/status", func(w http.ResponseWriter, _ *http.Request) error {
		return WriteJSON(w, s.status())
	})
	r.handle(http.MethodPost, "/wait", func(w http.ResponseWriter, request *http.Request) error {
		if err := s.Settle(request.Context()); err != nil {
			return err
		}
		return WriteJSON(w, struct{}{})
	})
}

// Status asks how the learner is doing.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return get[Status](ctx, c, "/status", nil)
}

// Wait returns once all that was relayed is stored durably, explained and fitted.
func (c *Client) Wait(ctx context.Context) error {
	_, err := post[struct{}](ctx, c, "/wait", struct{}{})
	return err
}

// Health is the reply of /healthz. The status code is 200 whatever it says: the
// relay works, and ending it would only hurt the clients.
type Health struct {
	// Status is "ok" or "degraded".
	Status   string            `json:"status"`
	Problems []observe.Problem `json:"problems"`
}

// Readiness is the reply of /readyz.
type Readiness struct {
	// Status is "ready", or "draining" with the status code 503.
	Status string `json:"status"`
}

// Health asks a server of any role what is degraded.
func (c *Client) Health(ctx context.Context) (Health, error) {
	return decode[Health](c.Open(ctx, http.MethodGet, "/healthz", nil, nil))
}
