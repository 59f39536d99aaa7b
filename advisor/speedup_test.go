package advisor_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// The slow queries here do a hundred times the work that they need to, so that load cannot hide it.
const (
	// newcomer is a tenant that the statistics of items lack.
	newcomer = `CREATE TABLE items (id int PRIMARY KEY, tenant int NOT NULL);
		INSERT INTO items SELECT i, i % 5 FROM generate_series(1, 5000) i; CREATE INDEX ON items (tenant); ANALYZE items;
		INSERT INTO items SELECT i, 9 FROM generate_series(20001, 20800) i`
	newcomerQuery = "SELECT count(*) FROM items a JOIN items b ON a.id + 0 = b.id + 0 WHERE a.tenant = 9 AND b.tenant = 9"

	// unplannable has a condition that no statistic describes, and that is estimated at one row.
	unplannable      = "CREATE TABLE t AS SELECT i AS id, i AS a, i AS b FROM generate_series(1, 1000) i; ANALYZE t"
	unplannableQuery = `SELECT count(*) FROM (SELECT id FROM t WHERE a = b AND a = id + 0 * b OFFSET 0) l
		JOIN (SELECT id FROM t WHERE a = b AND a = id + 0 * b OFFSET 0) r USING (id)`
)

var timedReplay = advisor.Request{Replay: true}

func wantSpeedup(t *testing.T, f advisor.Finding, sql ...string) {
	t.Helper()
	if f.Fix.Speedup == nil || f.Fix.SamePlan || f.PlanAfter == nil || len(f.Fix.SQL) < len(sql) {
		t.Fatalf("want a speed-up by %q, got %s", sql, show(f.Fix))
	}
	for _, want := range sql {
		if !slices.ContainsFunc(f.Fix.SQL, func(got string) bool { return strings.Contains(got, want) }) {
			t.Fatalf("want %q in %s", want, show(f.Fix))
		}
	}
}

func TestASpeedupIsKeptAndThenHeldAgainstTheTraffic(t *testing.T) {
	d := start(t, newcomer)
	d.run(newcomerQuery)
	report := d.report(timedReplay)
	wantSpeedup(t, report.Findings[0], "ANALYZE public.items")
	if report.Advice[0].SavedMS <= 0 {
		t.Errorf("got %s", show(report.Advice))
	}
	d.restart()
	f := d.only(verify)
	wantSpeedup(t, f, "ANALYZE public.items")
	d.apply(f.Fix)
	d.run(newcomerQuery)
	if f := d.only(advisor.Request{States: []advisor.State{advisor.StateResolved}}); f.Latency.AfterMS == nil {
		t.Errorf("got %s", show(f))
	}
}

func TestAnIndexThatWasMadeIsNoLongerAdvised(t *testing.T) {
	d := start(t, `CREATE TABLE feed AS SELECT i AS id, i > 59000 AS unread, md5(i::text) AS body FROM generate_series(1, 60000) i;
		ALTER TABLE feed ADD PRIMARY KEY (id); ANALYZE feed`)
	d.run("SELECT body FROM feed WHERE unread ORDER BY id LIMIT 10")
	f := d.only(timedReplay)
	wantSpeedup(t, f, "CREATE INDEX")
	d.apply(f.Fix)
	d.run("SELECT body FROM feed WHERE id = 1")
	if report := d.report(advisor.Request{}); len(report.Advice) > 0 || !strings.Contains(report.Findings[0].Fix.Summary, "Nothing more") || len(report.Findings[0].Fix.Undo) == 0 {
		t.Errorf("got %s", show(report))
	}
}

func TestWhereNoSQLHelpsThePlanIsPinned(t *testing.T) {
	d := start(t, unplannable)
	d.run(unplannableQuery)
	report := d.report(timedReplay)
	fix := report.Findings[0].Fix
	wantSpeedup(t, report.Findings[0])
	if len(fix.SQL) > 0 || fix.Settings["enable_nestloop"] != "off" || !strings.Contains(fix.Warnings[0], "no longer adapts") || len(report.Advice) != 1 {
		t.Errorf("got %s", show(report.Advice))
	}
}

func TestAFixThatChangesNoPlanSaysSo(t *testing.T) {
	// The query reads a third of the table, so no index can be twice as fast.
	d := start(t, `CREATE TABLE twins AS SELECT i % 3 AS a, i % 3 AS b, i % 3 AS c, i % 3 AS e FROM generate_series(1, 900) i; ANALYZE twins`)
	d.run("SELECT * FROM twins WHERE a = 1 AND b = 1 AND c = 1 AND e = 1")
	if fix := d.only(timedReplay).Fix; fix.Speedup != nil || !fix.SamePlan || !fix.Verified || fix.Measured == "" {
		t.Errorf("got %s", show(fix))
	}
}

func TestAnalyzeIsTimedOnACopyBelowAView(t *testing.T) {
	d := start(t, newcomer, "CREATE VIEW live AS SELECT id, tenant FROM items WHERE id > 0")
	query := strings.ReplaceAll(newcomerQuery, "items", "live")
	d.run(query)
	f := d.only(timedReplay)
	wantSpeedup(t, f, "ANALYZE public.items")
	if after := show(f.PlanAfter); strings.Contains(after, "sample_") || strings.Contains(after, "object_") || !d.plans(query, "Nested Loop") {
		t.Errorf("the copy shows in %s, or the real plan has changed", after)
	}
	if d.apply(f.Fix); d.plans(query, "Nested Loop") {
		t.Errorf("the nested loop is left by %s", show(f.Fix))
	}
	if applied := d.only(advisor.Request{}).Fix; len(applied.SQL) > 0 {
		t.Errorf("it is still advised: %s", show(applied))
	}
}

