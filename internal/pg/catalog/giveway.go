package catalog

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

// watchInterval is about the longest that another session waits behind a statement of ours.
const watchInterval = 100 * time.Millisecond

// The errors of a statement that was cancelled for other sessions' sake.
var (
	ErrInTheWay  = errors.New("it was given up because another session was waiting to lock a table")
	errUnwatched = errors.New("it was given up because a connection limit leaves no second connection, which would watch for sessions that wait behind it")
)

// watchSQL polls for as long as backend $1 runs its present statement, and says whether
// another session waits behind it. If $2, it also cancels that statement, so the server
// gives way even while this process hangs. Each subquery refers to p, or it would run only once.
const watchSQL = `WITH RECURSIVE poll(pid, started, state) AS (
	SELECT $1::int, (SELECT query_start FROM pg_stat_get_activity($1::int)), 'running'
	UNION ALL
	SELECT pid, started, CASE
		WHEN EXISTS (SELECT FROM (SELECT pg_lock_status() AS l WHERE p.pid > 0) locks
			WHERE CASE WHEN NOT (l).granted THEN p.pid = ANY (pg_blocking_pids((l).pid)) END) THEN 'waited for'
		WHEN concat(pg_sleep(0.05), pg_stat_clear_snapshot()) <> '' THEN NULL
		WHEN EXISTS (SELECT FROM pg_stat_get_activity(p.pid) a WHERE a.state = 'active' AND a.query_start = p.started) THEN 'running' END
	FROM poll p WHERE state = 'running'
)
SELECT to_json(CASE WHEN $2::bool THEN pg_cancel_backend(pid) ELSE true END) FROM poll WHERE state = 'waited for'`

// givingWay performs steps that may take long, and cancels them as soon as anybody waits for
// one of their locks: behind a waiting ALTER TABLE or TRUNCATE, all other sessions would queue.
func (c *Cluster) givingWay(ctx context.Context, l *link, effect vet.Effect, steps []step, end string) ([]Result, error) {
	if effect == vet.Plans || len(steps) == 0 {
		return l.perform(ctx, steps, end)
	}
	w := &watcher{cluster: c, link: l, login: c.loginBeside(l), done: make(chan struct{}), reason: make(chan error, 1)}
	// Behind a pooler the backend may serve another client by the time that it is cancelled.
	w.cancelsItself = l.direct && c.logins.Load().of(w.login).User == l.user()
	w.step = ownStep(watchSQL, l.backend, w.cancelsItself)
	w.step.timeout = cmp.Or(steps[0].timeout, l.limits.statement) + time.Second
	// Cancelling its query would go to the server's log, and it ends with the statement anyway.
	go w.run(context.WithoutCancel(ctx))
	results, err := l.perform(ctx, steps, end)
	close(w.done)
	var reason error
	for i, result := range results {
		if SQLState(result.Err) == queryCanceled {
			reason = cmp.Or(reason, <-w.reason)
			results[i].Err = cmp.Or(reason, result.Err)
		}
	}
	return results, err
}

// watcher looks out for the sessions that wait behind a busy connection.
type watcher struct {
	cluster       *Cluster
	link          *link
	login         string
	step          step
	cancelsItself bool
	// done is closed when the work has ended. Then reason tells why it was cancelled, if it was.
	done   chan struct{}
	reason chan error
}

func (w *watcher) run(ctx context.Context) {
	var reason error
	defer func() {
		w.reason <- reason
		close(w.reason)
	}()
	for {
		select {
		case <-w.done:
			return
		case <-time.After(watchInterval):
		}
		result, err := w.cluster.aside(ctx, w.link.database, w.login, w.step)
		switch {
		case errors.Is(err, errLastSlot) || SQLState(err) == tooManyConnections:
			reason = errUnwatched
			w.cancel(ctx)
		case string(result.Value) == "true":
			reason = ErrInTheWay
			if !w.cancelsItself {
				w.cancel(ctx)
			}
		}
	}
}

func (w *watcher) cancel(ctx context.Context) {
	select {
	case <-w.done:
	default:
		ctx, stop := context.WithTimeout(ctx, cancelPatience)
		defer stop()
		_ = w.link.conn.CancelRequest(ctx)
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
