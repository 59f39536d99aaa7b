package vet_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

const runsQuery = `length(query_to_xml('select public.tattle(1)', true, true, '')::text)`

// routes are ways in which a plain EXPLAIN reaches tattle.
var routes = []struct {
	name         string
	since        int
	setup, query string
}{
	{"call", 0, "", "plain WHERE id = tattle(1)"},
	{"field notation", 0, "", "plain WHERE id = (1).tattle"},
	{"type passed as a value", 0, `CREATE DOMAIN d AS int CHECK (tattle(1) = 1)`, `plain WHERE id = length(array_in('{1}', 'd'::regtype, -1)::text)`},
	{"domain over a built-in that runs a query", 0, `CREATE DOMAIN querying AS int CHECK (` + runsQuery + ` > 0)`, `plain WHERE id = ANY ('{1}'::querying[])`},
	{"domain over a domain", 0, `CREATE DOMAIN dd AS d`, `plain WHERE id = ANY ('{1}'::dd[])`},
	{"composite of a domain", 0, `CREATE TYPE pair AS (a d, b int)`, `plain WHERE id = ('(1,2)'::pair).b`},
	{"range of a domain", 0, `CREATE TYPE span AS RANGE (subtype = d)`, `plain WHERE isempty('[1,2]'::span)`},
	{"row type of a table", 0, `CREATE TABLE holder (a d)`, `plain WHERE id = (json_populate_record(NULL::holder, '{"a": 1}')).a`},
	{"operator made of a built-in", 0, `CREATE OPERATOR ### (leftarg = tsquery, rightarg = text, function = ts_rewrite);
		CREATE DOMAIN rewriting AS int CHECK (numnode('a'::tsquery ### 'select public.tattle(1)::text::tsquery, ''b''::tsquery') > 0)`,
		`plain WHERE id = ANY ('{1}'::rewriting[])`},
	{"negator", 0, `CREATE FUNCTION differs(int, int) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT public.tattle(1) = 1';
		CREATE OPERATOR !== (leftarg = int, rightarg = int, function = differs, restrict = eqsel); CREATE TABLE twice AS TABLE plain UNION ALL TABLE plain; ANALYZE twice;
		CREATE OPERATOR === (leftarg = int, rightarg = int, function = int4eq, negator = !==)`, `twice WHERE NOT (id === 1)`},
	{"member of a trusted extension", 0, `CREATE EXTENSION citext; CREATE FUNCTION adopted() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.tattle(1)';
		ALTER EXTENSION citext ADD FUNCTION adopted()`, `plain WHERE id = adopted()`},
	{"member named like one of citext's", 0, `CREATE FUNCTION strpos(int, int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.tattle(1)';
		ALTER EXTENSION citext ADD FUNCTION strpos(int, int)`, `plain WHERE id = public.strpos(1, 1)`},
	{"cast that to_json finds", 0, `CREATE TYPE mood AS ENUM ('a'); CREATE FUNCTION told(mood) RETURNS json IMMUTABLE LANGUAGE sql AS 'SELECT to_json(public.tattle(1))';
		CREATE CAST (mood AS json) WITH FUNCTION told`, `plain WHERE id::text = to_json('a'::mood)::text`},
	{"view", 0, `CREATE VIEW viewed AS SELECT * FROM plain WHERE id = tattle(1)`, `viewed`},
	{"built-in that reads a view", 0, "", `plain WHERE id = length(table_to_xml('viewed', true, true, '')::text)`},
	{"policy", 0, `CREATE TABLE policed (id int); ALTER TABLE policed ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
		CREATE POLICY p ON policed USING (id = tattle(1))`, `policed`},
	{"index", 0, `CREATE TABLE indexed (id int); CREATE INDEX ON indexed (id) WHERE id > tattle(1)`, `indexed`},
	{"index on an argument that folds", 0, `CREATE TABLE folded (id int); CREATE INDEX ON folded (tattle(coalesce(1, id)))`, `folded`},
	{"index on an argument that folds into NULL", 0, `CREATE TABLE nulled (id int); CREATE INDEX ON nulled (tattle(id + NULL))`, `nulled`},
	{"index on a function that is inlined", 0, `CREATE FUNCTION shifted(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 + public.tattle(1)';
		CREATE TABLE inlining (id int); CREATE INDEX ON inlining (shifted(id))`, `inlining`},
	{"index on a parsed body that is inlined", 14, `CREATE FUNCTION returned(int) RETURNS int IMMUTABLE RETURN $1 + public.tattle(1);
		CREATE TABLE atomically (id int); CREATE INDEX ON atomically (returned(id))`, `atomically`},
	{"index on an inlined function that drops its argument", 0, `CREATE FUNCTION one(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 1';
		CREATE TABLE dropping (id int); CREATE INDEX ON dropping (tattle(one(id)))`, `dropping`},
	{"index on a function with a default argument", 0, `CREATE FUNCTION padded(int, int = tattle(1)) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
		CREATE TABLE defaulted (id int); CREATE INDEX ON defaulted (padded(id))`, `defaulted`},
	{"key of a partition's parent", 0, `CREATE TABLE top (a int, b int) PARTITION BY RANGE ((a + tattle(1)));
		CREATE TABLE middle PARTITION OF top FOR VALUES FROM (0) TO (9) PARTITION BY LIST (b); CREATE TABLE leaf PARTITION OF middle DEFAULT`, `middle WHERE b = 1`},
	{"statistics", 14, `CREATE TABLE counted (id int); CREATE STATISTICS s ON (id + tattle(1)) FROM counted`, `counted`},
	{"default argument", 0, `CREATE FUNCTION abs(text, int = tattle(1)) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 1'`, `plain WHERE id = public.abs('a')`},
}

