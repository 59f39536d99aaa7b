package serve

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/api"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	statusTimeout = 4 * time.Second
	// crashMemory is how long a restarted learner still shows in /healthz.
	crashMemory = 5 * time.Minute
)

// inspect returns the learner's status, if it has one, and all open problems.
func (s *Server) inspect(ctx context.Context) (*api.Status, []observe.Problem) {
	problems := []observe.Problem{}
	add := func(kind, message string) { problems = append(problems, observe.Problem{Kind: kind, Message: message}) }
	if s.proxy != nil && s.proxy.Stats().UpstreamDown {
		add("upstream_down", "the last client could not be connected to PostgreSQL: check that the server is up")
	}
	if s.uplink != nil {
		problems = append(problems, s.uplink.problems(s.capture)...)
	}
	if s.learner == nil {
		return nil, problems
	}
	if last := s.learner.lastCrash.Load(); last != nil && time.Since(last.at) < crashMemory {
		add("learner_crashed", fmt.Sprintf("the learner died at %s (%s) and is restarted: the log has the cause", last.at.Format(time.RFC3339), last.cause))
	}
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	status, err := s.learner.status(ctx)
	if err != nil {
		add("learner_down", "nothing is learned: "+err.Error())
		return nil, problems
	}
	return &status, append(problems, status.Problems...)
}

// healthz is open to all, so that probes need no token; strangers get only the
// kinds of the problems, whose messages name tables and roles.
func (s *Server) healthz(w http.ResponseWriter, r *http.Request) {
	health := api.Health{Status: "ok"}
	if _, health.Problems = s.inspect(r.Context()); len(health.Problems) > 0 {
		health.Status = "degraded"
	}
	if !hasToken(s.settings.HTTPToken, r) || !s.knownHost(r) {
		for i, problem := range health.Problems {
			health.Problems[i] = observe.Problem{Kind: problem.Kind, Message: "ask with the token for details"}
		}
	}
	_ = api.WriteJSON(w, health)
}
