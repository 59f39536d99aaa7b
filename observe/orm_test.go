package observe_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/observe"
)

const blogTables = `CREATE TYPE "Role" AS ENUM ('USER', 'ADMIN');
	CREATE TABLE "User" AS SELECT i AS id, ('u' || i || '@example.com')::varchar(50) AS "eMail", (enum_range(NULL::"Role"))[i % 2 + 1] AS role,
		i % 7 AS "order" FROM generate_series(1, 100) i;
	CREATE TABLE posts AS SELECT i AS id, i % 80 AS user_id, i % 3 = 0 AS draft, timestamptz '2024-01-01' + i * interval '1 hour' AS at,
		CASE WHEN i % 10 = 0 THEN now() END AS deleted_at, jsonb_build_object('k', i % 4) AS data FROM generate_series(1, 900) i;
	CREATE TABLE old_posts () INHERITS (posts); INSERT INTO old_posts SELECT * FROM ONLY posts WHERE id <= 50;
	CREATE TABLE events (id int, day date) PARTITION BY RANGE (id);
	CREATE TABLE events_a PARTITION OF events FOR VALUES FROM (0) TO (300); CREATE TABLE events_b PARTITION OF events DEFAULT;
	INSERT INTO events SELECT i, date '2024-01-01' + i FROM generate_series(1, 500) i; ANALYZE`

// generated are statements in the manner of well-known libraries. truth is what
// follows SELECT count(*) FROM for the same number; modelled says that the model
// gets the statement's columns and values, and not just its size.
var generated = []struct {
	sql, params, truth string
	measure            observe.Measure
	modelled           bool
}{
	// Rails
	{`SELECT "posts".* FROM "posts" WHERE "posts"."deleted_at" IS NULL AND "posts"."user_id" = $1 ORDER BY "posts"."id" ASC LIMIT $2 OFFSET $3 /*action='index',controller='posts'*/`,
		"7|25|10", "posts WHERE user_id = 7", observe.Exact, true},
	{`SELECT 1 AS one FROM "posts" WHERE "posts"."draft" = $1 LIMIT $2`, "t|1", "(SELECT) s", observe.AtLeast, true},
	{`SELECT COUNT(*) FROM (SELECT 1 AS one FROM "posts" WHERE "posts"."user_id" IN ($1, $2) LIMIT $3) subquery_for_count`, "1|2|100", "posts WHERE user_id IN (1, 2)", observe.Exact, true},
	{`SELECT COUNT(*) AS "count_all", "posts"."draft" AS "posts_draft" FROM "posts" GROUP BY "posts"."draft"`, "", "(VALUES (1), (2)) s", observe.Groups, true},
	{`SELECT "User".* FROM "User" LEFT OUTER JOIN "posts" ON "posts"."user_id" = "User"."id" WHERE "posts"."id" IS NULL`, "", `"User" WHERE id >= 80`, observe.Exact, false},
	{`UPDATE "posts" SET "draft" = draft WHERE "posts"."id" IN (SELECT "posts"."id" FROM "posts" WHERE id > 60 ORDER BY id LIMIT $1)`, "5", "generate_series(1, 5)", observe.Exact, false},
	// Django
	{`SELECT COUNT(*) AS "__count" FROM "posts" WHERE ("posts"."at" >= '2024-01-10T00:00:00+02:00'::timestamptz AND NOT "posts"."draft")`,
		"", "posts WHERE at >= '2024-01-09 22:00Z' AND NOT draft", observe.Exact, true},
	{`SELECT "posts"."id" FROM "posts" INNER JOIN "User" T3 ON ("posts"."user_id" = T3."id") WHERE T3."order" = 3 ORDER BY 1 DESC FOR UPDATE OF "posts"`,
		"", "posts WHERE user_id % 7 = 3", observe.Exact, true},
	{`SELECT "User"."id" FROM "User" WHERE UPPER("User"."eMail"::text) LIKE UPPER('%u1%') LIMIT 21`, "", `"User" WHERE id::text ~ '^1'`, observe.Exact, false},
	{`SELECT COUNT(*) FROM (SELECT DISTINCT "posts"."user_id" AS "col1" FROM "posts" WHERE ("posts"."data" -> 'k') = '1'::jsonb) subquery`, "", "generate_series(1, 20)", observe.Exact, false},
	{`SELECT DATE_TRUNC('month', "posts"."at" AT TIME ZONE 'UTC') AS "m", COUNT("posts"."id") AS "n" FROM "posts" GROUP BY 1`, "", "(VALUES (1), (2)) s", observe.Groups, false},
	// Hibernate
	{`/* <criteria> */ select p1_0.id,p1_0.at from posts p1_0 where 1=1 and p1_0.user_id=$1 order by p1_0.id offset $2 rows fetch first $3 rows only`,
		"9|2|50", "posts WHERE user_id = 9", observe.Exact, true},
	{`select u1_0.id,p1_0.id from "User" u1_0 left join posts p1_0 on u1_0.id=p1_0.user_id and p1_0.id<0 where u1_0.id=any($1)`, "{1,2,3}", "generate_series(1, 3)", observe.Exact, false},
	{`delete from events e1_0 where e1_0.id between $1 and $2 and e1_0.id<0`, "1|9", "events WHERE false", observe.Exact, true},
	// Prisma
	{`SELECT COUNT(*) FROM (SELECT "public"."User"."id" FROM "public"."User" WHERE "public"."User"."role" = CAST($1::text AS "public"."Role") OFFSET $2) AS "sub"`,
		"ADMIN|0", `"User" WHERE role = 'ADMIN'`, observe.Exact, true},
	{`SELECT "public"."User"."id", "public"."User"."role"::text FROM "public"."User" WHERE ("public"."User"."eMail" = $1 AND 1=1) LIMIT $2 OFFSET $3`,
		"nobody|1|0", "events WHERE false", observe.Exact, true},
	{`SELECT "t1"."id", "p"."d" FROM "public"."User" AS "t1" LEFT JOIN LATERAL (SELECT COALESCE(JSONB_AGG("t2"."id"), '[]') AS "d" FROM "public"."posts" AS "t2" WHERE "t1"."id" = "t2"."user_id") AS "p" ON true`,
		"", `"User"`, observe.Exact, false},
	// SQLAlchemy
	{"SELECT count(*) AS count_1 \nFROM (SELECT events.id AS events_id \nFROM events \nWHERE events.day > $1::DATE) AS anon_1", "2024-06-01", "events WHERE day > '2024-06-01'", observe.Exact, true},
	{"SELECT events.id \nFROM events \nWHERE events.id < $1::INTEGER \n LIMIT $2::INTEGER OFFSET $3::INTEGER", "400|500|390", "events WHERE id < 400", observe.Exact, true},
	{"SELECT events.id \nFROM events \nWHERE events.id IN (NULL) AND (1 != 1) \n LIMIT ALL OFFSET 0", "", "events WHERE false", observe.Exact, false},
	{"UPDATE events SET day=events.day FROM posts WHERE posts.user_id = events.id RETURNING events.id", "", "events WHERE id < 80", observe.Exact, false},
	// By hand
	{"SELECT p.draft FROM posts p GROUP BY draft", "", "generate_series(1, 2)", observe.Groups, true},
	{"SELECT draft AS d FROM posts GROUP BY d", "", "generate_series(1, 2)", observe.Groups, true},
	{"SELECT draft AS user_id FROM posts GROUP BY user_id, 1", "", "generate_series(1, 160)", observe.Groups, false},
	{"SELECT * FROM events WHERE id IN (" + sums(64) + ")", "", "generate_series(1, 64)", observe.Exact, true},
	{"SELECT * FROM events WHERE id IN (" + sums(65) + ")", "", "generate_series(1, 65)", observe.Exact, false},
	{"SELECT * FROM ONLY posts WHERE id < 70", "", "generate_series(1, 69)", observe.Exact, false},
	{"SELECT * FROM events_b -- a partition\nWHERE id < 310", "", "generate_series(1, 10)", observe.Exact, true},
}

