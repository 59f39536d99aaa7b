package draw

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/parser"
)

const schema = `CREATE EXTENSION pg_stat_statements;
CREATE TYPE state AS ENUM ('done', 'held', 'ready');
CREATE TABLE teams (id int PRIMARY KEY, name text, country text, city text);
INSERT INTO teams SELECT g, 'Team ' || md5(g::text), 'country' || g % 20, 'city' || g % 100 FROM generate_series(1, 500) g;
CREATE TABLE tickets (id bigint PRIMARY KEY, team_id int, state state, urgent bool, code varchar(40), token uuid, body text,
	labels text[], data jsonb, price numeric, opened timestamptz, due date, closed timestamptz);
INSERT INTO tickets SELECT g, 1 + g % 500, CASE WHEN g > 39950 THEN 'ready' WHEN g % 10 = 0 THEN 'held' ELSE 'done' END::state, g % 7 = 0,
	'T_' || md5(g::text), md5(g::text)::uuid, 'printer says ' || translate((g % 900 + 100)::text, '0123456789', 'bcdfghklmn'),
	ARRAY['all', 'it''s "' || g % 300 || '"'], jsonb_build_object('via', 'web', 'order', g % 2000, 'by', jsonb_build_object('name', 'n' || g % 50)),
	g % 1000, now() - (40000 - g) * interval '5 min', current_date - g % 300, CASE WHEN g % 3 = 0 THEN now() END FROM generate_series(1, 40000) g;
CREATE VIEW open_tickets AS SELECT * FROM tickets WHERE closed IS NULL;
ANALYZE;`

// sent are statements as applications send them. Each must find rows with every set of drawn values.
var sent = []string{
	`SELECT 1 AS one FROM tickets WHERE team_id = 3 AND state = 'ready' AND urgent = true ORDER BY id LIMIT 1 OFFSET 0`,
	`SELECT id FROM teams WHERE country = 'country1' AND city = 'city1'`,
	`SELECT t.id FROM teams m JOIN tickets t ON m.id = t.team_id WHERE m.city = 'city2' AND t.code = 'x'`,
	`SELECT id FROM tickets WHERE id IN (1, 2, 3, 4) AND state <> 'held' AND closed IS NULL`,
	`SELECT id FROM tickets WHERE token = ANY ('{}'::uuid[])`,
	`SELECT id FROM tickets WHERE team_id = ANY (ARRAY[1, 2]) AND state NOT IN ('done', 'held')`,
	`SELECT id FROM tickets WHERE code LIKE 'T\_a%'`,
	`SELECT id FROM teams WHERE UPPER(name::text) LIKE UPPER('%ab%')`,
	`SELECT id FROM teams WHERE name ILIKE '%' || 'ab' || '%'`,
	`SELECT id FROM teams WHERE lower(name) = lower('X')`,
	`SELECT id FROM tickets WHERE data @> '{"order": 1}'`,
	`SELECT id FROM tickets WHERE data ->> 'order' = '7'`,
	`SELECT id FROM tickets WHERE (data -> 'by' ->> 'name') = 'n1' AND data ? 'via'`,
	`SELECT id FROM tickets WHERE (data #>> '{order}')::int > 1990`,
	`SELECT id FROM tickets WHERE labels @> ARRAY['x'] OR labels && '{y}'::text[]`,
	`SELECT id FROM tickets WHERE 'x' = ANY (labels)`,
	`SELECT ts_rank(to_tsvector('english', body), to_tsquery('english', 'x')) FROM tickets
		WHERE to_tsvector('english'::regconfig, COALESCE(body, '')) @@ plainto_tsquery('english'::regconfig, 'bbc')`,
	`SELECT id FROM tickets WHERE opened BETWEEN '2020-01-01' AND '2020-02-01' AND team_id = 4`,
	`SELECT id FROM tickets WHERE opened > now() - interval '1 day' AND due >= current_date - 300 + 0 AND price < 20.5`,
	`SELECT id FROM tickets WHERE due >= date '2020-01-01' AND extract(year FROM opened) = 2020`,
	`SELECT id FROM tickets WHERE (opened, id) < ('2020-01-01', 5) ORDER BY opened DESC, id DESC LIMIT 20`,
	`SELECT date_trunc('week', opened AT TIME ZONE 'UTC'), round(sum(CASE WHEN urgent THEN 1 ELSE 0 END), 2), coalesce(max(closed), '2020-01-01')
		FROM tickets WHERE team_id = 1 GROUP BY date_trunc('week', opened AT TIME ZONE 'UTC') HAVING count(*) > 0 OR true`,
	`SELECT (SELECT opened FROM tickets WHERE team_id = m.id ORDER BY 1 LIMIT 1) FROM teams m
		WHERE 1 = 1 AND EXISTS (SELECT 1 FROM tickets WHERE team_id = m.id AND state = 'held')`,
	`WITH recent AS (SELECT * FROM open_tickets) SELECT id FROM recent WHERE team_id = 5`,
	`UPDATE tickets SET state = 'done', closed = '2020-01-01', token = NULL, data = '{}', price = price + 1 WHERE id = 0 RETURNING id`,
	`DELETE FROM tickets WHERE opened < '2000-01-01' AND state = 'held' RETURNING id`,
}

