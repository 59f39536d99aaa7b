// Package verify tries fixes on temporary samples of tables, and plans the recorded
// statements on them, to see whether the estimates come right.
package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/observe"
)

// OutOfTime is the Reason once the context has ended.
const OutOfTime = "the time to verify ran out"

// Verifier proves fixes against one reading of the catalog.
type Verifier struct {
	Observer *observe.Observer
	Cluster  *catalog.Cluster
	// Facts and Since are those of the diagnoses.
	Facts *facts.Reader
	Since time.Time
	// SampleRows bounds a copy.
	SampleRows int
	Progress   func(string)
}

// Subject is a finding whose fix is to be proved.
type Subject struct {
	ID        string
	Diagnosis *diagnose.Diagnosis
	Outcome   Outcome

	cases []*execution
}

// Outcome is the diagnosis as the trials leave it. An empty fix with Figures says that none helped.
type Outcome struct {
	diagnose.Candidate
	Verified bool
	// Reason says why a fix is not verified.
	Reason string
	// Figures is nil if no trial could be judged.
	Figures *Figures
	// Accepted says that the server is known to take the fix, even without Figures.
	Accepted bool
	// Refused are the fixes that the server would not have, and Tried those that were judged,
	// with what was counted for them.
	Refused []remedy.Fix
	Tried   []diagnose.Candidate
}

// Figures are the measurements behind an Outcome.
type Figures struct {
	Method        string
	Before, After float64
	Others        int
	Worse         []Regression
}

// Verify gives each subject of one database its Outcome. Others are the database's
// further recorded executions, which a fix must not spoil.
func (v *Verifier) Verify(ctx context.Context, database string, subjects []*Subject, others []*observe.Observation) {
	l, err := v.open(ctx, v.Cluster.Database(database), vet.Client{})
	if err != nil {
		for _, s := range subjects {
			s.Outcome = s.untried(ctx, err)
		}
		return
	}
	defer l.copies.Close()
	// Findings on the same tables follow each other, so that each table is copied once.
	subjects = slices.Clone(subjects)
	first := map[string]int{}
	for i, s := range slices.Backward(subjects) {
		first[s.table()] = i
	}
	slices.SortStableFunc(subjects, func(a, b *Subject) int { return cmp.Compare(first[a.table()], first[b.table()]) })
	for _, s := range subjects {
		l.cases = append(l.cases, s.Diagnosis.Cases...)
	}
	l.others = others
	for i, s := range subjects {
		if ctx.Err() == nil {
			v.Progress(fmt.Sprintf("verifying finding %s (%d of %d in %s)", s.ID, i+1, len(subjects), database))
		}
		s.Outcome = l.verifySubject(ctx, s)
		l.copies.Tidy(ctx)
	}
	l.unify(ctx, subjects)
	l.tryTogether(ctx, subjects)
}

func (s *Subject) table() string { return s.Diagnosis.Cases[0].Tables[0] }

func (s *Subject) untried(ctx context.Context, err error) Outcome {
	if ctx.Err() != nil {
		err = errors.New(OutOfTime)
	}
	return Outcome{Candidate: s.Diagnosis.Advised, Reason: judge.Reason(err)}
}

// attempt is a candidate with its trial.
type attempt struct {
	diagnose.Candidate
	trial *trial
	grade
	others int
	worse  []Regression
	// harmful says that it spoils more than ANALYZE alone does.
	harmful bool
}

// unmoved is the gain below which a fix has done no more than ANALYZE's sampling might.
const unmoved = 1.25

// search is the way through one subject's candidates.
type search struct {
	// holding is the first that holds, helping the best of the rest, and nearest the
	// best of all that were judged.
	holding, helping, nearest *attempt
	// refuted are the causes that a trial ruled out for certain, and futile those whose fixes
	// all left the estimate where it was. A fault that promises no fix is never futile.
	refuted, futile map[diagnose.Cause]bool
	refused         []remedy.Fix
	tried           []diagnose.Candidate
	// helped are the faults whose own fixes went some of the way.
	helped []*diagnose.Fault
	// obstacle is why the first candidate that could not be judged could not.
	obstacle error
}

