package observe

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Estimate holds both answers for a statement that was not run.
type Estimate struct {
	PlannerRows float64 `json:"planner_rows"`
	LearnedRows float64 `json:"learned_rows"`
	// Source names what LearnedRows rests on, and Support counts the observations behind it.
	Source  model.Source `json:"source"`
	Support int          `json:"support"`
}

// Estimator answers a series of statements from one reading of the catalog.
type Estimator struct {
	// Database is where the statements would run.
	Database string
	// User and SearchPath say whose names to use; the default is the observer's.
	User, SearchPath string

	observer *Observer
	since    time.Time
}

// Estimator starts a series of estimates for a database.
func (o *Observer) Estimator(database string) *Estimator {
	return &Estimator{Database: database, observer: o, since: time.Now()}
}

// Estimate plans sql without running it. For count(*) the numbers are of the rows
// counted; a LIMIT is left out of both.
func (e *Estimator) Estimate(ctx context.Context, sql string) (Estimate, error) {
	statement, err := e.bind(ctx, sql)
	if err != nil {
		return Estimate{}, err
	}
	var evaluations probe.Evaluations
	query := statement.Query(&evaluations, e.observer.Mask())
	results, err := statement.DB.Do(ctx, append([]vet.Statement{statement.Estimate()}, statement.Evaluate(&evaluations)...)...)
	if err != nil {
		return Estimate{}, err
	}
	plan, err := results[0].Explained()
	if err != nil {
		return Estimate{}, fmt.Errorf("not planned: %w", err)
	}
	if len(evaluations.Pending) > 0 {
		evaluations.Settle(results[1:])
		query = statement.Query(&evaluations, e.observer.Mask())
	}
	learned := e.observer.Model(e.Database, statement.Tables...).Estimate(query, max(plan.Root.Rows, 1))
	rows := float64(learned.Rows)
	if learned.Source == model.FromPlanner {
		rows = plan.Root.Rows
	}
	return Estimate{PlannerRows: plan.Root.Rows, LearnedRows: rows, Source: learned.Source, Support: learned.Support}, nil
}

func (e *Estimator) bind(ctx context.Context, sql string) (*probe.Statement, error) {
	cluster, err := e.observer.Cluster()
	if err != nil {
		return nil, err
	}
	normalized, shape, err := e.observer.shapes.of(sql, parser.Options{HideKeys: e.observer.opts.HideValues})
	switch {
	case err != nil:
		return nil, err
	case normalized.Params > 0:
		return nil, errors.New("the statement has parameters: write values in place of $1, $2, …")
	case shape.Count.Meaning == parser.Nothing:
		return nil, fmt.Errorf("the statement's row count says nothing of its predicates (%s): ask for its rows or for count(*)", shape.Count.Why)
	}
	db := cluster.Database(e.Database)
	session := probe.Session{Scope: catalog.Scope{User: e.User, SearchPath: e.SearchPath, SearchPathSet: e.SearchPath != ""}}
	if session.User == "" {
		session.User = cluster.User()
	}
	path, err := db.Path(ctx, session.Scope, e.since)
	if err != nil {
		return nil, err
	}
	session.TimeZone, session.DateStyle = path.TimeZone, path.DateStyle
	statement, err := probe.Resolve(ctx, db, shape, session, e.since)
	if err != nil {
		return nil, err
	}
	statement.Values = appendLiterals(nil, normalized.Literals)
	statement.Start = time.Now()
	statement.TransactionStart = statement.Start
	return statement, nil
}