// ANALYZE leaves its row count behind even if it is rolled back, and that alone fixes this plan.
func TestASandboxCreditsAnalyzeWithTheRowCountThatItLeaves(t *testing.T) {
	const emptied = `CREATE TABLE t (id int, pad text); INSERT INTO t SELECT i, 'x' FROM generate_series(1, 1000) i;
		DELETE FROM t WHERE id < 1000; ANALYZE t; INSERT INTO t SELECT i, 'x' FROM generate_series(1, 999) i`
	d := start(t, emptied)
	d.opts.Sandbox = pgtest.NewDatabase(t, d.DB.Server, emptied).URL()
	d.restart()
	d.run("SELECT count(*) FROM t a JOIN t b USING (id)")
	if advice := d.top("ANALYZE public.t"); len(advice.SQL) != 1 || !strings.Contains(advice.Measured, "the sandbox") {
		t.Errorf("got %s", show(advice))
	}
}

// Once the planner knows of the new project, it looks for its newest run among all the others.
func TestAFixThatSlowsItsOwnQueryDownIsDropped(t *testing.T) {
	d := start(t, `CREATE TABLE runs AS SELECT i AS id, i % 5 AS project, repeat(md5(i::text), 8) AS log FROM generate_series(1, 25000) i;
		ALTER TABLE runs ADD PRIMARY KEY (id); CREATE INDEX ON runs (project); ANALYZE runs;
		INSERT INTO runs SELECT -i, 9, '' FROM generate_series(1, 400) i`)
	d.run("SELECT id FROM runs WHERE log !~* 'error|fatal' AND project = 9 ORDER BY id DESC LIMIT 1")
	report := d.report(timedReplay)
	if len(report.Findings) != 1 {
		t.Fatalf("got %s", show(report))
	}
	fix := report.Findings[0].Fix
	if len(report.Advice) > 0 || len(fix.SQL) > 0 || fix.Verified || !strings.Contains(fix.Summary, "slower plan") || !strings.Contains(fix.Note, "next ANALYZE") {
		t.Errorf("got %s", show(fix))
	}
	d.restart()
	if again := d.report(advisor.Request{Verify: true}); len(again.Advice) > 0 {
		t.Errorf("it came back: %s", show(again.Advice))
	}
}

func TestWhatWasMeasuredOutranksAFixThatCouldNotBeTimed(t *testing.T) {
	d := start(t, newcomer)
	d.opts.SampleRows, d.opts.CopyBytes = 2000, 100_000
	d.restart()
	const newcomers = "(SELECT id FROM items WHERE tenant = 9 OFFSET 0)"
	d.run("SELECT count(*) FROM " + newcomers + " a JOIN " + newcomers + " b USING (id)")
	fix := d.only(timedReplay).Fix
	if fix.Speedup == nil || fix.Settings["enable_nestloop"] != "off" || !strings.Contains(show(fix.Rejected), "public.items is too large to copy") {
		t.Errorf("got %s", show(fix))
	}

	d.opts.Sandbox = d.DB.URL()
	d.restart()
	if _, err := d.Report(t.Context(), timedReplay); err == nil || !strings.Contains(err.Error(), "upstream itself") {
		t.Errorf("the upstream as its own sandbox gave %v", err)
	}
}

func TestNoCopyFiresAnEventTrigger(t *testing.T) {
	d := start(t, pairs, `CREATE SEQUENCE fired; GRANT USAGE ON fired TO PUBLIC;
		CREATE FUNCTION fire() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('public.fired'); END $$;
		CREATE EVENT TRIGGER on_ddl ON ddl_command_start EXECUTE FUNCTION fire()`)
	d.run(pairQuery)
	wantUnverified(t, d.only(verify), "event triggers")
	d.report(timedReplay)
	if pgtest.Value[bool](d.DB.Conn, "SELECT is_called FROM fired") {
		t.Error("the trigger fired")
	}
}

// The groups are few because of the HAVING, and x and y are independent.
func TestACauseThatItsFixesRefuteIsWithdrawn(t *testing.T) {
	d := start(t, `CREATE TABLE o AS SELECT i AS id, i % 20 AS x, i / 20 % 20 AS y FROM generate_series(1, 8000) i;
		CREATE TABLE l AS SELECT i % 8000 + 1 AS o, CASE WHEN i % 8000 < 3 THEN 100 ELSE 1 END AS q FROM generate_series(1, 24000) i; ANALYZE o, l`)
	d.run("SELECT x, y FROM o WHERE id IN (SELECT o FROM l GROUP BY o HAVING sum(q) > 185) GROUP BY x, y")
	if f := d.only(verify); f.Cause == advisor.CorrelatedColumns || len(f.Fix.SQL) > 0 {
		t.Errorf("got %s", show(f))
	}
}

func TestAFixThatTheServerRefusesIsNeverPrinted(t *testing.T) {
	d := start(t, `CREATE TABLE odd AS SELECT i % 40 AS a, (i % 40)::text::xid AS x, point(i % 40, 0) AS p FROM generate_series(1, 20000) i; ANALYZE odd`)
	d.run("SELECT a FROM odd WHERE a = 7 AND x = '7'", "SELECT a FROM odd WHERE a = 7 AND p ~= '(7,0)'")
	d.wantOnlyAcceptedFixes()
}

func (d *desk) wantOnlyAcceptedFixes() {
	d.t.Helper()
	var fixes []advisor.Fix
	for _, request := range []advisor.Request{{}, verify} {
		for _, f := range d.report(request).Findings {
			fixes = append(fixes, f.Fix)
		}
	}
	if len(fixes) == 0 {
		d.t.Fatal("no finding")
	}
	for _, fix := range fixes {
		d.apply(fix)
		d.DB.Conn.Run(fix.Undo...)
	}
}
