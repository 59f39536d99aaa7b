package advisor

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/pgfeedback/pgfeedback/advisor/internal/rewrite"
	"github.com/pgfeedback/pgfeedback/observe"
)

// slowAmong are the timed queries that have a fix and no finding that calls for action.
func slowAmong(timed []*record, request Request) []*record {
	slow := slices.DeleteFunc(slices.Clone(timed), func(r *record) bool {
		// The fix for an estimate goes with its finding.
		own := r.Timing.gain() != nil || r.Timing.Fix.Untried
		return !own || r.stillFast() || r.Life.Active() || r.Muted || r.Life == StateEnded || r.Seen.Before(request.Since) || !request.wants(StateOpen)
	})
	if request.Limit > 0 {
		return slow[:min(len(slow), request.Limit)]
	}
	return slow
}

// entriesOf gives snapshots of findings and of slow queries their fixes.
func (a *Advisor) entriesOf(findings, slow []*record, withValues bool) (entries []*entry) {
	for i, r := range slices.Concat(findings, slow) {
		if a.observer.Mask() != nil {
			r.Verdict, r.Timing = r.Verdict.withoutValues(), r.Timing.withoutValues()
		}
		if i < len(findings) {
			entries = append(entries, entryOf(r, new(r.finding(withValues))))
			entries[i].describe()
		} else {
			entries = append(entries, entryOf(r, nil))
		}
	}
	agree(entries, a.harms())
	for _, e := range entries {
		if o := e.record.example(); e.Fix.Rewrite != nil && withValues && o != nil {
			e.Fix.Rewrite.Example = rewrite.Rewrite{Query: e.Fix.Rewrite.Query}.Example(o.Replay.Values)
		}
		if e.finding != nil {
			e.finding.Fix = e.Fix
		}
	}
	return entries
}

// harms are the steps that were measured to do harm, to whichever query.
func (a *Advisor) harms() map[uint64]string {
	a.mu.Lock()
	defer a.mu.Unlock()
	harms := map[uint64]string{}
	for _, r := range a.ledger.records {
		if r.Timing.holds() {
			for _, h := range r.Timing.Harms {
				harms[h.Step] = h.Reason
			}
		}
	}
	return harms
}

// example is the execution that was timed or, if that is no longer kept, the slowest that is.
func (r *record) example() *observe.Observation {
	if r.Timing != nil && r.Timing.Example != nil {
		return r.Timing.Example
	}
	if executions := r.replayable(); len(executions) > 0 {
		return executions[0]
	}
	return nil
}

// describe fills in what a finding has from its verdict and its timing.
func (e *entry) describe() {
	f, v, t := e.finding, cmp.Or(e.record.Verdict, undiagnosed("yet")), e.record.Timing
	f.Cause, f.Blame, f.Evidence, f.JoinBounds = v.Cause, v.Blame, v.Evidence, cloneOf(v.Bounds)
	if t != nil && t.QueryID != 0 {
		f.QueryID = strconv.FormatInt(t.QueryID, 10)
	}
	if e.Fix.Speedup != nil || e.Fix.Projected != nil {
		f.PlanAfter = t.PlanAfter
	}
	// Where the fix is not about the estimate, its own reason goes first.
	if len(e.Fix.Indexes) > 0 || e.Fix.Rewrite != nil || (e.Fix.Speedup != nil && t.Cause == JITCompilation) {
		f.Evidence = t.Evidence + " " + v.Evidence
	} else if e.Fix.Speedup != nil && t.Cause == StaleStatistics && v.Cause == Unknown {
		f.Cause, f.Evidence, e.cause = t.Cause, t.Evidence, t.Cause
	}
	if v.Proof != nil && (e.Family == v.Family || e.Fix.Verified || !e.Fix.actionable()) {
		f.Proof = new(*v.Proof)
		f.Proof.Worse = slices.Clone(v.Proof.Worse)
	}
}

func (e *entry) slow(withValues bool) SlowQuery {
	r, t := e.record, e.record.Timing
	q := SlowQuery{
		ID: formatID(r.Shape), Database: r.Database, Query: r.Query, Tables: append([]string{}, r.Tables...), Role: r.Role, Application: r.Application, Origin: r.origin(),
		Calls: r.Total.Count, TotalMS: rounded(r.Total.MS, 3), Cause: t.Cause, Evidence: t.Evidence, Fix: e.Fix, Plan: t.Plan, PlanAfter: t.PlanAfter,
	}
	if o := r.example(); o != nil {
		q.Explain = explainSQL(o, withValues)
		for _, v := range o.Replay.Values {
			if withValues {
				q.Values = append(q.Values, v.SQL())
			}
		}
	}
	return q
}
