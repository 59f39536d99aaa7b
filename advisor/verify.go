package advisor

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/proof"
	"github.com/pgfeedback/pgfeedback/observe"
)

// maxVerified bounds the findings that one Report proves, the worst first.
const maxVerified = 1000

// verify proves the fixes of the requested findings. One Report does so at a time.
func (a *Advisor) verify(parent context.Context, request Request) error {
	progress := request.Progress
	if progress == nil {
		progress = func(string) {}
	}
	if err := a.takeTurn(parent, progress); err != nil {
		return err
	}
	defer func() { <-a.verifying }()
	round, err := a.newRound()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(parent, a.opts.VerifyTimeout)
	defer cancel()
	prover := proof.Prover{
		Observer: a.observer, Cluster: round.cluster, Facts: round.examiner.Facts, Since: round.examiner.Since,
		SampleRows: a.opts.SampleRows, Progress: progress,
	}
	records, _ := a.selected(request)
	records = slices.DeleteFunc(records, func(r *record) bool { return !r.Life.Active() })
	records = records[:min(len(records), maxVerified)]
	for len(records) > 0 && parent.Err() == nil {
		elsewhere := func(r *record) bool { return r.Database != records[0].Database }
		here := slices.DeleteFunc(slices.Clone(records), elsewhere)
		progress(fmt.Sprintf("diagnosing the findings in %s", here[0].Database))
		round.prove(ctx, &prover, here)
		records = slices.DeleteFunc(records, func(r *record) bool { return r.Database == here[0].Database })
	}
	if err := parent.Err(); err != nil {
		return err
	}
	return a.Save()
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

// prove diagnoses the findings of one database afresh, and tries their candidates.
func (rd *round) prove(ctx context.Context, prover *proof.Prover, records []*record) {
	var subjects []*proof.Subject
	var tried []*record
	for _, r := range records {
		v, diagnosis := rd.examine(ctx, r)
		if v.Tried = v.Failed; v.Failed && ctx.Err() != nil {
			v.Fix.Unverified = proof.OutOfTime
		}
		if rd.pronounce(r, v); diagnosis != nil && len(diagnosis.Candidates) > 0 {
			r.Verdict = v
			subjects, tried = append(subjects, &proof.Subject{ID: formatID(r.Shape), Diagnosis: diagnosis}), append(tried, r)
		}
	}
	if len(subjects) == 0 {
		return
	}
	prover.Prove(ctx, records[0].Database, subjects, rd.others(tried))
	for i, r := range tried {
		v := verdictAfter(subjects[i].Outcome, r.Database)
		v.Basis = r.Verdict.Basis
		rd.pronounce(r, v)
	}
}

// others are the recorded executions of a database besides the cases of the given
// findings: one of each shape, then a second of each, and so on.
func (a *Advisor) others(findings []*record) (others []*observe.Observation) {
	own := map[uint64]bool{}
	for _, r := range findings {
		own[r.Shape] = true
	}
	records := a.snapshots(func(r *record) bool { return r.Database == findings[0].Database })
	for i := range maxWitnesses {
		for _, r := range records {
			if i < len(r.Witnesses) {
				others = append(others, r.Witnesses[i])
			}
			if i < len(r.Cases) && !own[r.Shape] && !withheld(r.Cases[i]) {
				others = append(others, r.Cases[i])
			}
		}
	}
	return others
}
