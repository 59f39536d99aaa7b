package advisor_test

import (
	"cmp"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/observe"
)

// misestimate is a planted fault with what must be said of it.
type misestimate struct {
	name, setup string
	// query runs once. rows is a SELECT of what it counts, if that is not the query.
	query, rows string
	cause       advisor.Cause
	blame       string
	// fix must be in the SQL, before and after the verification; "" is for no SQL at all.
	fix string
	// verified is what must be in it after the verification, if that differs.
	verified string
	// since is the first major version that has a fix for it.
	since int
}

// exact makes a table's ANALYZE read all of it while its lists stay as short as usual.
func exact(table string) string {
	return "; ALTER TABLE " + table + " ADD wide bool; ALTER TABLE " + table + " ALTER wide SET STATISTICS 1000; ANALYZE " + table
}

const (
	events = `CREATE TABLE events AS SELECT i AS id, timestamptz '2025-01-01 UTC' + i * interval '1 minute' AS at, i % 20 AS tenant, i % 3 AS kind
		FROM generate_series(1, 25000) i; ANALYZE events;
		INSERT INTO events SELECT i, timestamptz '2025-01-01 UTC' + i * interval '1 minute', 77, i % 3 FROM generate_series(25001, 27000) i`
	partitioned = `CREATE TABLE logs (day int, source int, twin int, visitor int) PARTITION BY RANGE (day);
		CREATE TABLE logs_1 PARTITION OF logs FOR VALUES FROM (0) TO (10); CREATE TABLE logs_2 PARTITION OF logs DEFAULT;
		INSERT INTO logs SELECT i % 20, i / 20 % 40, i / 20 % 40, i % 5000 FROM generate_series(1, 24000) i; ANALYZE logs_1; ANALYZE logs_2`
	shop = `CREATE TABLE customers AS SELECT i AS id, 'c' || i AS name, i % 25 AS city, i % 25 AS zip, i % 2 AS odd FROM generate_series(1, 1000) i;
		ALTER TABLE customers ADD PRIMARY KEY (id), ADD UNIQUE (name); ANALYZE customers;`
	skewedOrders = shop + `CREATE TABLE orders AS SELECT CASE WHEN i % 4 = 0 THEN 7 ELSE i / 4 % 1000 + 1 END AS customer FROM generate_series(1, 20000) i; ANALYZE orders`
	skewedJoin   = "SELECT 1 FROM orders o JOIN customers c ON c.id = o.customer WHERE c.name = 'c7'"
	people       = `CREATE TABLE people AS SELECT CASE WHEN i % 4 = 0 THEN 'Smith' ELSE 'N' || i END AS name, jsonb_build_object('k', i % 3) AS doc,
		timestamp '2025-01-01' + i * interval '1 minute' AS born, i AS low, i + 1 AS high, i % 3 AS small FROM generate_series(1, 20000) i; ANALYZE people`
	// backfiring has 200 pairs, of which a list of 100 lacks the rarer ones.
	backfiring = `CREATE TABLE grid AS SELECT i % 200 AS a, i % 200 AS b FROM generate_series(1, 29950) i;
		CREATE STATISTICS grid_stats ON a, b FROM grid; ANALYZE grid`
)

