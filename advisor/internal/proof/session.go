package proof

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/catalog"
)

const (
	// statementTimeout bounds a copy or an ANALYZE, and queryTimeout a count or an EXPLAIN.
	statementTimeout = 2 * time.Minute
	queryTimeout     = 10 * time.Second
	closeTimeout     = 5 * time.Second
	// watchInterval is about the longest that a statement waits behind a copy.
	watchInterval = 50 * time.Millisecond
)

var (
	errStandby  = errors.New("the server is a standby, where no temporary sample can be made")
	errPooled   = errors.New("the observer reaches the server through a pooler, where a temporary sample would not stay with its session")
	errInTheWay = errors.New("the copy was given up because another session was waiting to lock the table")
)

// session is a connection of the proof's own, whose temporary tables end with it.
type session struct {
	db   *catalog.Database
	conn *pgconn.PgConn
}

func connect(ctx context.Context, db *catalog.Database) (*session, error) {
	conn, err := db.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return &session{db: db, conn: conn.PgConn()}, nil
}

// close drops the copies first, since the server would do so only after we are gone.
func (s *session) close(dropCopies bool) {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	if dropCopies {
		_ = s.transaction(ctx, "COMMIT", func() error { return s.run(ctx, "DISCARD TEMP") })
	}
	_ = s.conn.Close(ctx)
}

// exchange sends statements in one round trip, by the extended protocol, which takes
// one statement a message whatever is in its text.
func (s *session) exchange(ctx context.Context, statements ...string) ([]*pgconn.Result, error) {
	if len(statements) == 0 {
		return nil, nil
	}
	var batch pgconn.Batch
	for _, sql := range statements {
		batch.ExecParams(sql, nil, nil, nil, nil)
	}
	return s.conn.ExecBatch(ctx, &batch).ReadAll()
}

func (s *session) run(ctx context.Context, statements ...string) error {
	_, err := s.exchange(ctx, statements...)
	return err
}

// transaction runs work and then end, or rolls back. Without row security a policy
// is an error rather than code to run; without synchronized scans a copy keeps the
// table's order.
func (s *session) transaction(ctx context.Context, end string, work func() error) error {
	begin := "BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE"
	if end == readOnly {
		begin, end = "BEGIN READ ONLY", "ROLLBACK"
	}
	err := s.run(ctx, begin, catalog.Settings{}.SQL(statementTimeout), "SET LOCAL row_security = off", "SET LOCAL synchronize_seqscans = off")
	if err == nil {
		err = work()
	}
	if err != nil {
		_ = s.run(ctx, "ROLLBACK")
		return err
	}
	return s.run(ctx, end)
}

// readOnly, as the end of a transaction, makes it one that a standby allows.
const readOnly = ""

// value runs a query within a transaction. Its savepoint confines a failure, and lets
// go of the locks on the user's tables.
func (s *session) value(ctx context.Context, settings catalog.Settings, sql string) catalog.Result {
	const undo, release = "ROLLBACK TO question", "RELEASE question"
	results, err := s.exchange(ctx, "SAVEPOINT question", settings.SQL(queryTimeout), sql, undo, release)
	if err != nil {
		_ = s.run(ctx, undo, release)
		return catalog.Result{Err: err}
	}
	return catalog.Result{Value: results[2].Rows[0][0]}
}

// number runs a query for one number in a transaction of its own.
func (s *session) number(ctx context.Context, settings catalog.Settings, sql string) (number float64, err error) {
	err = s.transaction(ctx, readOnly, func() error {
		result := s.value(ctx, settings, sql)
		if result.Err != nil {
			return result.Err
		}
		return json.Unmarshal(result.Value, &number)
	})
	return number, err
}

// checkDirect tells a pooler by the process number, which it makes up.
func (s *session) checkDirect(ctx context.Context) error {
	pid, err := s.number(ctx, catalog.Settings{}, "SELECT pg_backend_pid()")
	if err == nil && pid != float64(s.conn.PID()) {
		return errPooled
	}
	return err
}

// yielding runs work that reads a user's table, and cancels it as soon as anybody waits
// for it: behind a waiting ALTER TABLE or TRUNCATE all writers would queue.
func (s *session) yielding(ctx context.Context, work func() error) error {
	done, gaveWay := make(chan struct{}), make(chan bool)
	go func() { gaveWay <- s.watch(ctx, done) }()
	err := work()
	close(done)
	if <-gaveWay && err != nil {
		return errInTheWay
	}
	return err
}

func (s *session) watch(ctx context.Context, done <-chan struct{}) (cancelled bool) {
	sql := fmt.Sprintf("SELECT to_json(count(*) > 0) FROM pg_stat_get_activity(NULL) WHERE wait_event_type = 'Lock' AND %d = ANY (pg_blocking_pids(pid))", s.conn.PID())
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	for {
		select {
		case <-done:
			return cancelled
		case <-ticker.C:
		}
		if waiting, _ := catalog.Read[bool](ctx, s.db, sql); waiting {
			cancelled = s.conn.CancelRequest(ctx) == nil || cancelled
		}
	}
}
