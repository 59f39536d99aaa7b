package try

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/rewrite"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

const (
	// promising is how many of the first samples may show that a fix is worth timing on the rest.
	promising = 2
	// A run that may show harm is stopped at stopFactor times what it is compared with, but not before leastStopMS.
	stopFactor  = 3
	leastStopMS = 500
	// A gain of plainGain times needs no closer look at the time before.
	plainGain = 20
	// A confirmation times a fix in further rounds, and plans one whose ANALYZE reads only a
	// sample for mostDraws in all. It starts none after confirmTime.
	furtherRounds = 2
	mostDraws     = 16
	confirmTime   = 15 * time.Second
)

var (
	// ErrUnused says that no plan reads the fix's indexes.
	ErrUnused       = errors.New("the planner does not use it")
	errOtherRows    = errors.New("it returned other rows")
	errOnlyIndexes  = errors.New("is too large to copy, and only an index can be judged on a sample; a sandbox would allow it")
	errUnlikeCopies = errors.New("the copy gets another plan than the table from the same estimates")
)

// Time tries a fix on a query. With a limit, the trial ends unless one of the first samples runs
// within that fraction of its time; without, it goes on to show any harm. A plan that has been
// timed is not run again.
func (t *Trier) Time(ctx context.Context, q *Query, fix remedy.Fix, limit float64) *Trial {
	trial := &Trial{Fix: fix}
	for _, table := range fix.Tables() {
		if !q.sandboxed {
			trial.Err = cmp.Or(trial.Err, q.executions[0].sources.Replaceable(table.Table))
		}
	}
	// The indexes that no plan uses are left out, and with them perhaps a copy.
	for again := trial.Err == nil; again; {
		again = false
		t.addSelected(ctx, q, trial.Fix)
		trial.Err = t.under(ctx, q, trial.Fix, func(s stage) error {
			plans, err := s.planAll(ctx, q)
			used := usedBy(plans, s.fix)
			switch {
			case err != nil:
				return err
			case len(used) == 0:
				return ErrUnused
			case len(used.Tables()) < len(s.fix.Tables()):
				trial.Fix, again = used, true
				return nil
			case s.sampled() && used.Any(changesEstimates):
				return fmt.Errorf("%s %w", s.largest(), errOnlyIndexes)
			}
			trial.Fix = used
			return s.measure(ctx, q, trial, plans, limit, false)
		})
	}
	t.compare(ctx, q, trial, false)
	return trial
}

func changesEstimates(t remedy.Traits) bool { return t.Table != nil && t.Burden < remedy.AddsIndex }

// usedBy is the fix without the indexes that none of the plans reads.
func usedBy(plans []planned, fix remedy.Fix) remedy.Fix {
	for _, index := range fix.Indexes() {
		if !slices.ContainsFunc(plans, func(p planned) bool { return index.UsedBy(p.plan) }) {
			fix = fix.Without(index)
		}
	}
	return fix
}

// measure adds a run of each sample to a trial. Of a sample's plans the slowest counts, since
// the DBA's ANALYZE may draw any.
func (s stage) measure(ctx context.Context, q *Query, trial *Trial, plans []planned, limit float64, afresh bool) error {
	trial.Where, trial.Projected, trial.IndexBytes = s.where(), s.sampled(), nil
	for _, index := range trial.Fix.Indexes() {
		trial.IndexBytes = append(trial.IndexBytes, s.site.built[s.site.find(s.copies, index)].bytes)
	}
	for i, e := range q.executions {
		limitMS := max(stopFactor*e.expectedMS(), leastStopMS)
		screening := limit > 0 && !slices.ContainsFunc(trial.Outcomes, func(o Outcome) bool { return o.Faster() })
		if screening && i >= promising {
			break
		} else if screening {
			limitMS = limit * e.expectedMS()
		}
		o, err := s.outcome(ctx, e, plans[i], limitMS, afresh)
		switch {
		case err != nil:
			return err
		case i == len(trial.Outcomes):
			trial.Outcomes = append(trial.Outcomes, o)
		case o.Plan.Outline() == trial.Outcomes[i].Plan.Outline() || o.AfterMS > trial.Outcomes[i].AfterMS:
			trial.Outcomes[i] = o
		}
	}
	if len(s.copies) > 0 && !trial.SamePlan() && len(trial.Fix.Indexes()) == 0 && trial.Fix.Burden() < remedy.ChangesRole && !afresh {
		if moved, err := s.movesEstimates(ctx, q.executions[0]); err != nil || !moved {
			return cmp.Or(err, errUnlikeCopies)
		}
	}
	// A sample that was stopped early has yet to show whether it suffers.
	if limit > 0 && trial.Shown() != nil && trial.Outcomes[0].AfterStopped {
		return s.measure(ctx, q, trial, plans, 0, false)
	}
	return nil
}

