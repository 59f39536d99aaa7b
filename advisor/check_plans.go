package advisor

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/regress"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/observe"
)

// This file looks inside the plans of queries without running anything.

const (
	// checkTimeout is the time that a Report spends on plain EXPLAINs.
	checkTimeout = 10 * time.Second
	// alwaysChecked is how many of the costliest queries each Report looks at anew if there
	// was traffic; the others wait for checkLifetime.
	alwaysChecked = 50
	checkLifetime = time.Minute
	// cheapLifetime is how long the background leaves a cheap query alone.
	cheapLifetime = time.Hour
	// checkBatch queries fit into checkTimeout easily, so their order is free.
	checkBatch = 200
)

// costliest returns snapshots of the records that pass, by total time.
func (a *Advisor) costliest(pass func(*record) bool) []*record {
	a.mu.Lock()
	records := a.ledger.snapshots(pass)
	a.mu.Unlock()
	slices.SortFunc(records, costliestFirst)
	return records
}

func (a *Advisor) ledgerCursor() uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.ledger.cursor
}

// checkNow looks at the plans of the requested queries, where the model or the query has moved on.
func (a *Advisor) checkNow(ctx context.Context, request Request) {
	cursor := a.ledgerCursor()
	records := a.costliest(request.selects)
	var due []*record
	for rank, r := range records[:min(len(records), maxQueries)] {
		recent := rank >= alwaysChecked && r.Check.cursor > 0 && time.Since(r.Check.Time) < checkLifetime
		// New statistics need no traffic to outdate a clean check.
		if (r.Check.cursor != cursor || r.Check.Clean) && !recent {
			due = append(due, r)
		}
	}
	a.checkPlans(ctx, countedFirst(due), checkTimeout, cursor)
	a.watch(ctx, true)
}

// checkUnreplayed holds the queries that a replay left out against what it taught the model:
// an ORM repeats the same scans and joins in many more queries than are replayed.
func (a *Advisor) checkUnreplayed(ctx context.Context, request Request) {
	cursor := a.ledgerCursor()
	records := a.costliest(func(r *record) bool { return request.selects(r) && !r.Check.Ran && !r.Check.Clean })
	a.checkPlans(ctx, records[:min(len(records), maxQueries)], checkTimeout, cursor)
}

// countedFirst moves up the costly queries that have a row count: looking at them teaches
// the model what a page or an aggregate over the same rows is then held against.
func countedFirst(records []*record) []*record {
	uncounted := func(r *record) int {
		if o := r.Slowest[0].Execution; o != nil && o.Measure == observe.Exact {
			return 0
		}
		return 1
	}
	for batch := range slices.Chunk(records, checkBatch) {
		slices.SortStableFunc(batch, func(a, b *record) int { return uncounted(a) - uncounted(b) })
	}
	return records
}

// checkInBackground gives every query a first look, and the costly ones another now and then.
func (a *Advisor) checkInBackground(ctx context.Context, spare bool) {
	now := time.Now()
	a.checkPlans(ctx, a.costliest(func(r *record) bool {
		age := now.Sub(r.Check.Time)
		// A query has to cost the server more than looking at it does.
		costly := r.Total.MS > millis(time.Second)
		again := spare && (age > cheapLifetime || (costly && age > checkLifetime)) && r.Seen.After(r.Check.Time)
		return r.Slowest[0].Execution != nil && (r.Check.Time.IsZero() || again)
	}), backgroundTimeout, 0)
}

func (a *Advisor) checkPlans(ctx context.Context, records []*record, timeout time.Duration, cursor uint64) {
	rd, err := a.newRound()
	if err != nil {
		return
	}
	for _, r := range records {
		if ctx.Err() != nil || time.Since(rd.examiner.Since) > timeout {
			return
		}
		if samples := r.samples(); len(samples) > 0 {
			rd.checkPlan(ctx, r, samples[0], cursor)
		}
	}
}

// checkPlan holds the plain plan of an execution against its own row count and the model.
func (rd *round) checkPlan(ctx context.Context, snapshot *record, o *observe.Observation, cursor uint64) {
	var found *countedPlan
	var seen *regress.Plan
	var analyzed time.Time
	c := check{Time: time.Now(), cursor: cursor}
	err := rd.guard(snapshot.Query, func() error {
		statement, p, err := rd.explain(ctx, o, probe.ExplainOptions{})
		if err != nil {
			return err
		}
		seen, analyzed = regress.PlanOf(p, statement.Generic), lastAnalyzed(statement.Tables)
		assessment := rd.examiner.Assess(ctx, stillTrue(plannedAs(statement, o), analyzed), p)
		c.take(assessment)
		if assessment.Blamed != nil {
			found = countedPlanOf(assessment, false)
		}
		return nil
	})
	if ctx.Err() != nil {
		return
	}
	if err != nil {
		c.Reason, c.NeedsLogin = judge.Reason(err), vet.NeedsLogin(err)
	}
	rd.update(snapshot, func(r *record) {
		rd.ledger.notePlan(r, seen, c.Time)
		r.fixedIfAnalyzed(found, analyzed, err)
		if r.Check.outranks(c, analyzed) {
			r.Check.cursor = cursor
			return
		}
		r.Check = c.after(r.Check)
		r.Check.holdAgainst(&r.traffic)
		if found != nil {
			r.takeCountedPlan(o, found)
		}
		if err == nil {
			r.withdraw(func(e *execution) bool { return e.suspected() && (found == nil || !e.hasValuesOf(o)) })
		}
	})
}

// fixedIfAnalyzed resolves what a plain plan showed, if new statistics have ended it.
func (r *record) fixedIfAnalyzed(found *countedPlan, analyzed time.Time, err error) {
	if err == nil && found == nil && r.Life.Active() && r.Worst.unrun() && analyzed.After(r.Worst.CountedPlan.Time) {
		r.fixedSince(analyzed)
	}
}

