package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

const pairQuery = "SELECT count(*) FROM pairs WHERE a = 1"

// stillRelays fails unless a client gets the right answer.
func stillRelays(t *testing.T, conn *pgtest.Conn) {
	t.Helper()
	if got := pgtest.Value[int](conn, pairQuery); got != 400 {
		t.Errorf("the client got %d, want 400", got)
	}
}

func (s *server) awaitProblem(text string) {
	s.t.Helper()
	eventually(s.t, text+" in /healthz", func() bool {
		health := s.get("/healthz")
		return strings.Contains(health, `"degraded"`) && strings.Contains(health, text)
	})
	s.awaitLog("degraded: ")
}

func TestClientsOutliveTheLearner(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	conn := s.connect()
	for _, signal := range []syscall.Signal{syscall.SIGBUS, syscall.SIGKILL} {
		stillRelays(t, conn)
		if got := s.take(); len(got) != 1 {
			t.Errorf("before %v: %d observations", signal, len(got))
		}
		started := s.awaitLog(`learner started" pid=(\d+)`)[1]
		pid, _ := strconv.Atoi(started)
		if err := syscall.Kill(pid, signal); err != nil {
			t.Fatal(err)
		}
		conn.Run("SELECT 1")
		s.awaitProblem("learner_crashed")
		eventually(t, "a new learner", func() bool { return s.awaitLog(`learner started" pid=(\d+)`)[1] != started })
	}
	stillRelays(t, conn)
	if got := s.take(); len(got) != 1 || got[0].Sequence != 3 || !strings.Contains(s.get("/metrics"), "pgfeedback_learner_restarts_total 2") {
		t.Errorf("afterwards: %+v", got)
	}
}

func TestNoStatementKillsAnything(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	conn := s.connect()
	conn.Run("SET max_stack_depth = '7MB'")
	for _, sql := range []string{
		"SELECT 1" + strings.Repeat("+1", 100_000),
		"SELECT 1" + strings.Repeat("+1", 4000) + " FROM pairs LIMIT 1",
		"SELECT '" + strings.Repeat("x", 3<<20) + "' FROM pairs LIMIT 1",
	} {
		// The server may refuse it; that is its business.
		_ = conn.PgConn().Exec(t.Context(), sql).Close()
		call(t, sql, "estimate", "--http", s.http, "--database", s.db.Name)
	}
	stillRelays(t, conn)
	if got := s.take(); len(got) != 1 {
		t.Errorf("got %+v", got)
	}
	metrics := s.get("/metrics")
	for _, want := range []string{`skipped_total{reason="too_deep"}`, `skipped_total{reason="too_large"} 1`, "learner_restarts_total 0"} {
		if !strings.Contains(metrics, "pgfeedback_"+want) {
			t.Errorf("no %s in\n%s", want, metrics)
		}
	}
}

func TestALockedStoreIsTakenOverWhenItIsFree(t *testing.T) {
	first := startServer(t, pairsDatabase(t))
	first.take()
	second := startServer(t, first.db, "--data-dir", first.dataDir)
	conn := second.connect()
	stillRelays(t, conn)
	second.awaitProblem("in use by another pgfeedback")
	first.end(syscall.SIGTERM)
	eventually(t, "health", func() bool { return strings.Contains(second.get("/healthz"), `"ok"`) })
	stillRelays(t, conn)
	if len(second.take()) == 0 {
		t.Error("nothing was observed")
	}
}

func TestADamagedStoreIsLeftAlone(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	stillRelays(t, s.connect())
	s.take()
	s.end(syscall.SIGTERM)
	tables, _ := filepath.Glob(filepath.Join(s.dataDir, "store", "*.sst"))
	if err := os.Truncate(tables[0], 50); err != nil {
		t.Fatal(err)
	}
	s.start(t)
	stillRelays(t, s.connect())
	s.awaitProblem("the store is damaged")
	got := call(t, "", "observations", "--http", s.http, "--wait")
	if info, err := os.Stat(tables[0]); err != nil || info.Size() != 50 || got.code != exitFailure || !strings.Contains(got.stderr, "restore a backup") {
		t.Errorf("table: %v; command: %+v", err, got)
	}
}

// keepBusy queries until ctx ends or the connection fails, and yields the error.
func keepBusy(ctx context.Context, t *testing.T, url string) <-chan error {
	t.Helper()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		t.Fatal(err)
	}
	done := make(chan error, 1)
	go func() {
		var err error
		for i := 0; ctx.Err() == nil && err == nil; i++ {
			_, err = conn.Exec(context.WithoutCancel(ctx), "SELECT * FROM pairs WHERE id = $1", i%20000+1)
			time.Sleep(time.Millisecond)
		}
		_ = conn.Close(context.WithoutCancel(ctx))
		done <- err
	}()
	return done
}

func TestKillKeepsAllThatWaitConfirmed(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	random := rand.New(rand.NewPCG(1, 2))
	confirmed := ""
	for round := range 4 {
		busy := keepBusy(t.Context(), t, s.db.URLVia(s.addr))
		s.connect().Run(fmt.Sprintf("SELECT * FROM pairs WHERE id <= %d", round+2))
		listed := s.ask("observations", "--format", "json")
		if !strings.HasPrefix(listed, confirmed) || !strings.Contains(listed, fmt.Sprintf(`"rows":%d,`, round+2)) {
			t.Fatalf("round %d: observations that --wait had confirmed are gone", round)
		}
		confirmed = listed
		time.Sleep(time.Duration(random.IntN(400)) * time.Millisecond)
		pid, _ := strconv.Atoi(s.awaitLog(`learner started" pid=(\d+)`)[1])
		if round%2 == 0 {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
		s.end(syscall.SIGKILL)
		t.Log("the busy client ended with:", <-busy)
		s.start(t)
	}
	if health := s.get("/healthz"); !strings.Contains(health, `"ok"`) {
		t.Errorf("got %s", health)
	}
}

func TestTermDrainsAndStoresTheLastStatements(t *testing.T) {
	s := startServer(t, pairsDatabase(t), "--drain-timeout", "2s")
	finishing, stuck := s.connect(), s.connect()
	finishing.Run("BEGIN")
	stuck.Run("BEGIN")
	if err := s.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	s.awaitLog("draining")
	finishing.Run(pairQuery, "COMMIT")
	<-s.exited
	observations := jsonLines[api.Observation](t, mustCall(t, "observations", "--data-dir", s.dataDir, "--format", "json"))
	if code := s.cmd.ProcessState.ExitCode(); code != 0 || len(observations) != 1 || stuck.Ping(t.Context()) == nil {
		t.Errorf("exit %d, observations %+v", code, observations)
	}
}
