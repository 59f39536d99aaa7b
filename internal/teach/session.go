package teach

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	statementTimeout = 10 * time.Second
	// begin gives up on a lock before the server would cancel an autovacuum for it,
	// and has the server free the lock should this process hang.
	begin = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL lock_timeout = '500ms'; " +
		"SET LOCAL statement_timeout = '10s'; SET LOCAL idle_in_transaction_session_timeout = '1min'; SET LOCAL client_min_messages = warning"
	startedSQL = "SELECT to_json(extract(epoch FROM pg_postmaster_start_time())::text)"
)

// session is a connection of the role that writes.
type session struct {
	conn *pgconn.PgConn
	user string
	// warned is the SQLSTATE of the last warning. Its text may quote a value.
	warned string
}

func connect(ctx context.Context, url string, db *catalog.Database) (*session, error) {
	config, err := catalog.ParseURL(url)
	if err != nil {
		return nil, err
	}
	s := &session{user: config.User}
	config.Database = db.Name
	config.OnNotice = func(_ *pgconn.PgConn, notice *pgconn.Notice) { s.warned = notice.Code }
	if s.conn, err = pgconn.ConnectConfig(ctx, &config.Config); err != nil {
		lines := strings.Split(err.Error(), "\n")
		return nil, Refusal(fmt.Sprintf("the role of --teach-upstream cannot connect to database %q: %s\n\n%s", db.Name, strings.TrimSpace(lines[len(lines)-1]), Setup))
	}
	if err := s.checkServer(ctx, db); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// checkServer makes sure that what the observer vets is what this session runs.
func (s *session) checkServer(ctx context.Context, db *catalog.Database) error {
	observed, err := read[string](ctx, db, startedSQL)
	if err != nil {
		return err
	}
	if err := s.exec(ctx, begin); err != nil {
		return err
	}
	defer s.rollback()
	own, err := read[string](ctx, s, startedSQL)
	if err == nil && own != observed {
		return Refusal("--teach-upstream leads to another server than --upstream: give both the same host and port")
	}
	return err
}

func (s *session) exec(ctx context.Context, sql string) error { return s.conn.Exec(ctx, sql).Close() }

// finish runs even after the request was cancelled.
func (s *session) finish(sql string) error {
	ctx, cancel := context.WithTimeout(context.Background(), statementTimeout)
	defer cancel()
	return s.exec(ctx, sql)
}

func (s *session) rollback() {
	if s.conn.TxStatus() != 'I' {
		_ = s.finish("ROLLBACK")
	}
}

func (s *session) close() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = s.conn.Close(ctx)
}

// lock begins a transaction that keeps ANALYZE and VACUUM, but no query, off the
// table, and reads the state that then holds. LOCK TABLE would refuse a materialized view.
func (s *session) lock(ctx context.Context, table *catalog.Table, columns ...string) (*state, error) {
	if err := s.exec(ctx, begin); err != nil {
		return nil, err
	}
	if err := s.write(ctx, restore("relation", table)); err != nil {
		return nil, err
	}
	return readState(ctx, s, table, columns...)
}

func (s *session) write(ctx context.Context, steps ...step) error {
	for _, step := range steps {
		s.warned = ""
		result := s.conn.ExecParams(ctx, "SELECT "+string(step), nil, nil, nil, nil).Read()
		if result.Err != nil {
			return result.Err
		}
		if string(result.Rows[0][0]) != "t" {
			return fmt.Errorf("PostgreSQL rejected the statistics with a warning (SQLSTATE %s), which is in its log", s.warned)
		}
	}
	return nil
}

// Run executes statements read-only within the open transaction, and then gives up
// their settings and locks. Unlike the observer's Run it fails as a whole.
func (s *session) Run(ctx context.Context, settings catalog.Settings, statements ...string) ([]catalog.Result, error) {
	prologue := []string{"SAVEPOINT reading", "SET LOCAL transaction_read_only = on", settings.SQL(statementTimeout)}
	var batch pgconn.Batch
	for _, sql := range slices.Concat(prologue, statements, []string{"ROLLBACK TO reading", "RELEASE reading"}) {
		batch.ExecParams(sql, nil, nil, nil, nil)
	}
	replies, err := s.conn.ExecBatch(ctx, &batch).ReadAll()
	if err != nil {
		return nil, err
	}
	results := make([]catalog.Result, len(statements))
	for i := range results {
		if rows := replies[len(prologue)+i].Rows; len(rows) > 0 {
			results[i].Value = rows[0][0]
		}
	}
	return results, nil
}

// remedy adds to an error what to do about it.
func (s *session) remedy(err error, table *catalog.Table) string {
	role := parser.QuoteIdentifier(s.user)
	switch {
	case catalog.SQLState(err) == catalog.InsufficientPrivilege, errors.Is(err, errHidden):
		return fmt.Sprintf("%v; run GRANT MAINTAIN ON TABLE %s TO %s; GRANT pg_read_all_data TO %[3]s", err, table.SQL(), role)
	case catalog.TimedOut(err):
		return fmt.Sprintf("%v; a VACUUM, an ANALYZE or a change of schema may hold the table: try again later", err)
	}
	return err.Error()
}
