package parser

import (
	"flag"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line may give another
	pgtest.Main(m)
}

const shop = `
	CREATE TABLE customers AS SELECT i AS id, 'c' || i AS name, (ARRAY['Oslo', 'Rome'])[i % 2 + 1] AS city FROM generate_series(1, 50) i;
	CREATE TABLE orders AS SELECT i AS id, i % 40 AS customer_id, i * 37 % 1000 AS total, i % 3 = 0 AS paid,
		(ARRAY['open', 'sent', 'lost', 'done'])[i % 4 + 1] AS status, nullif('N' || i % 7, 'N0') AS note,
		now() - i * interval '5 hours' AS placed, jsonb_build_object('k', i % 9) AS doc, ARRAY['a', 'b'] AS tags
	FROM generate_series(1, 1000) i`

// bind puts a statement's own literals and names back.
func bind(shape *Shape, normalized Normalized) Binding {
	return Binding{
		Relation: func(i int) string {
			name := shape.Relations[i]
			return when(name.Schema != "", QuoteIdentifier(name.Schema)+".") + QuoteIdentifier(name.Name)
		},
		Param: func(n int) string {
			if n <= normalized.Params {
				return "$" + strconv.Itoa(n)
			}
			return spell(normalized.Literals[n-normalized.Params-1])
		},
		TransactionTime: "now()", StatementTime: "statement_timestamp()",
	}
}

func parseWithValues(sql string) (*Shape, Binding, error) {
	normalized, err := Normalize(sql, Options{})
	if err != nil {
		return nil, Binding{}, err
	}
	shape, err := Parse(normalized.Text)
	return shape, bind(shape, normalized), err
}

// measure runs a statement, undoes it, and reads its result as the shape says.
func measure(t *testing.T, conn *pgtest.Conn, sql string, shape *Shape, b Binding) int64 {
	t.Helper()
	conn.Run("SAVEPOINT s")
	defer conn.Run("ROLLBACK TO s")
	results, err := conn.PgConn().Exec(t.Context(), sql).ReadAll()
	if err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
	count := results[0].CommandTag.RowsAffected()
	if shape.Count.Meaning == CountStar {
		count, _ = strconv.ParseInt(string(results[0].Rows[0][shape.Count.Column]), 10, 64)
	}
	if shape.Offset != nil {
		count += pgtest.Value[int64](conn, "SELECT "+shape.Offset.SQL.Render(b))
	}
	return count
}

func TestProbeSelectsWhatTheCountMeans(t *testing.T) {
	conn := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), shop, "BEGIN").Conn
	checked := 0
	for _, path := range goldenFiles(t) {
		for _, c := range readGolden(t, path) {
			shape, b, err := parseWithValues(c.sql)
			if err != nil || shape.Count.Meaning == Nothing || !strings.Contains(c.sql, "orders") {
				continue
			}
			checked++
			want := measure(t, conn, c.sql, shape, b)
			probes := []string{shape.Probe.Render(b)}
			if shape.Plain && shape.Count.Meaning != GroupCount {
				probes = append(probes, reassemble(shape, b))
			}
			for _, probe := range probes {
				if got := pgtest.Value[int64](conn, "SELECT count(*) FROM ("+probe+") p"); got != want {
					t.Errorf("%s counts %d, but\n%s has %d rows", c.sql, want, probe, got)
				}
			}
			if !shape.Whole.Empty() && measure(t, conn, shape.Whole.Render(b), shape, b) != want {
				t.Errorf("%s differs from\n%s", c.sql, shape.Whole.Render(b))
			}
		}
	}
	if checked < 40 {
		t.Errorf("only %d statements were checked", checked)
	}
}

