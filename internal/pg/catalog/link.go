package catalog

import (
	"cmp"
	"context"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

const (
	// lockTimeout is short, because whoever wants a stronger lock queues behind a waiter.
	lockTimeout = 50 * time.Millisecond
	// planLockTimeout is shorter still: the lock's holder may be changing what was just vetted.
	planLockTimeout = time.Millisecond
	// stallTimeout has the server end our transaction, and free its locks, should this process hang.
	stallTimeout = 5 * time.Second
	closeTimeout = time.Second
	// maxTimeouts is how many statements of one transaction may time out before the rest are given up.
	maxTimeouts = 3

	beginReadOnly  = "BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY"
	beginReadWrite = "BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE"
	commit         = "COMMIT"
	rollback       = "ROLLBACK"
	// stayOpen, as the end of some steps, leaves their transaction open.
	stayOpen = ""

	savepoint = "SAVEPOINT pgfeedback"
	undo      = "ROLLBACK TO pgfeedback"
	release   = "RELEASE pgfeedback"
	// unlock frees the advisory locks that a role's own code has taken, which outlive a rollback.
	unlock = "SELECT pg_catalog.pg_advisory_unlock_all()"
)

// settingsSQL applies settings in order, and reads the server's clock. It is the first
// statement of a transaction, so it cannot rely on the search path. NULL resets a setting.
const settingsSQL = `SELECT pg_catalog.date_part('epoch'::pg_catalog.text, pg_catalog.clock_timestamp()), pg_catalog.pg_backend_pid(),
	pg_catalog.count(pg_catalog.set_config(name, value, $3::pg_catalog.bool))
FROM ROWS FROM (pg_catalog.unnest($1::pg_catalog.text[]), pg_catalog.unnest($2::pg_catalog.text[])) AS s(name, value)`

// link is one connection, and the only code that sends SQL to the server. It works in
// transactions that set their own parameters, so a pooler in between keeps no trace of it.
type link struct {
	conn     *pgconn.PgConn
	database string
	// login names the application role whose own connection this is, or is empty.
	login string
	// role is what a Session of that login has become.
	role string

	// direct says that no pooler is in between, so that statements can stay prepared.
	direct  bool
	standby bool
	// checksClient says that the server can notice, while a statement runs, that we are gone.
	checksClient bool
	// prepared has the names of our own statements by their text.
	prepared map[string]string
	// crowded and wantsPrimary are reasons not to keep the connection.
	crowded, wantsPrimary bool
	greeted               time.Time
	expiry                *time.Timer

	// queued are messages that go with the next round trip.
	queued []message
	limits limits
	lookout
	// warning is the SQLSTATE of the last warning. Its text may quote a value.
	warning string
	// charge, if set, is told the server's time for each step.
	charge func(step, time.Duration)
}

// limits are timeouts. That for an idle transaction is stallTimeout by default.
type limits struct{ statement, lock, idle time.Duration }

type message struct {
	sql    string
	params [][]byte
	types  []uint32
	// own marks constant SQL, which is worth preparing.
	own bool
}

// setting is a vet.Setting whose value may be nil, for the session's default.
type setting struct {
	name  string
	value *string
}

func set(name, value string) setting { return setting{name, &value} }

func milliseconds(d time.Duration) string { return strconv.FormatInt(max(d.Milliseconds(), 1), 10) }

func settingsMessage(settings []setting, local bool) message {
	names, values := make([]*string, len(settings)), make([]*string, len(settings))
	for i := range settings {
		names[i], values[i] = &settings[i].name, settings[i].value
	}
	return message{sql: settingsSQL, own: true, params: [][]byte{arrayText(names), arrayText(values), []byte(strconv.FormatBool(local))}}
}

// baseSettings hold for a whole transaction, whatever the database's owner has made its defaults.
func (l *link) baseSettings() []setting {
	settings := []setting{
		set("search_path", "pg_catalog, pg_temp"),
		set("statement_timeout", milliseconds(l.limits.statement)),
		set("lock_timeout", milliseconds(l.limits.lock)),
		set("idle_in_transaction_session_timeout", milliseconds(cmp.Or(l.limits.idle, stallTimeout))),
		set("tcp_user_timeout", milliseconds(stallTimeout)),
		set("log_parameter_max_length_on_error", "0"),
		set("client_min_messages", "warning"),
		set("standard_conforming_strings", "on"),
		set("array_nulls", "on"),
		set("row_security", "on"),
		set("TimeZone", "UTC"),
		set("DateStyle", "ISO, MDY"),
		set("IntervalStyle", "postgres"),
		set("extra_float_digits", "1"),
		set("jit", "off"),
	}
	if l.checksClient {
		settings = append(settings, set("client_connection_check_interval", milliseconds(closeTimeout)))
	}
	if l.role != "" {
		settings = append(settings, set("role", l.role))
	}
	return settings
}

// sessionSettings are for what cannot run in a transaction.
func (l *link) sessionSettings() []setting {
	return slices.DeleteFunc(l.baseSettings(), func(s setting) bool { return s.name == "jit" })
}

func (l *link) user() string { return l.conn.ParameterStatus("session_authorization") }

func (l *link) major() int {
	version := l.conn.ParameterStatus("server_version")
	major, _ := strconv.Atoi(version[:len(version)-len(strings.TrimLeft(version, "0123456789"))])
	return major
}

// begin queues the start of a transaction.
func (l *link) begin(sql string, limits limits) {
	l.limits = limits
	l.reason.Store(nil)
	if !l.direct {
		l.backend.Store(0)
	}
	l.queued = []message{{sql: sql}, settingsMessage(l.baseSettings(), true)}
}

// exchange sends the queued messages and some more in one round trip, by the extended
// protocol, which takes one statement a message whatever is in its text. It returns the
// results of those more, up to the first that fails.
func (l *link) exchange(ctx context.Context, messages ...message) (results []Result, err error) {
	queued := len(l.queued)
	messages = append(l.queued, messages...)
	l.queued = nil
	pipeline := l.conn.StartPipeline(ctx)
	names := l.send(pipeline, messages)
	err = pipeline.Sync()
	for i := 0; err == nil && i < len(messages); {
		var reply any
		l.warning = ""
		reply, err = pipeline.GetResults()
		switch reply := reply.(type) {
		case *pgconn.StatementDescription:
			if reply != nil {
				l.prepared[messages[i].sql] = names[messages[i].sql]
			}
		case *pgconn.ResultReader:
			if reply == nil {
				continue
			}
			read := reply.Read()
			err = read.Err
			if err == nil {
				results = append(results, l.resultOf(messages[i], read))
				i++
			}
		default:
			err = cmp.Or(err, io.ErrUnexpectedEOF)
		}
	}
	closing := pipeline.Close()
	err = cmp.Or(err, closing)
	if len(results) < queued {
		// The transaction did not start, which no statement of the caller's is to blame for.
		l.close()
		return nil, err
	}
	return results[queued:], err
}

// send returns the names of the statements that it prepares on the way.
func (l *link) send(pipeline *pgconn.Pipeline, messages []message) map[string]string {
	fresh := map[string]string{}
	for _, m := range messages {
		if !m.own || !l.direct {
			pipeline.SendQueryParams(m.sql, m.params, m.types, nil, nil)
			continue
		}
		name := cmp.Or(l.prepared[m.sql], fresh[m.sql])
		if name == "" {
			name = newStatementName()
			fresh[m.sql] = name
			pipeline.SendPrepare(name, m.sql, nil)
		}
		pipeline.SendQueryPrepared(name, m.params, nil, nil)
	}
	return fresh
}

func (l *link) resultOf(m message, read *pgconn.Result) Result {
	result := Result{Rows: read.Rows, Affected: read.CommandTag.RowsAffected(), Warning: l.warning}
	if len(read.Rows) > 0 && len(read.Rows[0]) > 0 {
		result.Value = read.Rows[0][0]
	}
	if m.sql == settingsSQL {
		pid, _ := strconv.ParseUint(string(read.Rows[0][1]), 10, 32)
		l.backend.Store(uint32(pid))
	}
	return result
}

// close returns once the backend is gone, which the end of its socket shows: until
// then DROP DATABASE would wait for it, or be refused the right to end it.
func (l *link) close() {
	if l.conn.IsClosed() {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	if !l.conn.IsBusy() {
		_ = l.conn.Conn().SetDeadline(time.Now().Add(closeTimeout))
		l.conn.Frontend().Send(&pgproto3.Terminate{})
		if l.conn.Frontend().Flush() == nil {
			_, _ = io.Copy(io.Discard, l.conn.Conn())
		}
	}
	_ = l.conn.Close(ctx)
}
