package observe_test

import (
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

const typedTable = `CREATE TYPE mood AS ENUM ('sad', 'ok', 'glad'); CREATE DOMAIN cents AS bigint CHECK (VALUE >= 0);
	CREATE TABLE typed AS SELECT i::int2 AS small, i AS whole, (i * 10)::cents AS big, i / 4.0 AS exact, (i / 8.0)::float4 AS single,
		i / 8.0::float8 AS double, date '2024-01-01' + i AS day, timestamp '2024-03-01' + i * interval '1 hour' AS local,
		timestamptz '2024-03-01' + i * interval '1 hour' AS instant, now() - i * interval '1 day' + interval '1 hour' AS recent,
		(ARRAY['plain', 'it''s', 'back\slash', 'café', NULL])[i % 5 + 1] AS word, ('c' || i % 3)::char(4) AS padded,
		md5((i % 7)::text)::uuid AS key, i % 4 = 0 AS flag, (enum_range(NULL::mood))[i % 3 + 1] AS mood
	FROM generate_series(1, 600) i; ANALYZE typed`

// checkValues proves that an observation's values were understood: both the
// statement that was planned and the filters that the model got match as many
// rows as the client saw.
func checkValues(t *testing.T, r *rig.Rig, o observe.Observation) {
	t.Helper()
	if !o.Explained() {
		t.Errorf("%s: not explained: %s", o.Query, o.Unexplained)
		return
	}
	statement, err := r.Observer.Bind(t.Context(), o, time.Time{})
	if err != nil {
		t.Fatal(err)
	}
	query, probed := replay(t, statement)
	if probed != o.Rows || query.Opaque {
		t.Errorf("%s: the client saw %d rows, the probe has %d; opaque %t", statement.SQL(), o.Rows, probed, query.Opaque)
		return
	}
	conditions := []string{"true"}
	for _, filter := range query.Relations[0].Filters {
		conditions = append(conditions, filterSQL(statement.Tables[0].Column(filter.Column), filter))
	}
	where := strings.Join(conditions, " AND ")
	if got := pgtest.Value[int64](r.DB.Conn, "SELECT count(*) FROM typed WHERE "+where); got != o.Rows {
		t.Errorf("%s: the client saw %d rows, the model's filter %s has %d", statement.SQL(), o.Rows, where, got)
	}
}

// replay returns what the model gets of a statement, and the true size of its probe.
func replay(t *testing.T, statement *probe.Statement) (model.Query, int64) {
	t.Helper()
	var evaluations probe.Evaluations
	statement.Query(&evaluations, nil)
	results, err := statement.DB.Do(t.Context(), statement.Evaluate(&evaluations)...)
	rows, countErr := statement.Count(t.Context(), 0)
	if err != nil || countErr != nil {
		t.Fatalf("%s: %v %v", statement.SQL(), err, countErr)
	}
	evaluations.Settle(results)
	return statement.Query(&evaluations, nil), int64(rows)
}

func filterSQL(column *catalog.Column, filter model.Filter) string {
	spell := func(v model.Value) string { return parser.QuoteLiteral(column.Type.Class().Format(v)) }
	if filter.Op == model.IsNull {
		return column.Name + " IS NULL"
	}
	terms := []string{column.Name + " IS NOT NULL"}
	members := []string{"false"}
	for _, v := range filter.Values {
		members = append(members, column.Name+" = "+spell(v))
	}
	switch anyMember := "(" + strings.Join(members, " OR ") + ")"; filter.Op {
	case model.In:
		terms = append(terms, anyMember)
	case model.NotIn:
		terms = append(terms, "NOT "+anyMember)
	}
	for operator, bound := range map[string]*model.Bound{">": filter.Low, "<": filter.High} {
		if bound == nil {
			continue
		}
		if bound.Inclusive {
			operator += "="
		}
		terms = append(terms, column.Name+" "+operator+" "+spell(model.Value{Num: bound.At}))
	}
	return strings.Join(terms, " AND ")
}

func TestLiteralsAreUnderstood(t *testing.T) {
	r := start(t, typedTable)
	conn := r.Connect()
	conn.Run("SET TimeZone = 'America/New_York'", "SET DateStyle = 'SQL, DMY'")
	predicates := []string{
		"whole > 10.5", "whole < -1", "10 >= whole", "whole = 2.5", "whole <= 7.6::int", "whole BETWEEN 5 AND 5", "whole BETWEEN 9 AND 5",
		"whole > '17'", "whole < 1e2", "whole < 0x10", "whole > 5 AND whole <> 2 AND whole < 20", "whole IN (1, 2, 2, 700) AND whole > 1",
		"whole NOT IN (1, 2)", "whole NOT IN (1, NULL)", "whole = ANY('{1,2,NULL}')", "whole = ANY(ARRAY[1, 2 + 3])", "whole <> ALL('{1}'::int[])",
		"whole = NULL", "whole < 3 * 7", "big >= 5000", "exact > 1.25 AND exact <= 9", "single < 3.5", "double < 'Infinity'",
		"day < '2024-02-01'", "day < '03/02/2024'", "day > timestamp '2024-02-01 12:00'", "day <= '2024-02-01 12:00'", "day > '-infinity'",
		"day < timestamptz '2024-02-01 02:00+00'", "local < '2024-03-10 02:30'", "local < '2024-03-05 10:00:00+09'",
		"local < timestamptz '2024-03-05 10:00:00+09'", "instant < '2024-03-05 10:00'", "instant < '2024-03-10 02:30'",
		"instant <= date '2024-03-12'", "instant > '2024-03-05T10:00:00.5Z'", "instant < 'March 7, 2024'",
		"recent > now() - interval '7 days'", "recent >= current_date - 30", "recent > date_trunc('month', now())",
		"word = 'it''s'", `word = E'back\\slash'`, "word = $x$café$x$", "word IS NULL", "word IS NOT NULL", "word <> 'plain'", "word LIKE 'plain'",
		"word = lower('PLAIN')", "word = 'plainer'::varchar(5)", "padded = 'c1 '", "key = 'C4CA4238A0B923820DCC509A6F75849B'",
		"flag", "NOT flag", "flag IS TRUE", "flag = 'yes'", "flag = false", "mood = 'ok'", "mood IN ('ok', 'sad')", "mood = 'glad'::mood",
	}
	ran := 0
	for _, predicate := range predicates {
		if strings.Contains(predicate, "0x") && r.DB.Server.Major() < 16 {
			continue
		}
		conn.Run("SELECT * FROM typed WHERE " + predicate)
		ran++
	}
	conn.Run("PREPARE p(bigint, text) AS SELECT * FROM typed WHERE whole < $1 AND word = $2", "EXECUTE p(100, 'plain')",
		"SET client_encoding = LATIN1", "SELECT * FROM typed WHERE word = 'caf\xe9'",
		"SET standard_conforming_strings = off", `SELECT * FROM typed WHERE word = 'back\\slash'`)
	observations := r.Take()
	if len(observations) != ran+3 {
		t.Errorf("got %d observations, want %d: %+v", len(observations), ran+3, r.Observer.Status())
	}
	for _, o := range observations {
		checkValues(t, r, o)
	}
}

func TestParametersAreUnderstoodInEveryMode(t *testing.T) {
	r := start(t, typedTable)
	conn := r.Connect()
	conn.Run("SET TimeZone = 'Asia/Kolkata'")
	at := time.Date(2024, 3, 9, 7, 30, 0, 0, time.UTC)
	key := pgtest.Value[pgtype.UUID](r.DB.Conn, "SELECT key FROM typed LIMIT 1")
	cases := []struct {
		predicate string
		arg       any
	}{
		{"small < $1", int16(40)}, {"whole > $1", -3}, {"big <= $1", int64(700)}, {"exact < $1", 12.75}, {"single > $1", float32(60.125)},
		{"double < $1", 1.5}, {"day < $1", at}, {"local < $1", at}, {"instant < $1", at}, {"word = $1", `back\slash`}, {"word = $1", nil},
		{"key = $1", key}, {"flag = $1", true}, {"mood = $1", "ok"}, {"whole = ANY($1)", []int32{1, 5, 9000}}, {"whole = ANY($1)", []int32{}},
		{"word = ANY($1)", []string{"it's", `back\slash`, `"`}}, {"whole < $1::int8", 12}, {"recent > now() - $1::interval", 72 * time.Hour},
	}
	modes := []pgx.QueryExecMode{pgx.QueryExecModeCacheStatement, pgx.QueryExecModeCacheDescribe, pgx.QueryExecModeDescribeExec, pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol}
	for _, mode := range modes {
		for _, c := range cases {
			var want int64
			if err := conn.QueryRow(t.Context(), "SELECT count(*) FROM typed WHERE "+c.predicate, mode, c.arg).Scan(&want); err != nil {
				t.Fatalf("%s, %s: %v", mode, c.predicate, err)
			}
		}
	}
	// Binary values whose type the client left to the server, and never asked for.
	for sql, data := range map[string][]byte{"whole < $1": {0, 0, 0, 9}, "mood = $1": []byte("sad"), "day < $1": {0, 0, 0x22, 0x60}} {
		if err := conn.PgConn().ExecParams(t.Context(), "SELECT * FROM typed WHERE "+sql, [][]byte{data}, nil, []int16{1}, nil).Read().Err; err != nil {
			t.Fatal(err)
		}
	}
	observations := r.Take()
	if want := len(modes)*len(cases) + 3; len(observations) != want {
		t.Errorf("got %d observations, want %d: %+v", len(observations), want, r.Observer.Status())
	}
	for _, o := range observations {
		checkValues(t, r, o)
	}
}

func TestWhatIsNotAColumnsFactStaysOpaque(t *testing.T) {
	r := start(t, typedTable, "CREATE VIEW shown AS TABLE typed")
	for _, from := range []string{
		"typed WHERE whole = 1 OR flag", "typed WHERE whole + 1 = 5", "typed WHERE word LIKE 'p%'", "typed WHERE word > 'm'",
		"typed WHERE whole > 3 AND whole <> 9", "typed WHERE whole = small", "shown WHERE whole = 1", "typed WHERE double = 'NaN'",
		"typed WHERE whole IN (SELECT 1)", "typed a LEFT JOIN typed b USING (whole)",
	} {
		r.Connect().Run("SELECT 1 FROM " + from)
		o := only(t, r.Take())
		statement, err := r.Observer.Bind(t.Context(), o, time.Time{})
		if err != nil || !o.Explained() || !statement.Query(&probe.Evaluations{}, nil).Opaque {
			t.Errorf("%s: want an explained, opaque query; got %+v, %v", from, o, err)
		}
	}
}
