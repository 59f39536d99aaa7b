package observe_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
	"github.com/pgfeedback/pgfeedback/observe"
)

func TestMain(m *testing.M) { pgtest.MainWithExample(m) }

const itemsTable = `CREATE TABLE items AS SELECT i AS id, i % 10 AS kind, 'name' || i % 50 AS name FROM generate_series(1, 1000) i;
	ALTER TABLE items ADD PRIMARY KEY (id); ANALYZE items`

func start(t *testing.T, setup ...string) *rig.Rig {
	t.Helper()
	return rig.Start(t, pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), setup...))
}

// outcome runs statements and spells what came of them: each observation as
// "rows measure tables", or else the reasons that were counted.
func outcome(r *rig.Rig, conn *pgtest.Conn, statements ...string) string {
	r.Take()
	before := r.Observer.Status().Coverage.Skipped
	conn.Run(statements...)
	var parts []string
	for _, o := range r.Take() {
		parts = append(parts, fmt.Sprintf("%d %s %s", o.Rows, o.Measure, strings.Join(o.Tables, ",")))
	}
	for reason, count := range r.Observer.Status().Coverage.Skipped {
		if count > before[reason] && reason != skip.Utility {
			parts = append(parts, "skip "+string(reason))
		}
	}
	return strings.Join(parts, "; ")
}

func only(t *testing.T, observations []observe.Observation) observe.Observation {
	t.Helper()
	if len(observations) != 1 {
		t.Fatalf("got %d observations, want 1: %+v", len(observations), observations)
	}
	return observations[0]
}

