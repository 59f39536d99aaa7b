package try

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
	"github.com/pgfeedback/pgfeedback/observe"
)

// OutOfTime is the Reason once the context has ended.
const OutOfTime = "the time to verify ran out"

const (
	// maxOthers bounds the other executions that are planned again for a table, and
	// maxNeighbours the other findings' cases that share an ANALYZE.
	maxOthers     = 200
	maxNeighbours = 100
	// patience is the time after which a finding that is cured gets no further trial.
	patience = 2 * time.Second
	// queryTimeout bounds a count or an EXPLAIN.
	queryTimeout = 10 * time.Second
)

// verifier tells whether fixes correct the estimates of one database.
type verifier struct {
	*Trier
	site *site
	// No trial starts after the deadline. To cancel one would end the session, and lose its copies.
	deadline time.Time

	cases, others []*observe.Observation
	executions    map[*observe.Observation]*counted
	estimations   []*estimation
}

// Finding is a finding whose fix is to be proved.
type Finding struct {
	ID           string
	Diagnosis    *diagnose.Diagnosis
	Verification Verification

	// Cured says that its query has a fix already, so that little time is spent on the estimate.
	Cured bool

	cases []*counted
}

// Verification is the diagnosis as the trials leave it. An empty fix with Figures says that none helped.
type Verification struct {
	diagnose.Candidate
	Verified bool
	// Reason says why a fix is not verified.
	Reason string
	// Figures is nil if no trial could be judged.
	Figures *Figures
	// Refused are the fixes that the server would not have, and Tried those that were judged,
	// with what was counted for them.
	Refused []remedy.Fix
	Tried   []diagnose.Candidate
}

// Figures are the measurements behind an Verification.
type Figures struct {
	Method        string
	Before, After float64
	Others        int
	Worse         []Regression
}

// Verify gives each finding of one database its Verification, in their order. Others are the
// database's further recorded executions, which a fix must not spoil.
func (t *Trier) Verify(ctx context.Context, findings []*Finding, others []*observe.Observation, deadline time.Time) {
	v := &verifier{Trier: t, deadline: deadline, others: others, executions: map[*observe.Observation]*counted{}}
	for _, f := range findings {
		v.cases = append(v.cases, f.Diagnosis.Cases...)
	}
	for i, f := range findings {
		if !v.late(ctx) {
			t.Progress(fmt.Sprintf("verifying the fix for %s (%d of %d)", f.ID, i+1, len(findings)))
		}
		f.Verification = v.verifyFinding(ctx, f)
	}
	v.unify(ctx, findings)
	v.tryTogether(ctx, findings)
}

func (v *verifier) late(ctx context.Context) bool {
	return ctx.Err() != nil || time.Now().After(v.deadline)
}

// enter moves to where a finding's cases are planned.
func (v *verifier) enter(ctx context.Context, f *Finding) (err error) {
	if v.site, err = v.siteFor(ctx, f.cases[0].statement, false); err == nil {
		v.site.tidy(ctx)
	}
	return err
}

// on binds those of the observations that read a table, up to a limit.
func (v *verifier) on(ctx context.Context, table *facts.Table, observations []*observe.Observation, limit int) (found []*counted) {
	for _, o := range observations {
		if len(found) < limit && slices.Contains(o.Tables, table.String()) {
			if e := v.execution(ctx, o); e.statement != nil {
				found = append(found, e)
			}
		}
	}
	return found
}

// large reports a table whose ANALYZE at the highest target takes many seconds.
func large(table *facts.Table) bool {
	return table.Sum((*facts.Member).Rows) > 2*facts.RowsPerTarget*remedy.HighTarget
}

func changesRole(t remedy.Traits) bool       { return t.Role != "" }
func overridesEstimate(t remedy.Traits) bool { return t.Burden == remedy.OverridesEstimate }

func (s *Finding) untried(ctx context.Context, err error) Verification {
	if ctx.Err() != nil {
		err = errors.New(OutOfTime)
	}
	return Verification{Candidate: s.Diagnosis.Advised, Reason: judge.Reason(err)}
}

