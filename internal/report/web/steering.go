package web

import (
	"net/http"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/learn/steering"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
)

const (
	// SteeringPath is the page of the rules.
	SteeringPath = "/steering"
	// UndoAllPath is its button that serve's first process answers, which does not need the learner for it.
	UndoAllPath = SteeringPath + "/" + steering.All + "/undo"

	offersShown = 50
)

func (s site) steering(w http.ResponseWriter, _ *http.Request) error {
	offers := s.Steering.Offers()
	return show(w, http.StatusOK, "steering", struct {
		frame
		Enabled bool
		Rules   []steering.Rule
		Offers  []advisor.FasterPlan
	}{s.frame("Steering", "steering"), s.Steering.Enabled(), s.Steering.Rules(), offers[:min(len(offers), offersShown)]})
}

func (s site) steer(w http.ResponseWriter, r *http.Request) error {
	_, err := s.Steering.Start(r.PathValue("id"))
	return backToSteering(w, r, err)
}

func (s site) undoSteering(w http.ResponseWriter, r *http.Request) error {
	_, err := s.Steering.Undo(r.PathValue("id"))
	return backToSteering(w, r, err)
}

func backToSteering(w http.ResponseWriter, r *http.Request, err error) error {
	if err != nil {
		return api.SteerError(err)
	}
	http.Redirect(w, r, SteeringPath, http.StatusSeeOther)
	return nil
}