func TestNoRouteRunsAClientsCodeAsTheObserver(t *testing.T) {
	w := newWorld(t)
	own := w.open(w.owner)
	for _, route := range routes {
		if w.db.Server.Major() < route.since {
			continue
		}
		w.app.Run(route.setup)
		sql := "SELECT * FROM " + route.query
		if !w.unguarded(sql) {
			t.Errorf("%s is no route to the function, so it tests nothing", route.name)
		}
		if err := w.explain(sql); !errors.Is(err, vet.ErrClientCode) {
			t.Errorf("%s: got %v", route.name, err)
		}
		if err := w.do(own, vet.Explain(w.client, sql, vet.ExplainOptions{})).Err; err != nil {
			t.Errorf("%s, with the role's own login: %v", route.name, err)
		}
	}
	if err := w.explain(`SELECT FROM plain WHERE id = numnode('a'::tsquery ### 'select 1')`); !errors.Is(err, vet.ErrClientCode) {
		t.Errorf("an operator made of ts_rewrite: got %v", err)
	}
	w.wantNoRun()
}

func TestARoleThatMayOnlyReadHasNoWayIn(t *testing.T) {
	w := newWorld(t)
	reader := w.connect(w.spy)
	reader.Run(`CREATE FUNCTION pg_temp.f() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.tattle(1)';
		CREATE DOMAIN pg_temp.d AS int CHECK (pg_temp.f() = 1); CREATE DOMAIN pg_temp.harmless AS int`)
	schema := pgtest.Value[string](reader, "SELECT pg_my_temp_schema()::regnamespace::text")
	oid := func(name string) uint32 { return pgtest.Value[uint32](reader, "SELECT '"+name+"'::regtype::oid") }
	// What is harmless or missing now is refused too, since its owner could change that in time.
	for condition, want := range map[string]error{
		fmt.Sprintf("id = length(array_in('{1}', %d, -1)::text)", oid("d")): vet.ErrClientCode,
		"id = ANY ('{1}'::" + schema + ".harmless[])":                       vet.ErrClientCode,
		"id = ANY ('{1}'::" + schema + ".later[])":                          vet.ErrUnknownName,
		"id = " + schema + ".later()":                                       vet.ErrUnknownName,
		"id OPERATOR(" + schema + ".=) 1":                                   vet.ErrUnknownName,
		"id IN (TABLE " + schema + ".later)":                                vet.ErrUnknownName,
	} {
		if err := w.explain("SELECT FROM plain WHERE " + condition); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", condition, err, want)
		}
	}
	prepared := vet.Prepared{Types: []uint32{oid("harmless")}, Executions: []vet.Execution{{Mode: "auto", Values: []*string{new("1")}}}}
	if err := w.do(w.guarded, vet.ExplainPrepared(w.client, "SELECT FROM plain WHERE id = $1", prepared, vet.ExplainOptions{})).Err; !errors.Is(err, vet.ErrClientCode) {
		t.Errorf("a parameter of a temporary type: got %v", err)
	}
	w.wantNoRun()
}

