package advisor_test

import (
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
)

const (
	hostile = `CREATE TABLE "Odd ""table""; --" AS SELECT i % 50 AS "select", i % 50 AS "a b'c\%s" FROM generate_series(1, 20000) i; ANALYZE "Odd ""table""; --"`
	orders  = shop + `CREATE TABLE orders AS SELECT i % 1000 + 1 AS customer, i % 25 AS city, i % 25 AS zip FROM generate_series(1, 20000) i; ANALYZE orders`
	// apart has two halves that share no value of a and b.
	apart = `CREATE TABLE apart AS SELECT i % 2 AS a, i % 2 * 2 + i / 2 % 2 AS b FROM generate_series(1, 20000) i; ANALYZE apart`
)

func TestEveryKindOfCount(t *testing.T) {
	const cause, fix = advisor.CorrelatedColumns, "(dependencies) ON a, b FROM public.pairs"
	testMisestimates(t, []misestimate{
		{name: "count(*)", setup: pairs, cause: cause, fix: fix, query: "SELECT count(*) FROM pairs WHERE b = 7 AND a = 7", rows: pairQuery},
		{name: "a filled LIMIT", setup: pairs, cause: cause, fix: fix, query: pairQuery + " LIMIT 250", rows: pairQuery},
		{name: "UPDATE", setup: pairs, cause: cause, fix: fix, query: "UPDATE pairs SET c = 0 WHERE a = 7 AND b = 7", rows: pairQuery},
		{name: "with a third condition", setup: pairs, cause: cause, fix: fix, query: pairQuery + " AND id > 5000"},
		{name: "an overestimate", setup: apart, cause: cause, fix: "(mcv) ON a, b", query: "SELECT * FROM apart WHERE a = 0 AND b = 3"},
		{name: "GROUP BY", setup: pairs, cause: cause, fix: "(ndistinct) ON a, b", query: "SELECT a, b, count(*) FROM pairs GROUP BY b, a"},
		{
			name: "GROUP BY with a filled LIMIT", setup: partitioned, cause: advisor.MissingStatistics, blame: "public.logs (visitor)", fix: "ANALYZE public.logs",
			query: "SELECT visitor FROM logs GROUP BY visitor LIMIT 4000", rows: "SELECT visitor FROM logs GROUP BY visitor",
		},
		{name: "DISTINCT of an expression", setup: people, cause: advisor.Expression, fix: "date_trunc('day', born)", query: "SELECT DISTINCT date_trunc('day', born) FROM people"},
		{
			name: "a view", cause: cause, fix: "ON a, name FROM public.pairs", query: "SELECT * FROM seven WHERE name = 'name7'",
			setup: pairs + "; ALTER TABLE pairs ALTER name TYPE varchar(20); ANALYZE pairs; CREATE VIEW seven AS SELECT * FROM pairs WHERE a = 7",
		},
		{name: "a CTE", setup: pairs, cause: cause, fix: fix, query: "WITH seven AS (SELECT * FROM pairs WHERE a = 7) SELECT id FROM seven WHERE b = 7"},
		{
			name: "partitions", setup: partitioned, cause: cause, fix: "ON source, twin FROM public.logs_2",
			query: "SELECT * FROM logs WHERE source = 3 AND twin = 3",
		},
		{
			name: "hostile names", setup: hostile, cause: cause, fix: `ON "a b'c\%s", "select" FROM public."Odd ""table""; --"`,
			query: `SELECT * FROM "Odd ""table""; --" AS "from" WHERE "from"."select" = 7 AND "a b'c\%s" = 7`,
		},
	})
}

