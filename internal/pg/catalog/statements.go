package catalog

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgfeedback/pgfeedback/parser"
)

// ownMark ends the statements that are made from a client's, to tell them apart in pg_stat_statements.
const ownMark = "\n/* pgfeedback */"

// ErrNoStatements says that pg_stat_statements cannot be read.
var ErrNoStatements = errors.New("pg_stat_statements")

// Statement is a row of pg_stat_statements.
type Statement struct {
	Database string `json:"database"`
	User     string `json:"user"`
	// Query is empty if the server has lost the text, or if it is Hidden from the observer.
	Query  string `json:"query"`
	Hidden bool   `json:"hidden"`
	Calls  uint64 `json:"calls"`
	// Rows, TotalMS and MaxMS are those of the executions, without planning.
	Rows    float64 `json:"rows"`
	TotalMS float64 `json:"total_ms"`
	MaxMS   float64 `json:"max_ms"`
}

// Activity is what a session is running, or ran last.
type Activity struct {
	Database string `json:"database"`
	Query    string `json:"query"`
}

// extensionSQL finds the extension's own function, so that no other of that name is called.
const extensionSQL = `SELECT json_build_object(
	'schema', (SELECT nspname FROM pg_extension e
		JOIN pg_depend d ON refclassid = 'pg_extension'::regclass AND refobjid = e.oid AND classid = 'pg_proc'::regclass AND deptype = 'e'
		JOIN pg_proc p ON p.oid = objid JOIN pg_language l ON l.oid = prolang JOIN pg_namespace n ON n.oid = pronamespace
		WHERE extname = 'pg_stat_statements' AND proname = extname AND proargtypes::text = '16' AND lanname = 'c'),
	'databases', (SELECT json_agg(datname ORDER BY datname <> 'postgres', datname) FROM pg_database
		WHERE datallowconn AND NOT datistemplate AND datname <> current_database() AND has_database_privilege(oid, 'CONNECT')))`

// The columns are read by way of JSON, since their names depend on the extension's version.
const (
	statementsUntilSchema = `SELECT json_agg(r ORDER BY total_ms DESC) FROM (SELECT datname AS database, rolname AS user, calls, rows,
	s.queryid IS NULL AS hidden, CASE WHEN s.queryid IS NOT NULL THEN query END AS query,
	coalesce(fields -> 'total_exec_time', fields -> 'total_time')::float8 AS total_ms,
	coalesce(fields -> 'max_exec_time', fields -> 'max_time')::float8 AS max_ms
FROM `
	statementsFromSchema = `.pg_stat_statements(true) s JOIN pg_database d ON d.oid = dbid JOIN pg_roles r ON r.oid = userid, to_jsonb(s) fields
WHERE calls > 0 AND $1::text IN ('', datname::text) AND coalesce(strpos(query, $2), 0) = 0) r`
)

// activitySQL leaves out the texts that may have been cut off, at a character of up to four bytes.
const activitySQL = `SELECT json_agg(json_build_object('database', datname, 'query', query)) FROM pg_stat_activity
WHERE datname IS NOT NULL AND query <> '' AND application_name <> $1
	AND octet_length(query) < (SELECT setting::int - 4 FROM pg_settings WHERE name = 'track_activity_query_size')`

// Statements reads pg_stat_statements in whichever database has it, the costliest first and
// without pgfeedback's own. An empty name stands for all databases.
func (c *Cluster) Statements(ctx context.Context, database string) ([]Statement, error) {
	const notLoaded = "55000"
	db, schema, err := c.findStatements(ctx)
	if err != nil {
		return nil, err
	}
	sql := statementsUntilSchema + ownSQL(parser.QuoteIdentifier(schema)) + statementsFromSchema
	statements, err := queryValues[[]Statement](ctx, db, sql, database, ownMark)
	switch user := parser.QuoteIdentifier(c.User()); SQLState(err) {
	case notLoaded:
		return nil, fmt.Errorf("%w is not loaded: add it to shared_preload_libraries, and restart the server", ErrNoStatements)
	case InsufficientPrivilege:
		return nil, fmt.Errorf("%w may not be read: in database %s, GRANT USAGE ON SCHEMA %s TO %s; GRANT EXECUTE ON FUNCTION %[3]s.pg_stat_statements TO %[4]s",
			ErrNoStatements, db.Name, parser.QuoteIdentifier(schema), user)
	}
	return statements, err
}

func (c *Cluster) findStatements(ctx context.Context) (*Database, string, error) {
	type extension struct {
		Schema    string
		Databases []string
	}
	db := c.Database(c.DefaultDatabase())
	first, err := Query[extension](ctx, db, extensionSQL)
	if err != nil || first.Schema != "" {
		return db, first.Schema, err
	}
	for _, name := range first.Databases[:min(len(first.Databases), MaxDatabases)] {
		if found, err := Query[extension](ctx, c.Database(name), extensionSQL); err == nil && found.Schema != "" {
			return c.Database(name), found.Schema, nil
		}
	}
	if ctx.Err() != nil {
		return nil, "", ctx.Err()
	}
	return nil, "", fmt.Errorf("%w is in no database that %s can reach: run CREATE EXTENSION pg_stat_statements in any one. "+
		"It must also be in shared_preload_libraries, which takes a restart. Or else name a log, a saved plan or a file of SQL", ErrNoStatements, c.User())
}

// Activity reads the whole texts of pg_stat_activity, as far as the observer sees them.
func (c *Cluster) Activity(ctx context.Context) ([]Activity, error) {
	return queryValues[[]Activity](ctx, c.Database(c.DefaultDatabase()), activitySQL, ApplicationName)
}
