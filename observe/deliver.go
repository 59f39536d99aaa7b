package observe

import (
	"context"
	"fmt"
	"runtime/debug"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
)

// The budget's levels below which the observer does less, in order.
const (
	levelFreshCatalog = 0.8
	levelExplainAll   = 0.35
	// levelExplainSome leaves room for the advisor, which gives an Uncounted query its first EXPLAIN.
	levelExplainSome = 0.25
	// Once the backlog has brought it down to levelExplainNew, it rests until levelResume. A trickle
	// of EXPLAINs would each find a new backend, whose empty caches cost more than the planning.
	levelResume     = 0.19
	levelExplainNew = 0.05
)

// delivery is the work on one batch.
type delivery struct {
	resolver
	batch   *capture.Batch
	sampled bool
	// definedLater counts the DDL that follows the event at hand.
	definedLater map[tableName]int
	// stuck holds the tables that are locked or slow to plan, so that each costs its timeout once.
	stuck map[*catalog.Table]bool
	tally Coverage
}

// item is an event on its way through a delivery: a candidate or a change.
type item struct {
	*candidate
	change *tableChange
}

// candidate is an execution of a query on users' tables.
type candidate struct {
	// source is nil unless the relay has just delivered it.
	source      *capture.Statement
	statement   *probe.Statement
	query       model.Query
	evaluations probe.Evaluations
	observation Observation
	// superseded says that a table changed too much after the execution for the
	// planner or the model to be asked about it now.
	superseded bool
	// asked says that the planner was asked, whatever came of it.
	asked bool
}

// Deliver takes in one batch and returns once its observations are durable. A
// batch that was delivered before is ignored.
//
// Deprecated: it serves the rest of pgfeedback, and its types are internal.
func (o *Observer) Deliver(ctx context.Context, batch *capture.Batch) error {
	if o.cluster == nil {
		return ErrNoUpstream
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	empty := len(batch.Events) == 0 && len(batch.Skips) == 0
	if (empty && len(o.backlog) == 0) || o.window.has(batch.Relay, batch.Sequence) {
		return nil
	}
	if err := o.store.CheckRoom(); err != nil {
		o.trouble.storeResult(err)
		return err
	}
	d := o.newDelivery(batch)
	observations := d.observe(ctx)
	if ctx.Err() != nil || (empty && len(observations) == 0) {
		return ctx.Err()
	}
	return o.commit(observations, batch.Relay, batch.Sequence, d.tally)
}

func (o *Observer) newDelivery(batch *capture.Batch) *delivery {
	d := &delivery{
		resolver: o.newResolver(batch.Awaited), batch: batch, sampled: batch.Skips[skip.Sampled] > 0,
		tally: newCoverage(), stuck: map[*catalog.Table]bool{},
	}
	d.tally.Skipped.Merge(batch.Skips)
	d.catalogSince = d.started.Add(-d.catalogAge())
	return d
}

// commit stores a batch's observations, and shows them to the followers.
func (o *Observer) commit(observations []Observation, relay string, sequence uint64, tally Coverage) error {
	err := o.window.append(observations, o.Storable, relay, sequence, tally)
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
	outdated := markSuperseded(items)
	d.backlog.remove(func(t *turn) bool {
		return slices.ContainsFunc(t.tables, func(p plannedTable) bool { return outdated[tableKey{t.observation.Database, p.oid}] })
	})
	var candidates, counted []*candidate
	for _, it := range items {
		if it.candidate != nil {
			candidates = append(candidates, it.candidate)
		}
		if it.candidate != nil && it.observation.Measure != Uncounted {
			counted = append(counted, it.candidate)
		}
	}
	var observations []Observation
	_ = d.guard(func() error {
		defer d.tidyBacklog()
		d.enqueue(counted)
		observations = d.takeTurns(ctx)
		d.explainOthers(ctx, counted)
		d.findGenericPlans(ctx, candidates)
		return nil
	})
	if ctx.Err() != nil {
		return nil
	}
	observations = slices.Grow(observations, len(candidates))
	for _, it := range items {
		_ = d.guard(func() error { d.learn(it); return nil })
		if it.candidate != nil {
			observations = append(observations, it.observation)
			d.tally.add(&it.observation)
		}
	}
	return observations
}

func (d *delivery) admitAll(ctx context.Context) []item {
	_ = d.guard(func() error { d.readCatalog(ctx); return nil })
	d.definedLater = map[tableName]int{}
	for _, event := range d.batch.Events {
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
		}
		if event.Counted() && reason != "" {
			d.tally.Skipped[reason]++
		}
	}
	return items
}

func (d *delivery) learn(it item) {
	if it.change != nil {
		it.change.apply(d.models.of(it.change.database))
		return
	}
	if it.learnable() && d.worthLearning(it.candidate) {
		d.train(it.candidate)
	}
}

func (c *candidate) learnable() bool {
	return c.observation.Measure != Uncounted && !c.superseded && (len(c.evaluations.Pending) == 0 || !c.query.Opaque)
}

// train scores the model on a count, and then lets it learn from it.
func (o *Observer) train(c *candidate) {
	databaseModel := o.models.of(c.statement.DB.Name)
	databaseModel.know(c.statement.Tables...)
	observation := &c.observation
	feedback := model.Feedback{
		Query: c.query, Rows: float64(observation.Rows), AtLeast: observation.Measure == AtLeast,
		Duration: observation.Duration, At: observation.Time, Sampled: observation.Weight > 1,
	}
	if observation.Explained() {
		feedback.Planner = max(observation.PlannerRows, 1)
	}
	estimate := databaseModel.Learn(feedback)
	observation.LearnedRows, observation.Source = float64(estimate.Rows), estimate.Source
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

type tableKey struct {
	database string
	oid      uint32
}

// isLargeChange reports whether so many rows more or fewer make the planner think otherwise of a table.
func isLargeChange(rows, tableRows float64) bool {
	const fewRows = 100
	return rows > max(tableRows/2, fewRows)
}

// markSuperseded finds the executions after which, in the same batch, a table was
// emptied, analyzed or much enlarged: the planner no longer thinks what it thought.
// It returns those tables.
func markSuperseded(items []item) map[tableKey]bool {
	inserted, outdated := map[tableKey]float64{}, map[tableKey]bool{}
	for _, it := range slices.Backward(items) {
		if change := it.change; change != nil {
			key := tableKey{change.database, change.table.OID}
			if change.kind == capture.Inserted {
				inserted[key] += change.rows
			}
			outdated[key] = outdated[key] || change.kind == capture.Emptied || change.kind == capture.Analyzed ||
				isLargeChange(inserted[key], change.table.PlannerRows)
			continue
		}
		it.superseded = len(outdated) > 0 && slices.ContainsFunc(it.statement.Tables, func(t *catalog.Table) bool {
			return outdated[tableKey{it.statement.DB.Name, t.OID}]
		})
	}
	return outdated
}
