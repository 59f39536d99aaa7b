package advisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/regress"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/observe"
)

// This file decides which query's plan is read next, to tell a regression.

const (
	// watchTimeout is what one pass may start work in, and awaitedTimeout the same for a Report.
	watchTimeout   = 300 * time.Millisecond
	awaitedTimeout = 3 * time.Second
	// A rise in latency and a busy query get their looks above levelBusy of the observer's budget, and other
	// queries above levelIdle. Below that only the first few of the former in a pass do, which leaves most of
	// what comes in to new queries, and with the budget used up one in debtInterval.
	levelBusy, levelIdle = 0.25, 0.5
	firstLooks           = 2
	debtInterval         = 3 * time.Second
	// A busy query runs once in busyGap or more often. Its baseline lasts busyLifetime, and any other's idleLifetime.
	busyGap      = 10 * time.Second
	busyLifetime = time.Minute
	idleLifetime = 10 * time.Minute
	// Looks at one query are spaced by leastSpacing, which doubles up to mostSpacing while they follow on each other.
	leastSpacing = 2 * time.Second
	mostSpacing  = 16 * time.Second
	// choiceDelay is how long a rise waits to learn whether its statement has turned generic.
	choiceDelay = 3 * time.Second
	// catalogLag is how old the catalog may be for a baseline.
	catalogLag = 10 * time.Second
	// quietLifetime ends a regression that has had no slow execution.
	quietLifetime = 24 * time.Hour
)

// schedule is what decides a query's next look. It is not stored.
type schedule struct {
	// runs have begun since firstRun, the first after its last baseline.
	runs     int
	firstRun time.Time
	// nextBaseline and nextJudgement are the earliest times for those; spacing led to the former.
	nextBaseline, nextJudgement time.Time
	spacing                     time.Duration
	// probed is when its tables were last compared with the baseline's.
	probed time.Time
	// choiceAsked is when the observer was asked whether its statement runs a generic plan.
	choiceAsked time.Time
	// moved are columns whose new statistics are yet to be held against a later count.
	moved []string
}

func (s *schedule) count(o *observe.Observation) {
	if s.runs == 0 {
		s.firstRun = o.Time
	}
	s.runs += int(spanOf(o).Count)
}

func (s *schedule) busy(now time.Time) bool {
	const leastRuns = 3
	return s.runs >= leastRuns && now.Sub(s.firstRun) <= time.Duration(s.runs)*busyGap
}

// affords reports whether the budget has room for a look, after so many in this pass.
func (rd *round) affords(l look, taken int, awaited bool) bool {
	switch level := rd.cluster.Budget.Level(); {
	case !l.urgent && !l.busy:
		return level > levelIdle
	case awaited || level > levelBusy:
		return true
	case level > 0:
		return taken < firstLooks
	default:
		return level == 0 && time.Since(rd.lastLook) > debtInterval
	}
}

// look is work on one query that takes the server's time.
type look struct {
	record *record
	// The urgent ones go first, then the busy ones, and among each those of the most worth.
	urgent, busy bool
	worth        float64
	// needed, if set, is asked first, and costs the server nothing.
	needed func() bool
	do     func(*regress.Examiner)
}

func (a *Advisor) watchInBackground(ctx context.Context) {
	for ticks := time.Tick(tickInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
			a.watch(ctx, false)
		}
	}
}

// watch takes the looks that are due and announces what came of them. If awaited, the budget holds back no busy query.
func (a *Advisor) watch(ctx context.Context, awaited bool) {
	select {
	case a.watching <- struct{}{}:
		defer func() { <-a.watching }()
	case <-ctx.Done():
		return
	}
	defer a.announce()
	rd, err := a.newRound()
	looks := rd.looksDue(ctx, awaited)
	if err != nil {
		return
	}
	start := rd.examiner.Since
	fresh, cached := &regress.Examiner{Observer: a.observer, Since: start}, &regress.Examiner{Observer: a.observer, Since: start.Add(-catalogLag)}
	timeout := watchTimeout
	if awaited {
		timeout, cached = awaitedTimeout, fresh
	}
	taken := 0
	for _, l := range looks {
		if ctx.Err() != nil || time.Since(start) > timeout {
			return
		}
		if rd.offline[l.record.Database] != nil || !rd.affords(l, taken, awaited) {
			continue
		}
		_ = rd.guard(l.record.Query, func() error {
			if l.needed != nil && !l.needed() {
				return nil
			}
			taken, a.lastLook = taken+1, time.Now()
			if l.urgent {
				l.do(fresh)
			} else {
				l.do(cached)
			}
			return nil
		})
	}
}

