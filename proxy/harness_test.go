package proxy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestMain(m *testing.M) { pgtest.MainWithExample(m) }

// timeout is how long a test waits for something that must happen.
const timeout = 20 * time.Second

// recorder is an Observer that keeps a copy of everything.
type recorder struct {
	mu         sync.Mutex
	startups   []Startup
	settings   []Setting
	executions []Execution
	statuses   []byte
	closed     int
}

func (r *recorder) locked(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

func (r *recorder) Open(s Startup) Tap {
	r.locked(func() { r.startups = append(r.startups, s) })
	return r
}
func (r *recorder) Parameter(s Setting) { r.locked(func() { r.settings = append(r.settings, s) }) }
func (r *recorder) Ready(status byte)   { r.locked(func() { r.statuses = append(r.statuses, status) }) }
func (r *recorder) Close()              { r.locked(func() { r.closed++ }) }

func (r *recorder) Executed(e *Execution) {
	c := *e
	c.SQL, c.Statement, c.Tag = bytes.Clone(e.SQL), bytes.Clone(e.Statement), bytes.Clone(e.Tag)
	c.Params, c.FirstRow, c.SourceTables = cloneParams(e.Params), cloneParams(e.FirstRow), slices.Clone(e.SourceTables)
	r.locked(func() { r.executions = append(r.executions, c) })
}

func cloneParams(params []Param) []Param {
	params = slices.Clone(params)
	for i := range params {
		params[i].Value = bytes.Clone(params[i].Value)
	}
	return params
}

// take returns the executions since the last call.
func (r *recorder) take() (executions []Execution) {
	r.locked(func() { executions, r.executions = r.executions, nil })
	return executions
}

// summary reads like "SELECT $1 [7] = 1", with "≥" for Unfinished.
func summary(e Execution) string {
	text := string(e.SQL)
	if e.Truncated {
		text += "…"
	}
	if e.Index > 0 {
		text += fmt.Sprintf(" #%d", e.Index)
	}
	for _, p := range e.Params {
		text += fmt.Sprintf(" [%s]", p.Value)
	}
	switch e.Outcome {
	case Completed:
		return fmt.Sprintf("%s = %d", text, e.Rows)
	case Unfinished:
		return fmt.Sprintf("%s ≥ %d", text, e.Rows)
	}
	return text + " failed"
}

type failer interface {
	Helper()
	Fatalf(string, ...any)
}

// expect does not wait: a Tap must hear of a reply before the client does.
func (r *recorder) expect(t failer, want ...string) {
	t.Helper()
	var got []string
	for _, e := range r.take() {
		got = append(got, summary(e))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("recorded\n%.300q\nwant\n%.300q", got, want)
	}
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// rig is a running proxy.
type rig struct {
	*Server
	*recorder
	t      *testing.T
	addr   string
	logged logBuffer
}

// engine is a way to relay.
type engine struct{ portable bool }

func eachEngine(t *testing.T, test func(*testing.T, engine)) {
	t.Run("native", func(t *testing.T) { test(t, engine{}) })
	t.Run("portable", func(t *testing.T) { test(t, engine{portable: true}) })
}

func (e engine) start(t *testing.T, opts Options) *rig {
	t.Helper()
	r := &rig{t: t, recorder: new(recorder)}
	if opts.Observer == nil {
		opts.Observer = r.recorder
	}
	opts.Logger = slog.New(slog.NewTextHandler(&r.logged, nil))
	var err error
	r.Server, err = New(opts)
	check(t, err)
	r.portable = e.portable
	r.addr = r.listen("127.0.0.1:0")
	return r
}

func (r *rig) listen(addr string) string {
	listener, err := Listen(addr)
	check(r.t, err)
	r.serve(listener)
	return listener.Addr().String()
}

func (r *rig) serve(listener net.Listener) {
	served := make(chan error, 1)
	go func() { served <- r.Serve(listener) }()
	r.t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
		defer cancel()
		_ = r.Shutdown(ctx)
		check(r.t, <-served)
	})
}

// before starts a proxy before a server, and returns the superuser's URL through it.
func (e engine) before(t *testing.T, server *pgserver.Server, opts Options) (*rig, string) {
	t.Helper()
	opts.Upstream = server.URL("postgres")
	r := e.start(t, opts)
	return r, pgserver.URL(r.addr, pgserver.Superuser, server.Password, "postgres")
}

