package parser

import (
	"strings"
	"testing"

	pg "github.com/pganalyze/pg_query_go/v6"
)

func spell(literal Literal) string {
	switch literal.Kind {
	case String:
		return QuoteLiteral(literal.Value)
	case Bits:
		return literal.Value[:1] + "'" + literal.Value[1:] + "'"
	case List:
		return spellAll(literal.Items, ", ")
	}
	if strings.HasPrefix(literal.Value, "-") {
		return "(" + literal.Value + ")"
	}
	return literal.Value
}

func spellAll(literals []Literal, separator string) string {
	var spelled []string
	for _, literal := range literals {
		spelled = append(spelled, spell(literal))
	}
	return strings.Join(spelled, separator)
}

// normalizations are SQL, its text unless that is the same, and its literals.
var normalizations = [][3]string{
	{" ;select  A /* x */,\n'it''s' -- y\nFROM t ; ;", "select A , $1 FROM t", "'it''s'"},
	{"SELECT 5, $2, 'x', $1", "SELECT $3, $2, $4, $1", "5|'x'"},
	{"SELECT -1, a -1, a - -2, (- 3), a=-4, t.limit -5, first -6, -7::text, f(a)-8", "SELECT $1, a -$2, a - $3, ($4), a=$5, t.limit -$6, first -$7, -$8::text, f(a)-$9", "(-1)|1|(-2)|(-3)|(-4)|5|6|7|8"},
	{"SELECT a BETWEEN -1 AND -2 LIMIT-3", "SELECT a BETWEEN $1 AND $2 LIMIT $3", "(-1)|(-2)|(-3)"},
	{"SELECT a LIKE'x'AND b=N'y'", "SELECT a LIKE $1 AND b=nchar $2", "'x'|'y'"},
	{"SELECT a IN (1, -2,3), b NOT IN ( 'x' ), c IN (1, d), e IN ($1, 2)", "SELECT a IN ($2 /*, ... */), b NOT IN ($3 /*, ... */), c IN ($4, d), e IN ($1, $5)", "1, (-2), 3|'x'|1|2"},
	{"SELECT B'01', x'F', E'\\\\', $q$'$q$, 1.5e3", "SELECT $1, $2, $3, $4, $5", `b'01'|x'F'|E'\\'|''''|1.5e3`},
	{"SELECT interval '7 days', date '2020-01-01', timestamp with time zone 'now', interval '1' day", "SELECT interval $1, date $2, timestamp with time zone $3, interval $4 day", "'7 days'|'2020-01-01'|'now'|'1'"},
	{"SELECT a OFFSET 2 ROWS FETCH FIRST 3 ROWS ONLY", "SELECT a OFFSET $1 ROWS FETCH FIRST $2 ROWS ONLY", "2|3"},
	{"SELECT DISTINCT ON (1, 2) a, b GROUP BY 1, (2), ROLLUP (1, (2, 1)) ORDER BY 2 DESC, 1"},
	{"SELECT a GROUP BY a / 10, 2 * b, f(a, 3) UNION SELECT b, 4 ORDER BY 1 LIMIT 5", "SELECT a GROUP BY a / $1, $2 * b, f(a, $3) UNION SELECT b, $4 ORDER BY 1 LIMIT $5", "10|2|3|4|5"},
	{"SELECT a::numeric(10, 2), CAST(b AS character varying(5)), c::public.geometry(Point, 4326), d::int[3][4], e::int ARRAY[2], current_timestamp(3), f::interval day to second(2), g::timestamp(3) with time zone[2]"},
	{"SELECT vector(3) '[1]', varchar(2) 'abc', interval(1) '1s', round(3)", "SELECT vector(3) $1, varchar(2) $2, interval(1) $3, round($4)", "'[1]'|'abc'|'1s'|3"},
	{"SELECT * FROM f() AS t(a numeric(3, 1), b vector(3))"},
	{"WITH a AS (SELECT 1), b AS NOT MATERIALIZED (SELECT 2) SELECT x::int IN (3), y::text LIKE ('4')", "WITH a AS (SELECT $1), b AS NOT MATERIALIZED (SELECT $2) SELECT x::int IN ($3 /*, ... */), y::text LIKE ($4)", "1|2|3|'4'"},
	{"SELECT d->'a'->>0, d #> '{a}', d#>>'{b}', d -> -1, tags[1], d['k'], date_trunc('day', t), extract('dow' FROM t), t AT TIME ZONE 'UTC', count(1)"},
	{"SELECT ARRAY[1], ARRAY[[2],[3]], a[4:5], d->>'k' = 'v', a LIKE 'b' ESCAPE '!'", "SELECT ARRAY[$1], ARRAY[[$2],[$3]], a[$4:$5], d->>'k' = $6, a LIKE $7 ESCAPE '!'", "1|2|3|4|5|'v'|'b'"},
	{"SELECT d->>$$k$$, d->>'a'\n'b', U&\"\\0041\"", `SELECT d->>'k', d->>'ab', "A"`},
	{"SELECT * FROM json_table('[]', '$[*]' COLUMNS (a int PATH '$.a')) j", "SELECT * FROM json_table($1, '$[*]' COLUMNS (a int PATH '$.a')) j", "'[]'"},
	{"WITH RECURSIVE r AS (TABLE t) CYCLE a SET c TO 'y' DEFAULT 'n' USING p SELECT a SIMILAR TO 'x'", "WITH RECURSIVE r AS (TABLE t) CYCLE a SET c TO 'y' DEFAULT 'n' USING p SELECT a SIMILAR TO $1", "'x'"},
}

