package observe

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
)

const (
	// The bounds of the backlog; the cheapest queries go first, and return when they run again.
	maxBacklog      = 20_000
	maxBacklogBytes = 32 << 20
	// backlogLifetime is how long a count may wait to be held against the planner's estimate.
	backlogLifetime = time.Hour
	// An EXPLAIN that timed out is tried maxAttempts times in all, retryDelay apart.
	maxAttempts = 3
	retryDelay  = 5 * time.Second
	// starvedAfter is how long a query may wait for the budget before the operator is told.
	starvedAfter = 10 * time.Second
)

// backlog holds, by query, an execution that was due for an EXPLAIN and did not get it.
type backlog map[uint64]*turn

// claim is why a query is due for an EXPLAIN, the most urgent first.
type claim uint8

const (
	newQuery claim = iota
	// unusualExecution is unlike those of its query that were explained.
	unusualExecution
	// newLookup is by unique key, so its estimate cannot be far off.
	newLookup
)

// level is what must be left of the budget for a claim to be met.
func (c claim) level() float64 {
	if c == newLookup {
		return levelExplainAll
	}
	return levelExplainNew
}

// plannedTable is what the planner knew of a table when an execution was observed.
type plannedTable struct {
	oid      uint32
	rows     float64
	analyzed time.Time
}

// isOutdated reports that an estimate made now would be of another table than the one counted.
func (p plannedTable) isOutdated(now *catalog.Table) bool {
	return p.oid != now.OID || !p.analyzed.Equal(now.Analyzed) || isLargeChange(math.Abs(now.PlannerRows-p.rows), p.rows)
}

// turn is a query's claim to an EXPLAIN.
type turn struct {
	// candidate is the slowest execution that is due. One from an earlier batch has only its observation.
	*candidate
	// cost is the time that the query has taken since it is waiting.
	cost      time.Duration
	claim     claim
	tables    []plannedTable
	since     time.Time
	attempts  int
	notBefore time.Time
}

// take makes an execution the one that is to be explained.
func (t *turn) take(c *candidate) {
	t.candidate = c
	t.tables = t.tables[:0]
	for _, table := range c.statement.Tables {
		t.tables = append(t.tables, plannedTable{oid: table.OID, rows: table.PlannerRows, analyzed: table.Analyzed})
	}
}

func (t *turn) bytes() int {
	const overhead = 600
	return overhead + len(t.observation.Query) + sizeOf(t.observation.Replay.Values)
}

// inOrder puts new queries first, and the costliest first among those.
func (b backlog) inOrder() []*turn {
	return slices.SortedFunc(maps.Values(b), func(x, y *turn) int {
		return cmp.Or(cmp.Compare(x.claim, y.claim), cmp.Compare(y.cost, x.cost), cmp.Compare(x.observation.Shape, y.observation.Shape))
	})
}

func (b backlog) remove(match func(*turn) bool) {
	maps.DeleteFunc(b, func(_ uint64, t *turn) bool { return match(t) })
}

// enqueue gives a turn to each query that has an execution that is due.
func (d *delivery) enqueue(candidates []*candidate) {
	for _, c := range candidates {
		o := &c.observation
		t := d.backlog[o.Shape]
		claim, due := d.claimOf(c)
		switch {
		case due && t == nil:
			t = &turn{claim: claim, since: o.Time.Add(o.Duration)}
			t.take(c)
			d.backlog[o.Shape] = t
		case due && o.Duration > t.observation.Duration:
			t.take(c)
		}
		if t != nil {
			t.cost += time.Duration(o.Weight) * o.Duration
		}
	}
}

func (d *delivery) claimOf(c *candidate) (_ claim, due bool) {
	shape := d.plans.shape(c.observation.Shape)
	isNew := shape.magnitudes == 0
	switch {
	case c.superseded || !shape.isDue(&c.observation):
		return 0, false
	case c.statement.UniqueLookup(c.query):
		return newLookup, isNew
	case isNew:
		return newQuery, true
	default:
		return unusualExecution, true
	}
}