func anyServer(t *testing.T) *pgserver.Server { return pgtest.Shared(t, pgtest.AnyMajor) }

func check(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(timeout); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// wireClient speaks the protocol message by message.
type wireClient struct {
	*pgproto3.Frontend
	t    failer
	conn net.Conn
	pid  uint32
	key  []byte
}

func dialWire(t *testing.T, url string) *wireClient {
	t.Helper()
	conn, err := pgconn.Connect(t.Context(), url)
	check(t, err)
	raw, err := conn.Hijack()
	check(t, err)
	// After a slow write pgconn reads in the background, and would swallow the next reply.
	// Its SyncConn would add a statement to the record.
	check(t, raw.Conn.SetReadDeadline(longAgo))
	if m, err := raw.Frontend.Receive(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("after the login came %T, %v", m, err)
	}
	c := newWireClient(t, raw.Conn)
	c.pid, c.key = raw.PID, raw.SecretKey
	return c
}

func dialBare(t *testing.T, addr string) *wireClient {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	check(t, err)
	return newWireClient(t, conn)
}

func newWireClient(t *testing.T, conn net.Conn) *wireClient {
	t.Cleanup(func() { _ = conn.Close() })
	check(t, conn.SetDeadline(time.Now().Add(3*timeout)))
	return &wireClient{Frontend: pgproto3.NewFrontend(conn, conn), t: t, conn: conn}
}

type script = []pgproto3.FrontendMessage

func encode[M pgproto3.Message](messages ...M) (data []byte) {
	for _, m := range messages {
		data, _ = m.Encode(data)
	}
	return data
}

func (c *wireClient) write(data []byte) {
	c.t.Helper()
	_, err := c.conn.Write(data)
	check(c.t, err)
}

func (c *wireClient) send(scripts ...script) {
	c.t.Helper()
	c.write(encode(slices.Concat(scripts...)...))
}

// await reads up to the next message of type M.
func await[M pgproto3.BackendMessage](c *wireClient) M {
	c.t.Helper()
	for {
		m, err := c.Receive()
		check(c.t, err)
		if found, ok := m.(M); ok {
			return found
		}
	}
}

func (c *wireClient) awaitReady(times int) {
	c.t.Helper()
	for range times {
		await[*pgproto3.ReadyForQuery](c)
	}
}

// run sends the scripts and waits for one ReadyForQuery.
func (c *wireClient) run(scripts ...script) {
	c.t.Helper()
	c.send(scripts...)
	c.awaitReady(1)
}

// awaitFatal expects an error with the given code, and then the end.
func (c *wireClient) awaitFatal(code string) {
	c.t.Helper()
	if got := await[*pgproto3.ErrorResponse](c); got.Code != code || got.Severity != "FATAL" {
		c.t.Fatalf("got %s %s (%s), want FATAL %s", got.Severity, got.Code, got.Message, code)
	}
	if m, err := c.Receive(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("after the error came %T, %v", m, err)
	}
}

func query(sql string) script       { return script{&pgproto3.Query{String: sql}} }
func parse(name, sql string) script { return script{&pgproto3.Parse{Name: name, Query: sql}} }

func bind(portal, name string, values ...string) script {
	m := &pgproto3.Bind{DestinationPortal: portal, PreparedStatement: name}
	for _, v := range values {
		m.Parameters = append(m.Parameters, []byte(v))
	}
	return script{m}
}

func execute(portal string, rows uint32) script {
	return script{&pgproto3.Execute{Portal: portal, MaxRows: rows}}
}

func call(name string, values ...string) script {
	return slices.Concat(bind("", name, values...), execute("", 0))
}

func extended(sql string, values ...string) script {
	return slices.Concat(parse("", sql), call("", values...))
}

func copyData(text string) script { return script{&pgproto3.CopyData{Data: []byte(text)}} }

var (
	syncUp   = script{&pgproto3.Sync{}}
	flush    = script{&pgproto3.Flush{}}
	copyDone = script{&pgproto3.CopyDone{}}
)

func series(n int) string { return fmt.Sprintf("SELECT generate_series(1, %d)", n) }

const seriesOf = "SELECT generate_series(1, $1::int)"
