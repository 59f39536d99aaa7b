package catalog

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestValuesReachNeitherPgStatStatementsNorTheLog(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, pgserver.Options{Major: pgtest.ChosenMajor(), Settings: []string{
		"shared_preload_libraries = pg_stat_statements", "log_parameter_max_length_on_error = -1",
	}})
	s := siteOf(t, pgtest.NewDatabase(t, server, itemsTable, "CREATE EXTENSION pg_stat_statements"))
	ask := func(i int) []Result {
		secret := fmt.Sprint("hunter", i)
		sql := fmt.Sprintf("SELECT * FROM public.items WHERE name = '%s' AND id <> %d", secret, 7770000+i)
		prepared := vet.Prepared{Types: []uint32{0}, Executions: []vet.Execution{{Mode: "force_generic_plan", Values: []*string{&secret}}}}
		return must(s.db.Do(t.Context(), explain(sql), vet.Select(vet.Client{}, sql), vet.Explain(vet.Client{}, sql, vet.ExplainOptions{Analyze: true}),
			vet.ExplainPrepared(vet.Client{}, sql+" AND name > $1", prepared, vet.ExplainOptions{Analyze: true})))(t)
	}
	entries := func() int {
		return pgtest.Value[int](s.Conn, "SELECT count(*) FROM pg_stat_statements WHERE query NOT LIKE '%poll%' AND userid = '"+s.observer.Name+"'::regrole")
	}
	ask(0)
	first := entries()
	for i := range 20 {
		for _, result := range ask(i) {
			if result.Err != nil {
				t.Fatal(result.Err)
			}
		}
	}
	if now := entries(); now != first {
		t.Errorf("the observer's entries grew from %d to %d", first, now)
	}
	s.Conn.Run("BEGIN; LOCK items")
	for _, result := range ask(0) {
		if !TimedOut(result.Err) {
			t.Errorf("under a lock: %v", result.Err)
		}
	}
	s.Conn.Run("COMMIT")
	for line := range strings.Lines(server.Log() + pgtest.Value[string](s.Conn, `SELECT string_agg(query, E'\n') FROM pg_stat_statements`)) {
		if strings.Contains(line, "hunter") || strings.Contains(line, "777000") {
			t.Errorf("a value is in %s", line)
		}
	}
}

func TestNoEventTriggerFires(t *testing.T) {
	s := newSite(t, itemsTable, `CREATE TABLE fired (tag text);
		CREATE FUNCTION note() RETURNS event_trigger SECURITY DEFINER LANGUAGE plpgsql AS 'BEGIN INSERT INTO public.fired VALUES (tg_tag); END';
		CREATE EVENT TRIGGER note ON ddl_command_start EXECUTE FUNCTION note()`)
	s.Conn.Run("TRUNCATE fired") // of the grants to the observer
	copying := vet.Change(vet.Client{}, "CREATE TABLE pg_temp.c AS TABLE public.items")
	if err := s.do(s.session(), copying).Err; !errors.Is(err, ErrEventTriggers) {
		t.Errorf("got %v", err)
	}
	s.Conn.Run("DROP EVENT TRIGGER note; CREATE EVENT TRIGGER note ON ddl_command_start WHEN tag IN ('CREATE FUNCTION') EXECUTE FUNCTION note()")
	session := s.session()
	if err := s.do(session, copying).Err; err != nil {
		t.Errorf("with a trigger on another command: %v", err)
	}
	session.Close()
	if n := pgtest.Value[int](s.Conn, "SELECT (SELECT count(*) FROM fired) + count(*) FROM pg_class WHERE relpersistence = 't'"); n > 0 {
		t.Errorf("%d rows and temporary tables are left", n)
	}
}

func TestEveryTransactionHasItsTimeoutsWhateverTheDefaults(t *testing.T) {
	s := newSite(t)
	s.Conn.Run("ALTER DATABASE " + s.Name + " SET default_transaction_isolation = serializable")
	const sql = `SELECT concat_ws(' ', current_setting('statement_timeout'), current_setting('lock_timeout'),
		current_setting('idle_in_transaction_session_timeout'), current_setting('transaction_read_only'), current_setting('transaction_isolation'), current_setting('work_mem'))`
	client := vet.Client{Settings: []vet.Setting{{Name: "statement_timeout", Value: "0"}, {Name: "transaction_read_only", Value: "off"}, {Name: "work_mem", Value: "9MB"}}}
	for e, want := range map[Executor]string{s.db: "1min 50ms 5s on read committed 9MB", s.session(): "2min 50ms 5s on read committed 9MB"} {
		if got := s.do(e, vet.Select(client, sql)); string(got.Value) != want {
			t.Errorf("%T: got %s, %v; want %s", e, got.Value, got.Err, want)
		}
	}
}

func TestOneFailureDoesNotStopTheRest(t *testing.T) {
	s := newSite(t, itemsTable)
	results := must(s.db.Do(t.Context(), explain("SELECT 1 / 0"), explain("SELECT pg_sleep(1)"), explain("SELECT 1 FROM public.gone"), explain("TABLE public.items")))(t)
	planned := must(results[3].Explained())(t)
	if SQLState(results[0].Err) != "22012" || !errors.Is(results[1].Err, vet.ErrSessionState) || !errors.Is(results[2].Err, vet.ErrUnknownName) || planned.Root.Rows != 1000 {
		t.Errorf("got %+v", results)
	}
}

func TestOnlyASandboxTakesChangesAndKeepsNone(t *testing.T) {
	s := newSite(t, itemsTable)
	if _, err := OpenSandbox(t.Context(), s.URL(), s.cluster); !errors.Is(err, ErrNotASandbox) {
		t.Errorf("the upstream itself: %v", err)
	}
	other := pgtest.NewDatabase(t, s.Server, itemsTable)
	sandbox := must(OpenSandbox(t.Context(), other.URL(), s.cluster))(t)
	defer sandbox.Close()
	session := must(must(sandbox.CloneOf(t.Context(), s.db))(t).Session(t.Context(), SessionOptions{}))(t)
	defer session.Close()
	changes := []vet.Statement{
		vet.Change(vet.Client{}, "CREATE INDEX ON public.items (id)"),
		vet.Change(vet.Client{}, "CREATE EXTENSION IF NOT EXISTS pg_trgm SCHEMA public"),
		vet.Explain(vet.Client{}, "DELETE FROM public.items", vet.ExplainOptions{Analyze: true}),
	}
	for _, change := range changes {
		for _, e := range []Executor{s.db, s.session()} {
			if err := s.do(e, change).Err; !errors.Is(err, vet.ErrNotAllowed) {
				t.Errorf("%T, outside the sandbox: %v", e, err)
			}
		}
	}
	if err := session.Begin(t.Context()); err != nil {
		t.Fatal(err)
	}
	must(session.Apply(t.Context(), changes...))(t)
	err := session.Commit(t.Context())
	if left := pgtest.Value[string](other.Conn, "SELECT count(*) || ' ' || pg_indexes_size('items') FROM items"); err == nil || left != "1000 0" {
		t.Errorf("the commit gave %v, and left %s", err, left)
	}
}
