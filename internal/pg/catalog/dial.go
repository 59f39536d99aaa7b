package catalog

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"

	"github.com/pgfeedback/pgfeedback/internal/pg/conninfo"
)

// cancelPatience is how long a cancelled statement may take to end before its connection is dropped.
const cancelPatience = 2 * time.Second

// logins are the parsed URLs: the observer's, and those of application roles by name.
type logins struct {
	observer *pgconn.Config
	roles    map[string]*pgconn.Config
	read     time.Time
}

func parseLogins(opts Options) (*logins, error) {
	observer, err := ParseURL(opts.URL)
	if err != nil {
		return nil, err
	}
	parsed := &logins{observer: &observer.Config, roles: map[string]*pgconn.Config{}, read: time.Now()}
	for i, url := range opts.Logins {
		login, err := ParseURL(url)
		if err != nil {
			return nil, fmt.Errorf("login %d for an application's role: %w", i+1, err)
		}
		if parsed.roles[login.User] != nil {
			return nil, fmt.Errorf("there are two logins for role %q: keep one", login.User)
		}
		parsed.roles[login.User] = withCredentials(parsed.observer, &login.Config)
	}
	return parsed, nil
}

// withCredentials leads to the observer's server as another role, whatever host its URL names.
func withCredentials(observer, login *pgconn.Config) *pgconn.Config {
	config := observer.Copy()
	config.User = login.User
	config.Password = login.Password
	for _, attempt := range conninfo.Attempts(config) {
		if attempt.TLSConfig == nil {
			continue
		}
		attempt.TLSConfig.Certificates = nil
		if login.TLSConfig != nil {
			attempt.TLSConfig.Certificates = login.TLSConfig.Certificates
		}
	}
	return config
}

// of returns the configuration of a login, where "" is the observer's.
func (l *logins) of(login string) *pgconn.Config {
	if login == "" {
		return l.observer
	}
	return l.roles[login]
}

// dial connects to a database. Of several hosts it takes the primary, or any if there is
// none, unless target_session_attrs says otherwise.
func (c *Cluster) dial(ctx context.Context, template *pgconn.Config, database string) (*link, error) {
	l := &link{database: database, prepared: map[string]string{}, lookout: lookout{polling: make(chan struct{}, 1)}}
	config := template.Copy()
	config.Database = database
	config.OnNotice = func(_ *pgconn.PgConn, notice *pgconn.Notice) { l.warning = notice.Code }
	config.BuildContextWatcherHandler = func(conn *pgconn.PgConn) ctxwatch.Handler {
		return &pgconn.CancelRequestContextWatcherHandler{Conn: conn, DeadlineDelay: cancelPatience}
	}
	var err error
	if each := SplitHosts(config); len(each) > 1 && config.ValidateConnect == nil {
		l.conn, l.wantsPrimary, err = c.dialPrimary(ctx, each)
	} else {
		l.conn, err = pgconn.ConnectConfig(ctx, config)
	}
	if SQLState(err) == tooManyConnections {
		c.presence.setCrowded(database, true)
	}
	if err != nil {
		awaitIfOverdue(ctx)
		return nil, &ConnectError{Database: database, Err: err}
	}
	if err := c.greet(ctx, l); err != nil {
		l.close()
		return nil, &ConnectError{Database: database, Err: err}
	}
	return l, nil
}

// awaitIfOverdue lets callers tell their own deadline from an outage by ctx.Err: the
// dialer keeps the deadline itself, and can give up before the context's timer fires.
func awaitIfOverdue(ctx context.Context) {
	if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
		<-ctx.Done()
	}
}

// dialPrimary starts with the host that was last the primary, since a dead one costs a timeout.
func (c *Cluster) dialPrimary(ctx context.Context, each []*pgconn.Config) (conn *pgconn.PgConn, wantsPrimary bool, err error) {
	var standby *pgconn.PgConn
	var failures []error
	first := int(c.primary.Load())
	for n := range each {
		i := (first + n) % len(each)
		conn, err := pgconn.ConnectConfig(ctx, each[i])
		switch {
		case err != nil:
			failures = append(failures, err)
		case onSystemPath(pgconn.ValidateConnectTargetSessionAttrsPrimary)(ctx, conn) == nil:
			c.primary.Store(int64(i))
			if standby != nil {
				_ = standby.Close(ctx)
			}
			return conn, false, nil
		case standby == nil:
			standby = conn
		default:
			_ = conn.Close(ctx)
		}
	}
	if standby != nil {
		return standby, true, nil
	}
	// A server's own refusal says more than another host's silence.
	i := slices.IndexFunc(failures, func(err error) bool { return SQLState(err) != "" })
	return nil, false, failures[max(i, 0)]
}

// errLastSlot is why the observer stays out of a database that is about to be full.
var errLastSlot = errors.New("it would take the last connection that the database, the role or the server allows")

const (
	// spareSlots is how many connections must be left to clients for ours to linger.
	spareSlots = 5
	// spareUnderLimit is that for a CONNECTION LIMIT, which is often just the size of a pool.
	spareUnderLimit = 16
	// greetingLifetime is how long a count of the free connections is trusted.
	greetingLifetime = 2 * time.Second
)

// greetingSQL counts the connections that are left after ours. Background workers and
// the server's own processes do not count against the limits.
const greetingSQL = `SELECT json_build_object('pid', pg_backend_pid(), 'linux', version() LIKE '%linux%', 'standby', pg_is_in_recovery(),
	'free', current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int
		- coalesce(current_setting('reserved_connections', true)::int, 0) - count(*), 'under_limit', least(2147483647,
	(SELECT nullif(datconnlimit, -1) FROM pg_database WHERE datname = current_database())
		- count(*) FILTER (WHERE datid = (SELECT oid FROM pg_database WHERE datname = current_database())),
	CASE WHEN $1 THEN (SELECT nullif(rolconnlimit, -1) FROM pg_roles WHERE rolname = session_user)
		- count(*) FILTER (WHERE pg_get_userbyid(usesysid) = session_user) END))
FROM pg_stat_get_activity(NULL) WHERE datid IS NOT NULL AND usesysid IS NOT NULL AND coalesce(backend_type, 'client backend') = 'client backend'`

// greet learns whether a pooler is in between, which makes up the process number, and
// how near a connection limit is.
func (c *Cluster) greet(ctx context.Context, l *link) error {
	var greeting struct {
		PID        uint32 `json:"pid"`
		Linux      bool   `json:"linux"`
		Standby    bool   `json:"standby"`
		Free       int    `json:"free"`
		UnderLimit int    `json:"under_limit"`
	}
	// Clients compete for a role's connections only if it is an application's.
	applications := c.logins.Load().roles[l.user()] != nil
	l.begin(beginReadOnly, limits{statement: c.opts.Timeout, lock: lockTimeout})
	results, err := l.perform(ctx, []step{ownStep(greetingSQL, applications)}, rollback)
	if err == nil {
		err = results[0].decode(&greeting)
	}
	if err != nil {
		return err
	}
	l.greeted = time.Now()
	l.direct = greeting.PID == l.conn.PID()
	l.standby = greeting.Standby
	l.crowded = l.direct && (greeting.Free < spareSlots || greeting.UnderLimit < spareUnderLimit)
	l.checksClient = greeting.Linux && l.major() >= 14
	c.presence.setCrowded(l.database, l.crowded)
	if l.direct && min(greeting.Free, greeting.UnderLimit) < 1 {
		return errLastSlot
	}
	return nil
}
