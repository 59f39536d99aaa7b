package catalog

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

const (
	// sessionTimeout bounds a copy or an ANALYZE.
	sessionTimeout = 2 * time.Minute
	// sandboxIdleTimeout lets one transaction keep a sandbox's indexes through a whole replay.
	sandboxIdleTimeout = 30 * time.Minute
	// nested names the savepoint of a Begin within a transaction.
	nested = "pgfeedback_nested"
)

// ErrOtherServer says that a Session's URL does not lead to the observer's server.
var ErrOtherServer = errors.New("it leads to another server than the upstream")

var (
	errSessionClosed = errors.New("the session is closed")
	errSandboxCommit = errors.New("nothing is committed in a sandbox: work between Begin and Rollback")
)

// SessionOptions say as whom a Session connects, and how long it waits.
type SessionOptions struct {
	// URL, if set, names another role on the same server.
	URL string
	// Client has the session use that client's own login, if there is one.
	Client vet.Client
	// Timeout bounds a statement that has none of its own; it is 2 minutes by default.
	// LockTimeout is 50 ms by default.
	Timeout, LockTimeout time.Duration
}

// Session is a connection of its own, outside the pool and its budget, for work that a
// DBA asked for. Its temporary tables end with it. A statement is cancelled on the server
// when its context ends, which also ends the session. When anything waits for one of its
// locks or its snapshot, its transaction is rolled back, and all statements up to the
// outermost Rollback fail with ErrInTheWay. Outside a sandbox, the server ends a session
// that is idle for 5 s within a transaction.
type Session struct {
	db     *Database
	limits limits
	// alive ends when the session is closed, or must leave the database.
	alive context.Context
	end   context.CancelCauseFunc
	stay  *stay

	mu   sync.Mutex
	link *link
	// depth counts the calls of Begin that have not been ended.
	depth int
	// yielded is why their transaction has been rolled back already.
	yielded error
	// stopWatching is set while there is a transaction on the server.
	stopWatching func()
	// mayChange says that CanCopy has passed.
	mayChange bool
	closed    bool
}

// Session connects. The caller closes it.
func (d *Database) Session(ctx context.Context, opts SessionOptions) (*Session, error) {
	c := d.cluster
	s := &Session{db: d, limits: limits{statement: cmp.Or(opts.Timeout, sessionTimeout), lock: cmp.Or(opts.LockTimeout, lockTimeout)}}
	if c.sandbox {
		s.limits.idle = sandboxIdleTimeout
	}
	s.alive, s.end = context.WithCancelCause(context.Background())
	var err error
	if s.stay, err = c.presence.enter(ctx, d.Name, true, s.end); err != nil {
		return nil, err
	}
	if err := s.connect(ctx, opts); err != nil {
		s.Close()
		return nil, err
	}
	context.AfterFunc(s.alive, s.Close)
	return s, nil
}

func (s *Session) connect(ctx context.Context, opts SessionOptions) (err error) {
	c := s.db.cluster
	login := c.loginOf(opts.Client.Logins())
	config := c.logins.Load().of(login)
	if opts.URL != "" {
		other, err := ParseURL(opts.URL)
		if err != nil {
			return err
		}
		login, config = "", &other.Config
	}
	if s.link, err = c.dial(ctx, config, s.db.Name); err != nil {
		return err
	}
	s.link.login = login
	if c.sandbox {
		s.link.login = s.link.user()
	}
	if login != "" && opts.Client.Role != login {
		s.link.role = opts.Client.Role
	}
	if opts.URL != "" {
		return s.checkServer(ctx)
	}
	return nil
}

const startedSQL = `SELECT to_json(extract(epoch FROM pg_postmaster_start_time())::text)`

// sameServer compares the moments, to the microsecond, at which two servers started.
func sameServer(ctx context.Context, a, b Executor) (bool, error) {
	first, err := Query[string](ctx, a, startedSQL)
	if err != nil {
		return false, err
	}
	second, err := Query[string](ctx, b, startedSQL)
	return first == second, err
}

