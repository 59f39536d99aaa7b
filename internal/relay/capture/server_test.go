package capture

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/proxy"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// relayed is a harness whose taps are fed by a real proxy, in front of a real server.
type relayed struct {
	*harness
	db  *pgtest.Database
	url string
}

func startRelayed(t *testing.T) *relayed {
	t.Helper()
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), "CREATE TABLE n AS SELECT generate_series(1, 10) AS i; CREATE TABLE w (i int)")
	h := newHarness(t, DefaultOptions())
	server, err := proxy.New(proxy.Options{Upstream: db.URL(), Observer: h.capture})
	if err != nil {
		t.Fatal(err)
	}
	listener, err := proxy.Listen("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Shutdown(t.Context()) })
	return &relayed{harness: h, db: db, url: db.URLVia(listener.Addr().String())}
}

// outcome spells the events since the last call, and the skips but for utility statements.
func (r *relayed) outcome() string {
	events, skips := r.flush()
	delete(skips, skip.Utility)
	if len(skips) == 0 {
		return describe(events)
	}
	return strings.TrimSpace(describe(events) + "\n" + strings.TrimPrefix(fmt.Sprint(skips), "map"))
}

// scripts are simple queries with | between them, and what comes of them.
var scripts = map[string][2]string{
	"prepare": {"PREPARE p(int, numeric(3, 1)) AS SELECT FROM n WHERE i < $1 + $2|EXECUTE p(3, abs(-1))|EXECUTE P (5, 0)",
		"SELECT FROM n WHERE i < $1 + $2 => 3 [int 3] [numeric(3, 1) abs(-1)]\nSELECT FROM n WHERE i < $1 + $2 => 4 [int 5] [numeric(3, 1) 0]"},
	"prepare outlasts rollback": {"BEGIN; PREPARE p AS TABLE n; ROLLBACK|EXECUTE p", "TABLE n => 10"},
	"prepare again": {"PREPARE p AS TABLE n|DEALLOCATE PREPARE p|PREPARE p AS TABLE w|EXECUTE p|DEALLOCATE ALL; PREPARE p AS TABLE n; EXECUTE p",
		"TABLE w => 0\nTABLE n => 10"},
	"failed prepare":   {"PREPARE p AS TABLE n|PREPARE p AS TABLE w|EXECUTE p", "TABLE n => 10\n[failed:1]"},
	"prepared write":   {"PREPARE p AS DELETE FROM w|EXECUTE p", "DELETE FROM w => 0\ndeleted w 0/1"},
	"prepared unseen":  {"DO $$BEGIN EXECUTE 'PREPARE p AS TABLE n'; END$$|EXECUTE p", "redefined  0/1\n[unknown_text:1]"},
	"replaced unseen":  {"PREPARE p AS TABLE n|DO $$BEGIN DEALLOCATE p; EXECUTE 'PREPARE p AS TABLE w'; END$$|EXECUTE p", "redefined  0/1\n[unknown_text:1]"},
	"explained":        {"PREPARE p AS TABLE n|EXPLAIN EXECUTE p|EXPLAIN ANALYZE TABLE n|SHOW ALL", ""},
	"cursor to end":    {"BEGIN|DECLARE c CURSOR FOR TABLE n|FETCH 4 FROM c|MOVE FORWARD 3 IN c|FETCH c|FETCH 4 c|FETCH ALL c|END", "TABLE n => 10"},
	"cursor left":      {"BEGIN|DECLARE c CURSOR FOR TABLE n|FETCH 10 c|CLOSE c|DECLARE c CURSOR FOR TABLE n|FETCH NEXT c|ROLLBACK", "TABLE n => 10+\nTABLE n => 1+"},
	"cursor back":      {"BEGIN|DECLARE c SCROLL CURSOR FOR TABLE n|FETCH 4 c|FETCH -2 c|FETCH ALL c|END", "[moved_cursor:1]"},
	"cursor jumps":     {"BEGIN|DECLARE c SCROLL CURSOR FOR TABLE n|MOVE ABSOLUTE 4 c|FETCH ALL c|END", "[moved_cursor:1]"},
	"cursor refetches": {"BEGIN|DECLARE c SCROLL CURSOR FOR TABLE n|FETCH c|FETCH 0 c|FETCH ALL c|END", "[moved_cursor:1]"},
	"cursor in block":  {"BEGIN|DECLARE c CURSOR FOR TABLE n|DO $$DECLARE r refcursor = 'c'; BEGIN MOVE r; END$$|FETCH ALL c|END", "redefined  0/1\n[moved_cursor:1]"},
	"cursor held":      {`DECLARE "C" NO SCROLL CURSOR WITH HOLD FOR TABLE n|FETCH 6 "C"|BEGIN|ROLLBACK|FETCH 6 "C"`, "TABLE n => 10"},
	"cursor undone":    {"BEGIN; SAVEPOINT s; DECLARE c CURSOR FOR TABLE n; FETCH c; ROLLBACK TO s; DECLARE c CURSOR FOR TABLE w; FETCH c; END", "TABLE n => 1+\nTABLE w => 0"},
	"cursor counts":    {"BEGIN; DECLARE c CURSOR FOR SELECT count(*) FROM n; FETCH c; END", "SELECT count(*) FROM n => 1+ <10>"},
	"only counts":      {"SELECT 'secret', count(*), '12'::text FROM n", "SELECT 'secret', count(*), '12'::text FROM n => 1 <> <10> <>"},
	"copy":             {"COPY (SELECT * FROM n WHERE i > (7)) TO STDOUT|COPY n TO STDOUT", "SELECT * FROM n WHERE i > (7) => 3"},
	"error midway":     {"TABLE n; INSERT INTO w VALUES (1); SELECT 1/0; TABLE w", "TABLE n => 10\n[failed:1 write:1]"},
	"semicolons": {"CREATE RULE r AS ON UPDATE TO n DO ALSO (NOTIFY a; NOTIFY b); SELECT FROM n /* ; */ WHERE ';' = $x$;$x$;; TABLE w",
		"SELECT FROM n /* ; */ WHERE ';' = $x$;$x$ => 10\nTABLE w => 0\nredefined  0/1"},
	"writing CTE": {"WITH d AS (DELETE FROM w RETURNING i) SELECT * FROM d", "WITH d AS (DELETE FROM w RETURNING i) SELECT * FROM d => 0\ndeleted w 0/1\n[write:1]"},
	"insert's query": {"INSERT INTO w SELECT i FROM public.n|INSERT INTO w SELECT * FROM pg_catalog.unnest('{1}'::int[])|INSERT INTO w SELECT 1|" +
		"INSERT INTO w SELECT i FROM n UNION VALUES (1)", "INSERT INTO w SELECT i FROM public.n => 10\ninserted w 22/4\n[write:4]"},
	"timed out":        {"SET statement_timeout = 300|SELECT pg_sleep(9) FROM n", "SELECT pg_sleep(9) FROM n => 0\n[failed:1]"},
	"aggregate undone": {"BEGIN; CREATE AGGREGATE lower(int) (sfunc = int4pl, stype = int); SELECT lower(i) FROM n; ROLLBACK", "[uncommitted:1]"},
	"savepoints": {"BEGIN|INSERT INTO w VALUES (1)|SAVEPOINT a|INSERT INTO w VALUES (2), (3)|ROLLBACK TO a|INSERT INTO w VALUES (4)|RELEASE a|COMMIT",
		"inserted w 2/2\n[write:3]"},
	"commit fails": {"BEGIN|CREATE TABLE u (i int UNIQUE INITIALLY DEFERRED); INSERT INTO u VALUES (1), (1)|COMMIT", "[failed:1 write:1]"},
	"bulk undone":  {"BEGIN|INSERT INTO w SELECT generate_series(1, 500)|TABLE w|TABLE n|ROLLBACK|TABLE w", "TABLE n => 10\nTABLE w => 0\n[uncommitted:1 write:1]"},
	"bulk kept": {"BEGIN|INSERT INTO w SELECT generate_series(1, 500)|TABLE w|INSERT INTO w VALUES (0)|SAVEPOINT s|TRUNCATE w|TABLE w|ROLLBACK TO s|DELETE FROM w|COMMIT",
		"inserted w 500/1\nTABLE w => 500\ninserted w 1/1\nDELETE FROM w => 501\ndeleted w 501/1\n[uncommitted:1 write:2]"},
	"few undone": {"BEGIN|DELETE FROM n WHERE i = 1|TABLE n|ROLLBACK", "DELETE FROM n WHERE i = 1 => 1\nTABLE n => 9"},
	"renamed":    {"CREATE TABLE x ()|ALTER TABLE x RENAME TO y|DROP TABLE y", "redefined x 0/1\nredefined x 0/1\nemptied y 0/1\nemptied y 0/1"},
	"temporary":  {"CREATE TEMP TABLE w (i int)|INSERT INTO w VALUES (1)|DROP TABLE w|ANALYZE w (i), public.n", "analyzed w 0/1\nanalyzed public.n 0/1\n[write:1]"},
	"other settings": {"SELECT set_config(name, 'off', false) FROM pg_settings WHERE name = 'jit'|UPDATE pg_settings SET setting = 'on' WHERE name = 'jit'|TABLE w",
		"UPDATE pg_settings SET setting = 'on' WHERE name = 'jit' => 1\nTABLE w => 0"},
	"secrets": {"CREATE ROLE owner PASSWORD 'secret'|SET app.key = 'secret'|SELECT set_config('app.key', 'secret', false) FROM n|" +
		"COMMENT ON TABLE n IS 'secret'|NOTIFY c, 'secret'|SELECT 'secret' INTO TEMP s FROM n|CREATE TEMP TABLE c AS SELECT 'secret' FROM n|" +
		"COPY w FROM '/secret'|PREPARE i AS INSERT INTO s VALUES ($1)|EXECUTE i('secret')|DROP ROLE owner", "redefined  0/1\nredefined  0/1\n[failed:1 write:1]"},
}