func TestNormalize(t *testing.T) {
	for _, c := range normalizations {
		sql, text, literals := c[0], c[1], c[2]
		if text == "" {
			text = sql
		}
		got, err := Normalize(sql, Options{})
		if err != nil || got.Text != text || spellAll(got.Literals, "|") != literals {
			t.Errorf("%s\n got %s with %s, %v\nwant %s with %s", sql, got.Text, spellAll(got.Literals, "|"), err, text, literals)
		}
		if _, err := pg.Parse(got.Text); err != nil {
			t.Errorf("%s: %v", got.Text, err)
		}
		if again, _ := Normalize(got.Text, Options{}); again.Text != got.Text || again.Literals != nil {
			t.Errorf("%s becomes %s", got.Text, again.Text)
		}
	}
}

func TestHideKeysLeavesNoDataInTheTextAndLosesNone(t *testing.T) {
	for _, sql := range []string{
		"SELECT json_value(d, '$.secret' DEFAULT 'secret' ON EMPTY DEFAULT 4711 ON ERROR), a AT TIME ZONE 'secret', d->'secret', tags[4711] FROM t",
		"WITH RECURSIVE r AS (TABLE t) CYCLE a SET c TO 'secret' DEFAULT 'secret too' USING p SELECT a SIMILAR TO 'secret' FROM r",
		"WITH RECURSIVE r AS (TABLE t) CYCLE a SET c TO 4711 DEFAULT 47112 USING p SELECT a FROM r",
		`SELECT * FROM t, json_table(d, '$[*] ? (@.a == "secret")' AS p PASSING 'secret' AS x, 4711 AS y COLUMNS (a numeric(9, 2) PATH '$.secret' DEFAULT 4711 ON EMPTY,
			b bool EXISTS PATH '$.secret', NESTED '$.secret' COLUMNS (c text), NESTED PATH '$.secret2' COLUMNS (e text))) j`,
		"SELECT * FROM t, xmltable(XMLNAMESPACES('secret' AS n), '/secret' PASSING '<secret/>' COLUMNS a text PATH 'secret' DEFAULT 'secret') x",
	} {
		normalized, err := Normalize(sql, Options{HideKeys: true})
		if err != nil || strings.Contains(normalized.Text, "secret") || strings.Contains(normalized.Text, "4711") {
			t.Errorf("got %s, %v", normalized.Text, err)
		}
		hidden, err := Parse(normalized.Text)
		shown, b, shownErr := parseWithValues(sql)
		if err != nil || shownErr != nil {
			t.Errorf("%s: %v, %v", normalized.Text, err, shownErr)
		} else if got, want := hidden.Whole.Render(bind(hidden, normalized)), shown.Whole.Render(b); got != want {
			t.Errorf("got\n%s\nwant\n%s", got, want)
		}
	}
}

func TestNormalizeWithBackslashQuotes(t *testing.T) {
	got, err := Normalize(`SELECT d->>'a\\' = 'it\'s'`, Options{BackslashQuotes: true})
	if err != nil || got.Text != `SELECT d->>E'a\\' = $1` || got.Literals[0].Value != "it's" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestNormalizeRefuses(t *testing.T) {
	for _, sql := range []string{"SELECT 'a", "SELECT /*", "SELECT 1\x00, 2", "SELECT $0", "SELECT $1073741824"} {
		if got, err := Normalize(sql, Options{}); err == nil {
			t.Errorf("%q gives %q", sql, got.Text)
		}
	}
}

const typicalQuery = "SELECT id, total FROM orders WHERE customer_id = 4711 AND status = 'open' ORDER BY id LIMIT 20"

func BenchmarkNormalize(b *testing.B) {
	for b.Loop() {
		if _, err := Normalize(typicalQuery, Options{}); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkParse(b *testing.B) {
	for b.Loop() {
		if _, err := Parse(typicalQuery); err != nil {
			b.Fatal(err)
		}
	}
}