// attempt is a candidate with its trial.
type attempt struct {
	diagnose.Candidate
	estimation *estimation
	grade
	others int
	worse  []Regression
	// harmful says that it spoils more than ANALYZE alone does.
	harmful bool
}

// unmoved is the gain below which a fix has done no more than ANALYZE's sampling might.
const unmoved = 1.25

// ruling sums up the attempts at one subject's candidates.
type ruling struct {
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

func (v *verifier) verifyFinding(ctx context.Context, s *Finding) Verification {
	if s.cases = nil; v.late(ctx) {
		return Verification{Candidate: s.Diagnosis.Advised, Reason: OutOfTime}
	}
	for _, o := range s.Diagnosis.Cases {
		e := v.execution(ctx, o)
		if e.statement == nil {
			return s.untried(ctx, e.unfit)
		}
		s.cases = append(s.cases, e)
	}
	if err := v.enter(ctx, s); err != nil {
		return s.untried(ctx, err)
	}
	if v.onlySuspected(ctx, s.cases) {
		fault := &diagnose.Fault{
			Cause: diagnose.Unknown, Instead: "None: the planner's estimate is right",
			Evidence: "The model expected other row counts than the planner does, but a count on a copy sides with the planner.",
		}
		return Verification{Candidate: diagnose.Candidate{Fault: fault}}
	}
	start := time.Now()
	found := ruling{refuted: map[diagnose.Cause]bool{}, futile: map[diagnose.Cause]bool{}}
	for _, candidate := range s.Diagnosis.Candidates {
		if !slices.ContainsFunc(s.cases, func(e *counted) bool { return e.GenericRows == 0 }) && !candidate.Fix.Any(changesRole) {
			continue
		}
		if s.Cured && candidate.Fix.Target() > remedy.HighTarget && slices.ContainsFunc(candidate.Fix.Tables(), large) {
			found.obstacle = errors.New("a faster fix was found first")
			continue
		}
		a, err := v.attempt(ctx, s, candidate)
		if ctx.Err() != nil || Abandoned(err) {
			return s.untried(ctx, err)
		}
		found.take(candidate, a, err)
		if found.holding != nil && !found.holding.harmful {
			break
		}
		if v.late(ctx) || (s.Cured && time.Since(start) > patience) {
			found.obstacle = errors.New(OutOfTime)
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
func (v *verifier) onlySuspected(ctx context.Context, cases []*counted) bool {
	right := v.planNow(ctx, cases) == nil
	for _, e := range cases {
		if e.Measure == observe.Estimated {
			v.recount(ctx, e)
		}
		right = right && e.Measure == observe.Estimated && !e.guessed && e.unfit == nil && e.truth.QError(e.before()) <= judge.Right
	}
	return right
}

func (f *ruling) take(candidate diagnose.Candidate, a *attempt, err error) {
	const clearly = 1.5
	switch {
	case errors.Is(err, errCountFits):
		f.refuted[candidate.Fault.Cause] = true
		return
	case errors.Is(err, ErrRefused):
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

func (f *ruling) outcome(ctx context.Context, s *Finding) Verification {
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
		return Verification{Candidate: s.Diagnosis.Advised, Reason: "there was nothing to try it on"}
	}
	for cause, futile := range f.futile {
		f.refuted[cause] = f.refuted[cause] || futile
	}
	return Verification{Candidate: diagnose.Candidate{Fault: s.Diagnosis.Without(f.refuted)}, Figures: f.nearest.outcome().Figures}
}

func (a *attempt) outcome() Verification {
	o := Verification{Candidate: a.Candidate, Verified: a.holds, Figures: &Figures{a.estimation.method(), a.before, a.after, a.others, a.worse}}
	switch {
	case a.holds:
	case a.after <= judge.Right:
		o.Reason = "it helps, but the estimate varies too much from one ANALYZE to the next to promise a q-error of 2"
	default:
		o.Reason = "it helps, but does not bring the q-error down to 2"
	}
	return o
}
