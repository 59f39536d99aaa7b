package serve

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"path/filepath"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/steering"
	"github.com/pgfeedback/pgfeedback/internal/relay/fleet"
	"github.com/pgfeedback/pgfeedback/internal/relay/steer"
	"github.com/pgfeedback/pgfeedback/internal/report/web"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/internal/server/learner"
)

// This file brings the steering rules from the learner to the relay. In a fleet they pass through the
// learner's first process, so that "steer --undo all" reaches every relay while its second is down.

const (
	rulesPath = "/internal/rules"
	// undoneFile is in the data directory while the learner has not heard of an undo.
	undoneFile = "steering-undone"
	// undoTimeout is how long an undo waits for the learner to name the rules.
	undoTimeout = time.Second
)

// steerage is this process's part in steering. Its fields are nil where that is off, or the role has no use for them.
type steerage struct {
	steerer  *steer.Steerer
	follower *steering.Follower
	brake    *steering.Brake
	asker    *fleet.Asker
	answerer *fleet.Answerer
}

// prepareSteering needs the way to the learner.
func (s *Server) prepareSteering() (err error) {
	if s.settings.Steer == config.SteerOff || !s.settings.Learning {
		return nil
	}
	if s.settings.Role == config.Relay {
		s.asker, err = fleet.NewAsker(s.settings.FleetOptions())
		s.brake = steering.NewBrake(steering.Over(s.asker.Ask), "")
	} else {
		s.brake = steering.NewBrake(steering.Over(s.learner.askRules), filepath.Join(s.learner.store, undoneFile))
	}
	if s.settings.Role == config.Learner {
		s.answerer, err = fleet.NewAnswerer(s.settings.FleetOptions())
		return err
	}
	s.steerer = steer.New()
	s.follower = steering.NewFollower(s.steerer, s.brake.Exchange, s.logger)
	return err
}

func (s *steerage) startSteering(ctx context.Context) {
	if s.asker != nil {
		go s.asker.Run(ctx)
	}
	if s.answerer != nil {
		go s.answerer.Run(ctx, steering.Exchange(s.brake.Exchange).Answer)
	}
	if s.follower != nil {
		go s.follower.Run(ctx)
	}
}

func (s *supervisor) askRules(ctx context.Context, request []byte) ([]byte, error) {
	if !s.running() {
		return nil, errLearnerDown
	}
	reply, err := s.client.Open(ctx, http.MethodPost, rulesPath, nil, bytes.NewReader(request))
	if err != nil {
		return nil, err
	}
	defer reply.Close()
	return io.ReadAll(reply)
}

// rulesRoute is the learner's end of askRules.
func rulesRoute(mux *http.ServeMux, l *learner.Learner) {
	mux.HandleFunc("POST "+rulesPath, func(w http.ResponseWriter, r *http.Request) {
		message, err := io.ReadAll(r.Body)
		if err == nil {
			message, err = steering.Exchange(l.Steering.Exchange).Answer(r.Context(), message)
		}
		if err != nil {
			api.WriteError(w, err)
			return
		}
		_, _ = w.Write(message)
	})
}

// steeringRoutes are those that the first process has a hand in.
func (s *Server) steeringRoutes(mux *http.ServeMux) {
	if s.brake == nil {
		return
	}
	mux.HandleFunc("POST "+api.UndoAllPath, func(w http.ResponseWriter, r *http.Request) {
		_ = api.WriteJSON(w, s.undoAll(r.Context()))
	})
	mux.HandleFunc("POST "+web.UndoAllPath, func(w http.ResponseWriter, r *http.Request) {
		s.undoAll(r.Context())
		http.Redirect(w, r, web.SteeringPath, http.StatusSeeOther)
	})
	// The reply is still in the server's buffer, so the change is in force when the client has it.
	mux.HandleFunc("POST "+api.Prefix+"/steer/", func(w http.ResponseWriter, r *http.Request) {
		s.askLearner(w, r)
		s.syncSteering(r.Context())
	})
}

// syncSteering hands the relay's results in, and takes the rules as they are then.
func (s *steerage) syncSteering(ctx context.Context) {
	if s.follower != nil {
		s.follower.Sync(ctx)
	}
}

// undoAll stops the steering first, and tells the learner afterwards.
func (s *Server) undoAll(ctx context.Context) api.Steering {
	began, reply := time.Now(), api.Steering{Rules: []steering.Rule{}}
	unsaved := s.brake.Pull()
	if s.follower != nil {
		s.follower.Stop()
	}
	told := s.brake.Tell(ctx)
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), undoTimeout)
	defer cancel()
	switch {
	case !told:
		// A predecessor that steers nothing may not know the call.
		_, _ = call[struct{}](ctx, s.predecessor, "UndoSteering", struct{}{})
		reply.Note = "steering has stopped. The learner does not answer, and withdraws the rules when it is back"
		if s.learner == nil {
			reply.Note = "this relay has stopped steering. The learner does not answer; other relays stop within 30 seconds, or when they are told the same"
		}
		if unsaved != nil {
			reply.Note += ". A restart of serve before then brings them back: " + unsaved.Error()
		}
		s.logger.Warn("an operator has stopped all steering while the learner does not answer")
	case s.learner == nil:
		reply.Note = "the learner has withdrawn all rules, for every relay"
	default:
		all, _ := s.learner.client.Rules(ctx) // the list is a courtesy
		for _, rule := range all.Rules {
			if rule.State == steering.Withdrawn && !rule.Since.Before(began) {
				reply.Rules = append(reply.Rules, rule)
			}
		}
	}
	return reply
}

// UndoSteering is for the sessions that are left.
func (p *Predecessor) UndoSteering(_ struct{}, _ *struct{}) error {
	if p.server.brake != nil {
		p.server.undoAll(p.ctx)
	}
	return nil
}
