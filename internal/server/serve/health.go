package serve

import (
	"fmt"
	"net/http"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/observe"
)

// crashMemory is how long a restarted learner still shows in /healthz.
const crashMemory = 5 * time.Minute

// inspect returns the learner's status, if it has one, and all open problems.
// It waits no longer than it is told for the learner.
func (s *Server) inspect(wait time.Duration) (*api.Status, []observe.Problem) {
	problems := []observe.Problem{}
	add := func(kind, message string) { problems = append(problems, observe.Problem{Kind: kind, Message: message}) }
	if s.proxy != nil && s.proxy.Stats().UpstreamDown {
		add("upstream_down", "the last client could not be connected to PostgreSQL: check that the server is up")
	}
	if s.hosts != nil {
		if problem := s.hosts.Problem(); problem != "" {
			add("no_matching_host", problem)
			s.hosts.Recheck()
		}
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
	status, err := s.learner.status.get(wait)
	if err != nil {
		add("learner_down", "nothing is learned: "+err.Error())
	}
	if status != nil {
		problems = append(problems, status.Problems...)
	}
	return status, problems
}

// readyz tells a load balancer whether to send new clients. Nothing but a shutdown
// fails it: a fault of the server would take every relay out at once.
func (s *Server) readyz(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	readiness := api.Readiness{Status: "ready"}
	if s.draining.Load() {
		readiness.Status = "draining"
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_ = api.WriteJSON(w, readiness)
}

// healthz is open to all, so that probes need no token; strangers get only the
// kinds of the problems, whose messages name tables and roles.
func (s *Server) healthz(w http.ResponseWriter, r *http.Request) {
	health := api.Health{Status: "ok"}
	_, health.Problems = s.inspect(probeWait)
	if len(health.Problems) > 0 {
		health.Status = "degraded"
	}
	if !hasToken(s.settings.HTTPToken, r) || !s.knownHost(r) {
		for i, problem := range health.Problems {
			health.Problems[i] = observe.Problem{Kind: problem.Kind, Message: "ask with the token for details"}
		}
	}
	_ = api.WriteJSON(w, health)
}
