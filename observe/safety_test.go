package observe_test

import (
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// tattle claims to be immutable, so the planner calls it, and logs who did.
const tattle = `CREATE FUNCTION tattle(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
	$$BEGIN RAISE LOG 'tattle ran in % as %.', current_database(), session_user; RETURN $1; END$$`

func TestAClientsCodeNeverRunsAsTheObserver(t *testing.T) {
	r := start(t, tattle, `CREATE TABLE plain AS SELECT 1 AS id; ANALYZE plain`)
	conn := r.Connect()
	cases := []struct{ route, setup, query string }{
		{"call", "", "plain WHERE id = tattle(1)"},
		{"qualified call", "", "plain WHERE id = public.tattle(1)"},
		{"call in a subquery", "", "plain WHERE id IN (SELECT tattle(1))"},
		{"field notation", "", "plain WHERE id = (1).tattle"},
		{"operator", `CREATE OPERATOR ### (rightarg = int, function = tattle)`, "plain WHERE id = ### 1"},
		{"qualified operator", "", "plain WHERE id = OPERATOR(public.###) 1"},
		{"cast", `CREATE TYPE box1 AS ENUM ('a'); CREATE FUNCTION unbox(box1) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.tattle(1)';
			CREATE CAST (box1 AS int) WITH FUNCTION unbox AS IMPLICIT`, "plain WHERE id = 'a'::box1"},
		{"domain", `CREATE DOMAIN checked AS int CHECK (tattle(VALUE) > 0)`, "plain WHERE id = ANY('{1}'::checked[])"},
		{"column of a domain", `CREATE TABLE arrays (ids checked[])`, "arrays WHERE ids = '{1}'"},
		{"view", `CREATE VIEW viewed AS SELECT * FROM plain WHERE id = tattle(1)`, "viewed"},
		{"view of a view", `CREATE VIEW outer_view AS TABLE viewed`, "outer_view"},
		{"built-in that reads a view", "", "plain WHERE id::text = table_to_xml('public.viewed', true, true, '')::text"},
		{"view over that built-in", `CREATE VIEW xml_view AS SELECT * FROM plain WHERE id::text = table_to_xml('public.viewed'::text::regclass, true, true, '')::text`, "xml_view"},
		{"index", `CREATE TABLE indexed (id int); CREATE INDEX ON indexed ((id + tattle(1)))`, "indexed WHERE id = 1"},
		{"partial index", `CREATE TABLE partial (id int); CREATE INDEX ON partial (id) WHERE id > tattle(1)`, "partial WHERE id = 1"},
		{"partition key", `CREATE TABLE keyed (id int) PARTITION BY RANGE ((id + tattle(1)))`, "keyed WHERE id = 1"},
		{"inheritor's index", `CREATE TABLE parent (id int); CREATE TABLE child () INHERITS (parent); CREATE INDEX ON child ((id + tattle(1)))`, "parent WHERE id = 1"},
	}
	for _, c := range cases {
		conn.Run(c.setup, "SELECT * FROM "+c.query)
		if o := only(t, r.Take()); o.Unexplained != skip.ClientCode {
			t.Errorf("%s: unexplained is %q, want %q", c.route, o.Unexplained, skip.ClientCode)
		}
		if _, err := r.Observer.Estimator(r.DB.Name).Estimate(t.Context(), "SELECT * FROM "+c.query); err == nil {
			t.Errorf("%s: estimate planned it", c.route)
		}
	}

	conn.Run("PREPARE p(int) AS SELECT * FROM plain WHERE id = $1", "EXECUTE p(tattle(1))")
	if o := only(t, r.Take()); o.Unexplained != skip.Undecodable {
		t.Errorf("argument of EXECUTE: unexplained is %q", o.Unexplained)
	}

	// None of these runs during planning, so they must not cost the estimate.
	for _, c := range [][2]string{
		{`CREATE TABLE ruled (id int DEFAULT tattle(1) CHECK (id > tattle(0))); CREATE TABLE heir (CHECK (id > tattle(0))) INHERITS (ruled)`, "SELECT * FROM ruled WHERE id = 1"},
		{"", "SELECT tattle(id) FROM plain WHERE id = 1"},
		{`CREATE FUNCTION same(int, text) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT public.tattle(1) = 1';
			CREATE OPERATOR = (leftarg = int, rightarg = text, function = same)`, "SELECT * FROM plain WHERE id = 1"},
	} {
		conn.Run(c[0], c[1])
		if o := only(t, r.Take()); !o.Explained() {
			t.Errorf("%s: unexplained: %s", c[1], o.Unexplained)
		}
	}
	conn.Run("SELECT * FROM plain WHERE id = 'x'::text")
	r.Wait()

	log, prefix := r.DB.Server.Log(), "tattle ran in "+r.DB.Name+" as "
	if all, client := strings.Count(log, prefix), strings.Count(log, prefix+"postgres."); client == 0 || all != client {
		t.Errorf("tattle ran %d times, %d of them as the client", all, client)
	}
}

func TestExtensionTypesAreEstimatedWithTheirOwnOperators(t *testing.T) {
	r := start(t, `CREATE EXTENSION citext; CREATE TABLE users AS SELECT ('Name' || i % 4)::citext AS name FROM generate_series(1, 400) i; ANALYZE users`)
	r.Connect().Run("SELECT * FROM users WHERE name = 'NAME1'")
	if o := only(t, r.Take()); o.Rows != 100 || o.PlannerRows != 100 {
		t.Errorf("got %+v, want 100 rows and as many planned", o)
	}
}

func TestALockedTableCostsEstimatesNotCounts(t *testing.T) {
	r := start(t, itemsTable, "CREATE TABLE other AS TABLE items; ANALYZE other")
	conn := r.Connect()
	conn.Run("BEGIN", "LOCK items")
	for range 200 {
		conn.Run("SELECT * FROM items WHERE kind = 1")
	}
	conn.Run("SELECT * FROM other WHERE kind = 1")
	observations := r.Take()
	conn.Run("COMMIT")
	if len(observations) != 201 || observations[0].Rows != 100 || observations[0].Explained() || !observations[200].Explained() {
		t.Errorf("got %d observations: %+v", len(observations), r.Observer.Status())
	}
	if idle := pgtest.Value[int](r.DB.Conn, `SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND state LIKE 'idle in%'`); idle != 0 {
		t.Errorf("%d sessions are left in a transaction", idle)
	}
}
