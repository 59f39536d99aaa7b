package advisor

import (
	"context"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/indexes"
	"github.com/pgfeedback/pgfeedback/advisor/internal/propose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

// This file says what a plain EXPLAIN already shows of a costly query.

const (
	// A query gets a suggestion from leastCostlyShare of all time on, for a table of
	// leastCostlyRows or more; mostSuggested bounds how many do.
	leastCostlyShare = 0.01
	leastCostlyRows  = 50_000
	mostSuggested    = 50
	// leastUntriedShare is how much of the time a fix must promise to be advised without a trial.
	leastUntriedShare = 0.6
)

// reviewTimings brings the timings of the requested queries up to date, without running anything.
func (a *Advisor) reviewTimings(ctx context.Context, request Request) {
	rd, err := a.newRound()
	if err != nil {
		return
	}
	late := func() bool { return ctx.Err() != nil || time.Since(rd.examiner.Since) > reportTimeout }
	for _, r := range a.costliest(func(r *record) bool { return request.selects(r) && r.Timing.holds() }) {
		if !late() && !a.isHeld(r.Timing.Time) {
			_ = rd.guard(r.Query, func() error { rd.review(ctx, r); return nil })
		}
	}
	least := leastCostlyShare * a.totalMS(request.Selection)
	records := a.costliest(func(r *record) bool {
		// A finding may yet resolve by the fix that was timed.
		guessed := r.Timing != nil && !r.Timing.Replayed && len(r.Timing.Harms) == 0 && r.Seen.After(r.Timing.Time)
		vacant := r.Timing == nil || guessed || (r.Timing.Lapsed && (r.Life == "" || time.Since(r.Timing.Time) > sampleLifetime))
		costly := r.Total.MS >= least || r.Total.MS == 0
		return request.selects(r) && vacant && (costly || request.ID != "") && len(r.replayable()) > 0
	})
	for _, r := range records[:min(len(records), mostSuggested)] {
		if !late() {
			_ = rd.guard(r.Query, func() error { return rd.suggest(ctx, r) })
		}
	}
}

func (rd *round) suggest(ctx context.Context, snapshot *record) error {
	executions := snapshot.replayable()
	statement, p, err := rd.explain(ctx, executions[0], probe.ExplainOptions{})
	if err != nil {
		return err
	}
	q := propose.Query{Statement: statement, Executions: executions}
	for _, table := range copies.SourcesOf(ctx, statement, rd.examiner.Since).Tables() {
		if read, err := rd.examiner.Facts.Table(ctx, statement.DB, table); err == nil && !table.System() {
			q.Tables = append(q.Tables, read)
		}
	}
	assessment := rd.examiner.Assess(ctx, executions[0], p)
	t := rd.newTiming(ctx, snapshot, q, p)
	if candidates := q.Indexes(indexes.Input{Plan: p, Counts: assessment.Counts}, nil); len(candidates) > 0 {
		c := candidates[0]
		large := c.Fix.Any(func(t remedy.Traits) bool { return t.Table.Sum((*facts.Member).Rows) >= leastCostlyRows })
		if large && c.Share >= leastUntriedShare && !c.Fix.Doubtful() {
			t.Plan = planTree(assessment)
			rd.adviseUntried(t, snapshot, c)
		}
	}
	rd.update(snapshot, func(r *record) {
		if r.Timing == snapshot.Timing {
			r.Timing = t
		}
	})
	return nil
}

// newTiming has what a timing lapses by.
func (rd *round) newTiming(ctx context.Context, r *record, q propose.Query, p *plan.Plan) *timing {
	t := &timing{Time: time.Now(), Outline: outlineOf(p)}
	for _, table := range q.Tables {
		t.Tables = append(t.Tables, table.OID)
	}
	now, _ := rd.stampOf(ctx, r.Database, t.Tables)
	t.Catalog = now.Catalog
	return t
}

func (rd *round) adviseUntried(t *timing, r *record, c propose.Candidate) {
	t.Cause, t.Evidence, t.advised = Cause(c.Cause), c.Why, rd.wordWithCosts(c.Fix, r.Database, nil)
	t.Fix.Untried, t.Fix.Unverified = true, "report --replay tries it"
	if c.Fix.Burden() != remedy.AddsIndex {
		t.Fix.Unverified = "it cannot be tried"
	}
}
