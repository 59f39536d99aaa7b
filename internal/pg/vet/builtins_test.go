package vet_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/parser"
)

// passing vets a call of every function in pg_proc, and leaves the names that pass in the table passed.
func (w *world) passing() {
	w.t.Helper()
	names := pgtest.Value[[]string](w.db.Conn, `SELECT array_agg(DISTINCT pronamespace::regnamespace || '.' || quote_ident(proname)) FROM pg_proc`)
	statements := make([]vet.Statement, len(names))
	for i, name := range names {
		statements[i] = vet.Explain(w.client, "SELECT "+name+"()", vet.ExplainOptions{})
	}
	w.db.Conn.Run("SET search_path = pg_catalog")
	cleared, err := vet.Check(w.t.Context(), vet.Connection{Catalog: w.lookUp, Major: w.db.Server.Major()}, statements)
	if err != nil {
		w.t.Fatal(err)
	}
	var passed []string
	for i, c := range cleared {
		if c.Err == nil {
			passed = append(passed, names[i])
		} else if !errors.Is(c.Err, vet.ErrClientCode) && !errors.Is(c.Err, vet.ErrSessionState) {
			w.t.Errorf("%s: %v", names[i], c.Err)
		}
	}
	w.db.Conn.Run("RESET search_path", "CREATE TABLE passed (oid oid PRIMARY KEY)")
	if _, err := w.db.Conn.Exec(w.t.Context(), `INSERT INTO passed SELECT oid FROM pg_proc
		WHERE pronamespace::regnamespace || '.' || quote_ident(proname) = ANY ($1)`, passed); err != nil {
		w.t.Fatal(err)
	}
}

// baited calls each function that takes a name, a query or an OID with ones that lead to
// tattle, and returns those that ran it. A sequence counts the runs, since an error undoes all else.
const baited = `CREATE SEQUENCE runs; SELECT nextval('runs');
CREATE FUNCTION bite() RETURNS int STABLE LANGUAGE sql AS $$SELECT nextval('public.runs')::int$$;
CREATE DOMAIN bait AS text CHECK (bite() > 0);
CREATE VIEW baited AS SELECT bite();
CREATE FUNCTION biters() RETURNS SETOF text LANGUAGE plpgsql AS $f$
DECLARE call record; before int8;
BEGIN
	FOR call IN SELECT proname, format('SELECT pg_catalog.%I(%s)', proname, (SELECT string_agg(format('%L::%s', CASE
			WHEN type IN ('text'::regtype, 'name'::regtype) THEN CASE WHEN n = 1 OR text <> 'bait' THEN text ELSE 'bait' END
			WHEN type IN ('oid'::regtype, 'regtype'::regtype) THEN 'bait'::regtype::oid::text
			WHEN type = 'regclass'::regtype THEN 'baited'
			WHEN type = 'cstring'::regtype THEN '{1}' ELSE '1' END, type::regtype), ', ' ORDER BY n)
		FROM unnest(proargtypes) WITH ORDINALITY a(type, n))) AS sql
		FROM pg_proc, (VALUES ('bait'), ('baited'), ('select public.bite()::text::tsquery, ''a''::tsquery')) v(text)
		WHERE (oid IN (TABLE passed) OR proname IN ('array_in', 'domain_in', 'query_to_xml', 'table_to_xml', 'ts_rewrite'))
			AND proargtypes::oid[] && '{text,name,cstring,oid,regclass,regtype}'::regtype[]::oid[]
	LOOP
		before := currval('runs');
		BEGIN EXECUTE call.sql; EXCEPTION WHEN OTHERS THEN END;
		IF currval('runs') > before THEN RETURN NEXT call.proname; END IF;
	END LOOP;
END $f$`

func TestOnlyHarmlessFunctionsOfAllInPgProcPass(t *testing.T) {
	w := newWorld(t)
	w.passing()
	names := func(condition string) []string {
		return pgtest.Value[[]string](w.db.Conn, `SELECT coalesce(array_agg(DISTINCT proname::text), '{}') FROM pg_proc p WHERE `+condition)
	}
	const passed = "oid IN (TABLE passed) AND "
	for _, c := range []struct{ what, condition, except string }{
		{"passes though it is not built in", passed + "pronamespace <> 'pg_catalog'::regnamespace", ""},
		{"passes though it is kept from ordinary roles", passed + "(proacl IS NOT NULL OR prosecdef)", ""},
		// The server marks so whatever may run a query or change the session.
		{"passes though it is parallel unsafe", passed + "proparallel = 'u'", ""},
		{"passes though it is volatile", passed + "provolatile = 'v'",
			"array_sample,array_shuffle,bernoulli,clock_timestamp,gen_random_uuid,random,random_normal,system,timeofday,timezone,uuidv4,uuidv7"},
		{"passes though it takes an object or raw input", passed + "proargtypes::oid[] && '{regclass,regtype,regproc,regprocedure,refcursor,cstring}'::regtype[]::oid[]", ""},
		// Built-in operators and casts are never looked up, so all of them must be safe.
		{"is refused though it is an operator's", "oid NOT IN (TABLE passed) AND oid IN (SELECT oprcode FROM pg_operator)", ""},
		{"is refused though it is a cast's", "oid NOT IN (TABLE passed) AND oid IN (SELECT castfunc FROM pg_cast)", ""},
		{"is refused though it is an aggregate or a window function", "oid NOT IN (TABLE passed) AND prokind IN ('a', 'w')", ""},
	} {
		if odd := names(fmt.Sprintf("%s AND proname <> ALL (%s)", c.condition, parser.QuoteLiteral("{"+c.except+"}"))); len(odd) > 0 {
			t.Errorf("%v %s", odd, c.what)
		}
	}

	w.db.Conn.Run(baited)
	biters := pgtest.Value[[]string](w.db.Conn, "SELECT array_agg(DISTINCT name ORDER BY name) FROM biters() name")
	if control := []string{"array_in", "domain_in", "query_to_xml", "table_to_xml", "ts_rewrite"}; !slices.Equal(biters, control) {
		t.Errorf("%v ran a client's code; want just %v, which are refused", biters, control)
	}
	if wrong := names(passed + "proname = ANY ('{array_in,domain_in,query_to_xml,table_to_xml,ts_rewrite}')"); len(wrong) > 0 {
		t.Errorf("%v pass", wrong)
	}
}
