package advisor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	// maxReplayedValues bounds the sets of values with which one query is run again.
	maxReplayedValues = 4
	// stoppedTimeoutDivisor shortens the timeout for counting what a LIMIT stopped, which the client never ran to its end.
	stoppedTimeoutDivisor = 10
	// maxUnrun bounds the statements from files, which have no time to rank them by.
	maxUnrun = 10_000
)

var errRowsChanged = errors.New("it writes, and the rows that it found have changed since")

// replayAndTime replays the requested queries and then verifies and times their fixes.
// Replaying may take half of the time.
func (a *Advisor) replayAndTime(ctx context.Context, request Request) error {
	if err := a.checkSandbox(ctx); err != nil {
		return err
	}
	limited, cancel := context.WithTimeout(ctx, a.opts.ReplayTotalTimeout)
	defer cancel()
	if err := a.replay(limited, request, a.opts.ReplayTotalTimeout/2); err != nil && (ctx.Err() != nil || limited.Err() == nil) {
		return err
	}
	a.inspectUnreplayed(limited, request)
	if err := a.verify(limited, request); err != nil && (ctx.Err() != nil || limited.Err() == nil) {
		return err
	}
	return a.Save()
}

// replay runs the costliest queries again, one at a time: each with its slowest values, and
// then those that show nothing with further ones.
func (a *Advisor) replay(parent context.Context, request Request, timeout time.Duration) error {
	if err := a.takeTurn(parent, request.progress); err != nil {
		return err
	}
	defer func() { <-a.verifying }()
	rd, err := a.newRound()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(parent, timeout)
	defer cancel()
	records := a.toReplay(request)
	for pass := range maxReplayedValues {
		records = slices.DeleteFunc(records, func(r *record) bool { return len(r.replayable()) <= pass })
		var unremarkable []*record
		for i, r := range records {
			if ctx.Err() != nil {
				request.progress("the time to replay ran out; advisor.replay_total_timeout gives more")
				return parent.Err()
			}
			if pass == 0 {
				request.progress(fmt.Sprintf("replaying query %s (%d of %d)", formatID(r.Shape), i+1, len(records)))
			} else if i == 0 {
				request.progress(fmt.Sprintf("replaying %d of them with other values (set %d of up to %d)", len(records), pass+1, maxReplayedValues))
			}
			if rd.replay(ctx, r, r.replayable()[pass], pass == 0) {
				unremarkable = append(unremarkable, r)
			}
		}
		records = unremarkable
	}
	return parent.Err()
}

// toReplay picks the costliest queries, and all that have never run.
func (a *Advisor) toReplay(request Request) []*record {
	records := a.costliest(func(r *record) bool {
		return request.selects(r) && len(r.replayable()) > 0 && (request.ID != "" || !r.countedAsItRuns())
	})
	ran := slices.IndexFunc(records, func(r *record) bool { return r.Total.MS == 0 })
	if ran < 0 {
		ran = len(records)
	}
	limit := a.opts.ReplayQueries
	if ran > limit {
		request.progress(fmt.Sprintf("leaving out the %d cheapest of %d queries; a higher advisor.replay_queries takes them in", ran-limit, ran))
	}
	return slices.Concat(records[:min(ran, limit)], records[ran:min(len(records), ran+maxUnrun)])
}

// countedAsItRuns reports a query that a replay could tell nothing about: its result is all
// there is to its plan, and was estimated well. An ORM's lookups would take most of the places.
func (r *record) countedAsItRuns() bool {
	uncounted := func(o *observe.Observation) bool { return o.Measure != observe.Exact }
	return r.Check.Clean && r.Life == "" && len(r.Tables) == 1 && !slices.ContainsFunc(r.samples(), uncounted)
}

// replayable returns executions with different values, those under suspicion first.
func (r *record) replayable() (executions []*observe.Observation) {
	for _, o := range slices.Concat(observationsOf(r.Cases[:min(len(r.Cases), 1)]), r.samples()) {
		executions = withExecution(executions, o)
	}
	return executions
}

// replay reports whether the execution ran to its end without a node to blame.
func (rd *round) replay(ctx context.Context, snapshot *record, o *observe.Observation, first bool) (unremarkable bool) {
	var assessment *diagnose.Assessment
	err := rd.guard(snapshot.Query, func() (err error) {
		assessment, err = rd.run(ctx, o)
		return err
	})
	if ctx.Err() != nil {
		return false
	}
	if err != nil {
		rd.update(snapshot, func(r *record) {
			if first && !r.Check.Ran && !r.Check.Clean {
				r.Check.Unreplayable = true
				r.Check.Reason = "it could not be replayed: " + judge.Reason(err)
			}
		})
		return false
	}
	var found *inspection
	if assessment.Blamed != nil {
		found = inspectionOf(assessment, !assessment.Suspected)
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
		}
		r.takeRun(o, found, assessment.Plan.Analyzed() && c.Clean)
	})
	return found == nil && assessment.Plan.Analyzed()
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
		if !assessment.Complete {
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