// sums is a list of n constants that only the server can work out.
func sums(n int) string {
	items := make([]string, n)
	for i := range items {
		items[i] = fmt.Sprint(i, " + 1")
	}
	return strings.Join(items, ", ")
}

func TestStatementsAsLibrariesWriteThem(t *testing.T) {
	r := start(t, blogTables)
	conn := r.Connect()
	for _, c := range generated {
		var params [][]byte
		for param := range strings.FieldsFuncSeq(c.params, func(r rune) bool { return r == '|' }) {
			params = append(params, []byte(param))
		}
		if err := conn.PgConn().ExecParams(t.Context(), c.sql, params, nil, nil, nil).Read().Err; err != nil {
			t.Fatalf("%s: %v", c.sql, err)
		}
	}
	observations := r.Take()
	if len(observations) != len(generated) {
		t.Fatalf("got %d observations of %d: %+v", len(observations), len(generated), r.Observer.Status())
	}
	for i, o := range observations {
		c := generated[i]
		want := fmt.Sprint(pgtest.Value[int64](r.DB.Conn, "SELECT count(*) FROM "+c.truth), c.measure, c.modelled)
		statement, err := r.Observer.Bind(t.Context(), o, time.Time{})
		if err != nil || !o.Explained() {
			t.Fatalf("%s: unexplained %q, %v", c.sql, o.Unexplained, err)
		}
		query, probed := replay(t, statement)
		if got := fmt.Sprint(o.Rows, o.Measure, !query.Opaque); got != want || probed < o.Rows || (probed > o.Rows && o.Measure != observe.AtLeast) {
			t.Errorf("%s\ngot %s, want %s; the probe has %d rows", c.sql, got, want, probed)
		}
	}
}
