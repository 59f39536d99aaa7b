package steering

import (
	"fmt"
	"math"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

// State is where a Rule is in its life.
type State string

// The states of a Rule.
const (
	Trial     State = "trial"
	Active    State = "active"
	Withdrawn State = "withdrawn"
)

// Rule steers one normalized query of one role. Its JSON form is an interface of pgfeedback.
type Rule struct {
	// ID is that of the query.
	ID       string             `json:"id"`
	Database string             `json:"database"`
	Role     string             `json:"role"`
	Query    string             `json:"query"`
	Settings map[string]string  `json:"settings"`
	Source   advisor.PlanSource `json:"source"`

	State State `json:"state"`
	// Reason says why it is in that state, which it has been Since.
	Reason string    `json:"reason"`
	Since  time.Time `json:"since"`
	// Retry is the earliest time at which a withdrawn rule starts again by itself; zero if it will not.
	Retry time.Time `json:"retry,omitzero"`

	// BeforeMS and AfterMS are the mean times of the trial's executions, left alone and steered.
	// Until the trial has had both, they are those of the Source.
	BeforeMS float64 `json:"before_ms"`
	AfterMS  float64 `json:"after_ms"`
	// Calls were steered. Unsteered counts those that a relay let pass because it was not sure.
	Calls     uint64 `json:"calls"`
	Unsteered uint64 `json:"unsteered"`
	// SavedMS is an estimate: what Calls would have taken at BeforeMS, less what they took.
	SavedMS float64 `json:"saved_ms"`
}

const (
	// trialShare of the executions are steered during a trial.
	trialShare = 0.5
	// A trial without a clear gain ends once it has lasted trialTime and had trialRuns of each kind.
	trialTime = time.Minute
	trialRuns = 30
	// A steered execution is far slower beyond farFactor times the slowest without steering, plus farSlack for a stall.
	farFactor = 2
	farSlack  = 250 * time.Millisecond
	// idleLifetime ends a rule whose query no relay has met.
	idleLifetime = 7 * 24 * time.Hour
	// blindLifetime ends one that could not be reviewed.
	blindLifetime = 10 * time.Minute

	// The first back-off is shortBackOff, or longBackOff if clients were the worse for the rule. Each
	// further one is backOffFactor times longer, until a rule has been active for longestBackOff.
	shortBackOff   = time.Minute
	longBackOff    = 10 * time.Minute
	backOffFactor  = 4
	longestBackOff = 24 * time.Hour
)

// rule is a Rule with what its life goes by. Its JSON form is stored.
type rule struct {
	Rule
	Plan advisor.FasterPlan `json:"plan"`
	// Started tells this attempt from the query's earlier ones, of which Failures were withdrawn in a row.
	Started  time.Time `json:"started"`
	Failures int       `json:"failures,omitempty"`
	// Schema is that of the first review. Until then it is 0, and the trial cannot end well.
	Schema uint64 `json:"schema,omitempty"`
	// SteeredMS is what the Calls took. Compared says that BeforeMS is the trial's.
	SteeredMS float64   `json:"steered_ms"`
	Compared  bool      `json:"compared,omitempty"`
	LastRun   time.Time `json:"last_run"`

	evidence evidence
	// unjudged says that the evidence has grown, and unsaved that anything stored has changed.
	unjudged, unsaved bool
	// reviewed is the time of the last review, and blindSince that of the first of those that failed in a row.
	reviewed, blindSince time.Time
}

// newRule starts a trial. earlier may be nil.
func newRule(plan advisor.FasterPlan, earlier *rule, now time.Time) *rule {
	r := &rule{Plan: plan, Started: now, LastRun: now, Rule: Rule{
		ID: plan.ID, Database: plan.Database, Role: plan.Role, Query: plan.Query, Settings: plan.Settings, Source: plan.Source,
		BeforeMS: plan.BeforeMS, AfterMS: plan.AfterMS,
	}}
	if earlier != nil {
		r.Failures = earlier.Failures
	}
	reason := "a replay measured a faster plan with these settings"
	if plan.Source == advisor.FromRegression {
		reason = "its plan changed for the worse, and these settings bring the last good one back"
	}
	r.enter(Trial, reason, now)
	return r
}

func (r *rule) live() bool { return r.State != Withdrawn }

// attempt is the name by which relays know it.
func (r *rule) attempt() string { return fmt.Sprintf("%s/%x", r.ID, r.Started.UnixNano()) }

func (r *rule) enter(state State, reason string, now time.Time) {
	r.State, r.Reason, r.Since, r.unsaved = state, reason, now.UTC(), true
}

// withdraw ends the rule. With a backOff of 0 it does not come back by itself.
func (r *rule) withdraw(reason string, backOff time.Duration, now time.Time) {
	if r.State == Active && now.Sub(r.Since) > longestBackOff {
		r.Failures = 0
	}
	r.Retry = time.Time{}
	if backOff > 0 {
		wait := min(float64(backOff)*math.Pow(backOffFactor, float64(r.Failures)), float64(longestBackOff))
		r.Retry = now.Add(time.Duration(wait)).UTC()
		r.Failures++
	}
	r.evidence = evidence{}
	r.enter(Withdrawn, reason, now)
}

// mayRestart reports whether a withdrawn rule gives way to a new one. After an operator's undo that takes a new regression.
func (r *rule) mayRestart(plan advisor.FasterPlan, now time.Time) bool {
	if r.Retry.IsZero() {
		return !r.live() && plan.Source == advisor.FromRegression && plan.Found.After(r.Since)
	}
	return !now.Before(r.Retry)
}

// limit is the time beyond which a steered execution is far slower than the query was.
func (r *rule) limit() time.Duration {
	return time.Duration(farFactor*r.Plan.SlowestMS*float64(time.Millisecond)) + farSlack
}

// account brings the times up to date. It returns the comparison of a trial.
func (r *rule) account() (c comparison) {
	if r.State == Trial && r.evidence.fewest() > 0 {
		c = r.evidence.compare()
		r.BeforeMS, r.AfterMS, r.Compared = rounded(c.beforeMS), rounded(c.afterMS), true
	}
	if r.Compared {
		r.SavedMS = rounded(float64(r.Calls)*r.BeforeMS - r.SteeredMS)
	}
	return c
}

// judge moves the rule on if its executions call for that.
func (r *rule) judge(now time.Time) {
	if now.Sub(r.LastRun) > idleLifetime {
		r.withdraw("its query has not run for a week", 0, now)
		return
	}
	if !r.unjudged {
		return
	}
	r.unjudged = false
	c := r.account()
	if beforeMS, afterMS, harmful := r.evidence.harm(); harmful {
		r.withdraw("it slows some values down, "+phrase.Change(beforeMS, afterMS), longBackOff, now)
	} else if r.State == Trial {
		r.judgeTrial(c, now)
	} else if meanMS, leastMS := r.evidence.recent(); leastGain*leastMS > r.BeforeMS {
		r.withdraw(fmt.Sprintf("it no longer pays: steered executions take %s, and the others took %s", phrase.Millis(meanMS), phrase.Millis(r.BeforeMS)), shortBackOff, now)
	}
}

func (r *rule) judgeTrial(c comparison, now time.Time) {
	e := &r.evidence
	switch {
	case r.Schema == 0:
	case e.fewest() >= leastRuns && c.clearGain() && !e.endsSuffer():
		r.enter(Active, fmt.Sprintf("%d steered executions were clearly faster than %d others", len(e.steered), len(e.control)), now)
	case e.fewest() < trialRuns || now.Sub(r.Started) < trialTime:
	case c.clearGain():
		r.withdraw("it saves time in all, but slows the quickest or the slowest executions down", longBackOff, now)
	default:
		r.withdraw("the steered executions were not clearly faster than the others", longBackOff, now)
	}
}

// takeReview ends the rule if what it rested on is gone, or cannot be seen.
func (r *rule) takeReview(review advisor.PlanReview, err error, now time.Time) {
	r.reviewed = now
	if err == nil {
		r.blindSince = time.Time{}
	} else if r.blindSince.IsZero() {
		r.blindSince = now
	}
	switch {
	case err != nil && now.Sub(r.blindSince) > blindLifetime:
		r.withdraw("the planner's own plan could not be checked for ten minutes", shortBackOff, now)
	case err != nil:
	case review.Obsolete != "":
		r.withdraw(review.Obsolete, shortBackOff, now)
	case r.Schema == 0:
		// What ran before may have met another schema.
		r.Schema, r.evidence, r.unsaved = review.Schema, evidence{}, true
	case r.Schema != review.Schema:
		r.withdraw("the schema changed: a column or an index of its tables", shortBackOff, now)
	}
}

func rounded(ms float64) float64 { return math.Round(1000*ms) / 1000 }
