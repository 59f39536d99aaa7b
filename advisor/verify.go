package advisor

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/timing"
	"github.com/pgfeedback/pgfeedback/advisor/internal/verify"
	"github.com/pgfeedback/pgfeedback/observe"
)

// maxVerified bounds the findings that one Report verifies, the worst first.
const maxVerified = 1000

// inquiry is a finding on its way through diagnosis, verification and timing.
type inquiry struct {
	record *record
	// diagnosis is nil if it failed, and outcome if there was nothing to verify.
	diagnosis *diagnose.Diagnosis
	outcome   *verify.Outcome
	verdict   *verdict
}

// verify verifies the fixes of the requested findings, and with Replay times them. One Report
// does so at a time. When the context's deadline passes it keeps what it has.
func (a *Advisor) verify(ctx context.Context, request Request) error {
	progress := request.progress
	if err := a.takeTurn(ctx, progress); err != nil {
		return err
	}
	defer func() { <-a.verifying }()
	round, err := a.newRound()
	if err != nil {
		return err
	}
	verifier := &verify.Verifier{
		Observer: a.observer, Cluster: round.cluster, Facts: round.examiner.Facts, Since: round.examiner.Since,
		SampleRows: a.opts.SampleRows, Progress: progress,
	}
	var timer *timing.Timer
	if request.Replay {
		timer, err = round.newTimer(ctx, progress)
		if err != nil {
			return err
		}
		defer timer.Close()
	}
	records, _ := a.selected(request)
	records = slices.DeleteFunc(records, func(r *record) bool { return !r.Life.Active() })
	inquiries := round.verifyAll(ctx, verifier, records[:min(len(records), maxVerified)])
	if request.Replay {
		round.timeAll(ctx, timer, verifier, inquiries)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return a.Save()
}

func (rd *round) verifyAll(parent context.Context, verifier *verify.Verifier, records []*record) (inquiries []*inquiry) {
	timeout := rd.opts.VerifyTimeout
	if deadline, limited := parent.Deadline(); limited {
		timeout = min(timeout, time.Until(deadline)/2) // the rest is for timing
	}
	ctx, cancel := context.WithTimeout(parent, timeout)
	defer cancel()
	for len(records) > 0 && parent.Err() == nil {
		database := records[0].Database
		here := slices.DeleteFunc(slices.Clone(records), func(r *record) bool { return r.Database != database })
		verifier.Progress(fmt.Sprintf("diagnosing the findings in %s", database))
		inquiries = append(inquiries, rd.verifyDatabase(ctx, verifier, here)...)
		records = slices.DeleteFunc(records, func(r *record) bool { return r.Database == database })
	}
	return inquiries
}

func (a *Advisor) takeTurn(ctx context.Context, progress func(string)) error {
	select {
	case a.verifying <- struct{}{}:
		return nil
	default:
		progress("waiting for another report's verification to end")
	}
	select {
	case a.verifying <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// verifyDatabase diagnoses the findings of one database afresh, and tries their candidates.
func (rd *round) verifyDatabase(ctx context.Context, verifier *verify.Verifier, records []*record) (inquiries []*inquiry) {
	var subjects []*verify.Subject
	var tried []*inquiry
	for _, r := range records {
		v, diagnosis := rd.examine(ctx, r)
		v.Tried = v.Failed
		if v.Failed && ctx.Err() != nil {
			v.Fix.Unverified = verify.OutOfTime
		}
		if diagnosis != nil && len(diagnosis.Cases) == 0 && len(v.Fix.SQL) > 0 {
			v.Tried = true
			v.Fix.Unverified = "no row count says whether it corrects the estimate; report --replay times it"
		}
		rd.pronounce(r, v)
		q := &inquiry{record: r, diagnosis: diagnosis, verdict: v}
		inquiries = append(inquiries, q)
		if diagnosis != nil && len(diagnosis.Candidates) > 0 && len(diagnosis.Cases) > 0 {
			subjects = append(subjects, &verify.Subject{ID: formatID(r.Shape), Diagnosis: diagnosis})
			tried = append(tried, q)
		}
	}
	if len(subjects) == 0 {
		return inquiries
	}
	verifier.Verify(ctx, records[0].Database, subjects, rd.others(tried))
	for i, q := range tried {
		q.outcome = &subjects[i].Outcome
		v := verdictAfter(*q.outcome, q.record.Database)
		v.Basis = q.verdict.Basis
		q.verdict = v
		rd.pronounce(q.record, v)
	}
	return inquiries
}

// others are the recorded executions of a database besides the cases of the given
// findings: one of each shape, then a second of each, and so on.
func (a *Advisor) others(findings []*inquiry) (others []*observe.Observation) {
	own := map[uint64]bool{}
	for _, q := range findings {
		own[q.record.Shape] = true
	}
	records := a.snapshots(func(r *record) bool { return r.Database == findings[0].record.Database })
	for i := range maxWitnesses {
		for _, r := range records {
			if i < len(r.Witnesses) {
				others = append(others, r.Witnesses[i])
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

func (a *Advisor) isHeld(v *verdict) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return v.Tried && a.held.reports > 0 && v.Basis.Time.After(a.held.since)
}
