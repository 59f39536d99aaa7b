package learner

import (
	"github.com/pgfeedback/pgfeedback/internal/learn/steering"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/server/alert"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
)

func (l *Learner) openSteering() (err error) {
	l.Steering, err = steering.Open(l.Observer.Store(), l.Advisor, steering.Options{
		Enabled: l.Settings.Steer != config.SteerOff, Automatic: l.Settings.Steer == config.SteerAuto,
		Logger: l.Settings.Observe.Logger, Announce: func(rule steering.Rule) { l.Alerts.Send(ruleEvent(rule)) },
	})
	return err
}

func ruleEvent(rule steering.Rule) alert.Event {
	query := "query " + phrase.ShortID(rule.ID)
	event := alert.Event{
		ID: rule.ID, Database: rule.Database, Query: rule.Query,
		Details: append([]string{"With " + rule.SettingsText() + ": " + phrase.Change(rule.BeforeMS, rule.AfterMS) + "."}, rule.Details()...),
	}
	switch rule.State {
	case steering.Trial:
		event.Kind, event.Title = "rule_started", "A rule for "+query+" is on trial"
	case steering.Active:
		event.Kind, event.Title = "rule_active", "A rule steers "+query
	case steering.Withdrawn:
		event.Kind, event.Title, event.Warn = "rule_withdrawn", "The rule for "+query+" is withdrawn", true
	}
	return event
}
