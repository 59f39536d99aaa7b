package advisor_test

import (
	"encoding/json"
	"log/slog"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
	"github.com/pgfeedback/pgfeedback/observe"
)

func TestMain(m *testing.M) { pgtest.MainWithExample(m) }

// desk is an Advisor behind a proxy, with an application's connection through it.
type desk struct {
	*rig.Rig
	*advisor.Advisor
	t    *testing.T
	opts advisor.Options
	app  *pgtest.Conn
}

func start(t *testing.T, setup ...string) *desk {
	t.Helper()
	return startOn(t, pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), setup...))
}

func startOn(t *testing.T, db *pgtest.Database, adjust ...func(*observe.Options)) *desk {
	t.Helper()
	d := &desk{Rig: rig.Start(t, db, adjust...), t: t, opts: advisor.DefaultOptions()}
	d.opts.Logger = slog.New(slog.NewTextHandler(t.Output(), nil))
	d.open()
	t.Cleanup(func() { d.check(d.Close()) })
	return d
}

func (d *desk) open() {
	d.t.Helper()
	var err error
	d.Advisor, err = advisor.Open(d.Observer, d.opts)
	d.check(err)
	d.app = d.Connect()
}

func (d *desk) check(err error) {
	d.t.Helper()
	if err != nil {
		d.t.Fatal(err)
	}
}

// restart opens the same store again, under the options as they are now.
func (d *desk) restart() {
	d.t.Helper()
	d.Wait()
	d.check(d.Close())
	d.check(d.app.Close(d.t.Context()))
	d.Restart()
	d.open()
}

// run sends statements through the proxy and waits until they are observed.
func (d *desk) run(statements ...string) {
	d.t.Helper()
	d.app.Run(statements...)
	d.Wait()
}

func (d *desk) report(request advisor.Request) *advisor.Report {
	d.t.Helper()
	d.Wait()
	report, err := d.Report(d.t.Context(), request)
	d.check(err)
	return report
}

// only returns the one finding that the report must have.
func (d *desk) only(request advisor.Request) advisor.Finding {
	d.t.Helper()
	findings := d.report(request).Findings
	if len(findings) != 1 {
		d.t.Fatalf("want one finding, got %s", show(findings))
	}
	return findings[0]
}

var verify = advisor.Request{Verify: true}

// apply runs a fix twice, since it must be safe to.
func (d *desk) apply(fix advisor.Fix) {
	d.t.Helper()
	// In one transaction where it can be, or the background may diagnose a half-applied fix.
	if script := strings.Join(fix.SQL, ";"); strings.Contains(script, "CONCURRENTLY") {
		d.DB.Conn.Run(fix.SQL...)
	} else {
		d.DB.Conn.Run(script)
	}
	d.DB.Conn.Run(fix.SQL...)
}

// qError is the real planner's, for a SELECT, measured without pgfeedback.
func (d *desk) qError(sql string) float64 {
	d.t.Helper()
	var plans []struct {
		Plan struct {
			Rows float64 `json:"Plan Rows"`
		}
	}
	d.check(json.Unmarshal([]byte(pgtest.Value[string](d.DB.Conn, "EXPLAIN (FORMAT JSON) "+sql)), &plans))
	return model.QError(plans[0].Plan.Rows, pgtest.Value[float64](d.DB.Conn, "SELECT count(*)::float8 FROM ("+sql+") s"))
}

func show[T any](v T) string {
	text, _ := json.MarshalIndent(v, "", " ")
	return string(text)
}

// pairs has two columns that are always equal: the planner expects 8 rows of 400.
const (
	pairs = `CREATE TABLE pairs AS SELECT i AS id, i % 50 AS a, i % 50 AS b, 'name' || i % 50 AS name, i % 7 AS c FROM generate_series(1, 20000) i;
		ALTER TABLE pairs ADD PRIMARY KEY (id); ANALYZE pairs`
	pairQuery = "SELECT id FROM pairs WHERE a = 7 AND b = 7"
)