func TestDrawnValuesFindRows(t *testing.T) {
	server := pgtest.Start(t, pgserver.Options{Major: pgtest.ChosenMajor(), Settings: []string{"shared_preload_libraries = pg_stat_statements"}})
	db := pgtest.NewDatabase(t, server, schema)
	cluster, err := catalog.Open(catalog.DefaultOptions(db.URLAs(db.NewObserver(), server.Addr())))
	if err != nil {
		t.Fatal(err)
	}
	defer cluster.Close()
	since := time.Now()
	for i, sql := range sent {
		db.Conn.Run("SELECT pg_stat_statements_reset()", sql)
		query := pgtest.Value[string](db.Conn, "SELECT query FROM pg_stat_statements WHERE query NOT LIKE '%pg_stat_statements%'")
		if _, whole := valuesIn(sql+";", query); !whole || Skeleton(sql) != Skeleton(query) {
			t.Errorf("%s is not seen as an execution of %s", sql, query)
		}
		for _, basis := range []Basis{Rows, Statistics} {
			request := Request{Scope: catalog.Scope{User: cluster.User()}, Query: query, Sets: 3, MeanRows: -1, ReadRows: basis == Rows, Since: since}
			choice, err := Choose(t.Context(), cluster.Database(db.Name), request)
			if err != nil {
				t.Fatalf("%s: %v", query, err)
			}
			var all string
			for _, set := range choice.Sets {
				filled := replaceParams(choice.Query, func(param sqlscan.Token, before [2]sqlscan.Token, _ string) string {
					v := set.Values[param.ParamNumber()-1]
					if before[1].IsAny("interval", "date") {
						return v.literal()
					}
					return v.bound().SQL()
				})
				all += filled
				db.Conn.Run("BEGIN")
				rows := pgtest.Value[int](db.Conn, fmt.Sprintf("WITH found AS (%s) SELECT count(*) FROM found", filled))
				db.Conn.Run("ROLLBACK")
				if basis == Rows && (rows == 0 || set.Basis != Rows) {
					t.Errorf("no rows by %s: %s", set.Basis, filled)
				}
			}
			if i == 0 && (!strings.Contains(all, "'ready'") || !strings.Contains(all, "'done'")) {
				t.Errorf("by %s, a rare or a common state is missing: %s", basis, all)
			}
			if guessed := choice.Sets[0].Guessed; (i == 0 && guessed) || (strings.Contains(sql, "->>") && !guessed) {
				t.Errorf("guessed is %t: %s", guessed, query)
			}
		}
	}
}

func FuzzPlaces(f *testing.F) {
	f.Add("SELECT extract($1 FROM a) FROM t WHERE b IN ($2 /*, ... */) AND c LIKE $3 || $4 GROUP BY f(a, 1) LIMIT $5", "SELECT 1")
	f.Add("UPDATE t SET (a, b) = ($1, $2) WHERE (a, b) IN (($3, $4)) AND - $5 < c -> $6", "")
	table := &catalog.Table{Columns: []catalog.Column{{Name: "a"}, {Name: "b"}, {Name: "c"}}}
	f.Fuzz(func(t *testing.T, query, seen string) {
		prepared := Preparable(query)
		params := LastParam(prepared)
		if params == 0 || params > 1000 || len(query) > 1000 {
			return
		}
		values, _ := valuesIn(seen, query)
		for n := range values {
			if n < 1 || n > LastParam(query)+2*strings.Count(query, squashed) {
				t.Fatalf("$%d of %d", n, params)
			}
		}
		_, _ = findPlaces(prepared, params, 1, func(parser.Name) *catalog.Table { return table })
	})
}
