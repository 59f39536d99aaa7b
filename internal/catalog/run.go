package catalog

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	// statementsPerTrip bounds how long one transaction holds its share locks.
	statementsPerTrip = 32
	lockTimeout       = 50 * time.Millisecond
	maxTimeouts       = 3
)

// Settings are the parameters under which statements run. The zero value is
// for reading the catalog.
type Settings struct {
	// SearchPath is quoted SQL; empty leaves only pg_catalog.
	SearchPath                         string
	TimeZone, DateStyle, IntervalStyle string
}

// SQL returns a statement that applies the settings until the transaction ends.
func (s Settings) SQL(timeout time.Duration) string {
	parameters := [][2]string{
		{"search_path", cmp.Or(s.SearchPath, "pg_catalog") + ", pg_temp"},
		{"statement_timeout", fmt.Sprint(max(timeout.Milliseconds(), 1))},
		{"lock_timeout", fmt.Sprint(lockTimeout.Milliseconds())},
		{"TimeZone", cmp.Or(s.TimeZone, "UTC")},
		{"DateStyle", cmp.Or(s.DateStyle, "ISO, MDY")},
		{"IntervalStyle", cmp.Or(s.IntervalStyle, "postgres")},
		{"standard_conforming_strings", "on"},
		{"extra_float_digits", "1"},
		// EXPLAIN would load the JIT compiler for nothing.
		{"jit", "off"},
		// CHECK constraints may call a client's functions; partitions are pruned regardless.
		{"constraint_exclusion", "off"},
	}
	calls := make([]string, len(parameters))
	for i, p := range parameters {
		calls[i] = "pg_catalog.set_config('" + p[0] + "', " + parser.QuoteLiteral(p[1]) + ", true)"
	}
	return "SELECT " + strings.Join(calls, ", ")
}

// Result is the first field of a statement's first row, or the server's error.
type Result struct {
	Value []byte
	Err   error
}

// Run executes statements read-only and returns a Result for each; one that
// fails does not stop the rest, short of a third timeout. The error is for a failure of the connection.
func (d *Database) Run(ctx context.Context, settings Settings, statements ...string) ([]Result, error) {
	for {
		conn, reused, err := d.cluster.acquire(ctx, d)
		if err != nil {
			return nil, err
		}
		results, err := d.cluster.runOn(ctx, conn, settings, statements)
		d.cluster.release(conn)
		if err == nil {
			return results, nil
		}
		// A connection that was idle may have ended with a server restart.
		if !reused || ctx.Err() != nil || errors.Is(err, context.DeadlineExceeded) {
			return nil, &ConnectError{Database: d.Name, Err: err}
		}
	}
}

func (c *Cluster) runOn(ctx context.Context, conn *sideConn, settings Settings, statements []string) ([]Result, error) {
	start := time.Now()
	defer func() { c.Budget.spend(time.Since(start)) }()
	results := make([]Result, 0, len(statements))
	for timeouts := 0; len(results) < len(statements); {
		if timeouts == maxTimeouts {
			// What is left undone may be a DEALLOCATE, so the connection cannot be reused.
			conn.close()
			return append(results, slices.Repeat(results[len(results)-1:], len(statements)-len(results))...), nil
		}
		rest := statements[len(results):]
		done, err := c.trip(ctx, conn, settings, rest[:min(len(rest), statementsPerTrip)])
		if err != nil {
			return nil, err
		}
		if results = append(results, done...); TimedOut(results[len(results)-1].Err) {
			timeouts++
		}
	}
	return results, nil
}

// trip runs statements in one round trip, up to and including the first that fails.
func (c *Cluster) trip(ctx context.Context, conn *sideConn, settings Settings, statements []string) ([]Result, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*c.timeout+connectTimeout)
	defer cancel()
	prologue := []string{"BEGIN READ ONLY", settings.SQL(c.timeout)}
	var batch pgconn.Batch
	// The extended protocol takes one statement a message, whatever is in its text.
	for _, sql := range slices.Concat(prologue, statements, []string{"ROLLBACK"}) {
		batch.ExecParams(sql, nil, nil, nil, nil)
	}
	replies, err := conn.ExecBatch(ctx, &batch).ReadAll()
	var results []Result
	for i := len(prologue); i < len(replies) && replies[i].Err == nil && len(results) < len(statements); i++ {
		var result Result
		if rows := replies[i].Rows; len(rows) > 0 && len(rows[0]) > 0 {
			result.Value = rows[0][0]
		}
		results = append(results, result)
	}
	if err == nil {
		return results, nil
	}
	if SQLState(err) == "" || conn.IsClosed() {
		return nil, err
	}
	if len(results) < len(statements) {
		results = append(results, Result{Err: err})
	}
	return results, conn.Exec(ctx, "ROLLBACK").Close()
}

// InsufficientPrivilege is the SQLState of a refusal for want of a right.
const InsufficientPrivilege = "42501"

// TimedOut reports whether the server gave up on a lock or a statement.
func TimedOut(err error) bool {
	state := SQLState(err)
	return state == "55P03" || state == "57014"
}

// SQLState returns the code of a server's error, or "".
func SQLState(err error) string {
	if serverErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return serverErr.Code
	}
	return ""
}

// Read runs a catalog query that yields one JSON value, and decodes it. No row,
// or NULL, gives the zero value.
func Read[T any](ctx context.Context, d *Database, sql string) (T, error) {
	var decoded T
	results, err := d.Run(ctx, Settings{}, sql)
	if err != nil {
		return decoded, err
	}
	if results[0].Err != nil || results[0].Value == nil {
		return decoded, results[0].Err
	}
	err = json.Unmarshal(results[0].Value, &decoded)
	return decoded, err
}

// textArray spells strings as a text[].
func textArray(items []string) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = parser.QuoteLiteral(item)
	}
	return "ARRAY[" + strings.Join(quoted, ", ") + "]::text[]"
}