// looksDue also ends the regressions that are over.
func (rd *round) looksDue(ctx context.Context, awaited bool) (looks []look) {
	rd.mu.Lock()
	defer rd.mu.Unlock()
	now := time.Now()
	for _, r := range rd.ledger.records {
		var due look
		if t := r.timeline; t.Watch.Open != nil {
			due = rd.followRegression(ctx, r, now, awaited)
		} else if t.runs > 0 {
			if due = rd.judgementDue(ctx, r, now, awaited); due.do == nil {
				due = rd.baselineDue(ctx, r, now, awaited)
			}
		}
		if due.do != nil {
			due.record = r
			looks = append(looks, due)
		}
	}
	rank := func(l look) int { return slices.Index([]bool{l.urgent, l.busy, true}, true) }
	slices.SortFunc(looks, func(a, b look) int { return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(b.worth, a.worth)) })
	return looks
}

// onTimeline alters a record's timeline, if the ledger still has the record.
func (a *Advisor) onTimeline(r *record, alter func(*timeline)) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.ledger.records[r.Shape] == r {
		alter(r.timeline)
	}
}

// passing reports an error that may be gone in a moment.
func (rd *round) passing(database string, err error) bool {
	rd.noteOffline(database, err)
	return rd.offline[database] != nil || catalog.TimedOut(err) || errors.Is(err, context.Canceled) || errors.Is(err, catalog.ErrInTheWay)
}

func (rd *round) judgementDue(ctx context.Context, r *record, now time.Time, awaited bool) look {
	t := r.timeline
	if since, slow := t.Watch.Rising(); slow != nil && slow.Replay.Params > 0 && !slow.Replay.Generic && t.choiceAsked.Before(since) {
		t.choiceAsked = now
		rd.observer.CheckPlanChoice(r.Shape)
	}
	rise := t.Watch.Rise()
	if rise == nil || (!awaited && now.Before(t.nextJudgement)) {
		return look{}
	}
	settled := rise.Slow.Time.After(t.choiceAsked) || now.Sub(t.choiceAsked) > choiceDelay
	if !settled && !awaited {
		return look{}
	}
	database := r.Database
	return look{urgent: true, worth: rise.LostMS, do: func(examiner *regress.Examiner) {
		rd.onTimeline(r, func(*timeline) { rise.Crowd = rd.ledger.crowd(r, rise.Since) })
		verdict, err := examiner.Judge(ctx, rise)
		retry := (err != nil && rd.passing(database, err)) || verdict.Outcome == regress.Crowded
		rd.onTimeline(r, func(t *timeline) {
			t.nextJudgement = time.Now().Add(leastSpacing)
			rd.ledger.notePlan(r, verdict.After, time.Now())
			switch {
			case retry:
				t.nextJudgement = time.Now().Add(2 * leastSpacing)
			case t.Watch.Rise() == nil:
			case verdict.Outcome == regress.Regressed:
				rd.ledger.beginRegression(r, rise, verdict)
			case settled:
				t.accept(rise, verdict.Outcome)
			}
		})
	}}
}

func (t *timeline) accept(rise *regress.Rise, outcome regress.Outcome) {
	t.Watch.Accept(rise, outcome)
	if outcome == regress.SamePlan {
		t.Slowdowns = latest(t.Slowdowns, Slowdown{Since: rise.Since, BeforeMS: rounded(rise.BeforeMS, 3), AfterMS: rounded(rise.AfterMS, 3)}, maxSlowdowns)
	}
}

// crowd is the slowdown, since some time, that three in four of the queries on other tables have had.
// Load slows them all, where locks and flips slow some.
func (l *ledger) crowd(with *record, since time.Time) float64 {
	var slowdowns []float64
	for _, r := range l.records {
		shares := r.Database == with.Database && slices.ContainsFunc(r.Tables, func(table string) bool { return slices.Contains(with.Tables, table) })
		if shares || r.Seen.Before(since) {
			continue
		}
		if slowdown := r.timeline.Watch.Slowdown(since); slowdown > 0 {
			slowdowns = append(slowdowns, slowdown)
		}
	}
	if len(slowdowns) == 0 {
		return 1
	}
	slices.Sort(slowdowns)
	return slowdowns[(len(slowdowns)-1)/4]
}

