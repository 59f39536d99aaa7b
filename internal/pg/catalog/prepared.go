package catalog

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

const (
	typeNamesSQL = `SELECT json_agg((SELECT typnamespace::regnamespace::text || '.' || quote_ident(typname) FROM pg_type WHERE oid = type) ORDER BY n)
FROM unnest($1::oid[]) WITH ORDINALITY given(type, n)`
	// valuesSetting carries the values of an EXECUTE, as an array.
	valuesSetting = "pgfeedback.values"
	// preparedName is the same each time, since pg_stat_statements keeps an entry for each text.
	preparedName = "pgfeedback_probe"
)

// executePrepared prepares a statement and explains its executions. Result.Rows has a
// row for each, and Value is the last.
//
// EXECUTE takes no bound parameters, so the values travel in a setting. PREPARE must have
// the statement's literals in its text, which an error would put in the server's log; so
// it is first parsed without them, which takes its locks and meets its errors.
func (c *Cluster) executePrepared(ctx context.Context, l *link, statement vet.Statement, cleared vet.Cleared) (Result, error) {
	base := stepOf(statement, cleared)
	types, result, err := l.describe(ctx, base.settings, cleared.SQL, base.types)
	if err != nil {
		return Result{}, err
	}
	noteUntyped(&result, cleared.SQL)
	own := len(cleared.Prepared.Types)
	switch {
	case result.Err != nil:
	case cleared.Explain == "":
		result, err = c.identify(ctx, l, cleared)
	default:
		result, err = l.explainExecutions(ctx, statement, cleared, types[:own])
	}
	l.queued = append(l.queued, message{sql: undo}, message{sql: release})
	return result, err
}

// describe opens a savepoint, which the caller ends, and returns the types of a statement's parameters.
func (l *link) describe(ctx context.Context, settings []setting, sql string, types []uint32) ([]uint32, Result, error) {
	if _, err := l.exchange(ctx, message{sql: savepoint}, settingsMessage(settings, true)); err != nil {
		result, err := l.failure(ctx, err)
		return nil, result, err
	}
	described, err := l.conn.Prepare(ctx, "", sql, types)
	if err != nil {
		result, err := l.failure(ctx, err)
		return nil, result, err
	}
	return described.ParamOIDs, Result{}, nil
}

// failure tells a statement's error from the connection's.
func (l *link) failure(ctx context.Context, err error) (Result, error) {
	if SQLState(err) == "" || l.conn.IsClosed() || ctx.Err() != nil {
		l.close()
		return Result{}, err
	}
	return Result{Err: l.blame(err)}, nil
}

// explainExecutions works within the savepoint of describe, and under its settings.
func (l *link) explainExecutions(ctx context.Context, statement vet.Statement, cleared vet.Cleared, types []uint32) (Result, error) {
	naming := ownStep(typeNamesSQL, types)
	naming.settings = slices.Concat(naming.settings, []setting{set("search_path", "pg_catalog, pg_temp")})
	named, err := l.perform(ctx, []step{naming}, stayOpen)
	if err != nil {
		return Result{}, err
	}
	var typeNames, arguments []string
	if err := named[0].decode(&typeNames); err != nil {
		return Result{Err: err}, nil //nolint:nilerr // it is the statement's error, not the connection's
	}
	for i, typeName := range typeNames {
		arguments = append(arguments, fmt.Sprintf("(pg_catalog.current_setting('%s')::pg_catalog.text[])[%d]::%s", valuesSetting, i+1, typeName))
	}
	prepare := message{sql: "PREPARE " + preparedName + parenthesized(typeNames) + " AS " + cleared.Source + ownMark}
	prepared, err := l.perform(ctx, []step{{message: prepare}}, stayOpen)
	if err != nil {
		return Result{}, err
	}
	if prepared[0].Err != nil {
		return prepared[0], nil //nolint:nilerr // it is the statement's error, not the connection's
	}
	var steps []step
	for _, execution := range cleared.Prepared.Executions {
		steps = append(steps, step{
			message:  message{sql: cleared.Explain + "EXECUTE " + preparedName + parenthesized(arguments)},
			settings: []setting{set("plan_cache_mode", execution.Mode), set(valuesSetting, string(arrayText(execution.Values)))},
			timeout:  statement.Timeout(),
		})
	}
	done, err := l.perform(ctx, steps, stayOpen)
	if err != nil {
		return Result{}, err
	}
	// No rollback undoes a PREPARE.
	l.queued = append(l.queued, message{sql: "DEALLOCATE " + preparedName})
	var all Result
	for _, one := range done {
		if one.Err != nil {
			return one, nil //nolint:nilerr // it is the statement's error, not the connection's
		}
		all.Value = one.Value
		all.Rows = append(all.Rows, [][]byte{one.Value})
	}
	return all, nil
}

func parenthesized(items []string) string {
	if len(items) == 0 {
		return ""
	}
	return "(" + strings.Join(items, ", ") + ")"
}

var errNoQueryID = errors.New("the server computes no query identifiers: that needs PostgreSQL 14 and compute_query_id")

const queryIDSQL = `SELECT to_json(a)->'query_id' FROM pg_stat_get_activity($1) a`

// identify has the server parse a statement as the client did, and reads its identifier
// from another connection. Parsing needs no privilege, so this serves for writes too.
func (c *Cluster) identify(ctx context.Context, l *link, cleared vet.Cleared) (Result, error) {
	if _, err := l.conn.Prepare(ctx, "", cleared.Source, cleared.Prepared.Types); err != nil {
		return l.failure(ctx, err)
	}
	result, err := c.aside(ctx, l.database, c.loginBeside(l), ownStep(queryIDSQL, l.backend.Load()))
	switch {
	case err != nil:
		return Result{Err: err}, nil //nolint:nilerr // this connection is sound
	case result.Err == nil && (result.Value == nil || string(result.Value) == "null"):
		result.Err = errNoQueryID
	}
	return result, nil
}
