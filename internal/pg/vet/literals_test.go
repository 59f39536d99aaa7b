package vet_test

import (
	"context"
	"errors"
	"regexp"
	"strings"
	"testing"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

const application = `CREATE EXTENSION citext; CREATE EXTENSION pg_trgm; CREATE EXTENSION hstore; CREATE EXTENSION pgcrypto; CREATE EXTENSION btree_gist;
CREATE TYPE state AS ENUM ('open', 'done');
CREATE DOMAIN positive AS int CHECK (VALUE > 0);
CREATE TABLE users (id bigserial PRIMARY KEY, key uuid DEFAULT gen_random_uuid(), email citext UNIQUE, name varchar(40), code char(3), tags text[],
	prefs jsonb, extra hstore, addr inet, born date, seen timestamptz, price numeric(8, 2), rank positive, state state, flags bit(4), during tstzrange,
	words tsvector GENERATED ALWAYS AS (to_tsvector('english', name)) STORED, EXCLUDE USING gist (id WITH =, during WITH &&));
CREATE INDEX ON users (lower(name) text_pattern_ops); CREATE INDEX ON users USING gin (name gin_trgm_ops); CREATE INDEX ON users USING gin (prefs);
CREATE TABLE posts (id int, user_id bigint REFERENCES users, made timestamp, body text) PARTITION BY RANGE (made);
CREATE TABLE old_posts PARTITION OF posts FOR VALUES FROM (MINVALUE) TO ('2020-01-01'); CREATE TABLE new_posts PARTITION OF posts DEFAULT;
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'; CREATE TRIGGER touch BEFORE UPDATE ON users FOR EACH ROW EXECUTE FUNCTION touch();
INSERT INTO users (email, name, code, tags, prefs, extra, addr, born, seen, price, rank, state, flags)
	SELECT 'U' || i || '@x.org', 'name ' || i % 20, 'c' || i % 3, ARRAY['t' || i % 5], jsonb_build_object('k', i % 4), hstore('a', i::text), '10.0.0.1'::inet + i,
		date '2000-01-01' + i, timestamptz '2020-01-01' + i * interval '1 hour', i / 4.0, i, CASE WHEN i % 9 = 0 THEN 'open' ELSE 'done' END::state, i::bit(4)
	FROM generate_series(1, 200) i;
INSERT INTO posts SELECT i, 1 + i % 200, timestamp '2019-12-01' + i * interval '3 hours', 'body ' || i FROM generate_series(1, 500) i;
CREATE VIEW active AS SELECT u.id, upper(u.name) AS name, count(*) OVER () FROM users u WHERE state = 'open' AND seen < now();
CREATE MATERIALIZED VIEW totals AS SELECT user_id, tattle(count(*)::int) AS n FROM posts GROUP BY 1; ANALYZE`

// ordinary are queries as Django, Rails and people write them. No value with "777" or "secret" may stay in their text.
var ordinary = []string{
	`SELECT 1 AS "a" FROM "users" WHERE UPPER("users"."name"::text) LIKE UPPER('%secret%') LIMIT 1`,
	`SELECT "users".* FROM "users" WHERE "users"."email" = 'u7@X.ORG' ORDER BY "users"."id" ASC LIMIT 1 OFFSET 0`,
	`SELECT COUNT(*) AS "__count" FROM users WHERE id IN (1, 2, 777) AND NOT (name IS NULL) AND id <> -777 AND id < 7770000000000`,
	`SELECT DATE_TRUNC('month', seen AT TIME ZONE 'UTC') AS m, COUNT(id) FROM users GROUP BY DATE_TRUNC('month', seen AT TIME ZONE 'UTC') ORDER BY 1`,
	`SELECT EXTRACT(YEAR FROM born), EXTRACT('dow' FROM born), sum(price) FILTER (WHERE price > 7.77) FROM users GROUP BY 1, 2 HAVING count(*) > 1`,
	`SELECT id FROM users WHERE (prefs -> 'k') = '1' OR prefs @> '{"secret": 1}' OR prefs ? 'secret' OR (prefs #>> ARRAY['secret', 'b']) = 'c' OR prefs -> 0 IS NULL`,
	`SELECT id FROM users WHERE tags && ARRAY['t1', 'secret']::varchar[]::text[] AND 't1' = ANY (tags) AND extra -> 'a' <> 'secret' AND tags[1] <> ''`,
	`SELECT id FROM users WHERE words @@ plainto_tsquery('english'::regconfig, 'name') AND similarity(name, 'secret') < 0.9 AND NOT name % 'secret'`,
	`SELECT ts_rank(to_tsvector(COALESCE(name, '') || ' ' || COALESCE(code, '')), websearch_to_tsquery('secret')) FROM users`,
	`SELECT DISTINCT ON (rank % 7) id FROM users WHERE state = 'open' AND rank > 7 ORDER BY rank % 7, id DESC NULLS LAST`,
	`SELECT CASE WHEN price > 7.77 THEN 'secret' ELSE 'b' END, count(*) FROM users GROUP BY CASE WHEN price > 7.77 THEN 'secret' ELSE 'b' END`,
	`SELECT coalesce(users.name, '777'), coalesce(price, '777'), (SELECT max(id) FROM posts WHERE body = 'secret'), name IN ('secret', '5'), rank IN ('777', '5')
		FROM users GROUP BY coalesce(name, '777'), coalesce(users.price, '777'), (SELECT max(id) FROM posts WHERE body = 'secret'), 4, rank IN ('777', '5')`,
	`SELECT name, count(*) FROM users WHERE code = 'c1' OR name = 'c1' OR email = 'c1' OR code IN ('c2', 'secret') GROUP BY name`,
	`SELECT born, count(*) FROM users WHERE born > '2000-02-02' AND seen > '2000-02-02' AND born <> date '2777-01-01' GROUP BY born`,
	`SELECT u.id FROM users u, posts p WHERE p.id = u.id AND u.born BETWEEN '2000-01-09' AND '2777-01-01' AND p.made BETWEEN '2000-01-09' AND '2777-01-01' GROUP BY 1`,
	`SELECT count(*) FROM (SELECT born AS x, seen AS y FROM users) a, (SELECT body AS x FROM posts LIMIT 3) b WHERE a.x > '2000-01-09' AND b.x > '2000-01-09' GROUP BY b.x`,
	`SELECT count(*) FROM users WHERE (id + 1) > '5' AND lower(name) > '5' AND coalesce(price, '5') > 1 AND coalesce(name, '5') > 'a' GROUP BY state`,
	`SELECT id FROM users u WHERE EXISTS (SELECT 1 AS "a" FROM posts U0 WHERE U0.user_id = u.id AND made >= '2020-01-01 00:00:00.777' LIMIT 1)`,
	`SELECT row_number() OVER (PARTITION BY state ORDER BY id ROWS BETWEEN 2 PRECEDING AND CURRENT ROW), lag(name, 1, 'secret') OVER (ORDER BY id) FROM users`,
	`SELECT concat('secret', name, 777), format('%s', 'secret'), json_build_object('secret', id), 'secret' IS NULL, 'secret', 'a' || 'secret' FROM users`,
	`SELECT string_agg(DISTINCT name, 'secret' ORDER BY name), array_agg(DISTINCT rank + 777 ORDER BY rank + 777), json_agg('secret'::text) FROM users`,
	`SELECT id FROM users WHERE (id, name) > (7, 'secret') AND ROW('secret', 1) IS NOT NULL AND (id, code) IN ((8, 'c2'), (777, 'secret'))`,
	`SELECT id FROM users WHERE seen > timestamptz '2020-01-03' - interval '777 minutes' AND seen < now() - interval '1' day AND addr << '10.0.0.0/8'`,
	`SELECT id FROM users WHERE flags = B'0101' OR flags = X'F' OR price = 7.77e0 OR price = - 777 OR price = -(-5) OR price::numeric(6, 1) = 2`,
	`SELECT id FROM users WHERE name LIKE 'name!_1%' ESCAPE '!' OR name SIMILAR TO 'secret%' OR name ~* E'^\\s*secret' OR name = $$it's secret$$ COLLATE "C"`,
	`SELECT substring(name FROM 2 FOR 777), trim(BOTH 'secret' FROM name), position('secret' IN name), overlay(name PLACING 'secret' FROM 1), nullif(name, 'secret') FROM users`,
	`WITH RECURSIVE n(i, s) AS (SELECT 1, 'secret' UNION ALL SELECT i + 1, s FROM n WHERE i < 7) SELECT * FROM n, generate_series(1, 3), unnest(ARRAY[1, 777]) u`,
	`SELECT id, 'secret' FROM users UNION SELECT 777, 'b' UNION ALL SELECT '5', NULL ORDER BY 1 FETCH FIRST 777 ROWS ONLY`,
	`SELECT * FROM (VALUES (1, 'secret'), (777, 'b')) v(id, s) JOIN users USING (id) LEFT JOIN LATERAL (SELECT max(made) FROM posts WHERE user_id = v.id) l ON true`,
	`SELECT a.name, encode(digest(a.name, 'sha1'), 'hex'), t.n FROM active a JOIN totals t ON t.user_id = a.id`,
	`SELECT state, code, count(*), percentile_cont(0.777) WITHIN GROUP (ORDER BY price) FROM users GROUP BY ROLLUP (1, 2)`,
	`SELECT id FROM users WHERE replace(name, 'secret', '') <> split_part(email, '@', 1) AND key <> 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380777'::uuid`,
}

func TestOrdinaryQueriesArePlannedAndRunAsTheyWereWritten(t *testing.T) {
	w := newWorld(t, application)
	private := regexp.MustCompile(`777|secret`)
	for _, sql := range ordinary {
		want, err := plan.ParseJSON([]byte(pgtest.Value[string](w.app, "EXPLAIN (FORMAT JSON, ANALYZE) "+sql)))
		if err != nil {
			t.Fatal(err)
		}
		statement := vet.Explain(w.client, sql, vet.ExplainOptions{Analyze: true})
		got, err := w.do(w.guarded, statement).Explained()
		if err != nil {
			t.Errorf("%s: %v", sql, err)
			continue
		}
		if got.Root.Rows != want.Root.Rows || got.Root.Cost != want.Root.Cost || got.Root.ActualRows != want.Root.ActualRows {
			t.Errorf("%s: got %+v, want %+v", sql, got.Root, want.Root)
		}
		cleared, err := vet.Check(t.Context(), vet.Connection{Catalog: w.lookUp, Major: w.db.Server.Major()}, []vet.Statement{statement})
		if err != nil || private.MatchString(cleared[0].SQL) {
			t.Errorf("a value stays in the text: %+v, %v", cleared, err)
		}
	}
	w.wantNoRun()
}

func TestOnlyOneQueryThatChangesNothingIsAllowed(t *testing.T) {
	for _, sql := range []string{
		"", "SELECT 1; SELECT 2", "SELECT 1\x00; DROP TABLE t", "SELECT 1 INTO t", "SELECT * FROM t FOR UPDATE", "SELECT $1", "DELETE FROM t",
		"WITH d AS (DELETE FROM t RETURNING 1) SELECT 1", "COPY t TO STDOUT", "DO 'BEGIN END'", "CALL p()", "SET ROLE r", "EXECUTE p", "SELEC 'secret'",
	} {
		if err := vet.Select(vet.Client{}, sql).Err(); !errors.Is(err, vet.ErrNotAllowed) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v", sql, err)
		}
	}
	if (vet.Statement{}).Err() == nil {
		t.Error("the zero Statement passes")
	}
}