func (rd *round) baselineDue(ctx context.Context, r *record, now time.Time, awaited bool) look {
	t := r.timeline
	if !awaited && now.Before(t.nextBaseline) {
		return look{}
	}
	samples, earlier := t.Watch.Samples(), t.Watch.Latest()
	if len(samples) == 0 {
		return look{}
	}
	busy, watched := t.busy(now), watchedQuery{r, r.Database, samples, earlier, t.moved, t.Shift}
	due := look{busy: busy, worth: float64(t.runs), do: func(examiner *regress.Examiner) { rd.readBaseline(ctx, examiner, watched) }}
	switch {
	case t.Watch.Outdated(), len(t.moved) > 0 && samples[0].Time.After(earlier.Time):
	case now.Sub(earlier.Time) > idleLifetime, busy && now.Sub(earlier.Time) > busyLifetime:
		due.busy = false
	case awaited || (r.Seen.After(t.probed) && now.Sub(t.probed) > leastSpacing):
		t.probed = now
		due.needed = func() bool { return earlier.TablesChanged(ctx, rd.observer) }
	default:
		return look{}
	}
	return due
}

// watchedQuery is what a baseline is read from, outside the lock.
type watchedQuery struct {
	record   *record
	database string
	samples  []*observe.Observation
	earlier  *regress.Baseline
	moved    []string
	shift    *EstimateShift
}

func (rd *round) readBaseline(ctx context.Context, examiner *regress.Examiner, q watchedQuery) {
	baseline, plans, err := examiner.Baseline(ctx, q.samples)
	if err == nil && q.earlier != nil {
		rd.findShift(ctx, &q, baseline, plans)
	}
	hopeless := err != nil && !rd.passing(q.database, err)
	rd.onTimeline(q.record, func(t *timeline) {
		now := time.Now()
		if t.spacing = min(2*t.spacing, mostSpacing); now.Sub(t.nextBaseline) > t.spacing {
			t.spacing = leastSpacing
		}
		t.nextBaseline = now.Add(t.spacing)
		if hopeless {
			t.nextBaseline = now.Add(idleLifetime)
		}
		if err != nil {
			return
		}
		if q.earlier == nil && q.samples[0].Replay.Params > 0 {
			// A generic plan that does no harm must be known before anything else slows the query.
			rd.observer.CheckPlanChoice(q.record.Shape)
		}
		t.Watch.SetBaseline(baseline)
		t.runs, t.moved, t.Shift = 0, q.moved, q.shift
		for _, sample := range baseline.Samples {
			rd.ledger.notePlan(q.record, sample.Plan, now)
		}
		rd.ledger.touch(q.record, q.earlier == nil)
	})
}

// findShift holds the estimates that new statistics have moved against the counts and the model.
func (rd *round) findShift(ctx context.Context, q *watchedQuery, baseline *regress.Baseline, plans []*plan.Plan) {
	known := q.moved
	if q.shift != nil {
		known = q.shift.Columns
	}
	q.moved, q.shift = nil, nil
	for i, o := range q.samples {
		columns := baseline.Moved(i, q.earlier)
		if len(columns) == 0 {
			columns = known
		}
		table := regress.LastAnalyzed(baseline.Tables, columns)
		if len(columns) == 0 || table.Name == "" {
			continue
		}
		a := rd.examiner.Assess(ctx, stillTrue(o, table.Analyzed), plans[i])
		if a.Blamed == nil {
			if table.Analyzed.After(o.Time) {
				q.moved = columns
			}
			continue
		}
		truth := "%.0f were counted"
		if a.Suspected {
			truth = "earlier counts suggest about %.0f"
		}
		q.moved, q.shift = nil, &EstimateShift{Analyzed: table.Analyzed, Columns: columns, Warning: fmt.Sprintf(
			"%s. By the new statistics of %s the planner expects %.0f rows where "+truth+", so the plan may turn.",
			table.Analysis(), strings.Join(columns, " and "), a.Count.Planner, a.Count.Rows)}
		return
	}
}
