package advisor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/try"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	// maxReplayedValues bounds the sets of values with which one query is run again.
	maxReplayedValues = 4
	// stoppedTimeoutDivisor shortens the timeout for counting what a LIMIT stopped, which the client never ran to its end.
	stoppedTimeoutDivisor = 10
	// A replay takes the queries that have coveredShare of the time: leastReplayed or more, and mostReplayed at most.
	coveredShare  = 0.99
	leastReplayed = 50
	mostReplayed  = 2000
	// furtherValuesDivisor gives further values a part of the time that is left for replaying.
	furtherValuesDivisor = 8
	// maxUnrun bounds the statements from files, which have no time to rank them by.
	maxUnrun = 10_000
)

var errRowsChanged = errors.New("it writes, and the rows that it found have changed since")

// toReplay picks the costliest queries, and all that have never run. If an earlier replay left
// some of them unfinished, it picks only those.
func (a *Advisor) toReplay(request Request) (picked []*record, resuming bool) {
	records := a.costliest(func(r *record) bool {
		return request.selects(r) && len(r.replayable()) > 0 && (request.ID != "" || !r.countedAsItRuns())
	})
	ran := slices.IndexFunc(records, func(r *record) bool { return r.Total.MS == 0 })
	if ran < 0 {
		ran = len(records)
	}
	limit := a.opts.ReplayQueries
	if limit == 0 {
		limit = covering(records[:ran], a.totalMS(request.Selection))
	}
	if ran > limit {
		request.progress(fmt.Sprintf("leaving out the %d cheapest of %d queries; advisor.replay_queries takes more in", ran-limit, ran))
	}
	picked = slices.Concat(records[:min(ran, limit)], records[ran:min(len(records), ran+maxUnrun)])
	if request.ID != "" || !slices.ContainsFunc(picked, func(r *record) bool { return r.Timing.resumable() && r.Timing.Unfinished }) {
		return picked, false
	}
	request.progress("going on where the last replay stopped")
	return slices.DeleteFunc(picked, func(r *record) bool { return r.Timing.resumable() && !r.Timing.Unfinished }), true
}

// covering is how many of the costliest queries leave no more than a hundredth of all time.
func covering(records []*record, totalMS float64) int {
	n, left := len(records), 0.0
	for ; n > leastReplayed && left+records[n-1].Total.MS <= (1-coveredShare)*totalMS; n-- {
		left += records[n-1].Total.MS
	}
	return min(n, mostReplayed)
}

// countedAsItRuns reports a query that a replay could tell nothing about: it is fast, its result
// is all there is to its plan, and that was estimated well. An ORM's lookups would take most of the places.
func (r *record) countedAsItRuns() bool {
	uncounted := func(o *observe.Observation) bool { return o.Measure != observe.Exact }
	return r.Check.Clean && r.Life == "" && len(r.Tables) == 1 && r.Total.meanMS() < try.LeastSavedMS && !slices.ContainsFunc(r.samples(), uncounted)
}

// replayAll returns the plans that the queries ran, each with its execution.
func (rd *round) replayAll(ctx context.Context, request Request, records []*record, deadline time.Time) replays {
	plans := rd.replayInPasses(ctx, request, records, deadline)
	rd.measure(ctx, request, records, plans)
	return plans
}

// replayInPasses runs queries again, one at a time: each with its slowest values, and then those
// that show nothing with further ones.
func (rd *round) replayInPasses(ctx context.Context, request Request, records []*record, deadline time.Time) replays {
	plans := replays{}
	// Further values only add findings, so they get the time that the first took, and a little.
	start := time.Now()
	for pass := range maxReplayedValues {
		records = slices.DeleteFunc(slices.Clone(records), func(r *record) bool { return len(r.replayable()) <= pass })
		var unremarkable []*record
		for i, r := range records {
			if ctx.Err() != nil || time.Now().After(deadline) {
				return plans
			}
			if pass == 0 {
				request.progress(fmt.Sprintf("replaying query %s (%d of %d)", shortID(r.Shape), i+1, len(records)))
			} else if i == 0 {
				request.progress(fmt.Sprintf("replaying %d of them with other values", len(records)))
			}
			o := r.replayable()[pass]
			assessment := rd.replay(ctx, r, o, pass == 0)
			if assessment == nil {
				continue
			}
			plans[r.Shape] = append(plans[r.Shape], replayed{o, assessment.Plan})
			if assessment.Blamed == nil && assessment.Plan.Analyzed() {
				unremarkable = append(unremarkable, r)
			}
		}
		if further := time.Now().Add(time.Since(start) + time.Until(deadline)/furtherValuesDivisor); pass == 0 && further.Before(deadline) {
			deadline = further
		}
		records = unremarkable
	}
	return plans
}

