package observe

import (
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/capture"
	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/model"
	"github.com/pgfeedback/pgfeedback/internal/probe"
	"github.com/pgfeedback/pgfeedback/internal/skip"
)

// The budget's levels below which the observer does less, in order.
const (
	levelFreshCatalog = 0.8
	levelExplainAll   = 0.25
	levelExplainSome  = 0.15
	levelExplainNew   = 0.05
	// catalogLifetime is how old the catalog may be when the budget is short.
	catalogLifetime = 10 * time.Second
)

// delivery is the work on one batch.
type delivery struct {
	*Observer
	batch   *capture.Batch
	started time.Time
	sampled bool
	// offline holds the databases that could not be reached during this batch.
	offline map[*catalog.Database]bool
	// definedLater counts the DDL that follows the event at hand.
	definedLater map[tableName]int
	tally        Coverage
}

// item is an event on its way through a delivery: a candidate or a change.
type item struct {
	*candidate
	change *tableChange
}

// candidate is an execution whose count has a meaning.
type candidate struct {
	source      *capture.Statement
	statement   *probe.Statement
	query       model.Query
	evaluations probe.Evaluations
	observation Observation
	settings    catalog.Settings
	// superseded says that a table changed too much after the execution for the
	// planner or the model to be asked about it now.
	superseded bool
}

// Deliver takes in one batch and returns once its observations are durable. A
// batch that was delivered before is ignored.
func (o *Observer) Deliver(ctx context.Context, batch *capture.Batch) error {
	if o.cluster == nil {
		return ErrNoUpstream
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(batch.Events) == 0 && len(batch.Skips) == 0 || o.window.has(batch.Relay, batch.Sequence) {
		return nil
	}
	if err := o.store.CheckRoom(); err != nil {
		o.trouble.storeResult(err)
		return err
	}
	d := &delivery{Observer: o, batch: batch, started: time.Now(), offline: map[*catalog.Database]bool{}, tally: newCoverage()}
	d.sampled = batch.Skips[skip.Sampled] > 0
	d.tally.Skipped.Merge(batch.Skips)
	observations := d.observe(ctx)
	if err := ctx.Err(); err != nil {
		return err
	}
	err := o.window.append(observations, o.Storable, batch.Relay, batch.Sequence, d.tally)
	o.trouble.storeResult(err)
	if err != nil {
		return err
	}
	for _, see := range o.followers {
		_ = o.guard(func() error { see(observations); return nil })
	}
	o.store.Collect()
	return nil
}

func (d *delivery) observe(ctx context.Context) []Observation {
	items := d.admitAll(ctx)
	markSuperseded(items)
	var candidates []*candidate
	for _, it := range items {
		if it.candidate != nil {
			candidates = append(candidates, it.candidate)
		}
	}
	_ = d.guard(func() error {
		d.explain(ctx, candidates)
		d.findGenericPlans(ctx, candidates)
		return nil
	})
	if ctx.Err() != nil {
		return nil
	}
	observations := make([]Observation, 0, len(candidates))
	for _, it := range items {
		_ = d.guard(func() error { d.learn(it); return nil })
		if it.candidate == nil {
			continue
		}
		observations = append(observations, it.observation)
		d.tally.Observed++
		if reason := it.observation.Unexplained; reason != "" {
			d.tally.Unexplained[reason]++
		}
	}
	return observations
}

func (d *delivery) admitAll(ctx context.Context) []item {
	d.definedLater = map[tableName]int{}
	for _, event := range d.batch.Events {
		if event.Change != nil && event.Change.Kind >= capture.Emptied {
			d.cluster.Database(event.Change.Session.Database).Invalidate()
		}
		if name, ok := definedName(event); ok {
			d.definedLater[name]++
		}
	}
	items := make([]item, 0, len(d.batch.Events))
	for _, event := range d.batch.Events {
		if name, ok := definedName(event); ok {
			d.definedLater[name]--
		}
		var it item
		reason := skip.LearnerPanic
		_ = d.guard(func() error {
			if event.Change != nil {
				it.change = d.resolveChange(ctx, event.Change)
			} else {
				it.candidate, reason = d.admit(ctx, event.Statement)
			}
			return nil
		})
		if it.candidate != nil || it.change != nil {
			items = append(items, it)
		} else if event.Statement != nil {
			d.tally.Skipped[reason]++
		}
	}
	return items
}

// since is how recent the catalog must be for this batch.
func (d *delivery) since(db *catalog.Database) time.Time {
	level := d.cluster.Budget.Level()
	switch {
	case d.offline[db] || !d.batch.Awaited && (level < 0 || d.trouble.backingOff(db.Name)):
		return catalog.CachedOnly
	case d.batch.Awaited || level > levelFreshCatalog && !d.sampled:
		return d.started
	default:
		return d.started.Add(-catalogLifetime)
	}
}

func (d *delivery) learn(it item) {
	if it.change != nil {
		it.change.apply(d.models.of(it.change.database))
		return
	}
	if it.superseded || len(it.evaluations.Pending) > 0 && it.query.Opaque || !d.worthTeaching(it.candidate) {
		return
	}
	learner := d.models.of(it.statement.DB.Name)
	learner.know(it.statement.Tables...)
	observation := &it.observation
	feedback := model.Feedback{
		Query: it.query, Rows: float64(observation.Rows), AtLeast: observation.Measure == AtLeast,
		Duration: observation.Duration, At: observation.Time,
	}
	if observation.Explained() {
		feedback.Planner = max(observation.PlannerRows, 1)
	}
	estimate := learner.Learn(feedback)
	observation.LearnedRows, observation.Source = estimate.Rows, estimate.Source
}

// guard turns a panic into a reported problem, so that one statement cannot end
// the learning from all others.
func (o *Observer) guard(work func() error) (err error) {
	defer func() {
		if panicked := recover(); panicked != nil {
			err = fmt.Errorf("the learner panicked: %v", panicked)
			o.trouble.panicked(err, debug.Stack())
		}
	}()
	return work()
}

// markSuperseded finds the executions after which, in the same batch, a table was
// emptied, analyzed or much enlarged: the planner no longer thinks what it thought.
func markSuperseded(items []item) {
	type tableKey struct {
		database string
		oid      uint32
	}
	inserted, outdated := map[tableKey]float64{}, map[tableKey]bool{}
	for _, it := range slices.Backward(items) {
		if change := it.change; change != nil {
			key := tableKey{change.database, change.table.OID}
			if change.kind == capture.Inserted {
				inserted[key] += change.rows
			}
			outdated[key] = outdated[key] || change.kind == capture.Emptied || change.kind == capture.Analyzed ||
				inserted[key] > max(change.table.PlannerRows/2, 100)
			continue
		}
		it.superseded = len(outdated) > 0 && slices.ContainsFunc(it.statement.Tables, func(t *catalog.Table) bool {
			return outdated[tableKey{it.statement.DB.Name, t.OID}]
		})
	}
}
