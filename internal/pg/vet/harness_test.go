package vet_test

import (
	"context"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// tattle claims to be immutable, so the planner calls it, and logs who did.
const tattle = `CREATE FUNCTION public.tattle(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
	$$BEGIN RAISE LOG 'tattle ran as %.', session_user; RETURN $1; END$$`

// world is a database that an application's role owns.
type world struct {
	t                    *testing.T
	db                   *pgtest.Database
	owner, observer, spy pgtest.Role
	app                  *pgtest.Conn
	guarded              *catalog.Database
	client               vet.Client
}

func newWorld(t *testing.T, setup ...string) *world {
	t.Helper()
	return worldOn(t, pgtest.Shared(t, pgtest.ChosenMajor()), setup...)
}

func worldOn(t *testing.T, server *pgserver.Server, setup ...string) *world {
	t.Helper()
	db := pgtest.NewDatabase(t, server)
	w := &world{t: t, db: db, owner: db.NewRole(), observer: db.NewObserver(), spy: db.NewRole()}
	db.Conn.Run("ALTER DATABASE "+db.Name+" OWNER TO "+w.owner.Name, "ALTER SCHEMA public OWNER TO "+w.owner.Name)
	w.app = w.connect(w.owner)
	w.app.Run("ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC", tattle, "CREATE TABLE plain AS SELECT 1 AS id; ANALYZE plain")
	w.app.Run(setup...)
	w.client = vet.Client{User: w.owner.Name, Role: w.owner.Name, Schemas: []string{"pg_catalog", "public"}}
	w.guarded = w.open()
	return w
}

func (w *world) url(role pgtest.Role) string { return w.db.URLAs(role, w.db.Server.Addr()) }

func (w *world) connect(role pgtest.Role) *pgtest.Conn { return pgtest.Connect(w.t, w.url(role)) }

func (w *world) open(logins ...pgtest.Role) *catalog.Database {
	w.t.Helper()
	opts := catalog.DefaultOptions(w.url(w.observer))
	opts.Timeout *= 10
	for _, role := range logins {
		opts.Logins = append(opts.Logins, w.url(role))
	}
	cluster, err := catalog.Open(opts)
	if err != nil {
		w.t.Fatal(err)
	}
	w.t.Cleanup(cluster.Close)
	return cluster.Database(w.db.Name)
}

func (w *world) do(e catalog.Executor, statement vet.Statement) catalog.Result {
	w.t.Helper()
	results, err := e.Do(w.t.Context(), statement)
	if err != nil {
		w.t.Fatal(err)
	}
	return results[0]
}

func (w *world) explain(sql string) error {
	w.t.Helper()
	return w.do(w.guarded, vet.Explain(w.client, sql, vet.ExplainOptions{})).Err
}

// runs counts the calls of tattle by a role.
func (w *world) runs(role pgtest.Role) int {
	return strings.Count(w.db.Server.Log(), "tattle ran as "+role.Name+".")
}

// unguarded reports whether tattle runs when a new session explains a statement with no vetting.
func (w *world) unguarded(statements ...string) bool {
	w.t.Helper()
	before, spy := w.runs(w.spy), w.connect(w.spy)
	defer spy.Close(w.t.Context())
	last := len(statements) - 1
	spy.Run(statements[:last]...)
	spy.Run("EXPLAIN " + statements[last])
	return w.runs(w.spy) > before
}

func (w *world) wantNoRun() {
	w.t.Helper()
	if n := w.runs(w.observer); n > 0 {
		w.t.Errorf("a client's function ran %d times as the observer", n)
	}
}

// lookUp is a vet.Catalog that executes nothing else.
func (w *world) lookUp(ctx context.Context, lookups []vet.Lookup) ([][]byte, error) {
	values := make([][]byte, len(lookups))
	for i, lookup := range lookups {
		args := []any{pgx.QueryExecModeExec}
		for _, array := range lookup.Arrays {
			args = append(args, append([]string{}, array...))
		}
		if err := w.db.Conn.QueryRow(ctx, lookup.SQL, args...).Scan(&values[i]); err != nil {
			return nil, err
		}
	}
	return values, nil
}
