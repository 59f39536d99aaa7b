package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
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
	direct bool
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
	// backend is the server's process in the present transaction.
	backend uint32
	// warning is the SQLSTATE of the last warning. Its text may quote a value.
	warning string
	// charge, if set, is told the server's time for each step.
	charge func(step, time.Duration)
}

type limits struct{ statement, lock time.Duration }

type message struct {
	sql    string
	params [][]byte
	types  []uint32
	// own marks constant SQL, which is worth preparing.
	own bool
}

// step is a statement under settings of its own, in a savepoint that confines its failure.
type step struct {
	message
	settings []setting
	timeout  time.Duration
	// keep releases the savepoint. Otherwise it is rolled back, which frees its locks.
	keep bool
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
		set("idle_in_transaction_session_timeout", milliseconds(stallTimeout)),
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
		l.backend = uint32(pid)
	}
	return result
}

// The places of a step's messages.
const (
	settingsAt = 1
	resultAt   = 2
	clockAt    = 4
	stepLength = 6
)

func (l *link) messagesOf(s step) []message {
	settings := s.settings
	if s.timeout > 0 {
		settings = append(slices.Clip(settings), set("statement_timeout", milliseconds(s.timeout)))
	}
	messages := []message{{sql: savepoint}, settingsMessage(settings, true), s.message}
	if s.keep {
		return append(messages, message{sql: release}, settingsMessage(l.baseSettings(), true))
	}
	return append(messages, message{sql: undo}, settingsMessage(nil, true), message{sql: release})
}

// perform runs steps in the open transaction and then sends end. A step that fails does
// not stop the rest, but has what end would commit rolled back. The error is for a
// failure of the connection.
func (l *link) perform(ctx context.Context, steps []step, end string) ([]Result, error) {
	results := make([]Result, 0, len(steps))
	for timeouts := 0; ; {
		rest := steps[len(results):]
		replies, err := l.attempt(ctx, rest, end)
		for _, s := range rest {
			length := stepLength
			if s.keep {
				length--
			}
			if len(replies) < length {
				break
			}
			l.account(s, replies)
			results = append(results, replies[resultAt])
			replies = replies[length:]
		}
		if err == nil {
			return results, nil
		}
		if SQLState(err) == "" || l.conn.IsClosed() || ctx.Err() != nil || len(results) == len(steps) || len(replies) == 0 {
			l.close()
			return nil, cmp.Or(context.Cause(ctx), err)
		}
		l.accountFailure(steps[len(results)], err)
		results = append(results, Result{Err: err})
		l.queued = []message{{sql: undo}, {sql: release}}
		if end == commit {
			end = rollback
		}
		if TimedOut(err) {
			timeouts++
		}
		for timeouts >= maxTimeouts && len(results) < len(steps) {
			results = append(results, Result{Err: err})
		}
	}
}

// attempt is one round trip, with a deadline in case the server is gone.
func (l *link) attempt(ctx context.Context, steps []step, end string) ([]Result, error) {
	var messages []message
	patience := connectTimeout + l.limits.statement
	for _, s := range steps {
		messages = append(messages, l.messagesOf(s)...)
		patience += cmp.Or(s.timeout, l.limits.statement/4)
	}
	if end != stayOpen {
		messages = append(messages, message{sql: end})
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	replies, err := l.exchange(ctx, messages...)
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = fmt.Errorf("the server did not answer in time: %w", ctx.Err())
	}
	return replies, err
}

// account takes a step's time from the server's own clock, which leaves out the network
// and the time that this process waits for a core.
func (l *link) account(s step, replies []Result) {
	if l.charge == nil || s.keep {
		return
	}
	start, _ := strconv.ParseFloat(string(replies[settingsAt].Value), 64)
	end, _ := strconv.ParseFloat(string(replies[clockAt].Value), 64)
	l.charge(s, time.Duration(max(end-start, 0)*float64(time.Second)))
}

// accountFailure charges a statement that ran out of time in full. One that waited for a lock did no work.
func (l *link) accountFailure(s step, err error) {
	if l.charge != nil && SQLState(err) == queryCanceled {
		l.charge(s, cmp.Or(s.timeout, l.limits.statement))
	}
}

// ownStep is constant SQL of ours. The catalog is read by index, whatever its statistics say.
func ownStep(sql string, args ...any) step {
	s := step{message: message{sql: sql, own: true}, settings: ownSettings}
	for _, arg := range args {
		s.params = append(s.params, argumentText(arg))
	}
	return s
}

var ownSettings = []setting{
	set("transaction_read_only", "on"), set("plan_cache_mode", "force_generic_plan"),
	set("enable_seqscan", "off"), set("max_parallel_workers_per_gather", "0"),
}

// lookUp is the vet.Catalog of the open transaction.
func (l *link) lookUp(ctx context.Context, lookups []vet.Lookup) ([][]byte, error) {
	steps := make([]step, len(lookups))
	for i, lookup := range lookups {
		steps[i] = ownStep(lookup.SQL)
		for _, array := range lookup.Arrays {
			steps[i].params = append(steps[i].params, argumentText(array))
		}
	}
	results, err := l.perform(ctx, steps, stayOpen)
	if err != nil {
		return nil, err
	}
	values := make([][]byte, len(results))
	for i, result := range results {
		if result.Err != nil {
			return nil, &checkError{result.Err}
		}
		values[i] = result.Value
	}
	return values, nil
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