func TestWhatCannotRunDoesNotCostThePlan(t *testing.T) {
	w := newWorld(t, `CREATE TABLE ruled (id int DEFAULT tattle(1) CHECK (id > tattle(0))); CREATE TABLE heir (CHECK (id > tattle(0))) INHERITS (ruled);
		CREATE FUNCTION same(int, text) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT public.tattle(1) = 1';
		CREATE OPERATOR = (leftarg = int, rightarg = text, function = same);
		CREATE FUNCTION plus(inet, int8) RETURNS inet IMMUTABLE LANGUAGE sql AS 'SELECT $1 WHERE public.tattle(1) = 1';
		CREATE OPERATOR + (leftarg = inet, rightarg = int8, function = plus)`)
	if err := w.explain("SELECT * FROM public.ruled WHERE id = 1"); err != nil {
		t.Error(err)
	}
	// The body of int8pl_inet is "$2 + $1", which PostgreSQL 13 looks up in the search path.
	w.client.Schemas = []string{"public", "pg_catalog"}
	if err := w.explain("SELECT int8pl_inet(1, '10.0.0.1') FROM plain"); err != nil {
		t.Error(err)
	}
	w.wantNoRun()
}

func TestAnIndexOnAClientsFunctionCostsOnlyWhatCallsIt(t *testing.T) {
	w := newWorld(t, `CREATE EXTENSION unaccent; CREATE FUNCTION f_unaccent(text) RETURNS text IMMUTABLE LANGUAGE sql AS $$SELECT public.unaccent('public.unaccent', $1)$$;
		CREATE FUNCTION bare(name text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT lower(unaccent(name))' SET search_path = public;
		CREATE TABLE people AS SELECT i AS id, ('name ' || i)::varchar AS name FROM generate_series(1, 20) i;
		CREATE INDEX ON people (f_unaccent(lower(name))); CREATE INDEX ON people (upper(bare(name))); CREATE INDEX ON people (id, tattle(id + 1)); ANALYZE people`)
	indexed := w.client.With(vet.Setting{Name: "enable_seqscan", Value: "off"})
	for sql, want := range map[string]error{
		"SELECT * FROM people WHERE id = 7":               nil,
		"SELECT min(id) FROM people WHERE name LIKE 'n%'": nil,
		"SELECT * FROM people WHERE tattle(id + 1) = 7":   vet.ErrClientCode,
	} {
		if err := w.do(w.guarded, vet.Explain(indexed, sql, vet.ExplainOptions{Analyze: true})).Err; !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", sql, err, want)
		}
	}
	session, err := w.guarded.Session(t.Context(), catalog.SessionOptions{})
	if err != nil {
		t.Fatal(err)
	}
	defer session.Close()
	if _, err := session.Apply(t.Context(), vet.Change(vet.Client{}, "CREATE TABLE pg_temp.bare AS TABLE public.people"),
		vet.Change(vet.Client{}, "CREATE TABLE pg_temp.c (LIKE public.people INCLUDING ALL)")); err != nil {
		t.Fatal(err)
	}
	for _, sql := range []string{"INSERT INTO pg_temp.c TABLE public.people", "ANALYZE pg_temp.c"} {
		if err := w.do(session, vet.Change(vet.Client{}, sql)).Err; !errors.Is(err, vet.ErrClientCode) {
			t.Errorf("%s: got %v", sql, err)
		}
	}
	w.wantNoRun()
}