// compare times the samples that got another plan as things are, as far as that matters.
func (t *Trier) compare(ctx context.Context, q *Query, trial *Trial, afresh bool) {
	shown := false
	for i := range trial.Outcomes {
		o, e := &trial.Outcomes[i], q.executions[i]
		limitMS := max(plainGain*o.AfterMS, graceMS)
		if !shown && o.Faster() {
			limitMS, shown = millis(t.Timeout), true
		}
		unknown := e.before.ms == 0 || e.before.rough || (e.before.stopped && e.before.ms < limitMS)
		inDoubt := afresh && (e.before.ms < repeatBelowMS || e.before.ms < plainGain/4*o.AfterMS)
		if trial.Err == nil && (o.Faster() || o.Slower() || (o.Changed && !o.AfterStopped)) && (unknown || inDoubt) {
			trial.Err = t.under(ctx, q, nil, func(s stage) error { return s.runBefore(ctx, e, limitMS) })
		}
		if o.Changed {
			o.BeforeMS, o.BeforeStopped = e.expectedMS(), e.before.stopped
		}
	}
}

// Confirm times a trial in further rounds, by turns with the query as it is, and has a rewrite
// return the same rows. The fix is applied anew each time, so that a plan which depends on the
// luck of ANALYZE shows as one.
func (t *Trier) Confirm(ctx context.Context, q *Query, trial *Trial) {
	trial.Confirmed = true
	rounds := furtherRounds
	if drawsAtRandomIn(trial.Fix) {
		rounds = mostDraws - 1
	}
	start := time.Now()
	for round := 0; round < rounds && trial.Err == nil && (round == 0 || (trial.Faster() && time.Since(start) < confirmTime)); round++ {
		afresh := round < furtherRounds
		trial.Err = t.under(ctx, q, trial.Fix, func(s stage) error {
			plans, err := s.planAll(ctx, q)
			if err != nil {
				return err
			}
			return s.measure(ctx, q, trial, plans, 0, afresh)
		})
		t.compare(ctx, q, trial, afresh)
	}
	if rewritten := trial.Fix.Rewritten(); rewritten != nil && trial.Faster() {
		trial.Err = t.sameRows(ctx, q, rewritten)
	}
}

func drawsAtRandomIn(fix remedy.Fix) bool {
	return slices.ContainsFunc(fix.Only(changesEstimates).Tables(), func(table *facts.Table) bool {
		return table.Sum((*facts.Member).Rows) > max(float64(facts.RowsPerTarget*fix.Target()), table.SampleSize(table.Largest()))
	})
}

// sameRows runs both texts on the real tables, each pair in one snapshot.
func (t *Trier) sameRows(ctx context.Context, q *Query, rewritten *remedy.Rewrite) error {
	return t.under(ctx, q, nil, func(s stage) error {
		for _, e := range slices.DeleteFunc(slices.Clone(q.executions), func(e *execution) bool { return e.custom }) {
			other, err := e.as(ctx, rewritten, t.Since)
			if err != nil {
				return err
			}
			results, err := s.site.session.Apply(ctx, rewrite.Comparison(rewritten.Schema, e.statement, other).Within(stopFactor*t.Timeout))
			if err != nil {
				return err
			}
			if agreed, err := rewrite.Agreed(results[0]); !agreed {
				return cmp.Or(err, errOtherRows)
			}
		}
		return nil
	})
}

// Plan applies a fix only to plan the first sample. It returns nil if that fails.
func (t *Trier) Plan(ctx context.Context, q *Query, fix remedy.Fix) (p *plan.Plan) {
	_ = t.under(ctx, q, fix, func(s stage) error {
		r, err := s.explain(ctx, q.executions[0], probe.ExplainOptions{})
		p = r.plan
		return err
	})
	return p
}

// Sampled reports an index that would be tried on a part of its table.
func (t *Trier) Sampled(ctx context.Context, q *Query, index remedy.Index) bool {
	s, err := t.siteFor(ctx, q.executions[0].statement, q.sandboxed)
	return err == nil && s.copies != nil && onCopies{s.copies}.needsSample(index)
}

// Changeable reports a table on which statistics can be timed.
func (t *Trier) Changeable(ctx context.Context, q *Query, table *facts.Table) bool {
	s, err := t.siteFor(ctx, q.executions[0].statement, q.sandboxed)
	if err != nil || s.copies == nil {
		return err == nil
	}
	if !s.copies.Fits(table) || !q.Reaches(remedy.Traits{Table: table}) {
		return false
	}
	_, err = s.copies.Copy(ctx, table)
	return err == nil
}

// CanSpare reports whether a trial could tell that a smaller fix does. In a sandbox the row
// count that ANALYZE took of a table stays, so that table would seem to need none.
func (*Trier) CanSpare(q *Query, fix, smaller remedy.Fix) bool {
	return !q.sandboxed || len(smaller.Tables()) == len(fix.Tables())
}