// stillTrue returns the execution without its row count if a table was analyzed since:
// the planner may know of changes that the count does not.
func stillTrue(o *observe.Observation, analyzed time.Time) *observe.Observation {
	if analyzed.Before(o.Time) {
		return o
	}
	uncounted := *o
	uncounted.Measure = observe.Uncounted
	return &uncounted
}

// plannedAs returns the execution without its generic plan's estimate if its role gets no such plans any more.
func plannedAs(statement *probe.Statement, o *observe.Observation) *observe.Observation {
	if statement.Generic || !o.Replay.Generic {
		return o
	}
	custom := *o
	custom.GenericRows = 0
	return &custom
}

func lastAnalyzed(tables []*catalog.Table) (last time.Time) {
	for _, table := range tables {
		if table.Analyzed.After(last) {
			last = table.Analyzed
		}
	}
	return last
}

func (rd *round) explain(ctx context.Context, o *observe.Observation, opts probe.ExplainOptions) (*probe.Statement, *plan.Plan, error) {
	if rd.cluster == nil {
		return nil, nil, observe.ErrNoUpstream
	}
	if err := rd.offline[o.Database]; err != nil {
		return nil, nil, err
	}
	statement, err := rd.observer.Bind(ctx, *o, rd.examiner.Since)
	var p *plan.Plan
	if err == nil {
		p, err = statement.Explain(ctx, opts)
	}
	rd.noteOffline(o.Database, err)
	return statement, p, err
}

// takeCountedPlan makes a case of an execution whose plan has a blamed node.
func (r *record) takeCountedPlan(o *observe.Observation, found *countedPlan) {
	if r.stillFast() {
		r.Check.Harmless = !found.suspected()
		return
	}
	e := &execution{Observation: *keep(o, maxCaseBytes), CountedPlan: found, Inside: true}
	same := r.caseLike(o)
	if same < 0 {
		spent := spanOf(o)
		if s := r.sampleOf(o); s != nil && r.Life == "" {
			spent = s.Spent
		}
		r.takeWrong(e, spent)
		return
	}
	old := r.Cases[same]
	if !found.Ran && !old.suspected() {
		return
	}
	if !old.Inside {
		e.Observation, e.Inside = old.Observation, false
	}
	r.keepCase(e)
}

// takeRun takes an execution whose plan was run. found is nil if no node is blamed.
func (r *record) takeRun(o *observe.Observation, found *countedPlan, clean bool) {
	if found != nil {
		r.takeCountedPlan(o, found)
		return
	}
	r.withdraw(func(e *execution) bool { return clean && e.hasValuesOf(o) })
	if same := r.caseLike(o); clean && same >= 0 && r.Cases[same].Inside && valuesKnown(o) {
		r.RightQError = 0
		r.clear(r.Cases[same])
	}
}

// loggedPlan is what was made of the plan that an execution came with.
type loggedPlan struct {
	check check
	// found is nil if no node is blamed.
	found *countedPlan
	plan  *regress.Plan
	// timing is nil where the database is asked instead.
	timing *timing
}

// assessLogged assesses the executions that came with their plans, and may train the model on them.
func (a *Advisor) assessLogged(ctx context.Context, observations []observe.Observation, train bool) map[*observe.Observation]*loggedPlan {
	plans := map[*observe.Observation]*loggedPlan{}
	var rd *round
	for i := range observations {
		o := &observations[i]
		if o.Plan == nil || ctx.Err() != nil {
			continue
		}
		if rd == nil {
			rd, _ = a.newRound()
		}
		_ = rd.guard(o.Query, func() error {
			p, err := plan.ParseJSON(o.Plan)
			if err != nil {
				return err
			}
			assessment := rd.examiner.Assess(ctx, o, p)
			if train && rd.cluster != nil && p.Analyzed() {
				rd.examiner.Learn(ctx, assessment)
			}
			logged := &loggedPlan{check: check{Time: time.Now(), Ran: p.Analyzed()}, plan: regress.PlanOf(p, o.Replay.Generic)}
			logged.check.take(assessment)
			logged.timing = rd.timingOfLogged(o, assessment)
			if assessment.Blamed != nil {
				logged.found = countedPlanOf(assessment, p.Analyzed() && !assessment.Suspected)
			}
			plans[o] = logged
			return nil
		})
	}
	return plans
}

// takeLogged takes the plan that an execution came with, after the execution itself.
func (r *record) takeLogged(o *observe.Observation, logged *loggedPlan) {
	r.takeLoggedTiming(o, logged.timing)
	if logged.check.Ran || !r.Check.Ran {
		r.Check = logged.check
	}
	r.takeRun(o, logged.found, logged.check.Ran && logged.check.Clean)
}

// assessments returns those of the cases that have their values or their plans, worst first.
// Of a resolved finding only the worst is left.
func (rd *round) assessments(ctx context.Context, r *record) ([]*diagnose.Assessment, error) {
	cases := r.Cases
	if len(cases) == 0 {
		cases = []*execution{r.Worst}
	}
	var assessments []*diagnose.Assessment
	var failure error
	for _, e := range cases {
		assessment := e.CountedPlan.assessment(&e.Observation)
		if assessment == nil && !e.withheld() && !e.Inside {
			_, p, err := rd.explain(ctx, &e.Observation, probe.ExplainOptions{})
			if err != nil {
				failure = err
				continue
			}
			assessment = rd.examiner.Assess(ctx, &e.Observation, p)
		}
		if assessment != nil {
			assessments = append(assessments, assessment)
		}
	}
	if len(assessments) == 0 {
		return nil, cmp.Or(failure, errWithheld)
	}
	return assessments, nil
}
