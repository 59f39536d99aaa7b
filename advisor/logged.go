package advisor

import (
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/indexes"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/slow"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// This file says what a saved or logged plan shows of its time, where it cannot be planned again.

// timingOfLogged returns nil if the database can tell more, or a slower execution has.
func (rd *round) timingOfLogged(o *observe.Observation, assessment *diagnose.Assessment) *timing {
	p := assessment.Plan
	if !p.Analyzed() || (rd.cluster != nil && !strings.HasPrefix(o.Query, plan.NoQuery)) || rd.knowsSlower(o) {
		return nil
	}
	t := &timing{Time: time.Now(), Outline: outlineOf(p)}
	if causes := slow.Explain(p, nil); len(causes) > 0 {
		t.Spent = causes[0].Sentence
	}
	proposals := indexes.Propose(indexes.Input{Plan: p})
	if len(proposals) > 0 && proposals[0].Share >= leastUntriedShare {
		t.Cause, t.Evidence, t.Plan = MissingIndex, proposals[0].Why, planTree(assessment)
		t.advised = wordWithoutCatalog(proposals[0].Indexes, o.Database)
	}
	return t
}

func (a *Advisor) knowsSlower(o *observe.Observation) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	r := a.ledger.records[o.Shape]
	return r != nil && r.Timing != nil && r.MaxMS > millis(o.Duration)
}

// takeLoggedTiming keeps that of the slowest execution.
func (r *record) takeLoggedTiming(o *observe.Observation, t *timing) {
	if t != nil && (r.Timing == nil || (r.Timing.Tables == nil && millis(o.Duration) >= r.MaxMS)) {
		r.Timing = t
	}
}

// wordWithoutCatalog names the tables as the plan does.
func wordWithoutCatalog(wanted []indexes.Index, database string) advised {
	a := advised{Fix: Fix{
		Untried: true, Unverified: "check --upstream --replay tries it, given the query",
		Note: "The plan does not show which indexes there are, nor whether the table is a partition: look before you make it.",
	}}
	var described []string
	for _, index := range wanted {
		qualified := func(name string) string {
			if index.Relation.Schema == "" {
				return parser.QuoteIdentifier(name)
			}
			return facts.Qualified(index.Relation.Schema, name)
		}
		step := remedy.Index{Index: index}
		name, definition := step.NameOn(&facts.Member{Name: index.Relation.Name}), qualified(index.Relation.Name)+" "+index.SQL()
		for _, extension := range step.Missing() {
			a.Fix.SQL = append(a.Fix.SQL, "CREATE EXTENSION IF NOT EXISTS "+extension)
		}
		a.Fix.SQL = append(a.Fix.SQL, remedy.Real{}.CreateIndex(nil, name)+" ON "+definition)
		a.Fix.Undo = append(a.Fix.Undo, "DROP INDEX CONCURRENTLY IF EXISTS "+qualified(name))
		token := stepToken{Key: xxhash.Sum64String(database + "\x00" + definition)}
		a.Steps, a.Family = append(a.Steps, token), a.Family+token.Key
		a.HasValues = a.HasValues || index.HasConstants()
		described = append(described, index.String())
	}
	a.Fix.Summary = "create an index on " + strings.Join(described, " and on ")
	return a
}