func TestScriptsAgainstTheServer(t *testing.T) {
	r := startRelayed(t)
	for name, c := range scripts {
		conn := pgtest.Connect(t, r.url)
		for sql := range strings.SplitSeq(c[0], "|") {
			_ = conn.PgConn().Exec(t.Context(), sql).Close() // failures are in the outcome
		}
		if got := r.outcome(); got != c[1] {
			t.Errorf("%s: got\n%s\nwant\n%s", name, got, c[1])
		}
		_ = conn.Close(t.Context())
		r.db.Conn.Run("TRUNCATE w; DROP RULE IF EXISTS r ON n")
	}
}

// exchange sends messages and a Sync, and reads up to the last ReadyForQuery.
func exchange(t *testing.T, conn *pgtest.Conn, messages ...pgproto3.FrontendMessage) {
	t.Helper()
	frontend := conn.PgConn().Frontend()
	for _, message := range append(messages, &pgproto3.Sync{}) {
		frontend.Send(message)
	}
	if err := frontend.Flush(); err != nil {
		t.Fatal(err)
	}
	for {
		switch reply, err := conn.PgConn().ReceiveMessage(t.Context()); reply.(type) {
		case *pgproto3.ReadyForQuery:
			return
		case nil, *pgproto3.ErrorResponse:
			t.Fatal(reply, err)
		}
	}
}

