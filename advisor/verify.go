package advisor

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/try"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	// maxVerified bounds the findings that one Report verifies, the worst first.
	maxVerified = 1000
	// bytesPerSampleRow makes Options.SampleRows a bound in bytes too.
	bytesPerSampleRow = 1 << 10
)

// diagnosed is a finding on its way through diagnosis and verification.
type diagnosed struct {
	record *record
	// diagnosis is nil if it failed, and verification until there is one.
	diagnosis    *diagnose.Diagnosis
	verification *try.Verification
	verdict      *verdict
	// cured says that a replay has found a fix for its time.
	cured bool
}

// candidates are the fix that the verdict has, if any, and the others that are worth timing.
func (f *diagnosed) candidates() (advised diagnose.Candidate, others []diagnose.Candidate) {
	if f.diagnosis != nil {
		advised, others = f.diagnosis.Advised, f.diagnosis.Candidates
	}
	if f.verification != nil {
		advised, others = f.verification.Candidate, slices.Concat(f.verification.Tried, others)
	}
	if len(f.verdict.Fix.SQL) == 0 {
		advised.Fix = nil
	}
	return advised, others
}

// beginTrials waits for its turn: one Report tries fixes at a time.
func (a *Advisor) beginTrials(ctx context.Context, request Request) (rd *round, trier *try.Trier, release func(), err error) {
	select {
	case a.verifying <- struct{}{}:
	default:
		request.progress("waiting for another report's trials to end")
		select {
		case a.verifying <- struct{}{}:
		case <-ctx.Done():
			return nil, nil, nil, ctx.Err()
		}
	}
	rd, err = a.newRound()
	rows := int64(a.opts.SampleRows)
	trier = &try.Trier{
		Observer: a.observer, Facts: rd.examiner.Facts, Since: rd.examiner.Since, Timeout: a.opts.ReplayTimeout, Progress: request.progress,
		Copies: copies.Options{Rows: float64(rows), Bytes: float64(cmp.Or(a.opts.CopyBytes, rows*bytesPerSampleRow)), Timed: request.Replay},
	}
	if err == nil && request.Replay && a.opts.Sandbox != "" {
		trier.Sandbox, err = rd.openSandbox(ctx)
	}
	release = func() {
		trier.Close()
		<-a.verifying
	}
	if err != nil {
		release()
	}
	return rd, trier, release, err
}

// verify tries whether the fixes of the requested findings correct their estimates.
func (a *Advisor) verify(ctx context.Context, request Request) error {
	rd, trier, release, err := a.beginTrials(ctx, request)
	if err != nil {
		return err
	}
	defer release()
	rd.verifyAll(ctx, trier, rd.examineAll(ctx, request, trier), time.Now().Add(a.opts.VerifyTimeout))
	return cmp.Or(ctx.Err(), a.Save())
}

// examineAll diagnoses the requested findings afresh, and tells the trier what will be planned.
func (rd *round) examineAll(ctx context.Context, request Request, trier *try.Trier) (findings []*diagnosed) {
	records, _ := rd.selected(request)
	records = slices.DeleteFunc(records, func(r *record) bool { return !r.Life.Active() })
	request.progress("diagnosing the findings")
	for _, r := range records[:min(len(records), maxVerified)] {
		v, diagnosis := rd.examine(ctx, r)
		v.Tried = v.Failed
		if v.Failed && ctx.Err() != nil {
			v.Fix.Unverified = try.OutOfTime
		}
		if diagnosis != nil && len(diagnosis.Cases) == 0 && len(v.Fix.SQL) > 0 {
			v.Tried = true
			v.Fix.Unverified = "no row count says whether it corrects the estimate"
		}
		rd.pronounce(r, v)
		findings = append(findings, &diagnosed{record: r, diagnosis: diagnosis, verdict: v})
		if diagnosis != nil {
			for _, o := range diagnosis.Cases {
				trier.Expect(o, nil)
			}
		}
	}
	for _, o := range rd.others(findings, func(string) bool { return true }) {
		trier.Expect(o, nil)
	}
	return findings
}

// verifyAll keeps what it has when the deadline passes.
func (rd *round) verifyAll(ctx context.Context, trier *try.Trier, findings []*diagnosed, deadline time.Time) {
	if limit := time.Now().Add(rd.opts.VerifyTimeout); limit.Before(deadline) {
		deadline = limit
	}
	findings = slices.DeleteFunc(slices.Clone(findings), func(f *diagnosed) bool {
		return f.diagnosis == nil || len(f.diagnosis.Candidates) == 0 || len(f.diagnosis.Cases) == 0
	})
	for len(findings) > 0 && ctx.Err() == nil {
		database := findings[0].record.Database
		here := slices.DeleteFunc(slices.Clone(findings), func(f *diagnosed) bool { return f.record.Database != database })
		findings = slices.DeleteFunc(findings, func(f *diagnosed) bool { return f.record.Database == database })
		var subjects []*try.Finding
		for _, f := range here {
			subjects = append(subjects, &try.Finding{ID: shortID(f.record.Shape), Diagnosis: f.diagnosis, Cured: f.cured})
		}
		trier.Verify(ctx, subjects, rd.others(here, func(name string) bool { return name == database }), deadline)
		for i, f := range here {
			f.verification = &subjects[i].Verification
			v := verdictAfter(*f.verification, database)
			v.Basis = f.verdict.Basis
			f.verdict = v
			rd.pronounce(f.record, v)
		}
	}
}

// others are the recorded executions of some databases besides the cases of the given
// findings: one of each query, then a second of each, and so on.
func (a *Advisor) others(findings []*diagnosed, in func(database string) bool) (others []*observe.Observation) {
	own := map[uint64]bool{}
	for _, f := range findings {
		own[f.record.Shape] = true
	}
	records := a.snapshots(func(r *record) bool { return in(r.Database) })
	for i := range maxWellEstimated {
		for _, r := range records {
			if i < len(r.WellEstimated) {
				others = append(others, r.WellEstimated[i])
			}
			if i < len(r.Cases) && !own[r.Shape] && !r.Cases[i].withheld() && !r.Cases[i].Inside {
				others = append(others, &r.Cases[i].Observation)
			}
		}
	}
	return others
}

// heldTrials are those that the Reports under way have made.
type heldTrials struct {
	reports int
	since   time.Time
}

// holdTrials keeps a Report's trials until it has returned them. On tables that were just
// loaded, autovacuum would often outdate them first.
func (a *Advisor) holdTrials() (release func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.held.reports == 0 {
		a.held.since = time.Now()
	}
	a.held.reports++
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.held.reports--
	}
}

func (a *Advisor) isHeld(made time.Time) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.held.reports > 0 && made.After(a.held.since)
}