// Binding a query's literals must leave one statement.
func FuzzBinding(f *testing.F) {
	for _, sql := range ordinary {
		f.Add(sql)
	}
	f.Add(`SELECT - 1, -(-1), 'a'
		'b', U&'\0041' UESCAPE '\', 1.e5, N'x', char 'ab', interval '1' day, (ARRAY[1])[1:2], current_time(3), normalize('a', NFC) FETCH FIRST +1 ROW ONLY`)
	casts := func(_ context.Context, lookups []vet.Lookup) ([][]byte, error) {
		values := make([][]byte, len(lookups))
		values[len(lookups)-1] = []byte(`[{"oid": 1}]`)
		return values, nil
	}
	f.Fuzz(func(t *testing.T, sql string) {
		const shallow = 1000 // deeper text is kept from the parser before it gets here
		if len(sql) > shallow {
			return
		}
		cleared, err := vet.Check(t.Context(), vet.Connection{Catalog: casts}, []vet.Statement{vet.Select(vet.Client{}, sql)})
		if err != nil || cleared[0].Err != nil {
			return
		}
		if tree, err := pg.Parse(cleared[0].SQL); err != nil || len(tree.Stmts) != 1 {
			t.Errorf("%q became %q: %v", sql, cleared[0].SQL, err)
		}
	})
}