var fieldReports = []misestimate{
	{
		name: "key/value table", cause: advisor.CorrelatedColumns, blame: "public.search (key, value)", fix: "CREATE STATISTICS IF NOT EXISTS",
		setup: `CREATE TABLE search AS SELECT 'key' || i % 40 AS key, 'value' || i % 80 AS value FROM generate_series(1, 24000) i; ANALYZE search`,
		query: "SELECT * FROM search WHERE key = 'key3' AND value = 'value43'",
	},
	{
		name: "events of the current period", setup: events, cause: advisor.StaleStatistics, blame: "public.events (at)", fix: "autovacuum_analyze_scale_factor = 0.02",
		query: "SELECT count(*) FROM events WHERE at >= '2025-01-18 12:00 UTC'", rows: "SELECT FROM events WHERE at >= '2025-01-18 12:00 UTC'",
	},
	{
		name: "the same with autovacuum turned off", setup: events + "; ALTER TABLE events SET (autovacuum_enabled = f)", cause: advisor.StaleStatistics,
		query: "SELECT * FROM events WHERE at >= '2025-01-18 12:00 UTC'", fix: "(autovacuum_enabled = on, autovacuum_analyze_scale_factor = 0.02)",
	},
	{
		name: "a tenant newer than the statistics", setup: events, cause: advisor.StaleStatistics, blame: "public.events (tenant)", fix: "ANALYZE public.events",
		query: "SELECT * FROM events WHERE tenant = 77 AND kind = 1",
	},
	{
		name: "long tail beyond the MCV list", cause: advisor.SkewedValues, blame: "public.posts (channel)", fix: "ALTER COLUMN channel SET STATISTICS 1000",
		setup: `CREATE TABLE posts AS SELECT c AS channel FROM generate_series(1, 8000) c,
			generate_series(1, CASE WHEN c <= 100 THEN 250 WHEN c <= 130 THEN 150 ELSE 1 END); ANALYZE posts` + exact("posts"),
		query: "SELECT * FROM posts WHERE channel = 120",
	},
	{
		name: "skewed foreign key", cause: advisor.DistinctCount, blame: "public.contracts (code)", fix: "ALTER COLUMN code SET (n_distinct = -0.",
		setup: `CREATE TABLE contracts AS SELECT CASE WHEN i % 10 = 0 THEN i ELSE i % 10 END AS code FROM generate_series(1, 100000) i;
			ALTER TABLE contracts ALTER code SET STATISTICS 10; ANALYZE contracts`,
		query: "SELECT code FROM contracts GROUP BY code",
	},
	{
		name: "lower(name)", setup: people, cause: advisor.Expression, blame: "public.people (lower(name))", fix: "(lower(name))",
		query: "SELECT name FROM people p WHERE lower(p.name) = 'smith'",
	},
	{
		name: "a number in a document", setup: people, cause: advisor.Expression, verified: "doc ->> 'k'",
		query: "SELECT name FROM people WHERE (doc->>'k')::int = 2",
	},
	{
		name: "partitioned parent", cause: advisor.MissingStatistics, blame: "public.logs (visitor)", fix: "ANALYZE public.logs",
		setup: partitioned, query: "SELECT visitor FROM logs GROUP BY visitor",
	},
	{
		name: "filter on one table, skewed key in the other", cause: advisor.JoinSkew, blame: "public.orders (customer) = public.customers (id)",
		setup: skewedOrders, query: skewedJoin,
	},
	{
		name: "an MCV list that would backfire", cause: advisor.CorrelatedColumns, fix: "(dependencies) ON a, b",
		setup: `CREATE TABLE grid AS SELECT i % 200 AS a, i % 200 AS b FROM generate_series(1, 29950) i; ANALYZE grid`,
		query: "SELECT * FROM grid WHERE a = 199 AND b = 199",
	},
	{
		name: "an MCV list that has backfired", setup: backfiring, cause: advisor.CorrelatedColumns, fix: "ALTER STATISTICS public.grid_stats SET STATISTICS 1000",
		query: "SELECT * FROM grid WHERE a = 199 AND b = 199",
	},
}

func TestMisestimatesFromTheField(t *testing.T) { testMisestimates(t, fieldReports) }

func testMisestimates(t *testing.T, all []misestimate) {
	d := start(t)
	defer func() { d.t = t }()
	for _, m := range all {
		t.Run(m.name, func(t *testing.T) {
			d.t = t
			d.check(d.Forget(observe.Selection{Database: d.DB.Name}))
			d.DB.Conn.Run("DROP SCHEMA public CASCADE; CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO PUBLIC", m.setup)
			d.run(m.query)
			m.check(t, "diagnosed", d.only(advisor.Request{}), m.fix)
			f := d.only(verify)
			if d.DB.Server.Major() < m.since && !f.Fix.Verified {
				return
			}
			m.check(t, "proved", f, cmp.Or(m.verified, m.fix))
			if len(f.Fix.SQL) == 0 {
				return
			}
			if !f.Fix.Verified || f.Proof.QErrorAfter > 2 || f.Proof.QErrorBefore < 9 {
				t.Fatalf("not verified: %s", show(f))
			}
			d.apply(f.Fix)
			if q := d.qError(cmp.Or(m.rows, m.query)); q > 2 {
				t.Errorf("after %q the q-error is %.1f", f.Fix.SQL, q)
			}
			if again := d.only(advisor.Request{}); len(again.Fix.SQL) > 0 || again.Cause != f.Cause {
				t.Errorf("the applied fix is advised again, or the cause is lost: %s", show(again))
			}
		})
	}
}

func (m misestimate) check(t *testing.T, stage string, f advisor.Finding, fix string) {
	t.Helper()
	sql := strings.Join(f.Fix.SQL, ";\n")
	t.Logf("%s: %s, %s: %s\n%s\n%s\n%s %s", stage, f.Cause, f.Blame, f.Evidence, f.Fix.Summary, sql, f.Fix.Unverified, f.Fix.Note)
	if f.Cause != m.cause || (m.blame != "" && f.Blame != m.blame) || !strings.Contains(sql, fix) || (fix == "") != (sql == "") ||
		f.Evidence == "" || f.Fix.Summary == "" {
		t.Errorf("%s: want %s in %q with %q", stage, m.cause, m.blame, fix)
	}
}