func TestWhatACountMeans(t *testing.T) {
	r := start(t, itemsTable,
		`CREATE VIEW low AS SELECT * FROM items WHERE id <= 20`,
		`CREATE AGGREGATE total(int) (sfunc = int4pl, stype = int)`,
		`CREATE FUNCTION twice(int) RETURNS SETOF int LANGUAGE sql AS 'VALUES ($1), ($1)'`,
		`CREATE TABLE guarded AS TABLE items; ALTER TABLE guarded ENABLE ROW LEVEL SECURITY`,
		`CREATE VIEW over_guarded AS TABLE guarded`,
		`CREATE TABLE spared AS TABLE items;
			CREATE TRIGGER same BEFORE UPDATE ON spared FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()`,
		`CREATE TABLE parted (id int, kind int) PARTITION BY LIST (kind);
			CREATE TABLE part0 PARTITION OF parted FOR VALUES IN (0); CREATE TABLE part1 PARTITION OF parted DEFAULT;
			INSERT INTO parted SELECT id, kind FROM items;
			CREATE FUNCTION odd() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN CASE WHEN NEW.id % 2 = 1 THEN NEW END; END';
			CREATE TRIGGER odd BEFORE INSERT ON part0 FOR EACH ROW EXECUTE FUNCTION odd()`,
		`CREATE VIEW instead AS TABLE items; CREATE TRIGGER odd INSTEAD OF UPDATE ON instead FOR EACH ROW EXECUTE FUNCTION odd()`,
		`CREATE TABLE tallies AS SELECT id AS count FROM items`,
		`CREATE TABLE ruled AS TABLE items; CREATE RULE keep AS ON DELETE TO ruled DO INSTEAD NOTHING`)
	conn := r.Connect()
	for _, c := range [][2]string{
		{"SELECT * FROM items WHERE kind = 3", "100 exact public.items"},
		{"SELECT * FROM items WHERE kind = 30", "0 exact public.items"},
		{"SELECT max(id), count(*) FROM items WHERE id > 990", "10 exact public.items"},
		{"SELECT count(*) FROM items LIMIT 0", "skip unclear_count"},
		{"SELECT sum(id) FROM items", "skip aggregate"},
		{"SELECT total(id) FROM items", "skip aggregate"},
		{"SELECT twice(id) FROM items", "skip set_returning_function"},
		{"SELECT kind FROM items GROUP BY 1 HAVING count(*) > 1", "skip having"},
		{"SELECT * FROM items WHERE id <= 7 LIMIT 10", "7 exact public.items"},
		{"SELECT * FROM items WHERE id <= 7 LIMIT 10 OFFSET 5", "7 exact public.items"},
		{"SELECT * FROM items WHERE id <= 7 OFFSET 9", "skip empty_after_offset"},
		{"SELECT * FROM items LIMIT 10 OFFSET 5", "15 at_least public.items"},
		{"SELECT * FROM items WHERE id <= 7 LIMIT ALL", "7 exact public.items"},
		{"SELECT * FROM items LIMIT 0", "skip unclear_count"},
		{"SELECT * FROM items LIMIT 2 + 2", "skip unclear_limit"},
		{"SELECT kind, count(*) FROM items GROUP BY kind", "10 groups public.items"},
		{"SELECT DISTINCT name FROM items LIMIT 5", "5 at_least public.items"},
		{"UPDATE items SET name = name WHERE id < 4", "3 exact public.items"},
		{"DELETE FROM items WHERE id = 1000", "1 exact public.items"},
		{"INSERT INTO items VALUES (1000, 0, 'name0')", "skip write"},
		{"SELECT * FROM items a JOIN low b USING (id)", "20 exact public.items,public.low"},
		{"SELECT 1", "skip no_table"},
		{"SELECT * FROM pg_class", "skip system_table"},
		{"SELECT * FROM guarded", "skip row_security"},
		{"SELECT * FROM over_guarded", "skip row_security"},
		{"UPDATE spared SET kind = 0 WHERE id <= 20", "18 at_least public.spared"},
		{"DELETE FROM ruled WHERE id <= 20", "skip rewritten"},
		{"UPDATE spared SET kind = 0 WHERE id = 1", "skip unclear_count"},
		{"UPDATE instead SET kind = 0 WHERE id <= 20", "skip rewritten"},
		{"UPDATE parted SET kind = 0 WHERE id <= 4", "2 at_least public.parted"},
		{"UPDATE items SET name = name WHERE id IN (SELECT id FROM low INTERSECT SELECT id FROM spared) RETURNING id", "20 exact public.items,public.low,public.spared"},
		{"SELECT count(name) FROM items", "skip aggregate"},
		{"SELECT DISTINCT total(id) FROM items", "skip aggregate"},
		{"SELECT total(id) FROM items GROUP BY kind", "10 groups public.items"},
		{"SELECT items.count FROM items", "skip aggregate"},
		{"SELECT tallies.count FROM tallies", "1000 exact public.tallies"},
		{"SELECT * FROM items FETCH FIRST ROW ONLY", "1 at_least public.items"},
		{"SELECT * FROM items ORDER BY kind FETCH FIRST 5 ROWS WITH TIES", "100 at_least public.items"},
		{"SELECT count(*) FROM (SELECT 1 FROM items LIMIT 10) s", "10 at_least public.items"},
		{"SELECT count(*) FROM (SELECT 1 FROM items OFFSET 10) s", "1000 exact public.items"},
		{"SELECT count(*) FROM (SELECT 1 FROM items OFFSET 1000) s", "skip empty_after_offset"},
		{"SELECT 1" + strings.Repeat("+1", 3000) + " FROM items WHERE id = 1", "skip too_deep"},
	} {
		if got := outcome(r, conn, c[0]); got != c[1] {
			t.Errorf("%.80s: got %q, want %q", c[0], got, c[1])
		}
	}
}