// replays has what was run, by the query's shape.
type replays map[uint64][]replayed

type replayed struct {
	execution *observe.Observation
	plan      *plan.Plan
}

// of returns the plan that a query ran with an execution's values, or nil.
func (all replays) of(o *observe.Observation) *plan.Plan {
	for _, r := range all[o.Shape] {
		if sameValues(r.execution, o) {
			return r.plan
		}
	}
	return nil
}

// replayable returns executions with different values, those under suspicion first.
func (r *record) replayable() (executions []*observe.Observation) {
	for _, o := range slices.Concat(observationsOf(r.Cases[:min(len(r.Cases), 1)]), r.samples()) {
		executions = withExecution(executions, o)
	}
	return executions
}

// replay returns nil if the execution could not be run.
func (rd *round) replay(ctx context.Context, snapshot *record, o *observe.Observation, first bool) (assessment *diagnose.Assessment) {
	err := rd.guard(snapshot.Query, func() (err error) {
		assessment, err = rd.run(ctx, o)
		return err
	})
	if ctx.Err() != nil {
		return nil
	}
	if err != nil {
		rd.update(snapshot, func(r *record) {
			if first && !r.Check.Ran && !r.Check.Clean {
				r.Check.Unreplayable = true
				r.Check.Reason = "it could not be replayed: " + judge.Reason(err)
			}
		})
		return nil
	}
	var found *countedPlan
	if assessment.Blamed != nil {
		found = countedPlanOf(assessment, !assessment.Suspected)
	}
	rd.update(snapshot, func(r *record) {
		c := check{Time: time.Now(), Ran: true, cursor: rd.ledger.cursor}
		c.take(assessment)
		if first {
			r.Check = c
		} else if !c.Clean {
			r.Check.Clean, r.Check.Reason = false, c.Reason
		}
		if o.Duration == 0 && assessment.Plan.Analyzed() {
			o = r.timeUnrun(o, assessment.Plan.PlanningMS+assessment.Plan.ExecutionMS)
		} else if o.Duration == 0 {
			o = r.timeUnrun(o, millis(rd.opts.ReplayTimeout))
		}
		r.takeRun(o, found, assessment.Plan.Analyzed() && c.Clean)
	})
	return assessment
}

// run runs an execution under EXPLAIN ANALYZE or, if that takes too long, its nodes one by one.
func (rd *round) run(ctx context.Context, o *observe.Observation) (*diagnose.Assessment, error) {
	timeout := rd.opts.ReplayTimeout
	statement, p, err := rd.explain(ctx, o, probe.ExplainOptions{Analyze: true, Timeout: timeout})
	if catalog.TookTooLong(err) && ctx.Err() == nil {
		return rd.countNodes(ctx, o, timeout)
	}
	if err != nil {
		return nil, err
	}
	if statement.Shape.Command != parser.Select && o.Measure == observe.Exact && !similarSize(float64(o.Rows), p.Root.ActualRows) {
		return nil, errRowsChanged
	}
	assessment := rd.examiner.Assess(ctx, plannedAs(statement, o), p)
	if assessment.Suspected || (assessment.Blamed == nil && !assessment.Complete) {
		rd.examiner.CountNodes(ctx, assessment, timeout/stoppedTimeoutDivisor)
		if !assessment.Complete && strings.Contains(assessment.Reason, "--replay") {
			assessment.Reason = "a LIMIT stopped a node that may have far more rows than planned, and it could not be counted"
		}
	}
	rd.examiner.Learn(ctx, assessment)
	return assessment, nil
}

func (rd *round) countNodes(ctx context.Context, o *observe.Observation, timeout time.Duration) (*diagnose.Assessment, error) {
	_, p, err := rd.explain(ctx, o, probe.ExplainOptions{})
	if err != nil {
		return nil, err
	}
	assessment := rd.examiner.Assess(ctx, o, p)
	rd.examiner.CountNodes(ctx, assessment, timeout)
	rd.examiner.Learn(ctx, assessment)
	if !assessment.Complete {
		assessment.Reason = fmt.Sprintf("it ran for more than %s, and not all of its nodes could be counted one by one", timeout)
	}
	return assessment, nil
}

// timeUnrun gives a statement from a file the time that its replay took.
func (t *traffic) timeUnrun(o *observe.Observation, ms float64) *observe.Observation {
	timed := *o
	timed.Duration = time.Duration(ms * float64(time.Millisecond))
	calls := uint64(1)
	if s := t.sampleOf(o); s != nil {
		calls = s.Spent.Count
		*s = sample{Execution: &timed, Spent: span{Count: calls, MS: float64(calls) * ms}}
	}
	t.Total.MS += float64(calls) * ms
	t.MaxMS = max(t.MaxMS, ms)
	return &timed
}