func TestPortals(t *testing.T) {
	r := startRelayed(t)
	conn := pgtest.Connect(t, r.url)
	exchange(t, conn, &pgproto3.Parse{Name: "s", Query: "SELECT * FROM n WHERE i > $1"})
	conn.Run("PREPARE q(int) AS SELECT * FROM n WHERE i > $1")
	for _, c := range []struct {
		statement, between string
		fetches            int
		want               string
	}{
		{"s", "", 3, "SELECT * FROM n WHERE i > $1 => 8 [2]"},
		{"q", "", 3, "SELECT * FROM n WHERE i > $1 => 8 [int 2]"},
		{"s", "TABLE w", 2, "TABLE w => 0\nSELECT * FROM n WHERE i > $1 => 6+ [2]"},
		{"s", "MOVE 2 p", 3, "SELECT * FROM n WHERE i > $1 => 3+ [2]\n[unknown_text:1]"},
		{"s", "SET LOCAL search_path = other", 3, "[unknown_session:1]"},
	} {
		conn.Run("BEGIN")
		exchange(t, conn, &pgproto3.Bind{DestinationPortal: "p", PreparedStatement: c.statement, Parameters: [][]byte{[]byte("2")}})
		for i := range c.fetches {
			if exchange(t, conn, &pgproto3.Execute{Portal: "p", MaxRows: 3}); i == 0 {
				conn.Run(c.between)
			}
		}
		conn.Run("COMMIT")
		if got := r.outcome(); got != c.want {
			t.Errorf("%+v: got\n%s", c, got)
		}
	}
}