// reassemble builds a plain statement from its parts, with predicates in place of their SQL.
func reassemble(shape *Shape, b Binding) string {
	d := description{Shape: shape}
	where := "true"
	for _, conjunct := range shape.Conjuncts {
		p, term := conjunct.Predicate, conjunct.SQL.Render(b)
		if p != nil {
			operands := joinAll(p.Operands, func(o Operand) string { return o.SQL.Render(b) })
			if p.Op == Between {
				operands = p.Operands[0].SQL.Render(b) + " AND " + p.Operands[1].SQL.Render(b)
			} else if operands != "" {
				operands = "(" + operands + ")"
			}
			term = d.column(p.Column) + " " + string(p.Op) + " " + operands
		}
		where += " AND " + term
	}
	return "SELECT FROM " + joinAll(shape.From, func(s Source) string { return b.Relation(s.Relation) + " " + s.Alias }) + " WHERE " + where
}

// The system's views are a large body of SQL that was written for other ends.
func TestSystemViewsSurviveTheRoundTrip(t *testing.T) {
	conn := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor)).Conn
	definitions := texts(t, conn, "SELECT definition FROM pg_views WHERE definition !~* 'most_common_|pg_statistic'")
	canonical := func(sql string) string {
		conn.Run("BEGIN", "CREATE TEMP VIEW v AS "+sql)
		defer conn.Run("ROLLBACK")
		// Without the aliases that only repeat a name.
		return pgtest.Value[string](conn, `SELECT regexp_replace(pg_get_viewdef('v'), '\m(\w+) \1\M', '\1', 'g')`)
	}
	for _, sql := range definitions {
		shape, b, err := parseWithValues(sql)
		if err != nil {
			t.Fatalf("%s: %v", sql, err)
		}
		if got, want := canonical(shape.Whole.Render(b)), canonical(sql); got != want {
			t.Errorf("got\n%s\nwant\n%s", got, want)
		}
		if !shape.Probe.Empty() {
			conn.Run("EXPLAIN " + shape.Probe.Render(b))
		}
	}
}

func texts(t *testing.T, conn *pgtest.Conn, sql string) []string {
	t.Helper()
	rows, _ := conn.Query(t.Context(), sql)
	all, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil || len(all) == 0 {
		t.Fatalf("%s: %d rows, %v", sql, len(all), err)
	}
	return all
}

func TestQuotingAgreesWithTheServer(t *testing.T) {
	conn := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor)).Conn
	for _, keyword := range texts(t, conn, "SELECT word FROM pg_get_keywords() WHERE catcode <> 'U'") {
		if QuoteIdentifier(keyword) == keyword {
			t.Errorf("%s is not quoted", keyword)
		}
	}
	for _, setting := range []string{"on", "off"} {
		conn.Run("SET standard_conforming_strings = " + setting)
		for _, text := range []string{"plain", "name", "Up", "1st", `a"b`, "it's", `\`, `\'; --`, "é"} {
			results, err := conn.PgConn().Exec(t.Context(), "SELECT "+QuoteLiteral(text)+" AS "+QuoteIdentifier(text)+", quote_ident("+QuoteLiteral(text)+")").ReadAll()
			if err != nil {
				t.Fatal(err)
			}
			if r := results[0]; r.FieldDescriptions[0].Name != text || string(r.Rows[0][0]) != text || string(r.Rows[0][1]) != QuoteIdentifier(text) {
				t.Errorf("%q comes back as %q named %q", text, r.Rows[0], r.FieldDescriptions[0].Name)
			}
		}
	}
}

func TestTypedLiteralsTakeAnyOperand(t *testing.T) {
	conn := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), shop).Conn
	shape, b, err := parseWithValues("SELECT * FROM orders WHERE placed > now() - interval $1 AND id > int4 $2 AND status <> char $3 FETCH FIRST $2 ROWS ONLY")
	if err != nil {
		t.Fatal(err)
	}
	b.Param = func(n int) string { return []string{"('1 day'::text)", "(-5)", "'lost'"}[n-1] }
	if got := pgtest.Value[int](conn, "SELECT count(*) FROM ("+shape.Probe.Render(b)+") p"); got != 3 {
		t.Errorf("%s has %d rows", shape.Probe.Render(b), got)
	}
}
