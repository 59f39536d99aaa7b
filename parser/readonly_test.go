package parser

import (
	"errors"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

var readOnlyForms = []struct {
	sql, want string
	rows      int64
}{
	{
		"SELECT id FROM orders o WHERE paid ORDER BY id LIMIT 5 FOR UPDATE OF o SKIP LOCKED",
		"SELECT id FROM orders o WHERE paid ORDER BY id LIMIT 5", 5,
	},
	{
		"UPDATE orders SET total = 1, note = (SELECT name FROM customers c WHERE c.id = customer_id) WHERE paid RETURNING id",
		"SELECT orders.*, (SELECT name FROM customers c WHERE c.id = customer_id) FROM orders orders WHERE paid", 333,
	},
	{
		"UPDATE orders SET (note, status) = (SELECT name, city FROM customers LIMIT 1), (id, total) = (1, DEFAULT), tags[1] = 'x' WHERE id < 3",
		"SELECT orders.*, (SELECT pgfeedback_row FROM (SELECT name, city FROM customers customers LIMIT 1) pgfeedback_row) FROM orders orders WHERE id < 3", 2,
	},
	{
		"DELETE FROM ONLY orders o USING customers c WHERE c.id = o.customer_id AND c.id = 1",
		"SELECT o.* FROM ONLY orders o, customers c WHERE (c.id = o.customer_id) AND (c.id = 1)", 25,
	},
	{
		"INSERT INTO customers (id) SELECT DISTINCT customer_id FROM orders ON CONFLICT DO NOTHING RETURNING customers.id",
		"SELECT DISTINCT customer_id FROM orders orders", 40,
	},
	{
		"WITH a AS (SELECT 2 AS n) INSERT INTO customers (id) WITH b AS (TABLE orders) SELECT id FROM a, b WHERE id <= n",
		"WITH a AS (SELECT 2 AS n) SELECT * FROM (WITH b AS (SELECT * FROM orders orders) SELECT id FROM a, b WHERE id <= n) pgfeedback_row", 2,
	},
	{
		"MERGE INTO customers c USING orders o ON c.id = o.id WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT (id) VALUES (o.id)",
		"SELECT c.* FROM orders o LEFT JOIN customers c ON c.id = o.id", 1000,
	},
	{
		"MERGE INTO customers c USING orders o ON c.id = o.id WHEN MATCHED THEN UPDATE SET name = note WHEN NOT MATCHED THEN DO NOTHING",
		"SELECT c.* FROM orders o JOIN customers c ON c.id = o.id", 50,
	},
	{
		"WITH gone AS (DELETE FROM orders WHERE id < 4 RETURNING id) INSERT INTO customers (id) SELECT id FROM gone",
		"WITH gone AS MATERIALIZED (SELECT id FROM orders orders WHERE id < 4) SELECT id FROM gone", 3,
	},
	{
		"WITH pick AS (SELECT id FROM orders LIMIT 1 FOR UPDATE), taken AS (UPDATE orders SET paid = true WHERE id IN (TABLE pick)) TABLE pick",
		"WITH pick AS MATERIALIZED (SELECT id FROM orders orders LIMIT 1), " +
			"taken AS MATERIALIZED (SELECT orders.* FROM orders orders WHERE id IN (SELECT * FROM pick)), " +
			"pgfeedback_result AS MATERIALIZED (SELECT * FROM pick) SELECT 1 FROM pgfeedback_result UNION ALL SELECT 1 FROM taken", 2,
	},
	{
		"WITH added (n) AS (INSERT INTO customers (id) SELECT id FROM orders WHERE id < 8 RETURNING id), later AS (TABLE added) SELECT max(n) FROM later",
		"WITH added AS MATERIALIZED (SELECT id FROM orders orders WHERE id < 8) SELECT 1 FROM added", 7,
	},
}

func TestReadOnlyFindsTheRowsAndOriginalIsTheStatement(t *testing.T) {
	conn := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), shop, "BEGIN READ ONLY").Conn
	for _, c := range readOnlyForms {
		shape, b, err := parseWithValues(c.sql)
		if err != nil {
			t.Fatalf("%s: %v", c.sql, err)
		}
		got := shape.ReadOnly.Render(b)
		if bare := strings.NewReplacer("(", "", ")", ""); bare.Replace(got) != bare.Replace(c.want) {
			t.Errorf("%s\nis read as\n%s\nwant\n%s", c.sql, got, c.want)
		}
		if rows := measure(t, conn, got, &Shape{}, b); rows != c.rows {
			t.Errorf("%s has %d rows, want %d", got, rows, c.rows)
		}
		want, _ := meaningOf(c.sql)
		original, err := meaningOf(shape.Original.Render(b))
		if err != nil || !proto.Equal(original, want) {
			t.Errorf("%s\nbecomes\n%s\n%v", c.sql, shape.Original.Render(b), err)
		}
		if !shape.Whole.Empty() || (!shape.Locks && !shape.Writes) {
			t.Errorf("%s passes for a plain SELECT", c.sql)
		}
	}
}

func TestReturningOldAndNewMeanTheTarget(t *testing.T) {
	shape, b, err := parseWithValues("WITH u AS (UPDATE t SET a = 1 RETURNING old.a, new.b) TABLE u")
	if want := "WITH u AS MATERIALIZED (SELECT t.a, t.b FROM t t) SELECT * FROM u"; err != nil || shape.ReadOnly.Render(b) != want {
		t.Errorf("got %s, %v", shape.ReadOnly.Render(b), err)
	}
}

func TestDataIsNoQuery(t *testing.T) {
	for _, sql := range []string{
		"INSERT INTO t VALUES (1)", "INSERT INTO t DEFAULT VALUES", "INSERT INTO t VALUES ((SELECT max(a) FROM u))",
		"INSERT INTO t SELECT * FROM unnest($1::int[])", "MERGE INTO t USING (VALUES (1)) s (a) ON t.a = s.a WHEN MATCHED THEN DELETE",
	} {
		if _, err := Parse(sql); !errors.Is(err, ErrNotCounted) {
			t.Errorf("%s: %v", sql, err)
		}
	}
}

func TestCastsThatRelabelAColumnLeaveItsPredicates(t *testing.T) {
	shape, err := Parse(`SELECT FROM t, u WHERE ((t.status)::text = 'open'::text) AND ((t.status)::text = ANY ('{a,b}'::text[]))
		AND ((t.status)::text = (u.status)::text) AND (t.a = ANY ('{1,2}'::integer[])) AND ((t.a)::text = '1'::text) AND (lower((t.status)::text) = 'x'::text)`)
	if err != nil {
		t.Fatal(err)
	}
	d := description{Shape: shape.WithoutCasts(func(c Column, to Name) bool { return c.Name == "status" && to.Name == "text" })}
	for _, conjunct := range d.Conjuncts {
		d.addConjunct(conjunct)
	}
	want := `  predicate: t.status = $1 as text
  predicate: t.status = any $2 as text[]
  join: t.status = u.status
  predicate: t.a = any $3 as int4[]
  term: t.a::text = $4::text on [t.a]
  expressions: {a::text}
  term: lower(t.status::text) = $5::text on [t.status]
  expressions: {lower(status::text)}
`
	if got := d.lines.String(); got != want || shape.Conjuncts[0].Predicate != nil {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}
