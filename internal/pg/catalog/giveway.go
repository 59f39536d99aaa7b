package catalog

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

const (
	// watchInterval is how long a transaction that a DBA asked for goes unwatched, at its
	// start and between two of its statements.
	watchInterval = 100 * time.Millisecond
	// backgroundWatchDelay is longer than nearly all planning takes, which then needs no second connection.
	backgroundWatchDelay = 500 * time.Millisecond
	// pollTimeout is only a backstop: a poll ends with the statement that it watches.
	pollTimeout = time.Hour
)

// The errors of a transaction that was given up for other sessions' sake.
var (
	ErrInTheWay  = errors.New("it was given up because another session was waiting for a lock or a snapshot")
	errUnwatched = errors.New("it was given up because a connection limit leaves no second connection, which would watch for sessions that wait behind it")
)

// watchSQL polls for as long as backend $1 runs its present statement, and at least once. It
// yields a row if anything waits for that backend or for this one, whose snapshot is as
// much in the way of CREATE INDEX CONCURRENTLY. The row says whether a statement is left for
// the caller to cancel: if $2, the server does that itself, even while this process hangs.
// A statement that has only just begun is spared, since the signal could hit the next one.
// Our own sessions may wait: they soon give up.
//
// pg_blocking_pids does not know a standby's startup process, and nothing tells whose
// snapshot or pin that waits for. Each subquery refers to p, or it would run only once.
const watchSQL = `WITH RECURSIVE poll(pid, started, state) AS (
	SELECT $1::int, (SELECT query_start FROM pg_stat_get_activity($1::int)), 'running'
	UNION ALL
	SELECT pid, started, CASE
		WHEN EXISTS (WITH locks AS MATERIALIZED (SELECT (l).* FROM (SELECT pg_lock_status() AS l WHERE p.pid > 0) status)
			SELECT FROM locks waiter WHERE CASE WHEN granted THEN false
				WHEN (SELECT application_name FROM pg_stat_get_activity(waiter.pid) LIMIT 1) = '` + ApplicationName + `' THEN false
				ELSE pg_blocking_pids(waiter.pid) && ARRAY[p.pid, pg_backend_pid()]
				OR (pg_is_in_recovery() AND mode = 'AccessExclusiveLock' AND EXISTS (SELECT FROM locks held
					WHERE held.granted AND held.pid = p.pid AND (held.database, held.relation) = (waiter.database, waiter.relation))) END) THEN 'waited for'
		WHEN pg_is_in_recovery() AND EXISTS (SELECT FROM pg_stat_get_activity(nullif(p.pid, p.pid))
			WHERE backend_type = 'startup' AND wait_event ~ '^(RecoveryConflict|BufferPin|BufferCleanup)') THEN 'waited for'
		WHEN concat(pg_sleep(0.05), pg_stat_clear_snapshot()) <> '' THEN NULL
		WHEN EXISTS (SELECT FROM pg_stat_get_activity(p.pid) a WHERE a.state = 'active' AND a.query_start = p.started) THEN 'running' END
	FROM poll p WHERE state = 'running'
)
SELECT to_json(CASE WHEN a.state <> 'active' OR a.query_start > clock_timestamp() - interval '20 ms' THEN false
	WHEN $2::bool THEN NOT pg_cancel_backend(p.pid) ELSE true END)
FROM poll p LEFT JOIN pg_stat_get_activity(p.pid) a ON true WHERE p.state = 'waited for'`

// lookout is what the watchers of a connection share with its user.
type lookout struct {
	// backend is the server's process in the present transaction, or 0 while that is unknown.
	backend atomic.Uint32
	// reason is why the present transaction must end.
	reason atomic.Pointer[error]
	// polling has a token while a poll is under way.
	polling chan struct{}
}

func (l *link) givenUp() error {
	if reason := l.reason.Load(); reason != nil {
		return *reason
	}
	return nil
}