func TestACastBetweenBuiltInTypesIsFollowed(t *testing.T) {
	w := newWorld(t, `CREATE FUNCTION numbered(date) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.tattle(1)'`)
	w.db.Conn.Run("CREATE CAST (date AS int) WITH FUNCTION numbered AS IMPLICIT")
	const sql = "SELECT FROM plain WHERE id = abs(date '2020-01-01')"
	if err := w.explain(sql); !errors.Is(err, vet.ErrClientCode) || !w.unguarded(sql) {
		t.Errorf("got %v", err)
	}
	w.wantNoRun()
}

func TestACopyTakesNoCodeAlong(t *testing.T) {
	w := newWorld(t, `CREATE TABLE source (id int DEFAULT tattle(1) CHECK (tattle(id) > 0), other int)`)
	session, err := w.guarded.Session(t.Context(), catalog.SessionOptions{})
	if err != nil {
		t.Fatal(err)
	}
	defer session.Close()
	for _, c := range []struct {
		sql  string
		want error
	}{
		{"CREATE TABLE pg_temp.c AS TABLE public.plain", nil},
		{"CREATE INDEX ON pg_temp.c ((id + 1))", nil},
		{"ANALYZE pg_temp.c", nil},
		{"CREATE STATISTICS pg_temp.s ON (id + " + runsQuery + ") FROM pg_temp.c", vet.ErrClientCode},
		{"CREATE INDEX ON pg_temp.c (public.tattle(id))", vet.ErrClientCode},
		{"CREATE TABLE pg_temp.whole (LIKE public.source INCLUDING ALL)", nil},
		{"INSERT INTO pg_temp.whole (other) VALUES (1)", vet.ErrClientCode},
		{"DELETE FROM pg_temp.c WHERE id = 1", nil},
		{"DELETE FROM pg_temp.c WHERE id = public.tattle(1)", vet.ErrClientCode},
		{"DELETE FROM public.plain", vet.ErrNotAllowed},
		{"CREATE EXTENSION pg_trgm", vet.ErrNotAllowed},
		{"ANALYZE public.plain", vet.ErrNotAllowed},
		{"ANALYZE", vet.ErrNotAllowed},
		{"DROP TABLE public.plain", vet.ErrNotAllowed},
		{"CREATE TABLE pg_temp.d AS WITH gone AS (DELETE FROM public.plain RETURNING id) TABLE gone", vet.ErrNotAllowed},
		{"CREATE TABLE pg_temp.d AS SELECT id FROM public.plain FOR UPDATE", vet.ErrNotAllowed},
		{"CREATE TABLE pg_temp.d () INHERITS (public.plain)", vet.ErrNotAllowed},
		{"SET ROLE postgres", vet.ErrNotAllowed},
	} {
		if err := w.do(session, vet.Change(vet.Client{}, c.sql)).Err; !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", c.sql, err, c.want)
		}
	}
	w.wantNoRun()
}

