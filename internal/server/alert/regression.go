package alert

import (
	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

// Regression sends the start or the end of one.
func (s *Sender) Regression(r advisor.PlanRegression) {
	id := phrase.ShortID(r.ID)
	e := Event{ID: r.ID, Database: r.Database, Query: r.Query}
	if r.State == advisor.RegressionEnded {
		e.Kind, e.Title = "regression_ended", "The regression of query "+id+" has ended"
		e.Details = []string{phrase.RegressionSpan(r)}
	} else {
		e.Kind, e.Title, e.Warn = "regression_started", "Query "+id+" has a slower plan: "+phrase.Change(r.BeforeMS, r.AfterMS), true
		e.Details = []string{
			phrase.Join(phrase.RegressionSpan(r), r.Why),
			phrase.Join(r.Changes...),
			phrase.Join(phrase.Sentence(r.WayBack.Summary), "See: pgfeedback report --id "+id),
		}
	}
	s.Send(e)
}
