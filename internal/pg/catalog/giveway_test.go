package catalog

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// patient is far longer than giving way takes, and shorter than the statement would.
const patient = "SET lock_timeout = '40s'"

func TestAStatementGivesWayToWhoeverWaitsBehindIt(t *testing.T) {
	s := newSite(t, itemsTable, patient)
	for _, e := range []Executor{s.db, s.session()} {
		ended := s.start(e, vet.Select(vet.Client{}, endless))
		s.Conn.Run("BEGIN; LOCK items; COMMIT")
		if err := <-ended; !errors.Is(err, ErrInTheWay) {
			t.Errorf("%T: got %v", e, err)
		}
		if err := s.do(e, explain("TABLE public.items")).Err; err != nil {
			t.Errorf("%T afterwards: %v", e, err)
		}
	}
}

func TestNoTransactionHoldsUpAConcurrentIndex(t *testing.T) {
	s := newSite(t, itemsTable, "CREATE TABLE other AS TABLE items", patient)
	session := s.session()
	for _, open := range []bool{false, true} {
		if open {
			if err := session.Begin(t.Context()); err != nil {
				t.Fatal(err)
			}
		}
		ended := s.start(session, vet.Change(vet.Client{}, "CREATE TABLE pg_temp.c AS "+endless))
		s.await("wait_event = 'PgSleep'", true)
		start := time.Now()
		s.Conn.Run("CREATE INDEX CONCURRENTLY ON other (id)")
		t.Logf("the index took %v", time.Since(start))
		if err := <-ended; !errors.Is(err, ErrInTheWay) {
			t.Errorf("got %v", err)
		}
	}
}

func TestAnIdleTransactionGivesWayAndTakesNoMoreStatements(t *testing.T) {
	s := newSite(t, itemsTable, patient)
	session := s.session()
	change := func(sql string) error { return s.do(session, vet.Change(vet.Client{}, sql)).Err }
	if err := errors.Join(change("CREATE TABLE pg_temp.kept ()"), session.Begin(t.Context()), change("CREATE TABLE pg_temp.c AS TABLE public.items")); err != nil {
		t.Fatal(err)
	}
	s.Conn.Run("ALTER TABLE items ADD x int")
	for _, err := range []error{change("DROP TABLE pg_temp.kept"), session.Commit(t.Context())} {
		if !errors.Is(err, ErrInTheWay) {
			t.Errorf("got %v", err)
		}
	}
	if err := errors.Join(change("DROP TABLE pg_temp.kept"), change("CREATE TABLE pg_temp.c ()")); err != nil {
		t.Errorf("afterwards: %v", err)
	}
}

func TestALoginKeepsNoAdvisoryLock(t *testing.T) {
	s := newSite(t, `CREATE FUNCTION locking(n int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_lock(7); RETURN 1 / n; END'`)
	cluster, client := s.withLogin()
	session := must(cluster.Database(s.Name).Session(t.Context(), SessionOptions{Client: client}))(t)
	defer session.Close()
	for _, e := range []Executor{cluster.Database(s.Name), session} {
		for sql, state := range map[string]string{"SELECT public.locking(1)": "", "SELECT public.locking(0)": "22012"} {
			err := s.do(e, vet.Explain(client, sql, vet.ExplainOptions{Analyze: true})).Err
			held := pgtest.Value[int](s.Conn, "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'")
			if SQLState(err) != state || (state == "" && err != nil) || held > 0 {
				t.Errorf("%T, %s: got %v, and %d locks are left", e, sql, err, held)
			}
		}
	}
}

func TestAStatementEndsOnTheServerWithItsContextOrItsTimeout(t *testing.T) {
	s := newSite(t, itemsTable)
	if err := s.do(s.db, vet.Select(vet.Client{}, endless).Within(150*time.Millisecond)).Err; !TookTooLong(err) {
		t.Errorf("got %v, want a timeout", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() {
		_, err := s.db.Do(ctx, vet.Select(vet.Client{}, endless).Within(time.Hour))
		ended <- err
	}()
	s.await("state = 'active' AND query LIKE '%items d%'", true)
	cancel()
	if err := <-ended; !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	s.await("state <> 'idle'", false)
}

// stallable relays connections to an address until stall is called. To the server that
// looks like a process which was stopped: its sockets stay open, and nothing moves.
func stallable(t *testing.T, to string) (addr string, stall func()) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	var gate sync.RWMutex
	relay := func(from, to net.Conn) {
		defer to.Close()
		_, _ = io.Copy(gatedWriter{to, &gate}, from)
	}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			if server, err := net.Dial("tcp", to); err == nil {
				go relay(client, server)
				go relay(server, client)
			}
		}
	}()
	t.Cleanup(func() { _ = listener.Close() })
	return listener.Addr().String(), func() {
		gate.Lock()
		t.Cleanup(gate.Unlock)
	}
}

