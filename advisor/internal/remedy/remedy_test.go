package remedy_test

import (
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/indexes"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// events has something of its own wherever a fix would put something.
const events = `CREATE TABLE events (a int, b int, note text, doc jsonb, at timestamptz) PARTITION BY RANGE (a);
	CREATE TABLE low PARTITION OF events FOR VALUES FROM (0) TO (10) WITH (autovacuum_enabled = off, autovacuum_analyze_scale_factor = 0.3);
	CREATE TABLE mid PARTITION OF events FOR VALUES FROM (10) TO (20);
	CREATE TABLE high PARTITION OF events FOR VALUES FROM (20) TO (30);
	ALTER TABLE low ALTER b SET STATISTICS 30, ALTER b SET (n_distinct = 5); ALTER TABLE high ALTER b SET STATISTICS 5000;
	CREATE STATISTICS low_own (mcv, ndistinct) ON a, b FROM low; ALTER STATISTICS low_own SET STATISTICS 50;
	INSERT INTO events SELECT i % 30, i, 'x' FROM generate_series(1, 3000) i; ANALYZE events;
	INSERT INTO events SELECT i % 30, i, 'x' FROM generate_series(1, 3000) i`

// state is all that a fix may change in the catalog.
const state = `SELECT concat_ws(E'\n',
	(SELECT string_agg(concat(relname, (SELECT array_agg(o ORDER BY o) FROM unnest(reloptions) o)), ' ' ORDER BY relname) FROM pg_class WHERE relnamespace = 'public'::regnamespace),
	(SELECT string_agg(concat(attrelid::regclass, attname, coalesce(attstattarget, -1), attoptions), ' ' ORDER BY attrelid, attnum) FROM pg_attribute
		WHERE attnum > 0 AND attrelid IN (SELECT relid FROM pg_partition_tree('events'))),
	(SELECT string_agg(concat(pg_get_statisticsobjdef(oid), coalesce(stxstattarget, -1)), ' ' ORDER BY stxname) FROM pg_statistic_ext),
	(SELECT string_agg(setconfig::text, ' ') FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase AND datname = current_database()))`

func read(t *testing.T, db *pgtest.Database) *facts.Table {
	t.Helper()
	opts := catalog.DefaultOptions(db.URL())
	opts.Timeout = time.Minute
	cluster, err := catalog.Open(opts)
	if err != nil {
		t.Fatal(err)
	}
	defer cluster.Close()
	table, err := cluster.Database(db.Name).Table(t.Context(), pgtest.Value[uint32](db.Conn, "SELECT 'events'::regclass::oid"), time.Now())
	if err != nil {
		t.Fatal(err)
	}
	read, err := facts.NewReader().Table(t.Context(), cluster.Database(db.Name), table)
	if err != nil {
		t.Fatal(err)
	}
	return read
}

func TestEveryKindOfFixIsUndoneToTheCatalogAsItWas(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), events)
	role := db.NewRole().Name
	db.Conn.Run("ALTER ROLE " + role + " IN DATABASE " + db.Name + " SET plan_cache_mode = force_generic_plan")
	table := read(t, db)
	lower := remedy.Expression{SQL: "lower(note)", Text: "lower(note)", Deparsed: "lower(note)"}
	for _, step := range []remedy.Step{
		remedy.Autovacuum{Table: table, Scale: 0.01},
		remedy.Target{Table: table, Columns: []string{"a", "b"}, Target: remedy.HighTarget},
		remedy.NDistinct{Table: table, Column: "b", Values: 2000},
		remedy.NDistinct{Table: table, Column: "b", Values: 70, Whole: true},
		remedy.NDistinct{Table: table, Column: "b"},
		remedy.Statistics{Table: table, Columns: []string{"a", "b"}, Kinds: []facts.Kind{facts.CommonValues}, Target: remedy.HighTarget},
		remedy.Statistics{Table: table, Expressions: []remedy.Expression{lower}},
		remedy.DropMCV{Table: table, Columns: []string{"a", "b"}},
		remedy.NewIndex(indexes.Index{Table: table, Method: indexes.BTree, Keys: []facts.Key{{Column: "b"}}}, nil),
		remedy.RoleSetting{Role: role, Database: db.Name, Setting: remedy.CustomPlans, Earlier: "force_generic_plan"},
		remedy.RoleSetting{Role: role, Database: db.Name, Setting: remedy.NoJIT},
	} {
		fix, before := remedy.Fix{step}, pgtest.Value[string](db.Conn, state)
		db.Conn.Run(fix.SQL(remedy.Real{})...)
		applied := pgtest.Value[string](db.Conn, state)
		db.Conn.Run(fix.SQL(remedy.Real{})...)
		if twice := pgtest.Value[string](db.Conn, state); applied == before || twice != applied {
			t.Errorf("%s changes nothing, or something else the second time", fix.Words().Summary)
		}
		if highest := pgtest.Value[int](db.Conn, "SELECT attstattarget FROM pg_attribute WHERE attrelid = 'high'::regclass AND attname = 'b'"); highest != 5000 {
			t.Errorf("%s lowers a partition's own target to %d", fix.Words().Summary, highest)
		}
		db.Conn.Run(fix.Undo()...)
		if after := pgtest.Value[string](db.Conn, state); after != before {
			t.Fatalf("after %q and %q:\n%s\nwas\n%s", fix.SQL(remedy.Real{}), fix.Undo(), after, before)
		}
	}
	// These leave nothing to undo.
	db.Conn.Run(remedy.Fix{remedy.Analyze{Table: table}, remedy.Vacuum{Table: table}}.SQL(remedy.Real{})...)

	for sql, want := range map[string]remedy.Risk{
		"lower(note)": remedy.NeverFails, "doc ->> 'k'::text": remedy.NeverFails, "a % 3": remedy.NeverFails, "at::date": remedy.NeverFails,
		"coalesce(note, 'x') || b::text": remedy.NeverFails, "b::numeric": remedy.NeverFails, "substr(note, 1, 3)": remedy.NeverFails,
		"a + b": remedy.FailsOnOverflow, "b::smallint": remedy.FailsOnOverflow,
		"(doc ->> 'n')::int": remedy.FailsOnSomeData, "a / b": remedy.FailsOnSomeData, "note::date": remedy.FailsOnSomeData,
		"sqrt(a)": remedy.FailsOnSomeData, "substr(note, 1, a)": remedy.FailsOnSomeData, "'x' ~ note": remedy.FailsOnSomeData,
	} {
		if got := (remedy.Expression{SQL: sql}).Risk(table); got != want {
			t.Errorf("%s has risk %d, want %d", sql, got, want)
		}
	}
}
