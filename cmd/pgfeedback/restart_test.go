//go:build linux

package main

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// successor starts serve --take-over with the same addresses and store.
func (s *server) successor() *server {
	s.t.Helper()
	next := *s
	next.process = startProcess(s.t, s.takeOverArgs()...)
	next.awaitServing()
	return &next
}

func (s *server) takeOverArgs() []string {
	return []string{"serve", "--take-over", "--upstream", s.upstream, "--listen", s.addr, "--http", s.http, "--data-dir", s.dataDir}
}

// visitors connect, ask for a number of rows that no other asks for, and leave.
type visitors struct {
	visits  atomic.Int64
	leaving atomic.Bool
	running sync.WaitGroup
}

func startVisitors(t *testing.T, url string) *visitors {
	v := new(visitors)
	for range 3 {
		v.running.Go(func() {
			for !v.leaving.Load() {
				if err := visit(t.Context(), url, v.visits.Add(1)); err != nil {
					t.Errorf("a client noticed: %v", err)
					return
				}
			}
		})
	}
	t.Cleanup(v.stop)
	return v
}

func visit(ctx context.Context, url string, rows int64) error {
	conn, err := pgconn.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	return conn.Exec(ctx, fmt.Sprint("SELECT id FROM pairs WHERE id <= ", rows)).Close()
}

func (v *visitors) awaitMore(t *testing.T) {
	t.Helper()
	enough := v.visits.Load() + 10
	eventually(t, "more visits", func() bool { return v.visits.Load() >= enough || t.Failed() })
}

func (v *visitors) stop() {
	v.leaving.Store(true)
	v.running.Wait()
}

func TestTakeOverRefusesNoClientAndLosesNoObservation(t *testing.T) {
	t.Parallel()
	first := startServer(t, pairsDatabase(t))
	v := startVisitors(t, first.db.URLVia(first.addr))
	open := first.connect()
	open.Run("BEGIN")
	v.awaitMore(t)

	second := first.successor()
	v.awaitMore(t)
	if err := first.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	third := second.successor()
	third.get("/readyz")
	if listed := mustCall(t, "sessions", "--http", third.http, "--pid", fmt.Sprint(open.PgConn().PID())); !strings.Contains(listed, open.PgConn().Conn().LocalAddr().String()) {
		t.Errorf("the first process's session is not in\n%s", listed)
	}
	v.awaitMore(t)
	second.end(syscall.SIGTERM)
	open.Run(fmt.Sprint("SELECT id FROM pairs WHERE id <= ", v.visits.Add(1)), "COMMIT")
	<-first.exited
	v.awaitMore(t)
	v.stop()

	var got, want []int64
	for _, observation := range third.take() {
		got = append(got, observation.Rows)
	}
	for rows := range v.visits.Load() {
		want = append(want, rows+1)
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		t.Errorf("%d statements gave the observations %v", len(want), got)
	}
	t.Logf("%d connections", len(want))
}

func TestTakeOverFromADrainingServer(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "s")
	first := startServer(t, pairsDatabase(t))
	got := call(t, "", "serve", "--upstream", first.upstream, "--listen", socket, "--http", first.http, "--data-dir", first.dataDir)
	if got.code != exitFailure || !strings.Contains(got.stderr, "--take-over") {
		t.Errorf("without the flag: %+v", got)
	}
	open := first.connect()
	open.Run("BEGIN")
	if err := first.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	eventually(t, "the listener to close", func() bool { return visit(t.Context(), first.db.URLVia(first.addr), 0) != nil })
	second := first.successor()
	stillRelays(t, second.connect())

	// Its cancel request reaches the new process.
	slept := make(chan error)
	go func() { slept <- open.PgConn().Exec(t.Context(), "SAVEPOINT s; SELECT pg_sleep(60)").Close() }()
	eventually(t, "the sleep", func() bool {
		return pgtest.Value[bool](first.db.Conn, "SELECT count(*) > 0 FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()")
	})
	if err := open.PgConn().CancelRequest(t.Context()); err != nil {
		t.Fatal(err)
	}
	if err := <-slept; err == nil || !strings.Contains(err.Error(), "57014") {
		t.Errorf("the sleep ended with %v", err)
	}
	open.Run("ROLLBACK TO s", pairQuery, "COMMIT")
	<-first.exited
	counts := slices.DeleteFunc(second.take(), func(o api.Observation) bool { return o.Rows != 400 })
	if len(counts) != 2 {
		t.Errorf("got %+v", counts)
	}
}

func TestThePredecessorResumesIfItsSuccessorFails(t *testing.T) {
	first := startServer(t, pairsDatabase(t))
	if got := call(t, "", append(first.takeOverArgs(), "--tls-cert", "missing.crt", "--tls-key", "missing.key")...); got.code != exitFailure {
		t.Errorf("with a missing certificate: %+v", got)
	}
	stillRelays(t, first.connect())
	first.take()
	first.successor().end(syscall.SIGKILL)
	stillRelays(t, first.connect())
	if got := first.take(); len(got) != 1 {
		t.Errorf("got %+v", got)
	}
}

func TestReadinessFailsWhileClientsAreStillAccepted(t *testing.T) {
	s := startServer(t, pairsDatabase(t), "--shutdown-delay", "1h")
	s.get("/readyz")
	if err := s.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	s.awaitLog("not ready")
	if status, _, body := s.request(http.MethodGet, "/readyz"); status != http.StatusServiceUnavailable || !strings.Contains(body, "draining") {
		t.Errorf("got %d %s", status, body)
	}
	s.get("/healthz")
	stillRelays(t, s.connect())
	if code := s.end(syscall.SIGTERM); code != 0 {
		t.Errorf("the second signal: exit %d", code)
	}
}

func TestSocketActivationKeepsClientsWaitingBetweenTwoRuns(t *testing.T) {
	db := pairsDatabase(t)
	var files []*os.File
	var addr string
	for range 2 {
		socket, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			t.Fatal(err)
		}
		file, err := socket.File()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = file.Close() })
		files = append(files, file)
		addr = socket.Addr().String()
		_ = socket.Close()
	}
	program, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	s := &server{db: db, dataDir: t.TempDir()}
	for run := range int64(2) {
		early := make(chan error)
		go func() { early <- visit(t.Context(), db.URLVia(addr), run+1) }()
		cmd := exec.Command("sh", "-c", `LISTEN_PID=$$ LISTEN_FDS=2 LISTEN_FDNAMES=http:clients exec "$@"`, "sh",
			program, "serve", "--upstream", db.URL(), "--data-dir", s.dataDir, "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0")
		cmd.ExtraFiles = files
		s.process = startCommand(t, cmd)
		s.awaitServing()
		if s.addr != addr {
			t.Fatalf("it listens on %s, want %s", s.addr, addr)
		}
		if err := <-early; err != nil {
			t.Errorf("run %d: %v", run, err)
		}
		if got := s.take(); len(got) != 1 {
			t.Errorf("run %d: got %+v", run, got)
		}
		s.end(syscall.SIGTERM)
	}
}
