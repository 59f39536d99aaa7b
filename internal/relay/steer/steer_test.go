package steer

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// The table is stored against the order of its index, so the first row tells the plan.
const (
	backwards = "CREATE TABLE b AS SELECT 10 - i AS id, i FROM generate_series(1, 9) i; CREATE INDEX ON b (id); ANALYZE b"
	firstOf   = "SELECT id FROM b WHERE id > $1"
	firstOf0  = "SELECT id FROM b WHERE id > 0"

	bySeqScan, byIndex = 9, 1
)

var useIndex = map[string]string{"enable_seqscan": "off", "enable_bitmapscan": "off", "jit": "off"}

func startBackwards(t *testing.T) (*pgtest.Database, *relay) {
	db := newDatabase(t, backwards)
	return db, startRelay(t, db, db.Server.Addr())
}

// connect returns a session in which the rules' settings have been rehearsed.
func connect(t *testing.T, url string) *pgtest.Conn {
	conn := pgtest.Connect(t, url)
	conn.Run("SELECT 1")
	return conn
}

func first(t *testing.T, conn *pgtest.Conn, sql string, args ...any) (id int) {
	t.Helper()
	if err := conn.QueryRow(t.Context(), sql, args...).Scan(&id); err != nil {
		t.Fatal(err)
	}
	return id
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestThePlanChangesForAsLongAsTheRuleLasts(t *testing.T) {
	_, r := startBackwards(t)
	for mode := pgx.QueryExecModeCacheStatement; mode <= pgx.QueryExecModeSimpleProtocol; mode++ {
		for _, begin := range []string{"SELECT 1", "BEGIN"} {
			conn := connect(t, r.url)
			both := func(when string, want int) {
				t.Helper()
				conn.Run(begin)
				for range 7 { // enough for a generic plan
					expect(t, mode.String()+", "+begin+", "+when, first(t, conn, firstOf, mode, 0)+first(t, conn, firstOf0, mode), 2*want)
				}
				expect(t, "the setting", pgtest.Value[string](conn, "SHOW enable_seqscan"), "on")
				conn.Run("COMMIT")
			}
			both("before", bySeqScan)
			r.delivered()
			rule := r.rule(firstOf, useIndex)
			r.set(rule)
			conn.Run("SELECT 1")
			both("steered", byIndex)
			expect(t, "steered executions", r.total().Steered, 14)
			for _, s := range r.delivered() {
				if isRules := strings.HasPrefix(s.SQL, "SELECT id"); (s.Rule == rule.ID) != isRules || len(s.Session.Settings) > 0 {
					t.Errorf("%s reached the learner with rule %q and settings %v", s.SQL, s.Rule, s.Session.Settings)
				}
			}
			r.set()
			both("after", bySeqScan)
		}
	}
}

func TestAPipelineIsSteeredOnlyInItsRulesQuery(t *testing.T) {
	_, r := startBackwards(t)
	r.set(r.rule(firstOf, useIndex))
	conn := connect(t, r.url)
	r.delivered()
	var batch pgx.Batch
	batch.Queue("BEGIN")
	for _, sql := range []string{firstOf, firstOf + " AND true", firstOf} {
		batch.Queue(sql, 0).QueryRow(func(row pgx.Row) error {
			var id int
			err := row.Scan(&id)
			expect(t, sql, id == byIndex, sql == firstOf)
			return err
		})
	}
	batch.Queue("COMMIT")
	expect(t, "error", conn.SendBatch(t.Context(), &batch).Close(), nil)
	marks := ""
	for _, s := range r.delivered() {
		marks += s.Rule + ";"
	}
	expect(t, "marks", marks, "rule1;;rule1;")
}

func TestASessionsOwnSettingWins(t *testing.T) {
	_, r := startBackwards(t)
	r.set(r.rule(firstOf, map[string]string{"enable_seqscan": "off", "enable_bitmapscan": "off", "random_page_cost": "2"}))
	for _, c := range []struct {
		options, own string
		want         int
	}{
		{"", "SET enable_seqscan = on", bySeqScan},
		{"", "BEGIN; SET LOCAL enable_seqscan TO true", bySeqScan},
		{"", "SELECT set_config('enable_seqscan', 'on', false)", bySeqScan},
		{"&options=-cenable_seqscan%3Don", "SELECT 1", bySeqScan},
		{"", "DO $$BEGIN SET random_page_cost = 3; END$$", bySeqScan},
		{"", "SET enable_bitmapscan = off", byIndex},
		{"", "SET enable_seqscan = on; RESET ALL", byIndex},
	} {
		conn := connect(t, r.url+c.options)
		conn.Run(c.own)
		expect(t, c.options+c.own, first(t, conn, firstOf, 0), c.want)
		total := r.total()
		expect(t, "counted as left alone", total.Unsure == 1 && total.Steered == 0, c.want == bySeqScan)
	}
}

func TestARuleHoldsForItsRoleAndDatabaseUntilItExpires(t *testing.T) {
	db, r := startBackwards(t)
	role := db.NewRole().Name
	db.Conn.Run("GRANT SELECT ON b TO " + role)
	rule, elsewhere := r.rule(firstOf, useIndex), r.rule(firstOf, useIndex)
	rule.Role, elsewhere.Database = role, "postgres"
	r.set(rule, elsewhere)
	conn := connect(t, r.url)
	expect(t, "another role", first(t, conn, firstOf, 0), bySeqScan)
	conn.Run("SET ROLE " + role)
	expect(t, "before the rehearsal", first(t, conn, firstOf, 0), bySeqScan)
	expect(t, "its role", first(t, conn, firstOf, 0), byIndex)
	r.Set([]Rule{rule}, time.Now().Add(-time.Second))
	expect(t, "expired", first(t, conn, firstOf, 0), bySeqScan)
}

func TestANewRuleCostsAnOlderOneNoExecution(t *testing.T) {
	_, r := startBackwards(t)
	older := r.rule(firstOf, useIndex)
	r.set(older)
	conn := connect(t, r.url)
	r.set(older, r.rule("SELECT 1", map[string]string{"jit": "off"}))
	expect(t, "the plan", first(t, conn, firstOf0, pgx.QueryExecModeSimpleProtocol), byIndex)
}

func TestATrialSteersItsShare(t *testing.T) {
	_, r := startBackwards(t)
	rule := r.rule(firstOf, useIndex)
	rule.Share = 0.25
	r.set(rule)
	conn := connect(t, r.url)
	var seen []int
	for range 200 {
		seen = append(seen, first(t, conn, firstOf, 0))
	}
	total := r.total()
	if len(total.Executions) != len(seen) || total.Steered < 15 || total.Steered > 90 {
		t.Fatalf("%d of %d were steered", total.Steered, len(total.Executions))
	}
	for i, e := range total.Executions {
		if e.Steered != (seen[i] == byIndex) || e.Rows != 9 || e.Duration <= 0 || e.Values != total.Executions[0].Values {
			t.Fatalf("execution %d began with %d: %+v", i, seen[i], e)
		}
	}
}

func codeOf(err error) string {
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok {
		return failure.Code
	}
	return ""
}

func TestTheRelayStopsARuleByItself(t *testing.T) {
	_, r := startBackwards(t)
	const sql = "SELECT id FROM b WHERE id > 0 AND 1 / (i - $1) < 5 AND (SELECT pg_sleep($2)) IS NOT NULL"
	for _, c := range []struct {
		timeout, divisor, sleep string
		limit                   time.Duration
		code, stopped           string
	}{
		{"0", "bad", "0", 0, "22P02", ""},
		{"0", "3", "0", 0, "22012", "failed"},
		{"300", "0", "30", 0, "57014", "cancelled"},
		{"0", "0", "0.05", time.Millisecond, "", "more than 1ms"},
	} {
		rule := r.rule(sql, useIndex)
		rule.Limit = c.limit
		r.set(rule)
		conn := connect(t, r.url)
		conn.Run("SET statement_timeout = " + c.timeout)
		_, err := conn.PgConn().ExecParams(t.Context(), sql, [][]byte{[]byte(c.divisor), []byte(c.sleep)}, nil, nil, nil).Close()
		expect(t, "the client's error", codeOf(err), c.code)
		conn.Run("RESET statement_timeout")
		r.set(rule)
		if stopped := r.total().Stopped; !strings.Contains(stopped, c.stopped) || (stopped == "") != (c.stopped == "") {
			t.Errorf("%+v: stopped for %q", c, stopped)
		}
		expect(t, "steered afterwards", first(t, conn, sql, 0, 0) == byIndex, c.stopped == "")
	}
}

func TestARuleStopsWhileItsExecutionStillRunsAndACancelGetsThrough(t *testing.T) {
	db, r := startBackwards(t)
	const sql = "SELECT pg_sleep(60)"
	rule := r.rule(sql, useIndex)
	rule.Limit = time.Millisecond
	r.set(rule)
	conn := connect(t, r.url)
	conn.Run("BEGIN", "SAVEPOINT a")
	ended := make(chan error)
	go func() { ended <- conn.PgConn().Exec(t.Context(), sql).Close() }()
	const sleeps = "SELECT count(*) > 0 FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"
	for r.total().Stopped == "" || !pgtest.Value[bool](db.Conn, sleeps) {
		select {
		case err := <-ended:
			t.Fatalf("it ended first: %v", err)
		case <-time.After(5 * time.Millisecond):
		}
	}
	expect(t, "the request", conn.PgConn().CancelRequest(t.Context()), nil)
	expect(t, "the client's error", codeOf(<-ended), queryCanceled)
	expect(t, "status", conn.PgConn().TxStatus(), failedTransaction)
	conn.Run("ROLLBACK TO a")
	expect(t, "the plan", first(t, conn, firstOf0), bySeqScan)
}

func TestSettingsThatTheServerRefusesReachNoClient(t *testing.T) {
	db, r := startBackwards(t)
	role := db.NewRole()
	db.Conn.Run("GRANT SELECT ON b TO "+role.Name, "REVOKE EXECUTE ON FUNCTION set_config FROM PUBLIC")
	forbidden, outOfRange := r.rule(firstOf, useIndex), r.rule(firstOf, map[string]string{"work_mem": "1kB"})
	forbidden.Role = role.Name
	for url, rule := range map[string]Rule{db.URLAs(role, r.addr): forbidden, r.url: outOfRange} {
		r.set(rule)
		conn := pgtest.Connect(t, url)
		conn.Run("BEGIN")
		expect(t, "the plan", first(t, conn, firstOf, 0), bySeqScan)
		expect(t, "stopped", strings.Contains(r.total().Stopped, "refused the settings"), true)
		expect(t, "leftovers", first(t, conn, "SELECT count(*) FROM pg_prepared_statements WHERE name LIKE 'pgfeedback%'"), 0)
	}
}

func TestAStatementKeepsTheMomentAtWhichItWasPrepared(t *testing.T) {
	_, r := startBackwards(t)
	const sql = "SELECT 'now'::timestamptz::text"
	conn := connect(t, r.url)
	must(conn.PgConn().Prepare(t.Context(), "s", sql, nil))
	now := func() string {
		return string(conn.PgConn().ExecPrepared(t.Context(), "s", nil, nil, nil).Read().Rows[0][0])
	}
	prepared := now()
	r.set(r.rule(sql, useIndex))
	conn.Run("SELECT 1")
	expect(t, "now", now(), prepared)
	expect(t, "left alone", r.total().Unsure, 1)
}

func TestOnlyListedSettingsAndPlainQueriesMakeRules(t *testing.T) {
	for _, settings := range []map[string]string{
		nil, {"role": "postgres"}, {"search_path": "x"}, {"enable_x": "off"}, {"enable_seqscan": "off'"}, {"enable_seqscan": "off\n"},
		{"work_mem": "64GB"}, {"pg_plan_advice.advice": `a\`}, {"jit": ""},
	} {
		if Check(settings) == nil {
			t.Errorf("%v passes", settings)
		}
	}
	for _, query := range []string{"COPY b FROM STDIN", "COMMIT", "SELECT $1; SELECT $2", "SELECT current_setting($1)", ""} {
		s := New()
		s.Set([]Rule{{ID: "a", Query: query, Settings: useIndex}}, time.Now())
		if results := s.Take(); len(results) != 1 || results[0].Stopped == "" {
			t.Errorf("%q gives %+v", query, results)
		}
	}
}