// stateProbe has the server say what the tap should know.
const stateProbe = `SELECT concat_ws('|', current_setting('search_path'), current_user, current_setting('plan_cache_mode'), lower(current_setting('TimeZone')),
	current_setting('DateStyle'), current_setting('IntervalStyle'), current_setting('client_encoding'), current_setting('standard_conforming_strings') = 'off',
	(SELECT coalesce(string_agg(relname, ',' ORDER BY relname), '') FROM pg_class WHERE relnamespace = pg_my_temp_schema()),
	current_setting('work_mem'), coalesce(current_setting('app.tenant', true), '')) AS state, `

func stateOfSession(s *Session) string {
	path := `"$user", public`
	if s.SearchPathSet {
		path = s.SearchPath
	}
	set := map[string]string{"work_mem": "4MB"}
	for _, setting := range s.Settings {
		set[setting.Name] = setting.Value
	}
	return strings.Join([]string{
		path, cmp.Or(s.Role, s.User), cmp.Or(s.PlanCacheMode, "auto"), strings.ToLower(s.TimeZone), s.DateStyle, s.IntervalStyle, s.ClientEncoding,
		fmt.Sprint(s.BackslashQuotes)[:1], strings.Join(slices.Sorted(slices.Values(s.TempTables)), ","), set["work_mem"], set["app.tenant"],
	}, "|")
}

// stateChanges may fail, and that is part of the test. ROLE_ is a role's name.
const stateChanges = `BEGIN|BEGIN|START TRANSACTION|COMMIT|COMMIT|END|ROLLBACK|ROLLBACK|ABORT|COMMIT AND CHAIN|ROLLBACK AND NO CHAIN|SELECT 1/0
SAVEPOINT a|SAVEPOINT a|SAVEPOINT "B"|ROLLBACK TO a|ROLLBACK WORK TO SAVEPOINT "B"|RELEASE A|RELEASE SAVEPOINT "B"
SET search_path = A, "B c"|SET LOCAL search_path TO 'x,y', public|SET SESSION search_path = ''|SET SCHEMA 's'|SET search_path TO DEFAULT|RESET search_path
SET "Search_Path" = '$user'|SET search_path FROM CURRENT|SET LOCAL search_path = DEFAULT|SET app.search_path = z|SET work_mem = '1MB'
SELECT set_config('search_path', 'c, d', false)|SELECT pg_catalog.set_config('search_path', 'e', true), set_config('TimeZone', 'Asia/Tokyo', 'f')
SELECT set_config('search_path', 'f', false) WHERE false|SELECT set_config(concat('search_', 'path'), 'g', true)|SELECT set_config('search_path', NULL, false)
SELECT set_config('role', 'ROLE_', true)|SELECT * FROM set_config('DateStyle', 'YMD', false)|DO $$BEGIN SET search_path = h; END$$
SELECT set_config(name, 'i', false) FROM pg_settings WHERE name = 'search_path'|UPDATE pg_settings SET setting = 'j' WHERE name = 'search_path'
SET ROLE ROLE_|SET LOCAL ROLE 'ROLE_'|SET ROLE NONE|RESET ROLE|SET role TO DEFAULT|SET SESSION AUTHORIZATION ROLE_|SET SESSION SESSION AUTHORIZATION DEFAULT
SET LOCAL SESSION AUTHORIZATION ROLE_|RESET SESSION AUTHORIZATION
SET TIME ZONE 'Europe/Oslo'|SET LOCAL TIME ZONE -7|SET TIME ZONE LOCAL|SET TIME ZONE INTERVAL '5:30' HOUR TO MINUTE|SET timezone = utc|RESET TIME ZONE
SET DateStyle = German|SET LOCAL DateStyle = SQL, DMY|SET DateStyle = 'ymd'|SET DateStyle = European|SET IntervalStyle = ISO_8601|RESET DateStyle
SET client_encoding = latin1|SET NAMES 'utf-8'|SET LOCAL client_encoding = 'SJIS'|SET standard_conforming_strings = off|SET standard_conforming_strings TO true
SET LOCAL work_mem TO '2MB'|RESET work_mem|SET App.Tenant = 7|SET LOCAL "app" . tenant = -8|SET app.tenant TO DEFAULT|RESET app.tenant
SELECT set_config('app.tenant', 'it''s', true)|SELECT set_config('APP.tenant', '9', false)|SELECT set_config('work_mem', NULL, false)
SET plan_cache_mode = force_generic_plan|SET LOCAL plan_cache_mode = 'FORCE_CUSTOM_PLAN'|RESET ALL|DISCARD ALL|DISCARD ALL|DISCARD TEMP|DISCARD PLANS
CREATE TEMP TABLE t1 ()|CREATE LOCAL TEMPORARY TABLE IF NOT EXISTS t1 ()|CREATE TEMP TABLE t2 (a int) ON COMMIT DROP|CREATE TEMP TABLE t2 ()|CREATE TABLE pg_temp."T3" ()
SELECT 1 INTO TEMP t4|CREATE TEMP TABLE IF NOT EXISTS t4 ON COMMIT DROP AS SELECT 1|DROP TABLE IF EXISTS t1, t2|DROP TABLE pg_temp."T3"|ALTER TABLE t1 RENAME TO t2`