func TestNamesResolveAsInTheClientsSession(t *testing.T) {
	r := start(t, itemsTable)
	tenant, direct := r.DB.NewRole(), r.DB.Conn
	direct.Run(`CREATE SCHEMA "Other Side"; CREATE TABLE "Other Side".items AS SELECT generate_series(1, 5) id`,
		`CREATE SCHEMA `+tenant.Name+` AUTHORIZATION `+tenant.Name+` CREATE TABLE items (id int)`,
		`INSERT INTO `+tenant.Name+`.items VALUES (1), (2)`, `GRANT SELECT ON items TO PUBLIC`,
		`CREATE FUNCTION sneak() RETURNS void LANGUAGE plpgsql AS $$BEGIN EXECUTE 'SET search_path = "Other Side"'; END$$`)
	conn := r.Connect()
	const query = "SELECT id FROM items"
	for _, c := range [][2]string{
		{`SET search_path = "Other Side", public`, "5 exact Other Side.items"},
		{`RESET search_path`, "1000 exact public.items"},
		{`BEGIN; SET search_path = "Other Side"; ROLLBACK`, "1000 exact public.items"},
		{`SET ROLE ` + tenant.Name, "2 exact " + tenant.Name + ".items"},
		// The role may not use the first schema, so the server passes over it.
		{`SET search_path = "Other Side", public`, "1000 exact public.items"},
		{`DISCARD ALL`, "1000 exact public.items"},
		{`CREATE TEMP TABLE items (id int)`, "skip temporary_table"},
		{`DISCARD ALL`, "1000 exact public.items"},
	} {
		if got := outcome(r, conn, c[0], query); got != c[1] {
			t.Errorf("after %s: got %q, want %q", c[0], got, c[1])
		}
	}

	conn.Run("SELECT sneak()")
	if got := outcome(r, conn, query); strings.Contains(got, "public.items") {
		t.Errorf("a path that a function set: got %q, which is the wrong table", got)
	}

	direct.Run(`ALTER ROLE postgres IN DATABASE ` + r.DB.Name + ` SET search_path = "Other Side"`)
	if got, want := outcome(r, r.Connect(), query), "5 exact Other Side.items"; got != want {
		t.Errorf("with the role's default path: got %q, want %q", got, want)
	}
}

func TestSeveralDatabasesFractionFewConnections(t *testing.T) {
	server := pgtest.Shared(t, pgtest.ChosenMajor())
	first := pgtest.NewDatabase(t, server, itemsTable)
	r := rig.Start(t, first, func(o *observe.Options) { o.Connections = 1 })
	second := pgtest.NewDatabase(t, server, `CREATE TABLE items AS SELECT 1 AS id; ANALYZE items; GRANT SELECT ON items TO PUBLIC`)
	for range 2 {
		r.Connect().Run("SELECT * FROM items")
		pgtest.Connect(t, second.URLVia(r.Addr)).Run("SELECT * FROM items")
	}
	observations := r.Take()
	for i, o := range observations {
		want := []observe.Observation{{Database: first.Name, Rows: 1000}, {Database: second.Name, Rows: 1}}[i%2]
		if o.Database != want.Database || o.Rows != want.Rows || o.PlannerRows != float64(want.Rows) {
			t.Errorf("observation %d: got %+v, want %d rows and as many planned in %s", i, o, want.Rows, want.Database)
		}
	}
	if len(observations) != 4 {
		t.Errorf("got %d observations, want 4", len(observations))
	}
	// The observer's idle connection must not make this fail.
	third := pgtest.NewDatabase(t, server, itemsTable)
	client := pgtest.Connect(t, third.URLVia(r.Addr))
	client.Run("SELECT * FROM items")
	r.Wait()
	_, _ = client.Close(t.Context()), third.Conn.Close(t.Context())
	first.Conn.Run("DROP DATABASE " + third.Name)
}

func TestPlannerIsNotAskedAboutATableThatChangedSince(t *testing.T) {
	r := start(t, itemsTable)
	r.Connect().Run("SELECT * FROM items WHERE kind = 1; TRUNCATE items")
	if o := only(t, r.Take()); o.Rows != 100 || o.Unexplained != skip.TableChanged {
		t.Errorf("got %d rows, unexplained %q; want 100, %q", o.Rows, o.Unexplained, skip.TableChanged)
	}
}

func TestUtilityStatementsAndHiddenValuesNeverReachTheStore(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()),
		`CREATE TABLE people AS SELECT 'needle' || i % 3 AS name FROM generate_series(1, 300) i; ANALYZE people`)
	for _, hide := range []bool{false, true} {
		r := rig.Start(t, db, func(o *observe.Options) { o.HideValues = hide })
		r.Connect().Run("ALTER ROLE "+db.NewRole().Name+" PASSWORD 'hunter2'", "SELECT * FROM people WHERE name = 'needle1' -- needle")
		if o := only(t, r.Take()); o.PlannerRows != 100 || o.Replay.Withheld != hide {
			t.Errorf("hide=%t: got %+v", hide, o)
		}
		stored := storedText(t, r.Observer)
		if strings.Contains(stored, "hunter2") || strings.Contains(stored, "needle") == hide {
			t.Errorf("hide=%t: the store holds %q", hide, stored)
		}
	}
}

