//go:build full

package steer

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

const (
	programs = "../../../cmd/pgfeedback/testdata/clients/"
	things   = `CREATE TABLE things AS SELECT i AS id, i % 10 AS kind, i / 4.0 AS price, date '2024-01-01' + i AS day,
		timestamptz '2024-01-01Z' + i * interval '1 hour' AS at, (ARRAY['plain', 'café', 'it''s;'])[i % 4] AS word,
		md5((i % 9)::text)::uuid AS key, i % 4 = 0 AS flag FROM generate_series(1, 2000) i; CREATE INDEX ON things (id); ANALYZE things`
)

func output(t *testing.T, command ...string) string {
	t.Helper()
	printed, err := exec.CommandContext(t.Context(), command[0], command[1:]...).Output()
	if err != nil {
		t.Fatalf("%s: %v (.ci/install installs the clients)\n%s", command[0], err, printed)
	}
	return string(printed)
}

// Each driver's program runs once to show its queries, and again with a rule for each.
func TestDriversPrintTheSameWithEverythingSteered(t *testing.T) {
	classes := t.TempDir()
	output(t, "javac", "-J-XX:TieredStopAtLevel=1", "-d", classes, programs+"Jdbc.java")
	t.Setenv("NODE_PATH", filepath.Join(cmp.Or(os.Getenv("PGFEEDBACK_NODE_DIR"), "/opt/pgfeedback/node"), "node_modules"))
	t.Setenv("PGCLIENTENCODING", "UTF8")
	for _, major := range pgtest.Majors {
		t.Run(strconv.Itoa(major), func(t *testing.T) {
			db := pgtest.NewDatabase(t, pgtest.Shared(t, major), things)
			r := startRelay(t, db, db.Server.Addr())
			pgbench := func(mode, script string) []string {
				return []string{"sh", "-c", `out=$(pgbench "$@") && echo "$out" | grep ^exact`, "sh", "-n", "-t", "8", "-D", "n=0", "-M", mode, "-f", programs + script, r.url}
			}
			for name, command := range map[string][]string{
				"psql":             {"psql", "-Xq", "-v", "ON_ERROR_STOP=1", "-f", programs + "psql.sql", r.url},
				"pgbench":          pgbench("prepared", "pgbench.sql"),
				"pgbench pipeline": pgbench("extended", "pgbench_pipeline.sql"),
				"node-postgres":    {"node", programs + "node.js", r.url},
				"psycopg":          {"/usr/bin/python3", programs + "psycopg_client.py", r.url},
				"JDBC": {
					"java", "-XX:TieredStopAtLevel=1", "-cp", classes + ":/usr/share/java/postgresql.jar", "Jdbc",
					"jdbc:postgresql://" + r.addr + "/" + db.Name, pgserver.Superuser, db.Server.Password,
				},
			} {
				r.set()
				r.delivered()
				want := output(t, command...)
				var rules []Rule
				for _, s := range r.delivered() {
					rules = append(rules, r.rule(s.SQL, useIndex))
				}
				r.set(rules...)
				expect(t, name, output(t, command...), want)
				total := r.total()
				t.Logf("%s: of %d executions, %d were steered and %d left alone", name, len(rules), total.Steered, total.Unsure)
				if total.Steered == 0 || total.Stopped != "" {
					t.Errorf("%s: nothing was steered, or a rule stopped: %s", name, total.Stopped)
				}
			}
		})
	}
}

func TestPlanAdviceSteers(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, 19), backwards)
	r := startRelay(t, db, db.Server.Addr())
	r.set(r.rule(firstOf, map[string]string{"pg_plan_advice.advice": "INDEX_ONLY_SCAN(b public.b_id_idx)\nNO_GATHER(b)"}))
	db.Conn.Run("ALTER DATABASE " + db.Name + " SET session_preload_libraries = pg_plan_advice")
	conn := connect(t, r.url)
	conn.Run("BEGIN")
	expect(t, "steered", first(t, conn, firstOf, 0), byIndex)
	expect(t, "another query", first(t, conn, firstOf+" AND true", 0), bySeqScan)
	expect(t, "the setting", pgtest.Value[string](conn, "SHOW pg_plan_advice.advice"), "")
}