type gatedWriter struct {
	to   io.Writer
	gate *sync.RWMutex
}

func (w gatedWriter) Write(p []byte) (int, error) {
	w.gate.RLock()
	defer w.gate.RUnlock()
	return w.to.Write(p)
}

func TestTheServerFreesTheLocksOfAStalledProcess(t *testing.T) {
	t.Parallel()
	s := newSite(t, itemsTable, "CREATE TABLE other AS TABLE items", patient)
	addr, stall := stallable(t, s.Server.Addr())
	s.open(addr)
	idle, busy := s.session(), s.session()
	s.start(busy, vet.Change(vet.Client{}, "CREATE TABLE pg_temp.c AS "+endless))
	s.await("state = 'active' AND wait_event = 'PgSleep'", true)
	if err := errors.Join(idle.Begin(t.Context()), s.do(idle, vet.Change(vet.Client{}, "CREATE TABLE pg_temp.c AS TABLE public.other")).Err); err != nil {
		t.Fatal(err)
	}
	stall()
	s.Conn.Run("ALTER TABLE items ADD x int", "ALTER TABLE other ADD x int")
}

func TestAfterLeaveADatabaseCanBeDroppedByForce(t *testing.T) {
	s := newSite(t, itemsTable)
	owner := s.NewRole()
	s.Conn.Run("ALTER DATABASE " + s.Name + " OWNER TO " + owner.Name)
	ended := s.start(s.session(), vet.Select(vet.Client{}, endless))
	must(s.db.Server(t.Context()))(t)
	_ = s.Conn.Close(t.Context())
	home := pgtest.Database{Name: "postgres"}
	admin := pgtest.Connect(t, home.URLAs(owner, s.Server.Addr()))
	s.Conn = pgtest.Connect(t, s.Server.URL("postgres"))
	s.await("NOT EXISTS (SELECT FROM pg_stat_activity WHERE usename = 'postgres' AND datname = '"+s.Name+"')", true)
	if err := s.cluster.Leave(t.Context(), s.Name); err != nil {
		t.Fatal(err)
	}
	// The owner may not end the observer's backends, so one that was left would fail this.
	admin.Run("DROP DATABASE " + s.Name + " WITH (FORCE)")
	if err := <-ended; !errors.Is(err, ErrLeft) {
		t.Errorf("the session ended with %v", err)
	}
	_, err := s.db.Server(t.Context())
	if lost, ok := errors.AsType[*ConnectError](err); !ok || !lost.NoDatabase() {
		t.Errorf("got %v", err)
	}
}

func TestAfterPauseThereIsNoLockAndNoSnapshot(t *testing.T) {
	s := newSite(t, itemsTable)
	ctx, stop := context.WithCancel(t.Context())
	var busy sync.WaitGroup
	defer busy.Wait()
	defer stop()
	busy.Go(func() {
		for ctx.Err() == nil {
			_, _ = s.db.Do(ctx, slices.Repeat([]vet.Statement{explain("TABLE public.items")}, 5)...)
		}
	})
	for checked := 0; checked < 3; {
		s.await("state <> 'idle'", true)
		start := time.Now()
		if err := s.cluster.Pause(ctx, s.Name); err != nil {
			t.Fatal(err)
		}
		_, err := s.Conn.Exec(ctx, "DO $$BEGIN LOCK items NOWAIT; END$$")
		working := s.backends("(backend_xmin IS NOT NULL OR state <> 'idle')")
		if time.Since(start) > pause {
			continue // the machine is so busy that the pause may be over
		}
		checked++
		if err != nil || working > 0 {
			t.Errorf("%d backends are at work, and the lock gave %v", working, err)
		}
	}
}

func TestTheLastConnectionIsLeftToClients(t *testing.T) {
	s := newSite(t, itemsTable)
	// The superuser's connection is the first of three.
	s.Conn.Run("ALTER DATABASE " + s.Name + " CONNECTION LIMIT 3")
	app := s.URLAs(s.NewRole(), s.Server.Addr())
	must(s.db.Server(t.Context()))(t)
	if !slices.Contains(s.cluster.Crowded(), s.Name) {
		t.Error("the database is not known to be crowded")
	}
	if err := s.cluster.Leave(t.Context(), s.Name); err != nil {
		t.Fatal(err)
	}
	pgtest.Connect(t, app)
	_, err := s.db.Server(t.Context())
	lost, ok := errors.AsType[*ConnectError](err)
	if !ok {
		t.Fatalf("got %v", err)
	}
	if remedy, _ := lost.Remedy("observer"); !strings.Contains(remedy, "CONNECTION LIMIT") {
		t.Errorf("got %s", remedy)
	}
	pgtest.Connect(t, app)
}