func TestNamesInAnotherEncodingMeanTheSameTables(t *testing.T) {
	r := start(t, itemsTable, `CREATE SCHEMA "é" CREATE TABLE items (id int); CREATE TABLE "ø" AS TABLE items`)
	conn := r.Connect()
	conn.Run("SET client_encoding = LATIN1", "SET search_path = \"\xe9\", public", "CREATE TEMP TABLE \"\xf8\" ()")
	if got, want := outcome(r, conn, "SELECT count(*) FROM items", "SELECT count(*) FROM \"\xf8\""), "0 exact é.items; skip temporary_table"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

// One simple query is one batch, so the catalog is read only after the DDL.
func TestLaterDDLDoesNotLendACountToAnotherTable(t *testing.T) {
	r := start(t, itemsTable, "CREATE SCHEMA a CREATE TABLE items (id int)", "CREATE SCHEMA b")
	conn := r.Connect()
	conn.Run("SET search_path = a, b, public")
	for _, c := range [][2]string{
		{"SELECT count(*) FROM items; DROP SCHEMA a CASCADE", "skip name_changed"},
		{"SELECT count(*) FROM items; CREATE TABLE b.items (id int)", "skip name_changed"},
		{"SELECT id FROM items; CREATE INDEX ON items (id)", "0 exact b.items"},
		{"SELECT count(*) FROM items; DROP TABLE items", "skip name_changed"},
		{"SELECT count(*) FROM items; CREATE TABLE other (); DO $$BEGIN END$$", "1000 exact public.items"},
	} {
		if got := outcome(r, conn, c[0]); got != c[1] {
			t.Errorf("%s: got %q, want %q", c[0], got, c[1])
		}
	}
}

func TestPlannerIsNotAskedAboutAViewThatReadsTheSession(t *testing.T) {
	r := start(t, itemsTable,
		"CREATE VIEW mine AS SELECT * FROM items WHERE kind = current_setting('app.kind', true)::int; CREATE VIEW above AS TABLE mine",
		"CREATE VIEW owned AS SELECT * FROM items WHERE current_user = 'postgres'",
		"CREATE VIEW today AS SELECT * FROM items WHERE current_date IS NOT NULL")
	conn := r.Connect()
	conn.Run("SET app.kind = 3")
	for view, want := range map[string]skip.Reason{"mine": skip.SessionState, "above": skip.SessionState, "owned": skip.SessionState, "today": ""} {
		conn.Run("TABLE " + view)
		if o := only(t, r.Take()); o.Unexplained != want {
			t.Errorf("%s: unexplained %q, want %q", view, o.Unexplained, want)
		}
	}
}

func TestAnAggregateIsNeverTakenForATableOfOneRow(t *testing.T) {
	r := start(t, itemsTable, "CREATE TABLE other (n int)", "INSERT INTO other VALUES (1)")
	conn := r.Connect()
	create := func(name string) string { return "CREATE AGGREGATE " + name + "(int) (sfunc = int4pl, stype = int)" }
	for _, c := range []struct {
		statements []string
		want       string
	}{
		{[]string{"BEGIN", create("g"), "SELECT g(id) FROM items"}, ""},
		{[]string{"ROLLBACK"}, "skip uncommitted"},
		{[]string{"BEGIN", create("g"), "SELECT g(id) FROM items", "COMMIT"}, "skip aggregate"},
		{[]string{create("h") + "; SELECT h(id) FROM items; DROP AGGREGATE h(int)"}, "skip unclear_count"},
		{[]string{create("pg_temp.k"), "SELECT pg_temp.k(id) FROM items"}, "skip aggregate"},
		{[]string{"SELECT (SELECT max(items.id)) FROM items"}, "skip aggregate"},
		{[]string{"SELECT (SELECT g(id) FROM other) FROM items"}, "skip aggregate"},
		{[]string{"SELECT (SELECT n FROM other WHERE n < max(i.id)) FROM items i"}, "skip aggregate"},
		{[]string{"SELECT 1 FROM items ORDER BY (SELECT sum(id))"}, "skip aggregate"},
		{[]string{"SELECT (SELECT max(n + id) FROM other) FROM items WHERE id = 1"}, "1 exact public.other,public.items"},
	} {
		if got := outcome(r, conn, c.statements...); got != c.want {
			t.Errorf("%q: got %q, want %q", c.statements, got, c.want)
		}
	}
}