// takeTurns explains the backlog as far as the budget goes, and returns the executions of
// earlier batches that got their estimate.
func (d *delivery) takeTurns(ctx context.Context) (late []Observation) {
	if d.resting && !d.awaited && d.cluster.Budget.Level() < levelResume {
		return nil
	}
	d.resting = false
	for turns := range slices.Chunk(d.backlog.inOrder(), explainsPerRound) {
		level := d.cluster.Budget.Level()
		if ctx.Err() != nil || (!d.awaited && level <= turns[0].claim.level()) {
			d.resting = level <= levelExplainNew
			break
		}
		d.readTablesOf(ctx, turns)
		turns = slices.DeleteFunc(turns, func(t *turn) bool { return !d.isReady(ctx, t) })
		round := make([]*candidate, len(turns))
		for i, t := range turns {
			round[i] = t.candidate
		}
		d.explainRound(ctx, round)
		for _, t := range turns {
			if t.observation.Late && t.observation.Explained() {
				late = append(late, t.observation)
			}
			d.endTurn(t)
		}
	}
	return late
}

func (d *delivery) mustWait(t *turn) bool {
	return d.isOffline(d.cluster.Database(t.observation.Database)) || (!d.awaited && d.started.Before(t.notBefore))
}

// isReady reports whether a turn can be taken, and resolves an earlier batch's execution for it.
func (d *delivery) isReady(ctx context.Context, t *turn) bool {
	db := d.cluster.Database(t.observation.Database)
	if d.mustWait(t) {
		return false
	}
	if t.statement == nil {
		statement, err := d.Bind(ctx, t.observation, d.lateSince())
		if err != nil {
			if !d.noteOffline(db, err) && ctx.Err() == nil {
				delete(d.backlog, t.observation.Shape)
			}
			return false
		}
		isCurrent := func(p plannedTable, now *catalog.Table) bool { return !p.isOutdated(now) }
		if !slices.EqualFunc(t.tables, statement.Tables, isCurrent) {
			delete(d.backlog, t.observation.Shape)
			return false
		}
		t.statement = statement
	}
	return !d.isStuck(t.statement)
}

func (d *delivery) endTurn(t *turn) {
	switch {
	case t.observation.Unexplained == skip.ObserverOffline:
	case t.observation.Unexplained == skip.ExplainFailed && d.isStuck(t.statement) && t.attempts+1 < maxAttempts:
		t.attempts++
		t.notBefore = d.started.Add(retryDelay)
	default:
		d.plans.shape(t.observation.Shape).settle(&t.observation)
		delete(d.backlog, t.observation.Shape)
	}
}

// tidyBacklog lets go of the batch, keeps the backlog within its bounds and says if it is starved.
func (d *delivery) tidyBacklog() {
	bytes, waiting := 0, 0
	var longest time.Duration
	for i, t := range d.backlog.inOrder() {
		if t.statement != nil {
			t.candidate = &candidate{observation: t.observation}
			t.observation.Late = true
		}
		bytes += t.bytes()
		db := d.cluster.Database(t.observation.Database)
		switch {
		case t.observation.Explained(), d.dropped[db.Name], i >= maxBacklog, bytes > maxBacklogBytes, d.started.Sub(t.observation.Time) > backlogLifetime:
			bytes -= t.bytes()
			delete(d.backlog, t.observation.Shape)
		case t.claim == newQuery && t.attempts == 0 && !d.isOffline(db):
			waiting++
			longest = max(longest, d.started.Sub(t.since))
		}
	}
	d.waiting.Store(int64(waiting))
	if longest >= starvedAfter || d.tally.Skipped[skip.OverBudget] > 0 {
		d.trouble.starved(waiting, d.opts.Budget)
	} else if waiting == 0 && d.cluster.Budget.Level() > 0 {
		d.trouble.clear(problemKey{kind: kindStarved})
	}
}