// send runs statements as one simple query or one pipeline, and returns the
// states that the server reported, by the number of their probe.
func send(ctx context.Context, conn *pgconn.PgConn, statements []string, pipelined bool) map[string]string {
	var results []*pgconn.Result
	if pipelined {
		var batch pgconn.Batch
		for _, sql := range statements {
			batch.ExecParams(sql, nil, nil, nil, nil)
		}
		results, _ = conn.ExecBatch(ctx, &batch).ReadAll()
	} else {
		results, _ = conn.Exec(ctx, strings.Join(statements, ";")).ReadAll()
	}
	states := map[string]string{}
	for _, result := range results {
		if len(result.Rows) == 1 && result.FieldDescriptions[0].Name == "state" {
			states[stateProbe+string(result.Rows[0][1])] = string(result.Rows[0][0])
		}
	}
	return states
}

var sessions = flag.Int("sessions", 20, "how many random sessions to compare with the server")

func TestSessionStateIsTheServers(t *testing.T) {
	r := startRelayed(t)
	role := r.db.NewRole().Name
	changes := strings.Split(strings.NewReplacer("ROLE_", role, "\n", "|").Replace(stateChanges), "|")
	answered, compared := 0, 0
	for seed := range uint64(*sessions) {
		random := rand.New(rand.NewPCG(seed, 1))
		url := r.url + []string{"", "&options=-c%20search_path%3Dstart%20-capp.tenant%3D1%20--DateStyle%3DDMY&timezone=Asia/Kolkata"}[seed%2]
		conn := pgtest.Connect(t, url)
		var history []string
		for step := 0; step < 200; {
			var statements []string
			for range 1 + random.IntN(2)*random.IntN(5) {
				if statements = append(statements, changes[random.IntN(len(changes))]); random.IntN(3) == 0 {
					statements[len(statements)-1] = fmt.Sprint(stateProbe, step)
				}
				step++
			}
			pipelined := random.IntN(3) == 0
			states := send(t.Context(), conn.PgConn(), statements, pipelined)
			history = append(history, fmt.Sprintf("%s -- pipelined %t, then %c", strings.Join(statements, "; "), pipelined, conn.PgConn().TxStatus()))
			events, _ := r.flush()
			answered += len(states)
			for _, event := range events {
				if s := event.Statement; s != nil && states[s.SQL] != "" {
					if compared++; stateOfSession(s.Session) != states[s.SQL] {
						t.Fatalf("seed %d, probe %s:\n got %s\nwant %s\nafter\n%s", seed, s.SQL[len(stateProbe):], stateOfSession(s.Session), states[s.SQL],
							strings.ReplaceAll(strings.Join(history[max(0, len(history)-15):], "\n"), stateProbe, "probe "))
					}
				}
			}
			if conn.PgConn().TxStatus() == 'E' && random.IntN(2) == 0 {
				history = append(history, "ROLLBACK TO a, else ROLLBACK")
				if conn.PgConn().Exec(t.Context(), "ROLLBACK TO a").Close() != nil {
					conn.Run("ROLLBACK")
				}
			}
		}
		_ = conn.Close(t.Context())
	}
	if compared < answered/2 {
		t.Errorf("the state was known for only %d of %d statements", compared, answered)
	}
}
