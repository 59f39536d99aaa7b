package choose

import (
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/try"
)

// tolerated is how many times as much a step must save as it costs another query, to be kept with a warning.
const tolerated = 20

// Harm is a step that makes a query slower, or undoes the query's own fix.
type Harm struct {
	Step  remedy.Step
	Query *Query
	// Outcome is of the sample that lost most, and LostMS over the query's recorded traffic.
	Outcome try.Outcome
	LostMS  float64
}

// Suspects holds a query's trial of the whole script against what its own fix promised. If the
// query loses, it returns a Harm for each step that may be the cause, the likeliest first.
func (w *Workload) Suspects(q *Query, together *try.Trial) (harms []Harm) {
	if together == nil || together.Err != nil || len(together.Outcomes) == 0 {
		return nil
	}
	own := w.Live(q)
	// Its own index may have been left out of the trial, and then nothing follows.
	promised := q.Script.Saved()
	if q.Script != nil && q.Script.Projected != together.Projected {
		promised = 0
	}
	lost := promised - together.SavedMS()
	if lost <= promised/try.LeastSpeedup {
		return nil
	}
	outcome := together.Outcomes[0]
	if worst := together.Worst(); worst != nil {
		outcome = *worst
	}
	others := together.Fix.Without(own...)
	if q.Script == nil {
		others = together.Fix // a fix for its estimate may be the very cause
	}
	slices.SortStableFunc(others, func(a, b remedy.Step) int { return int(b.Traits().Burden) - int(a.Traits().Burden) })
	for _, step := range others {
		harms = append(harms, Harm{Step: step, Query: q, Outcome: outcome, LostMS: lost})
	}
	return harms
}

// Tolerates reports a step that saves so much more than it costs that it is kept.
func (w *Workload) Tolerates(h Harm) bool {
	var saved float64
	for _, q := range w.Queries {
		if q != h.Query && w.Live(q).Find(h.Step) >= 0 {
			saved += q.Chosen().Saved()
		}
	}
	return saved > tolerated*h.LostMS
}
