package render

import (
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

// TopFixes is how many fixes a report shows with their SQL, unless it is asked for all.
const TopFixes = 5

// Outline is a report's advice and queries as every format arranges them.
type Outline struct {
	// Useful is the one ranking, and SamePlan the advice that was shown to change no plan.
	Useful, SamePlan []Advice
	// Unadvised are the findings and slow queries that no advice is for.
	Unadvised []Subject
}

// Subject is a finding or a slow query, by the fields that they have in common.
type Subject struct {
	advisor.SlowQuery
	// Finding is nil for a slow query.
	Finding *advisor.Finding
}

// Subjects lists a report's findings and then its slow queries.
func Subjects(r *advisor.Report) []Subject {
	subjects := make([]Subject, 0, len(r.Findings)+len(r.Slow))
	for i := range r.Findings {
		f := &r.Findings[i]
		traffic := phrase.TrafficOf(*f)
		subjects = append(subjects, Subject{Finding: f, SlowQuery: advisor.SlowQuery{
			ID: f.ID, Database: f.Database, Query: f.Query, Tables: f.Tables, Role: f.Role, Application: f.Application, Origin: f.Origin,
			Calls: traffic.Calls, TotalMS: traffic.MS, Cause: f.Cause, Evidence: phrase.Evidence(*f), Fix: f.Fix,
			Values: f.Values, Explain: f.Explain, Plan: f.Plan, PlanAfter: f.PlanAfter,
		}})
	}
	for _, slow := range r.Slow {
		subjects = append(subjects, Subject{SlowQuery: slow})
	}
	return subjects
}

// State is a finding's, or "slow".
func (s Subject) State() string {
	if s.Finding == nil {
		return "slow"
	}
	return phrase.State(*s.Finding)
}

// Active reports whether it calls for action.
func (s Subject) Active() bool { return s.Finding == nil || s.Finding.State.Active() }

// Remedy is its own fix, as advice for it alone.
func (s Subject) Remedy() Advice {
	return Advice{Advice: advisor.Advice{Database: s.Database, Fix: s.Fix, Lead: s.ID}, For: []Subject{s}}
}

// Advice is a fix with the queries that it is for, the one that gains most first.
type Advice struct {
	advisor.Advice
	For []Subject
	// Stake sets it against all the recorded time.
	Stake string
}

// AllWarnings must be shown before the SQL.
func (a Advice) AllWarnings() []string {
	var proofs []*advisor.Proof
	for _, s := range a.For {
		if s.Finding != nil {
			proofs = append(proofs, s.Finding.Proof)
		}
	}
	return phrase.Warnings(a.Fix, proofs...)
}

// IDs are those of its queries, the lead first.
func (a Advice) IDs() []string {
	ids := slices.Concat(a.Findings, a.Slow)
	if lead := slices.Index(ids, a.Lead); lead > 0 {
		return slices.Insert(slices.Delete(ids, lead, lead+1), 0, a.Lead)
	}
	return ids
}

// NewOutline keeps the report's order within each part.
func NewOutline(r *advisor.Report) Outline {
	subjects := Subjects(r)
	known := make(map[string]Subject, len(subjects))
	// A limit on the findings may have cut off one that advice is for.
	for _, q := range r.Queries {
		known[q.ID] = Subject{SlowQuery: advisor.SlowQuery{ID: q.ID, Database: q.Database, Query: q.Query, Origin: q.Origin, Calls: q.Calls, TotalMS: q.TotalMS}}
	}
	for _, s := range subjects {
		known[s.ID] = s
	}
	var outline Outline
	advised := map[string]bool{}
	for _, a := range r.Advice {
		piece := Advice{Advice: a, Stake: phrase.Stake(a, r.Checked.TotalMS)}
		for _, id := range piece.IDs() {
			advised[id] = true
			if s, found := known[id]; found {
				piece.For = append(piece.For, s)
			}
		}
		if a.SamePlan {
			piece.Stake = ""
			outline.SamePlan = append(outline.SamePlan, piece)
		} else {
			outline.Useful = append(outline.Useful, piece)
		}
	}
	outline.Unadvised = slices.DeleteFunc(subjects, func(s Subject) bool { return advised[s.ID] })
	return outline
}
