package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/observe"
)

func TestCheckReadsStatements(t *testing.T) {
	server := pgtest.Start(t, pgserver.Options{
		Major: pgtest.ChosenMajor(), Settings: []string{"shared_preload_libraries = pg_stat_statements", "pg_stat_statements.track = all"},
	})
	db := pgtest.NewDatabase(t, server, "CREATE TABLE tickets AS SELECT g AS id, g % 5000 AS team, md5(g::text) AS title FROM generate_series(1, 100000) g", "ANALYZE")
	upstream := db.URLAs(db.NewObserver(), server.Addr())
	if got := call(t, "", "check", "--upstream", upstream); got.code != exitFailure || !strings.Contains(got.stderr, "CREATE EXTENSION pg_stat_statements") {
		t.Fatalf("without the extension: %+v", got)
	}
	other := pgtest.NewDatabase(t, server, `CREATE SCHEMA "my stats"; CREATE EXTENSION pg_stat_statements SCHEMA "my stats"`)
	if got := call(t, "", "check", "--upstream", upstream); server.Major() == 13 && !strings.Contains(got.stderr, `GRANT USAGE ON SCHEMA "my stats"`) {
		t.Fatalf("without the schema: %+v", got)
	}
	other.Conn.Run(`GRANT USAGE ON SCHEMA "my stats" TO PUBLIC`, `SELECT "my stats".pg_stat_statements_reset()`)
	for team := range 10 {
		db.Conn.Run(fmt.Sprintf("SELECT title FROM tickets WHERE team = %d ORDER BY id LIMIT 5 /*controller='desk'*/", team))
	}
	pgtest.Connect(t, db.URL()).Run("SELECT max(title) FROM tickets WHERE id IN (77, 78) AND now() - interval '1 day' < now()")
	if got := call(t, "", "check", "--upstream", db.URLAs(db.NewRole(), server.Addr())); got.code != exitFailure || !strings.Contains(got.stderr, "GRANT pg_read_all_stats") {
		t.Errorf("without the privilege: %+v", got)
	}

	// The second run would meet what the first has sent.
	for _, run := range []struct{ flag, from string }{{"--replay", "rows"}, {"--details", "statistics"}} {
		report := jsonLines[advisor.Report](t, mustCall(t, "check", "--upstream", upstream, "--database", db.Name, "--format", "json", run.flag))[0]
		at := slices.IndexFunc(report.Slow, func(q advisor.SlowQuery) bool { return q.Calls == 10 })
		if len(report.Queries) != 2 || at < 0 {
			t.Fatalf("%s: %+v", run.flag, report)
		}
		slow := report.Slow[at]
		total := pgtest.Value[float64](other.Conn, `SELECT total_exec_time FROM "my stats".pg_stat_statements WHERE query LIKE 'SELECT title FROM tickets%'`)
		if *slow.Chosen != (observe.ChosenValues{From: run.from}) || math.Abs(slow.TotalMS-total) > 0.01 || slow.Sources[0].Tags["controller"] != "desk" ||
			!strings.Contains(slow.Fix.SQL[0], "(team") || (slow.Fix.Speedup != nil) != (run.flag == "--replay") {
			t.Errorf("%s: %+v", run.flag, slow)
		}
		for _, q := range report.Queries {
			if inActivity := q.Calls == 1; inActivity != (q.Chosen == nil) || (run.flag == "--replay" && q.Status == advisor.StatusNotChecked) {
				t.Errorf("%s: %+v", run.flag, q)
			}
		}
	}
	for _, format := range []string{"text", "markdown", "html", "sql"} {
		if got := mustCall(t, "check", "--upstream", upstream, "--format", format); !strings.Contains(got, "chosen by pgfeedback") || !strings.Contains(got, "controller=desk (100%)") {
			t.Errorf("%s: %s", format, got)
		}
	}
	got := call(t, "SELECT max(title) FROM tickets WHERE team = $1 AND id > $2;", "check", "--upstream", upstream, "--replay", "--format", "json", "-")
	if q := jsonLines[advisor.Report](t, got.stdout)[0].Queries[0]; q.Status == advisor.StatusNotChecked || q.Chosen == nil {
		t.Errorf("placeholders in a file: %+v", got)
	}
}

func TestCallsAreSharedWhole(t *testing.T) {
	for _, calls := range []uint64{3, 10, 5 * math.MaxUint32} {
		var sum uint64
		for _, entry := range shareCalls(calls, make([]observe.Entry, 3)) {
			sum += min(entry.Calls, math.MaxUint32)
		}
		if sum != calls {
			t.Errorf("%d calls became %d", calls, sum)
		}
	}
}

func TestSavedPlanAloneNamesItsIndex(t *testing.T) {
	const saved = `Limit  (cost=0.00..20834.00 rows=10 width=8) (actual time=95.000..96.000 rows=9 loops=1)
  ->  Seq Scan on tickets  (cost=0.00..20834.00 rows=10 width=8) (actual time=95.000..96.000 rows=9 loops=1)
        Filter: (team = 7)
        Rows Removed by Filter: 999991
Planning Time: 0.100 ms
Execution Time: 96.100 ms
`
	report := jsonLines[advisor.Report](t, call(t, saved, "check", "--format", "json", "-").stdout)[0]
	if len(report.Slow) != 1 || !strings.Contains(report.Queries[0].Spent, "tickets") {
		t.Fatalf("%+v", report)
	}
	if fix := report.Slow[0].Fix; !fix.Untried || fix.Speedup != nil || !strings.HasSuffix(fix.SQL[0], "ON tickets USING btree (team)") {
		t.Errorf("%+v", fix)
	}
}