func TestFaultsOfOneTable(t *testing.T) {
	testMisestimates(t, []misestimate{
		{
			name: "never analyzed", cause: advisor.MissingStatistics, fix: "ANALYZE public.fresh", query: "SELECT * FROM fresh WHERE a = 1",
			setup: "CREATE TABLE fresh AS SELECT i % 3 AS a FROM generate_series(1, 9000) i",
		},
		{
			name: "a target of 0", cause: advisor.MissingStatistics, fix: "SET STATISTICS 100;", query: "SELECT * FROM blind WHERE a = 1",
			setup: "CREATE TABLE blind AS SELECT i AS id, i % 3 AS a FROM generate_series(1, 9000) i; ALTER TABLE blind ALTER a SET STATISTICS 0; ANALYZE blind",
		},
		{
			name: "extended statistics that were never built", cause: advisor.MissingStatistics, fix: "ANALYZE public.pairs", query: pairQuery,
			setup: pairs + "; CREATE STATISTICS idle ON a, b FROM pairs",
		},
		{
			name: "rows that are gone", cause: advisor.StaleStatistics, fix: "ANALYZE public.pairs", query: "SELECT * FROM pairs WHERE c = 3",
			setup: pairs + "; DELETE FROM pairs WHERE c = 3 AND id > 700",
		},
		{
			name: "a wrong override", cause: advisor.DistinctCount, fix: "RESET (n_distinct)", query: "SELECT a FROM pairs GROUP BY a",
			setup: pairs + "; ALTER TABLE pairs ALTER a SET (n_distinct = 9000); ANALYZE pairs",
		},
		{
			name: "a whole number compared with a numeric", setup: people, cause: advisor.Expression, fix: "(small)::numeric",
			query: "SELECT low FROM people WHERE small = 1.0",
		},
		{
			name: "an expression and a correlation at once", setup: pairs, cause: advisor.Expression, fix: "upper(name)", since: 14,
			query: "SELECT id FROM pairs WHERE upper(name) = 'NAME7' AND a = 7",
		},
		{
			name: "stale and correlated at once", cause: advisor.StaleStatistics, fix: "ANALYZE", verified: "ON a, b", query: "SELECT id FROM pairs WHERE a = 99 AND b = 99",
			setup: pairs + "; INSERT INTO pairs SELECT i, 99, 99 FROM generate_series(20001, 20600) i",
		},
		{name: "two columns compared", setup: people, cause: advisor.Expression, query: "SELECT low FROM people WHERE low > high"},
		{name: "an expression of the time", setup: people, cause: advisor.Expression, query: "SELECT low FROM people WHERE now() - born < interval '1 day'"},
		{
			name: "ranges on correlated columns", setup: people, cause: advisor.CorrelatedColumns,
			query: "SELECT low FROM people WHERE low BETWEEN 1000 AND 1900 AND high BETWEEN 1000 AND 1900",
		},
		{
			name: "a condition on a subquery's output", setup: pairs, cause: advisor.FixedGuess,
			query: "SELECT 1 FROM (SELECT a FROM pairs OFFSET 0) p, generate_series(1, 2) g WHERE p.a + g < 0",
		},
	})
}

func TestJoinsBlameWhereTheErrorStarts(t *testing.T) {
	const join = "SELECT 1 FROM orders o JOIN customers c ON c.id = o.customer"
	testMisestimates(t, []misestimate{
		{
			name: "the many side", setup: orders, cause: advisor.CorrelatedColumns, blame: "public.orders (city, zip)", fix: "FROM public.orders",
			query: join + " WHERE o.city = 3 AND o.zip = 3",
		},
		{
			name: "the one side", setup: orders, cause: advisor.CorrelatedColumns, blame: "public.customers (city, zip)", fix: "FROM public.customers",
			query: join + " WHERE c.city = 3 AND c.zip = 3",
		},
		{
			name: "a constant carried across the join", cause: advisor.StaleStatistics, blame: "public.orders (customer)", fix: "ANALYZE public.orders",
			setup: orders + "; INSERT INTO orders SELECT 5 FROM generate_series(1, 3000)", query: join + " WHERE c.id = 5",
		},
		{
			name: "filters on both sides that go together", setup: orders, cause: advisor.CorrelatedColumns, blame: "public.orders (city) and public.customers (city)",
			query: join + " WHERE o.city = 3 AND c.city = 4",
		},
		{
			name: "a key of two columns", setup: orders, cause: advisor.CorrelatedColumns, blame: "public.orders (city, zip) = public.customers (city, zip)",
			query: "SELECT count(*) FROM orders o JOIN customers c USING (city, zip)",
		},
		{
			name: "a partitioned parent", cause: advisor.MissingStatistics, blame: "public.logs (visitor)", fix: "ANALYZE public.logs",
			setup: partitioned, query: "SELECT count(*) FROM logs a JOIN logs b USING (visitor)", rows: "SELECT FROM logs a JOIN logs b USING (visitor)",
		},
	})
}

