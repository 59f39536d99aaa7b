// Package proof tries fixes on temporary copies of tables, which only its own session
// sees, and plans the recorded statements on them.
//
// ANALYZE on the real table would leave traces even if rolled back, and would hold a
// lock against autovacuum and DDL. The real tables are read once, to make a copy.
package proof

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
	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/observe"
)

// OutOfTime is the Reason once the context has ended.
const OutOfTime = "the time to verify ran out"

// Prover proves fixes against one reading of the catalog.
type Prover struct {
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
}

// Figures are the measurements behind an Outcome.
type Figures struct {
	Method        string
	Before, After float64
	Others        int
	Worse         []Regression
}

// Prove gives each subject of one database its Outcome. Others are the database's
// further recorded executions, which a fix must not spoil.
func (p *Prover) Prove(ctx context.Context, database string, subjects []*Subject, others []*observe.Observation) {
	l, err := p.open(ctx, p.Cluster.Database(database))
	if err != nil {
		for _, s := range subjects {
			s.Outcome = s.untried(ctx, err)
		}
		return
	}
	defer l.close()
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
			p.Progress(fmt.Sprintf("verifying finding %s (%d of %d in %s)", s.ID, i+1, len(subjects), database))
		}
		s.Outcome = l.prove(ctx, s)
		l.tidy(ctx)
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

// search is the way through one subject's candidates.
type search struct {
	// holding is the first that holds, helping the best of the rest, and nearest the
	// best of all that were judged.
	holding, helping, nearest *attempt
	refuted                   map[diagnose.Cause]bool
	// helped are the faults whose own fixes went some of the way.
	helped []*diagnose.Fault
	// obstacle is why the first candidate that could not be judged could not.
	obstacle error
}

func (l *lab) prove(ctx context.Context, s *Subject) Outcome {
	for _, o := range s.Diagnosis.Cases {
		e := l.execution(ctx, o)
		if e.statement == nil {
			return s.untried(ctx, e.unfit)
		}
		s.cases = append(s.cases, e)
	}
	found := search{refuted: map[diagnose.Cause]bool{}}
	for _, candidate := range s.Diagnosis.Candidates {
		if !slices.ContainsFunc(s.cases, func(e *execution) bool { return e.GenericRows == 0 }) && !candidate.Fix.Has(remedy.CustomPlans) {
			continue
		}
		a, err := l.attempt(ctx, s, candidate)
		if ctx.Err() != nil {
			return s.untried(ctx, err)
		}
		if found.take(candidate, a, err); found.holding != nil && !found.holding.harmful {
			break
		}
	}
	return found.outcome(ctx, s)
}

func (f *search) take(candidate diagnose.Candidate, a *attempt, err error) {
	const clearly = 1.5
	switch {
	case errors.Is(err, errCountFits):
		f.refuted[candidate.Fault.Cause] = true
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
