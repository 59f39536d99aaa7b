package teach

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

// boundExecution is a question that can be put to the planner again.
type boundExecution struct {
	execution
	statement *probe.Statement
	query     model.Query
}

// bind resolves questions and leaves out those that no longer resolve.
func (t *Teacher) bind(ctx context.Context, executions []execution, since time.Time) ([]*boundExecution, error) {
	var bound []*boundExecution
	for _, q := range executions {
		statement, err := t.observer.Bind(ctx, q.Observation, since)
		var query model.Query
		if err == nil {
			query, err = t.describe(ctx, statement)
		}
		if _, lost := errors.AsType[*catalog.ConnectError](err); lost || ctx.Err() != nil {
			return nil, errors.Join(err, ctx.Err())
		}
		if err == nil {
			bound = append(bound, &boundExecution{execution: q, statement: statement, query: query})
		}
	}
	return bound, nil
}

func (t *Teacher) describe(ctx context.Context, statement *probe.Statement) (model.Query, error) {
	var evaluations probe.Evaluations
	query := statement.Query(&evaluations, t.observer.Mask())
	if len(evaluations.Pending) == 0 {
		return query, nil
	}
	results, err := statement.DB.Do(ctx, statement.Evaluate(&evaluations)...)
	if err != nil {
		return query, err
	}
	evaluations.Settle(results)
	return statement.Query(&evaluations, t.observer.Mask()), nil
}

// filter returns what the trial asks of a column, or nil.
func (c *boundExecution) filter(table *catalog.Table, column string) *model.Filter {
	for _, relation := range c.query.Relations {
		i := slices.IndexFunc(relation.Filters, func(f model.Filter) bool { return f.Column == column })
		if i >= 0 && relation.Table == model.TableID(table.OID) {
			return &relation.Filters[i]
		}
	}
	return nil
}

// single reports a count of one table's rows.
func (c *boundExecution) single() bool {
	return len(c.query.Relations) == 1 && len(c.query.Groups) == 0
}

// explain asks for the planner's estimate of each execution. No application's login is
// used, since the role that writes has to get the same answers.
func explain(ctx context.Context, conn catalog.Executor, bound []*boundExecution) ([]catalog.Result, error) {
	statements := make([]vet.Statement, len(bound))
	for i, c := range bound {
		statements[i] = c.statement.Estimate().AsObserver()
	}
	return conn.Do(ctx, statements...)
}

// replan returns the planner's estimate for each execution, and fails if one has none.
func replan(ctx context.Context, conn catalog.Executor, bound []*boundExecution) ([]float64, error) {
	results, err := explain(ctx, conn, bound)
	if err != nil {
		return nil, err
	}
	estimates := make([]float64, len(bound))
	for i, result := range results {
		plan, err := result.Explained()
		if err != nil {
			return nil, fmt.Errorf("a query can no longer be planned: %w", withoutValues(err))
		}
		estimates[i] = max(plan.Root.Rows, 1)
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
func plannable(ctx context.Context, db *catalog.Database, bound []*boundExecution) (kept []*boundExecution, estimates []float64, err error) {
	results, err := explain(ctx, db, bound)
	for i, result := range results {
		if plan, err := result.Explained(); err == nil {
			kept = append(kept, bound[i])
			estimates = append(estimates, max(plan.Root.Rows, 1))
		}
	}
	return kept, estimates, err
}

// plannedSize is the number of rows that the planner expects of the whole table.
func plannedSize(ctx context.Context, db *catalog.Database, table *catalog.Table) (float64, error) {
	results, err := db.Do(ctx, vet.Explain(vet.Client{}, "SELECT FROM "+table.SQL(), vet.ExplainOptions{}))
	if err != nil {
		return 0, err
	}
	plan, err := results[0].Explained()
	if errors.Is(err, vet.ErrClientCode) {
		return 0, declined("an index, a type or a statistics object of the table calls a user's function, which must not run with pgfeedback's privileges")
	}
	if err != nil {
		return 0, err
	}
	return plan.Root.Rows, nil
}