func TestASkewedJoinLiesWithinItsBounds(t *testing.T) {
	d := start(t, skewedOrders)
	d.run(skewedJoin)
	f := d.only(advisor.Request{})
	if b, rows := f.JoinBounds, float64(f.ActualRows); b == nil || b.Smallest > 20 || b.Largest < 0.9*rows || b.Largest > 1.1*rows {
		t.Errorf("the join of the commonest key is the largest there can be, and an ordinary one has 15 rows: %s", show(f))
	}
}

func TestJoinBoundsAllowForFrequentKeysBeyondTheList(t *testing.T) {
	// 250 keys have 80 orders each, and the list has room for 100. The filter picks 200 of them.
	d := start(t, `CREATE TABLE customers AS SELECT i AS id, i <= 200 AS big FROM generate_series(1, 9000) i; ALTER TABLE customers ADD PRIMARY KEY (id);
		CREATE TABLE orders AS SELECT id AS customer FROM customers, generate_series(1, CASE WHEN id <= 250 THEN 80 ELSE 1 END); ANALYZE customers, orders`)
	d.run("SELECT 1 FROM orders o JOIN customers c ON c.id = o.customer WHERE c.big AND o.customer > 0 LIMIT 7000")
	f := d.only(advisor.Request{})
	if b := f.JoinBounds; b == nil || b.Smallest > 220 || b.Largest < 15200 || b.Largest > 16800 {
		t.Errorf("200 keys join from 200 to 16,000 rows: %s", show(f))
	}
}

func TestGenericPlan(t *testing.T) {
	d := start(t, `CREATE TABLE jobs AS SELECT CASE WHEN i <= 10000 THEN 0 ELSE i % 500 + 1 END AS tenant, repeat('x', 50) AS pad
		FROM generate_series(1, 20000) i; CREATE INDEX ON jobs (tenant); ANALYZE jobs`)
	work := func(runs int) {
		conn := d.Connect()
		for range runs {
			_, err := conn.Exec(t.Context(), "SELECT pad FROM jobs WHERE tenant = $1", 0)
			d.check(err)
		}
	}
	work(7)
	d.only(advisor.Request{})
	work(3)
	if counts := d.report(advisor.Request{}).Counts; counts != (advisor.Counts{Open: 1}) {
		t.Errorf("after a new session's first runs, which are never generic: %+v", counts)
	}
	f := d.only(verify)
	want := "ALTER ROLE postgres IN DATABASE " + d.DB.Name + " SET plan_cache_mode = force_custom_plan"
	if f.Cause != advisor.GenericPlan || len(f.Fix.SQL) != 1 || f.Fix.SQL[0] != want || !f.Fix.Verified {
		t.Fatalf("got %s", show(f))
	}
	d.apply(f.Fix)
	if f = d.only(advisor.Request{}); len(f.Fix.SQL) > 0 || f.Cause != advisor.GenericPlan {
		t.Errorf("the setting exists already: %s", show(f))
	}
	work(7)
	for _, request := range []advisor.Request{{}, {Replay: true}} {
		if counts := d.report(request).Counts; counts != (advisor.Counts{Resolved: 1}) {
			t.Errorf("after the fix, with %+v: %+v", request, counts)
		}
	}
}