// blame returns the reason for a statement's error, if a watcher has cancelled it.
func (l *link) blame(err error) error {
	if SQLState(err) != queryCanceled {
		return err
	}
	// The server's cancellation may be here before the answer of the poll that sent it.
	select {
	case l.polling <- struct{}{}:
		<-l.polling
	case <-time.After(cancelPatience):
	}
	if reason := l.givenUp(); reason != nil {
		return reason
	}
	return err
}

// watcher looks out for whatever waits for a connection: behind a waiting ALTER TABLE, or a
// standby's recovery, all other sessions would queue. Some wait for a whole transaction
// rather than a statement, so it is the transaction that is watched, and given up.
type watcher struct {
	cluster *Cluster
	link    *link
	// background work stays within the pool's size, and goes on if it cannot be watched.
	background bool
	// yield, if set, is called when the transaction must end, which may be idle.
	yield func()

	login         string
	cancelsItself bool
	done          chan struct{}
}

// start watches until stop is called.
func (w *watcher) start(ctx context.Context) (stop func()) {
	c, l := w.cluster, w.link
	// Recovery's waits show only to the observer, which has pg_monitor.
	if !l.standby {
		w.login = c.loginBeside(l)
	}
	// Behind a pooler the backend may serve another client by the time that it is cancelled.
	w.cancelsItself = l.direct && c.logins.Load().of(w.login).User == l.user()
	w.done = make(chan struct{})
	delay := watchInterval
	if w.background {
		delay = backgroundWatchDelay
	}
	// Cancelling its query would go to the server's log, and it ends with the statement anyway.
	timer := time.AfterFunc(delay, func() { w.run(context.WithoutCancel(ctx)) })
	return func() {
		timer.Stop()
		close(w.done)
	}
}

func (w *watcher) run(ctx context.Context) {
	for {
		select {
		case <-w.done:
			return
		case w.link.polling <- struct{}{}:
			w.poll(ctx)
			<-w.link.polling
		}
		select {
		case <-w.done:
			return
		case <-time.After(watchInterval):
		}
	}
}

func (w *watcher) stopped() bool {
	select {
	case <-w.done:
		return true
	default:
		return false
	}
}

func (w *watcher) poll(ctx context.Context) {
	backend := w.link.backend.Load()
	if backend == 0 || w.stopped() {
		return
	}
	if w.background {
		select {
		case w.cluster.pool.slots <- struct{}{}:
			defer func() { <-w.cluster.pool.slots }()
		default:
			return
		}
	}
	s := ownStep(watchSQL, backend, w.cancelsItself)
	s.timeout = pollTimeout
	result, err := w.cluster.aside(ctx, w.link.database, w.login, s)
	switch {
	case result.Value != nil:
		w.giveUp(ctx, ErrInTheWay, string(result.Value) == "true")
	case !w.background && !w.stopped() && (errors.Is(err, errLastSlot) || SQLState(err) == tooManyConnections):
		w.giveUp(ctx, errUnwatched, true)
	}
}

func (w *watcher) giveUp(ctx context.Context, reason error, cancel bool) {
	w.link.reason.Store(&reason)
	if w.stopped() {
		return
	}
	if cancel {
		ctx, stop := context.WithTimeout(ctx, cancelPatience)
		defer stop()
		_ = w.link.conn.CancelRequest(ctx)
	}
	if w.yield != nil {
		go w.yield()
	}
}

// loginBeside is the login that sees all of a connection's activity: its own, if the pool has that.
func (c *Cluster) loginBeside(l *link) string {
	if c.logins.Load().roles[l.login] == nil {
		return ""
	}
	return l.login
}

// aside runs a step beside a busy connection, beyond the pool's size so that it never waits for one.
func (c *Cluster) aside(ctx context.Context, database, login string, s step) (Result, error) {
	opts := visitOptions{login: login, aside: true, requested: true}
	results, err := c.Database(database).visit(ctx, opts, func(ctx context.Context, l *link) ([]Result, error) {
		return l.perform(ctx, []step{s}, rollback)
	})
	if err != nil {
		return Result{}, err
	}
	return results[0], nil
}