func (s *Session) checkServer(ctx context.Context) error {
	same, err := sameServer(ctx, s.db, s)
	if err == nil && !same {
		return ErrOtherServer
	}
	return err
}

// Database is where the session is connected.
func (s *Session) Database() *Database { return s.db }

// User is the role that it logged in as.
func (s *Session) User() string { return s.link.user() }

// use runs work on the connection, and stops it if the session must end.
func (s *Session) use(ctx context.Context, work func(context.Context) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := cmp.Or(context.Cause(s.alive), ctx.Err()); err != nil {
		return &ConnectError{Database: s.db.Name, Err: err}
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(s.alive, func() { cancel(context.Cause(s.alive)) })()
	if s.stopWatching == nil {
		s.stopWatching = (&watcher{cluster: s.db.cluster, link: s.link, yield: s.yield}).start(ctx)
	}
	err := work(ctx)
	if reason := s.link.givenUp(); err == nil && reason != nil && s.open() && s.yielded == nil {
		s.yielded = reason
		_, err = s.link.perform(ctx, nil, rollback)
	}
	if !s.open() || s.yielded != nil || err != nil {
		s.unwatch()
	}
	if err != nil {
		return &ConnectError{Database: s.db.Name, Err: cmp.Or(context.Cause(ctx), err)}
	}
	return nil
}

// yield has use roll back a transaction that was given up while it was idle.
func (s *Session) yield() {
	_ = s.use(context.Background(), func(context.Context) error { return nil })
}

func (s *Session) unwatch() {
	if s.stopWatching != nil {
		s.stopWatching()
		s.stopWatching = nil
	}
}

// Begin starts a transaction, within which Changes stay uncommitted. Within another it
// makes a savepoint, which the next Rollback or Commit ends.
func (s *Session) Begin(ctx context.Context) error {
	var yielded error
	err := s.use(ctx, func(ctx context.Context) error {
		switch yielded = s.yielded; {
		case yielded != nil:
			return nil //nolint:nilerr // it is the transaction's error, not the connection's
		case s.open():
			s.link.queued = append(s.link.queued, message{sql: "SAVEPOINT " + nested})
		default:
			s.link.begin(beginReadWrite, s.limits)
		}
		_, err := s.link.perform(ctx, nil, stayOpen)
		if err == nil {
			s.depth++
		}
		return err
	})
	return cmp.Or(err, yielded)
}

func (s *Session) open() bool { return s.depth > 0 }

// Commit ends the innermost Begin, even if the context has ended.
func (s *Session) Commit(ctx context.Context) error {
	return s.finish(context.WithoutCancel(ctx), commit)
}

// Rollback undoes the innermost Begin, if there is one.
func (s *Session) Rollback() { _ = s.finish(context.Background(), rollback) }

func (s *Session) finish(ctx context.Context, end string) error {
	var undone error
	err := s.use(ctx, func(ctx context.Context) (err error) {
		if end == commit && s.depth <= 1 && s.db.cluster.sandbox {
			end, undone = rollback, errSandboxCommit
		}
		undone = cmp.Or(undone, s.yielded)
		switch {
		case s.depth == 0 || s.yielded != nil:
		case s.depth == 1:
			_, err = s.link.perform(ctx, nil, end)
		default:
			if end == rollback {
				s.link.queued = append(s.link.queued, message{sql: "ROLLBACK TO " + nested})
			}
			_, err = s.link.perform(ctx, nil, "RELEASE "+nested)
		}
		if s.depth = max(s.depth-1, 0); s.depth == 0 {
			s.yielded = nil
		}
		return err
	})
	return cmp.Or(err, undone)
}

// within begins a transaction unless one is open, and returns what is to end the next steps.
func (s *Session) within(effect vet.Effect) (end string) {
	switch {
	case s.open():
		return stayOpen
	case effect <= vet.Reads:
		s.link.begin(beginReadOnly, s.limits)
		return rollback
	case effect == vet.Changes:
		s.link.begin(beginReadWrite, s.limits)
		return commit
	default:
		s.link.begin(beginReadWrite, s.limits)
		return rollback
	}
}

func (s *Session) read(ctx context.Context, one step) (result Result, err error) {
	err = s.use(ctx, func(ctx context.Context) error {
		if result.Err = s.yielded; result.Err != nil {
			return nil //nolint:nilerr // it is the statement's error, not the connection's
		}
		results, err := s.link.perform(ctx, []step{one}, s.within(vet.Reads))
		if err == nil {
			result = results[0]
		}
		return err
	})
	return result, err
}

// Do is Database.Do in this session, where it sees the temporary tables and what is not
// yet committed. A statement that only reads frees its locks when it ends. Outside a
// transaction each change is committed by itself.
func (s *Session) Do(ctx context.Context, statements ...vet.Statement) ([]Result, error) {
	return inGroups(statements, func(group []vet.Statement) (results []Result, err error) {
		if refusal := s.refusal(ctx, group[0]); refusal != nil {
			if _, lost := errors.AsType[*ConnectError](refusal); lost {
				return nil, refusal
			}
			return []Result{{Err: refusal}}, nil
		}
		err = s.use(ctx, func(ctx context.Context) (err error) {
			switch {
			case s.yielded != nil:
				results = slices.Repeat([]Result{{Err: s.yielded}}, len(group))
			case group[0].Effect() == vet.Vacuums:
				results, err = s.vacuum(ctx, group[0])
			default:
				results, err = s.db.cluster.execute(ctx, s.link, group, s.within(group[0].Effect()))
			}
			return err
		})
		return results, err
	})
}

// refusal says why a change may not be made here and now.
func (s *Session) refusal(ctx context.Context, statement vet.Statement) error {
	switch effect := statement.Effect(); {
	case effect < vet.Changes || statement.Err() != nil:
		return nil //nolint:nilerr // the check reports the statement's own error
	case effect == vet.Vacuums && s.open():
		return errors.New("VACUUM cannot run inside a transaction")
	case s.db.cluster.sandbox && !s.open():
		return errSandboxCommit
	case statement.WritesStatistics() || s.mayChange:
		return nil
	}
	return s.CanCopy(ctx)
}

// Apply is Do for statements that build on each other: it stops at the first that fails,
// and returns its error.
func (s *Session) Apply(ctx context.Context, statements ...vet.Statement) (results []Result, err error) {
	for _, statement := range statements {
		done, err := s.Do(ctx, statement)
		if err != nil {
			return results, err
		}
		if done[0].Err != nil {
			return results, done[0].Err
		}
		results = append(results, done[0])
	}
	return results, nil
}

// vacuum checks in a transaction, and then runs outside one, under the session's own settings.
func (s *Session) vacuum(ctx context.Context, statement vet.Statement) ([]Result, error) {
	l := s.link
	l.begin(beginReadOnly, s.limits)
	cleared, err := s.db.cluster.check(ctx, l, []vet.Statement{statement})
	if err != nil {
		return nil, err
	}
	if _, err := l.perform(ctx, nil, rollback); err != nil {
		return nil, err
	}
	if cleared[0].Err != nil {
		return []Result{{Err: cleared[0].Err}}, nil //nolint:nilerr // it is the statement's error, not the connection's
	}
	if _, err := l.exchange(ctx, settingsMessage(l.sessionSettings(), false)); err != nil {
		return nil, err
	}
	var result Result
	if _, err = l.exchange(ctx, message{sql: cleared[0].SQL}); err != nil {
		result, err = l.failure(ctx, err)
	}
	return []Result{result}, err
}

// Close drops the temporary tables first, since the server would do so only after we are gone.
func (s *Session) Close() {
	s.end(errSessionClosed)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return
	}
	s.closed = true
	s.unwatch()
	defer s.db.cluster.presence.exit(s.stay)
	if s.link == nil {
		return
	}
	if s.mayChange && !s.db.cluster.sandbox && !s.open() && !s.link.conn.IsClosed() {
		s.link.begin(beginReadWrite, limits{statement: connectTimeout, lock: s.limits.lock})
		_, _ = s.link.perform(context.Background(), []step{{message: message{sql: "DISCARD TEMP"}, keep: true}}, commit)
	}
	s.link.close()
}
