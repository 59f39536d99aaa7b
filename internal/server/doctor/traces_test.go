package doctor

import (
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestEachTraceIsFoundAndEndsWithItsRemedy(t *testing.T) {
	server := pgtest.Start(t, pgserver.Options{Settings: []string{"shared_preload_libraries = pg_stat_statements", "log_min_duration_statement = 500"}})
	db := pgtest.NewDatabase(t, server)
	app := db.NewRole()
	db.Conn.Run("CREATE TABLE t (); ALTER TABLE t ENABLE ROW LEVEL SECURITY, OWNER TO "+app.Name, "ALTER DATABASE "+db.Name+" CONNECTION LIMIT 5",
		"CREATE FUNCTION f() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END'; CREATE EVENT TRIGGER audit ON sql_drop EXECUTE FUNCTION f()")
	settings := config.Default()
	settings.Observe.Upstream = db.URLAs(db.NewObserver(), server.Addr())
	settings.Observe.HideValues = true
	problems := func() Checks {
		e := &examination{settings: settings}
		e.observer(t.Context())
		return slices.DeleteFunc(e.checks, func(c Check) bool { return c.Level == OK })
	}
	found := problems()
	for _, want := range []string{"pg_stat_statements.track", "log_min_duration_statement", "quote a value", app.Name, "row-level security", `"audit"`, "few connections"} {
		if !slices.ContainsFunc(found, func(c Check) bool { return strings.Contains(c.Detail, want) }) {
			t.Errorf("no warning of %s in %+v", want, found)
		}
	}
	for _, check := range found {
		db.Conn.Run(check.SQL...)
	}
	db.Conn.Run("DROP EVENT TRIGGER audit", "ALTER DATABASE "+db.Name+" CONNECTION LIMIT -1")
	settings.Observe.Logins = "postgres://" + app.Name + ":" + app.Password + "@"
	if left := problems(); len(left) > 0 {
		t.Errorf("left are %+v", left)
	}
	settings.Observe.Logins = "postgres://" + app.Name + ":wrong@"
	if left := problems(); !left.Failed() {
		t.Errorf("with a wrong password: %+v", left)
	}
}
