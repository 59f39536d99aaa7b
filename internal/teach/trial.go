package teach

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/model"
	"github.com/pgfeedback/pgfeedback/internal/probe"
)

// trialsPerTrip bounds how long a vetting is trusted.
const trialsPerTrip = 64

// trial is a question that can be put to the planner again.
type trial struct {
	question
	statement *probe.Statement
	query     model.Query
}

// bind resolves questions and leaves out those that the observer may not plan, or cannot.
func (t *Teacher) bind(ctx context.Context, questions []question, since time.Time) ([]*trial, error) {
	var trials []*trial
	for _, q := range questions {
		statement, err := t.observer.Bind(ctx, q.Observation, since)
		var query model.Query
		if err == nil {
			query, err = t.describe(ctx, statement, since)
		}
		if _, lost := errors.AsType[*catalog.ConnectError](err); lost || ctx.Err() != nil {
			return nil, errors.Join(err, ctx.Err())
		}
		if err == nil {
			trials = append(trials, &trial{question: q, statement: statement, query: query})
		}
	}
	return trials, nil
}

func (t *Teacher) describe(ctx context.Context, statement *probe.Statement, since time.Time) (model.Query, error) {
	var evaluations probe.Evaluations
	query := statement.Query(&evaluations, t.observer.Mask())
	if len(evaluations.Pending) > 0 {
		since = time.Now().Add(-100 * time.Millisecond)
	}
	settings, err := statement.Vet(ctx, since)
	if err != nil || len(evaluations.Pending) == 0 {
		return query, err
	}
	results, err := statement.DB.Run(ctx, settings, evaluations.Pending...)
	evaluations.Settle(results)
	return statement.Query(&evaluations, t.observer.Mask()), err
}

// filter returns what the trial asks of a column, or nil.
func (c *trial) filter(table *catalog.Table, column string) *model.Filter {
	for _, relation := range c.query.Relations {
		i := slices.IndexFunc(relation.Filters, func(f model.Filter) bool { return f.Column == column })
		if i >= 0 && relation.Table == model.TableID(table.OID) {
			return &relation.Filters[i]
		}
	}
	return nil
}

// single reports a count of one table's rows.
func (c *trial) single() bool { return len(c.query.Relations) == 1 && len(c.query.Groups) == 0 }

// replan returns the planner's estimate for each trial, or 0 where it has none.
// Each is vetted anew, since a client can add a function at any moment.
func replan(ctx context.Context, conn runner, trials []*trial) ([]float64, error) {
	estimates := make([]float64, len(trials))
	for first := 0; first < len(trials); first += trialsPerTrip {
		since, groups := time.Now(), map[catalog.Settings][]int{}
		for i := first; i < min(first+trialsPerTrip, len(trials)); i++ {
			settings, err := trials[i].statement.Vet(ctx, since)
			if err != nil {
				return nil, fmt.Errorf("a query can no longer be planned: %w", err)
			}
			groups[settings] = append(groups[settings], i)
		}
		for settings, members := range groups {
			var explains []string
			for _, i := range members {
				explains = append(explains, catalog.Explain(trials[i].statement.SQL()))
			}
			results, err := conn.Run(ctx, settings, explains...)
			if err != nil {
				return nil, withoutValues(err)
			}
			for n, result := range results {
				if plan, err := result.Plan(); err == nil {
					estimates[members[n]] = max(plan.Rows, 1)
				}
			}
		}
	}
	return estimates, nil
}

// withoutValues drops a server's message that may quote a statement's value.
func withoutValues(err error) error {
	if state := catalog.SQLState(err); len(state) == 5 && state[:2] == "22" {
		return fmt.Errorf("planning a query failed with SQLSTATE %s", state)
	}
	return err
}

// plannable returns the trials that the observer gets a plan for, and its estimates.
func plannable(ctx context.Context, db *catalog.Database, trials []*trial) (kept []*trial, estimates []float64, err error) {
	all, err := replan(ctx, db, trials)
	for i, estimate := range all {
		if estimate > 0 {
			kept, estimates = append(kept, trials[i]), append(estimates, estimate)
		}
	}
	return kept, estimates, err
}
