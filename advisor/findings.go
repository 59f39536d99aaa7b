package advisor

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"
)

// Report diagnoses what is new or changed and returns the findings. Without a
// database it gives the causes that are on record.
func (a *Advisor) Report(ctx context.Context, request Request) (*Report, error) {
	if err := request.validate(); err != nil {
		return nil, err
	}
	request, err := a.completed(request)
	if err != nil {
		return nil, err
	}
	if request.Replay || request.Verify {
		defer a.holdTrials()()
	}
	a.checkNow(ctx, request)
	switch {
	case request.Replay:
		err = a.replayAndTime(ctx, request)
	case request.Verify:
		err = a.verify(ctx, request)
	}
	if err != nil {
		return nil, err
	}
	a.diagnoseNow(ctx, a.toDiagnose(request))
	a.reviewTimings(ctx, request)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	report := &Report{Time: time.Now(), MinQError: a.opts.MinQError, MinRows: a.opts.MinRows, Status: a.observer.Status()}
	records, omitted := a.selected(request)
	timed := a.costliest(func(r *record) bool { return request.selects(r) && r.Timing.holds() })
	entries := a.entriesOf(records, slowAmong(timed, request), request.Values)
	report.Omitted, report.Advice = omitted, merge(entries)
	report.Findings, report.Slow = []Finding{}, []SlowQuery{}
	for _, e := range entries {
		if e.finding != nil {
			report.Findings = append(report.Findings, *e.finding)
		} else {
			report.Slow = append(report.Slow, e.slow(request.Values))
		}
	}

	a.mu.Lock()
	defer a.mu.Unlock()
	report.Accuracy = a.ledger.scores.accuracy()
	a.ledger.addQueries(report, request)
	report.Saving = savingOf(timed, entries, report.Checked.TotalMS)
	for i, q := range report.Queries {
		if at := slices.IndexFunc(timed, func(r *record) bool { return r.Timing.Spent != "" && formatID(r.Shape) == q.ID }); at >= 0 {
			report.Queries[i].Spent = timed[at].Timing.Spent
		}
	}
	return report, nil
}

// Finding returns one finding in any state, or ErrNoFinding. The ID may be cut
// short as for Mute.
func (a *Advisor) Finding(ctx context.Context, id string) (Finding, error) {
	lookUp := func() ([]*record, error) {
		a.mu.Lock()
		defer a.mu.Unlock()
		r, err := a.ledger.finding(id)
		if err != nil {
			return nil, err
		}
		return []*record{new(*r)}, nil
	}
	records, err := lookUp()
	if err != nil {
		return Finding{}, err
	}
	a.diagnoseNow(ctx, records)
	if records, err = lookUp(); err != nil {
		return Finding{}, err
	}
	return *a.entriesOf(records, nil, false)[0].finding, ctx.Err()
}

func (r Request) validate() error {
	for _, state := range r.States {
		if !slices.Contains(States(), state) {
			return fmt.Errorf("no finding is in state %q: the states are %v", state, States())
		}
	}
	if r.Limit < 0 {
		return fmt.Errorf("the limit is %d: it must be positive, or 0 for none", r.Limit)
	}
	return nil
}

// completed spells the request's ID out.
func (a *Advisor) completed(request Request) (Request, error) {
	request.Verify = request.Verify || request.Replay
	if request.ID == "" {
		return request, nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	r, err := a.ledger.finding(request.ID)
	if err != nil {
		r, err = a.ledger.lookUp(request.ID, func(*record) bool { return true })
	}
	if err == nil {
		request.ID = formatID(r.Shape)
	}
	return request, err
}

func (r Request) progress(step string) {
	if r.Progress != nil {
		r.Progress(step)
	}
}

// selects reports whether the request is about a query, with a finding or without.
func (r Request) selects(rec *record) bool {
	return r.Selection.Covers(rec.Database, rec.Tables...) && (r.ID == "" || r.ID == formatID(rec.Shape))
}

// covers leaves the states aside.
func (r Request) covers(rec *record) bool {
	return rec.Life != "" && r.selects(rec) &&
		!rec.LastWrong.Before(r.Since) && (r.Until.IsZero() || !rec.FirstWrong.After(r.Until))
}

func (r Request) wants(state State) bool {
	return slices.Contains(r.States, state) || (len(r.States) == 0 && state.Active())
}

// selected returns snapshots of the requested records, worst first, and how many the limit cut off.
func (a *Advisor) selected(request Request) (records []*record, omitted int) {
	records = a.snapshots(func(r *record) bool { return request.covers(r) && request.wants(r.state()) })
	if request.Limit == 0 || len(records) <= request.Limit {
		return records, 0
	}
	return records[:request.Limit], len(records) - request.Limit
}

// toDiagnose returns the requested findings, and those that a diagnosis may show to be among them.
func (a *Advisor) toDiagnose(request Request) []*record {
	records, _ := a.selected(request)
	if request.wants(StateOpen) || (!request.wants(StateResolved) && !request.wants(StateEnded)) {
		return records
	}
	return append(a.snapshots(func(r *record) bool { return request.covers(r) && r.state().Active() }), records...)
}

// snapshots copies the findings that pass, worst first.
func (a *Advisor) snapshots(pass func(*record) bool) []*record {
	a.mu.Lock()
	records := a.ledger.snapshots(pass)
	a.mu.Unlock()
	quiet := func(r *record) int { return slices.Index([]bool{true, false}, r.state().Active()) }
	slices.SortFunc(records, func(a, b *record) int {
		return cmp.Or(cmp.Compare(quiet(a), quiet(b)), cmp.Compare(b.Score, a.Score), cmp.Compare(a.Shape, b.Shape))
	})
	return records
}

func (r *record) finding(withValues bool) Finding {
	f := Finding{
		ID: formatID(r.Shape), State: r.state(), Database: r.Database, Query: r.Query, Tables: slices.Clone(r.Tables),
		PlannerRows: r.Worst.planned(), ActualRows: int64(math.Round(r.Worst.rows())), QError: rounded(r.Worst.qError(), 1), Measure: r.Worst.measure(),
		Suspected: r.Worst.suspected(), ModelRows: r.ModelRows, Role: roleOf(&r.Worst.Observation), Application: r.Worst.Application, Origin: r.origin(),
		Explain: explainSQL(&r.Worst.Observation, withValues), Calls: r.Total.Count, TotalMS: rounded(r.Total.MS, 3),
		// A replay counts an execution again if it was misestimated by its own rows, but not kept as a case.
		Executions: r.Executions, Misjudged: min(r.Wrong.Count, r.Total.Count), CostMS: rounded(min(r.Wrong.MS, r.Total.MS), 3),
		FirstSeen: r.FirstWrong, LastSeen: r.LastWrong, Latency: Latency{BeforeMS: r.Before.meanMS()}, History: slices.Clone(r.History),
	}
	if r.Worst.Source != "" && !r.Worst.Inside {
		f.LearnedRows = new(rounded(r.Worst.LearnedRows, 0))
	}
	if after := cmp.Or(r.After, r.Streak); r.Life == StateResolved && after.Count > 0 {
		f.Latency.AfterMS = new(after.meanMS())
	}
	if shown := cmp.Or(r.Worst.CountedPlan, r.Shown); shown != nil {
		f.Plan, f.JITMS = shown.tree(withValues), rounded(shown.JITMS, 3)
	}
	if withValues {
		for _, v := range r.Worst.Replay.Values {
			f.Values = append(f.Values, v.SQL())
		}
	}
	return f
}
