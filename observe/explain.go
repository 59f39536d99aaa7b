package observe

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/probe"
	"github.com/pgfeedback/pgfeedback/internal/skip"
)

const (
	// explainsPerRound is how many are sent between two looks at the budget.
	explainsPerRound = 64
	// lookupInterval spaces the EXPLAINs of a lookup by unique key.
	lookupInterval = time.Minute
	// rationedInterval spaces those of any one shape when the budget is short.
	rationedInterval = time.Second
	// hazardLifetime bounds the time in which a client could slip a function in
	// between the check and the EXPLAIN.
	hazardLifetime = 100 * time.Millisecond
)

// explain gets the planner's estimate for as many candidates as the budget allows.
func (d *delivery) explain(ctx context.Context, candidates []*candidate) {
	// A table that is locked, or slow to plan, costs its timeout once a batch.
	stuck := map[*catalog.Table]bool{}
	var round []*candidate
	for i, c := range candidates {
		if c.observation.Unexplained = d.ration(c, stuck); c.observation.Unexplained == "" {
			c.observation.Unexplained = skip.LearnerPanic
			round = append(round, c)
		}
		if len(round) == explainsPerRound || i == len(candidates)-1 {
			d.explainRound(ctx, round, stuck)
			round = nil
		}
	}
}

// ration returns why a candidate is not explained, or "" if it is.
func (d *delivery) ration(c *candidate, stuck map[*catalog.Table]bool) skip.Reason {
	db := c.statement.DB
	shape := d.plans.shape(c.query.Shape)
	idle := d.started.Sub(shape.explained)
	level := d.cluster.Budget.Level()
	switch {
	case c.superseded:
		return skip.TableChanged
	case idle < lookupInterval && c.statement.UniqueLookup(c.query):
		return skip.UniqueLookup
	case d.offline[db] || !d.batch.Awaited && d.trouble.backingOff(db.Name):
		return skip.ObserverOffline
	case slices.ContainsFunc(c.statement.Tables, func(t *catalog.Table) bool { return stuck[t] }):
		return skip.ExplainFailed
	case d.batch.Awaited,
		level > levelExplainAll && c.observation.Weight == 1,
		level > levelExplainSome && idle >= rationedInterval,
		level > levelExplainNew && shape.explained.IsZero():
		shape.explained = d.started
		return ""
	default:
		return skip.OverBudget
	}
}

// sideCall is the statements of one round that share a database and settings.
type sideCall struct {
	db         *catalog.Database
	settings   catalog.Settings
	statements []string
	candidates []*candidate
	// first[i] is where the statements of candidates[i] start: its EXPLAIN, then
	// its pending evaluations.
	first []int
}

func (d *delivery) explainRound(ctx context.Context, round []*candidate, stuck map[*catalog.Table]bool) {
	var calls []*sideCall
	hazardsSince := time.Now().Add(-hazardLifetime)
	for _, c := range round {
		db := c.statement.DB
		var err error
		if d.offline[db] {
			c.observation.Unexplained = skip.ObserverOffline
			continue
		}
		if c.settings, err = c.statement.Vet(ctx, hazardsSince); err != nil {
			c.observation.Unexplained = d.explainReason(c, err)
			continue
		}
		i := slices.IndexFunc(calls, func(call *sideCall) bool { return call.db == db && call.settings == c.settings })
		if i < 0 {
			i, calls = len(calls), append(calls, &sideCall{db: db, settings: c.settings})
		}
		calls[i].add(c)
	}
	for _, call := range calls {
		results, err := call.db.Run(ctx, call.settings, call.statements...)
		for i, c := range call.candidates {
			if err != nil {
				c.observation.Unexplained = d.explainReason(c, err)
			} else {
				d.takeResults(c, results[call.first[i]:], stuck)
			}
		}
	}
}

func (call *sideCall) add(c *candidate) {
	explain := catalog.Explain(c.statement.SQL())
	first := slices.Index(call.statements, explain)
	if first < 0 || len(c.evaluations.Pending) > 0 {
		first = len(call.statements)
		call.statements = append(append(call.statements, explain), c.evaluations.Pending...)
	}
	call.candidates, call.first = append(call.candidates, c), append(call.first, first)
}

func (d *delivery) takeResults(c *candidate, results []catalog.Result, stuck map[*catalog.Table]bool) {
	if pending := len(c.evaluations.Pending); pending > 0 {
		c.evaluations.Settle(results[1 : 1+pending])
		c.query = c.statement.Query(&c.evaluations, d.Mask())
		c.evaluations = probe.Evaluations{}
	}
	plan, err := results[0].Plan()
	if err != nil {
		c.observation.Unexplained = d.explainReason(c, err)
		if catalog.TimedOut(err) {
			for _, table := range c.statement.Tables {
				stuck[table] = true
			}
		}
		return
	}
	c.observation.PlannerRows, c.observation.Unexplained = plan.Rows, ""
	d.trouble.explained(c.statement)
}

func (d *delivery) explainReason(c *candidate, err error) skip.Reason {
	switch {
	case d.noteOffline(c.statement.DB, err):
		return skip.ObserverOffline
	case errors.Is(err, probe.ErrClientCode):
		return skip.ClientCode
	case errors.Is(err, probe.ErrSessionState):
		return skip.SessionState
	case errors.Is(err, probe.ErrUndecodable):
		return skip.Undecodable
	case errors.Is(err, probe.ErrUnreadable):
		d.trouble.cannotRead(c.statement, d.cluster.User())
		return skip.NoPrivilege
	case catalog.SQLState(err) == catalog.InsufficientPrivilege:
		return skip.NoPrivilege
	default:
		// The server's message may quote a value, so only its code is logged.
		d.opts.Logger.Debug("EXPLAIN failed", "database", c.statement.DB.Name, "query", c.statement.Shape.Text, "sqlstate", catalog.SQLState(err))
		return skip.ExplainFailed
	}
}