func (l *lab) verifySubject(ctx context.Context, s *Subject) Outcome {
	for _, o := range s.Diagnosis.Cases {
		e := l.execution(ctx, o)
		if e.statement == nil {
			return s.untried(ctx, e.unfit)
		}
		s.cases = append(s.cases, e)
	}
	if l.onlySuspected(ctx, s.cases) {
		fault := &diagnose.Fault{
			Cause: diagnose.Unknown, Instead: "None: the planner's estimate is right",
			Evidence: "The model expected other row counts than the planner does, but a count on a copy sides with the planner.",
		}
		return Outcome{Candidate: diagnose.Candidate{Fault: fault}}
	}
	found := search{refuted: map[diagnose.Cause]bool{}, futile: map[diagnose.Cause]bool{}}
	for _, candidate := range s.Diagnosis.Candidates {
		if !slices.ContainsFunc(s.cases, func(e *execution) bool { return e.GenericRows == 0 }) && !candidate.Fix.Any(func(t remedy.Traits) bool { return t.Role != "" }) {
			continue
		}
		a, err := l.attempt(ctx, s, candidate)
		if ctx.Err() != nil {
			return s.untried(ctx, err)
		}
		found.take(candidate, a, err)
		if found.holding != nil && !found.holding.harmful {
			break
		}
	}
	outcome := found.outcome(ctx, s)
	outcome.Refused = found.refused
	outcome.Tried = found.tried
	return outcome
}

// onlySuspected counts the cases that have only the model's estimate, and reports that the
// planner is right about all of them.
func (l *lab) onlySuspected(ctx context.Context, cases []*execution) bool {
	right := l.planNow(ctx, cases) == nil
	for _, e := range cases {
		if e.Measure == observe.Estimated {
			l.recount(ctx, e)
		}
		right = right && e.Measure == observe.Estimated && !e.guessed && e.unfit == nil && e.truth.QError(e.before()) <= judge.Right
	}
	return right
}

func (f *search) take(candidate diagnose.Candidate, a *attempt, err error) {
	const clearly = 1.5
	switch {
	case errors.Is(err, errCountFits):
		f.refuted[candidate.Fault.Cause] = true
		return
	case errors.Is(err, errRefused):
		f.refused = append(f.refused, candidate.Fix)
		return
	case err != nil:
		if candidate.Fault.Suspected() || errors.Is(err, errNotReproduced) {
			f.obstacle = cmp.Or(f.obstacle, err)
		}
		return
	case a.holds:
		if f.holding == nil || !a.harmful {
			f.holding = a
		}
	case a.helps():
		f.helped = append(f.helped, a.Fault)
		if !a.harmful && (f.helping == nil || a.gain > clearly*f.helping.gain) {
			f.helping = a
		}
	case a.Fix.Refreshes() && (a.Fault.Cause == diagnose.Stale || a.Fault.Cause == diagnose.Missing):
		f.refuted[a.Fault.Cause] = true
	}
	f.tried = append(f.tried, a.Candidate)
	futile, known := f.futile[a.Fault.Cause]
	f.futile[a.Fault.Cause] = (futile || !known) && a.gain < unmoved && a.Fault.Instead == ""
	if f.nearest == nil || a.gain > f.nearest.gain {
		f.nearest = a
	}
}

// helps asks more of a fault for which there is no other evidence.
func (a *attempt) helps() bool {
	return a.gain >= judge.Right && (a.Fault.Suspected() || a.after <= math.Sqrt(a.before))
}

func (f *search) outcome(ctx context.Context, s *Subject) Outcome {
	switch best := cmp.Or(f.holding, f.helping); {
	case best != nil && (best.holds || f.obstacle == nil || best.Fault.Suspected()):
		outcome := best.outcome()
		if slices.Contains(f.helped, s.Diagnosis.Advised.Fault) {
			outcome.Fault = s.Diagnosis.Beside(best.Fault)
		}
		return outcome
	case f.obstacle != nil:
		return s.untried(ctx, f.obstacle)
	case f.nearest == nil:
		return Outcome{Candidate: s.Diagnosis.Advised, Reason: "there was nothing to try it on"}
	}
	for cause, futile := range f.futile {
		f.refuted[cause] = f.refuted[cause] || futile
	}
	return Outcome{Candidate: diagnose.Candidate{Fault: s.Diagnosis.Without(f.refuted)}, Figures: f.nearest.outcome().Figures}
}

func (a *attempt) outcome() Outcome {
	o := Outcome{Candidate: a.Candidate, Verified: a.holds, Figures: &Figures{a.trial.method(), a.before, a.after, a.others, a.worse}}
	switch {
	case a.holds:
	case a.after <= judge.Right:
		o.Reason = "it helps, but the estimate varies too much from one ANALYZE to the next to promise a q-error of 2"
	default:
		o.Reason = "it helps, but does not bring the q-error down to 2"
	}
	return o
}
