package rewrite

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/parser"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// In each table, k and m are NOT NULL, and the other columns but id have NULLs.
const tables = `
CREATE TYPE mood AS ENUM ('0', '1', '2', '3');
CREATE TABLE p (id int PRIMARY KEY, k int NOT NULL, m bigint NOT NULL, a int, b int, s varchar(9), at timestamptz, e mood, doc json);
CREATE INDEX ON p (a, s, at, e);
CREATE TABLE c (LIKE p INCLUDING ALL);
CREATE TABLE d (LIKE p INCLUDING ALL);
CREATE TABLE heap (LIKE p);
CREATE TABLE parent (LIKE p INCLUDING ALL);
CREATE TABLE heir () INHERITS (parent);
CREATE TABLE partly (LIKE p);
CREATE UNIQUE INDEX ON partly (id) WHERE id < 0;
CREATE TABLE moments AS SELECT t AS tz, t AT TIME ZONE 'UTC' AS t FROM (
	SELECT generate_series(d - interval '3 days', d + interval '3 days', '30 minutes') FROM unnest('{2019-11-03,2020-01-01,2020-03-08,2011-12-30}'::timestamptz[]) d
	UNION ALL VALUES ('infinity'::timestamptz), ('-infinity'), (NULL)) all_of(t);
CREATE VIEW lucky AS SELECT * FROM c WHERE random() < 2;
CREATE VIEW luckier AS SELECT * FROM lucky;
CREATE VIEW few AS SELECT * FROM c LIMIT 3;
CREATE VIEW plain AS SELECT * FROM c`

// site is a database, and an observer's way to it.
type site struct {
	*pgtest.Database
	t  *testing.T
	db *catalog.Database
}

func newSite(t *testing.T, setup ...string) *site {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), setup...)
	opts := catalog.DefaultOptions(db.URLAs(db.NewObserver(), db.Server.Addr()))
	opts.Timeout = time.Minute
	cluster, err := catalog.Open(opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(cluster.Close)
	return &site{db, t, cluster.Database(db.Name)}
}

func (s *site) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// fill gives every table a few rows of few values, and now and then none.
func (s *site) fill(random *rand.Rand) {
	var script []string
	for _, table := range []string{"p", "c", "d", "heap", "parent", "heir", "partly"} {
		script = append(script, "DELETE FROM ONLY "+table)
		nulls := random.IntN(3) * 15
		for id := range random.IntN(9) {
			if table == "heap" || table == "partly" {
				id = random.IntN(3)
			}
			fields := []string{strconv.Itoa(id), strconv.Itoa(random.IntN(4)), strconv.Itoa(random.IntN(4))}
			for _, format := range []string{"%d", "%d", "'%d'", "'2020-01-1%d'", "'%d'", "'[%d]'"} {
				field := fmt.Sprintf(format, random.IntN(4))
				if random.IntN(100) < nulls {
					field = "NULL"
				}
				fields = append(fields, field)
			}
			script = append(script, "INSERT INTO "+table+" VALUES ("+strings.Join(fields, ", ")+")")
		}
	}
	s.Conn.Run(strings.Join(script, ";"))
}

// clientParams draws $1 to $3, $4 and $5 as copies of $1 and $2, and $6 as an array.
func clientParams(random *rand.Rand) []value.Value {
	var values []value.Value
	for range 3 {
		v := value.Value{Text: strconv.Itoa(random.IntN(4))}
		if random.IntN(10) == 0 {
			v = value.Value{Form: value.Null}
		}
		values = append(values, v)
	}
	return append(values, values[0], values[1], value.Value{Text: fmt.Sprintf("{%d,NULL,%d,%d}", random.IntN(4), random.IntN(4), random.IntN(4))})
}

// subject is a statement with its executions, and all that is proposed for it.
type subject struct {
	statement  *probe.Statement
	schema     *Schema
	executions [][]value.Value
	rewrites   []Rewrite
}

func (s *site) propose(sql string, params ...[]value.Value) subject {
	s.t.Helper()
	normalized, err := parser.Normalize(sql, parser.Options{})
	s.check(err)
	shape, err := parser.Parse(normalized.Text)
	s.check(err)
	var sub subject
	sub.statement, err = probe.Resolve(s.t.Context(), s.db, shape, probe.Session{Scope: catalog.Scope{User: s.Conn.Config().User}}, time.Time{})
	s.check(err)
	sub.schema, err = ReadSchema(s.t.Context(), sub.statement, time.Time{})
	s.check(err)
	if params == nil {
		params = [][]value.Value{nil}
	}
	for _, values := range params {
		values = slices.Clone(values[:normalized.Params])
		for _, literal := range normalized.Literals {
			values = append(values, value.FromLiteral(literal))
		}
		sub.executions = append(sub.executions, values)
	}
	sub.statement.Values, sub.statement.Params = sub.executions[0], normalized.Params
	sub.rewrites = Propose(normalized.Text, sub.schema, sub.executions)
	return sub
}

// outcome is a statement's column names and types, and its rows. They are sorted unless their order counts.
func (s *site) outcome(query string, values []value.Value, ordered bool) string {
	sql := Rewrite{Query: query}.Example(values)
	results, err := s.Conn.PgConn().Exec(s.t.Context(), "BEGIN;"+sql+";ROLLBACK").ReadAll()
	if err != nil {
		s.Conn.Run("ROLLBACK")
		return "error: " + err.Error()
	}
	var columns, rows []string
	for _, field := range results[1].FieldDescriptions {
		columns = append(columns, fmt.Sprint(field.Name, field.DataTypeOID, field.TypeModifier))
	}
	for _, row := range results[1].Rows {
		rows = append(rows, fmt.Sprintf("%q", row))
	}
	if !ordered {
		slices.Sort(rows)
	}
	return fmt.Sprint(columns, rows)
}

// agree is the product's own comparison.
func (s *site) agree(sub subject, rewrite Rewrite) bool {
	s.t.Helper()
	rewritten, err := rewrite.Bind(s.t.Context(), sub.statement, time.Time{})
	s.check(err)
	results, err := s.db.Do(s.t.Context(), Comparison(sub.schema, sub.statement, rewritten))
	s.check(err)
	agreed, err := Agreed(results[0])
	if err != nil {
		s.t.Errorf("%s: %v", rewrite.Query, err)
	}
	return agreed
}
