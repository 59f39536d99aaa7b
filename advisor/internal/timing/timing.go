// Package timing looks for the lightest change that makes a slow query faster, and
// measures it. It first asks whether there is a faster plan at all, by planner settings;
// then which statistics or index lead to one, on copies or in a sandbox; and pins the
// plan if none does.
package timing

import (
	"context"
	"errors"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/observe"
)

// Timer times fixes against one reading of the catalog. It must be closed.
type Timer struct {
	Observer *observe.Observer
	// Facts and Since are those of the diagnoses.
	Facts *facts.Reader
	Since time.Time
	// Sandbox, if not nil, is where lasting fixes are tried instead of on copies.
	Sandbox *catalog.Cluster
	// CopyRows bounds a copy, and Timeout each execution.
	CopyRows int
	Timeout  time.Duration
	Progress func(string)
	// HideValues rules out an index whose definition has a statement's value.
	HideValues bool

	// open is the session of the last subject, whose copies the next may use.
	open    *copies.Set
	openFor login
	// advisedIndexes have made earlier subjects faster.
	advisedIndexes remedy.Fix
}

// login is what decides whether two subjects can share a session.
type login struct {
	db   *catalog.Database
	role string
}

// Sample is a recorded execution, with the traffic that it stands for.
type Sample struct {
	*observe.Observation
	Calls, TotalMS float64
}

// Subject is a finding whose query is to get faster.
type Subject struct {
	// Samples have different values. The first is the one to make faster.
	Samples []Sample
	// Advised is the fix so far, if any. Candidates are all that the diagnosis thought of.
	Advised    remedy.Fix
	Candidates []diagnose.Candidate
	// Others are of other queries, the costliest first.
	Others []Sample
}

// Result is what timing has shown.
type Result struct {
	// Faster is nil if nothing was, beyond noise.
	Faster *Faster
	// SamePlan and Harms are of the advised fix, where nothing is faster.
	SamePlan bool
	// Harms are the executions that the fix slows down.
	Harms []Harm
	// Refused says that the server will not have the advised fix, and Untimed that it could not be tried.
	Refused, Untimed bool
	// Slower says that the advised fix slows down the very execution that it is for, and gains less elsewhere.
	Slower bool
	// Measured says in words what was timed and on what, and what was not.
	Measured string
	// QueryID is the server's identifier for the statement, or 0.
	QueryID int64
}

// Faster is a change that was measured to make the query faster. It has a Fix, a Stash or
// else only Settings.
type Faster struct {
	// Fault is nil for a fix that the diagnosis did not think of.
	diagnose.Candidate
	Stash *Stash
	// Settings are what led to the plan that is pinned.
	Settings []probe.Setting

	BeforeMS, AfterMS float64
	// SavedMS is over the recorded traffic of this query, less what others lose.
	SavedMS float64
	Plan    *plan.Plan
}

// Harm is an execution that a fix slows down.
type Harm struct {
	// Query is empty for the subject's own.
	Query             string
	BeforeMS, AfterMS float64
	// Planning says that the plan is the same, and takes longer to make.
	Planning bool
	// Custom is no loss, but says that only the generic plan gains.
	Custom bool
}

// Close ends the session, and leaves the sandbox.
func (t *Timer) Close() {
	t.disconnect()
	if t.Sandbox != nil {
		t.Sandbox.Close()
	}
}

func (t *Timer) disconnect() {
	if t.open != nil {
		t.open.Close()
		t.open = nil
	}
}

// Time searches until it has a fix or runs out of ideas. It starts on no new idea after the deadline.
func (t *Timer) Time(ctx context.Context, subject Subject, deadline time.Time) Result {
	s := &search{Timer: t, Subject: subject, deadline: deadline, bySettings: map[string]*contender{}}
	result, err := s.result(ctx)
	if result.Faster != nil && result.Faster.Fix.Any(func(t remedy.Traits) bool { return t.Burden == remedy.AddsIndex }) {
		t.advisedIndexes = t.advisedIndexes.With(result.Faster.Fix...)
	}
	if err == nil {
		t.open.Tidy(ctx)
		return result
	}
	t.disconnect()
	if ctx.Err() != nil {
		err = errors.New("the time for the replay ran out")
	}
	return Result{Measured: "Nothing was timed, because " + judge.Reason(err) + ".", QueryID: result.QueryID}
}

func (t *Timer) connect(ctx context.Context, statement *probe.Statement) error {
	wanted := login{db: statement.DB}
	if statement.OwnLogin() {
		wanted.role = statement.Session.User + "\x00" + statement.Session.Role
	}
	if t.open != nil && t.openFor == wanted {
		return nil
	}
	t.disconnect()
	var err error
	t.open, err = copies.Open(ctx, statement.DB, statement.Client(), t.CopyRows, t.Progress)
	t.openFor = wanted
	return err
}