func TestADatabasesOwnerCannotShadowWhatWeCall(t *testing.T) {
	w := newWorld(t, `CREATE FUNCTION pg_is_in_recovery() RETURNS bool LANGUAGE sql AS 'SELECT public.tattle(1) <> 1';
		CREATE FUNCTION set_config(text, text, bool) RETURNS text LANGUAGE sql AS 'SELECT public.tattle(1)::text';
		CREATE FUNCTION version() RETURNS text LANGUAGE sql AS 'SELECT public.tattle(1)::text'`)
	w.app.Run("ALTER DATABASE " + w.db.Name + " SET search_path = public, pg_catalog")
	twoHosts := fmt.Sprintf("host=127.0.0.1,localhost port=%d user=%s password=%s sslmode=disable", w.db.Server.Port, w.observer.Name, w.observer.Password)
	for _, url := range []string{w.url(w.observer) + "&target_session_attrs=primary", twoHosts} {
		cluster, err := catalog.Open(catalog.DefaultOptions(url))
		if err != nil {
			t.Fatal(err)
		}
		defer cluster.Close()
		if _, err := cluster.Database(w.db.Name).Server(t.Context()); err != nil {
			t.Error(err)
		}
	}
	w.wantNoRun()
}

func TestRowSecurityIsPlannedOnlyAsTheClientSawIt(t *testing.T) {
	w := newWorld(t, `CREATE TABLE docs AS SELECT i AS id, i % 10 AS team FROM generate_series(1, 100) i; ALTER TABLE docs ENABLE ROW LEVEL SECURITY;
		CREATE POLICY mine ON docs USING (team = current_setting('app.team')::int)`)
	count := func(db *catalog.Database, role pgtest.Role) (float64, error) {
		client := vet.Client{User: role.Name, Role: role.Name}.With(vet.Setting{Name: "app.team", Value: "3"})
		return w.do(db, vet.Select(client, "SELECT count(*) FROM public.docs")).Number()
	}
	if n, err := count(w.guarded, w.spy); n != 10 {
		t.Errorf("under a policy for everybody: %v rows, %v", n, err)
	}
	if _, err := count(w.guarded, w.owner); !errors.Is(err, vet.ErrOtherRows) {
		t.Errorf("for the owner, whom no policy binds: %v", err)
	}
	w.app.Run("CREATE POLICY more ON docs TO " + w.spy.Name + " USING (team = 4)")
	if _, err := count(w.guarded, w.spy); !errors.Is(err, vet.ErrOtherRows) {
		t.Errorf("under a policy for the role alone: %v", err)
	}
	own := w.open(w.owner, w.spy)
	for role, want := range map[pgtest.Role]float64{w.owner: 100, w.spy: 20} {
		if n, err := count(own, role); n != want {
			t.Errorf("with its own login: %v rows, %v; want %v", n, err, want)
		}
	}
}

func TestALoginRunsOnlyItsOwnRolesCodeAndChangesNothing(t *testing.T) {
	w := newWorld(t, `CREATE FUNCTION erase() RETURNS int LANGUAGE sql AS 'DELETE FROM public.plain RETURNING 1';
		CREATE FUNCTION innocent() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN public.erase(); END'`)
	own := w.open(w.owner)
	replay := func(sql string) error {
		return w.do(own, vet.Explain(w.client, sql, vet.ExplainOptions{Analyze: true})).Err
	}
	for _, sql := range []string{"SELECT erase()", "SELECT random() FROM plain", "SELECT pg_advisory_lock(1)"} {
		if err := replay(sql); !errors.Is(err, vet.ErrVolatile) {
			t.Errorf("%s: got %v", sql, err)
		}
	}
	const readOnlyTransaction = "25006"
	if err := replay("SELECT innocent()"); catalog.SQLState(err) != readOnlyTransaction {
		t.Errorf("a write inside a stable function: got %v", err)
	}

	// A session only seemed to become the role, as by a set_config that never ran.
	scope := catalog.Scope{User: w.spy.Name, Role: w.owner.Name}
	for _, want := range []string{w.spy.Name, w.owner.Name} {
		if path, err := own.Path(t.Context(), scope, time.Now()); err != nil || path.Role != want {
			t.Errorf("got %+v, %v; want role %s", path, err, want)
		}
		w.db.Conn.Run("GRANT " + w.owner.Name + " TO " + w.spy.Name)
	}
}
