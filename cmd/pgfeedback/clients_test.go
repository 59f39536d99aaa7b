//go:build full

package main

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// The free space lets updates stay in their pages, so that estimates do not move.
const thingsTable = `CREATE TABLE things WITH (fillfactor = 10) AS SELECT i AS id, i % 10 AS kind, i / 4.0 AS price, date '2024-01-01' + i AS day,
		timestamptz '2024-01-01Z' + i * interval '1 hour' AS at, (ARRAY['plain', 'plain', 'plain', 'café', 'café', 'it''s;'])[i % 7] AS word,
		md5((i % 9)::text)::uuid AS key, i % 4 = 0 AS flag FROM generate_series(1, 2000) i; ANALYZE things`

// A client prints a claim for each statement that must be recorded, in order: the
// measure, the rows that it saw or a ?, and a condition on things that means the same.
var claimPattern = regexp.MustCompile(`(?m)^(exact|at_least) (\d+|\?) (.+)$`)

func TestClients(t *testing.T) {
	classes := t.TempDir()
	runProgram(t, "javac", "-J-XX:TieredStopAtLevel=1", "-d", classes, "testdata/clients/Jdbc.java")
	t.Setenv("NODE_PATH", filepath.Join(cmp.Or(os.Getenv("PGFEEDBACK_NODE_DIR"), "/opt/pgfeedback/node"), "node_modules"))
	t.Setenv("PGCLIENTENCODING", "UTF8")
	t.Setenv("TZ", "America/St_Johns")
	for _, major := range pgtest.Majors {
		t.Run(strconv.Itoa(major), func(t *testing.T) {
			db := pgtest.NewDatabase(t, pgtest.Shared(t, major), thingsTable)
			s := startServer(t, db)
			for _, client := range clientCommands(s, classes) {
				t.Run(client.name, func(t *testing.T) {
					defer s.take() // so that one failure does not fail the next client
					checkClaims(t, s, runProgram(t, client.command...))
				})
			}
			for mode := pgx.QueryExecModeCacheStatement; mode <= pgx.QueryExecModeSimpleProtocol; mode++ {
				t.Run("pgx "+mode.String(), func(t *testing.T) { checkClaims(t, s, runPgx(t, s, mode)) })
			}
			t.Run("pg_dump", func(t *testing.T) { checkDumpAndRestore(t, s) })
		})
	}
}

type clientCommand struct {
	name    string
	command []string
}

func clientCommands(s *server, classes string) []clientCommand {
	url := s.db.URLVia(s.addr)
	pgbench := func(mode, script string) []string {
		return []string{"pgbench", "-n", "-t", "8", "-D", "n=0", "-M", mode, "-f", "testdata/clients/" + script, url}
	}
	return []clientCommand{
		{"psql", []string{"psql", "-Xq", "-v", "ON_ERROR_STOP=1", "-f", "testdata/clients/psql.sql", url}},
		{"pgbench simple", pgbench("simple", "pgbench.sql")},
		{"pgbench extended", pgbench("extended", "pgbench.sql")},
		{"pgbench prepared", pgbench("prepared", "pgbench.sql")},
		{"pgbench extended pipeline", pgbench("extended", "pgbench_pipeline.sql")},
		{"pgbench prepared pipeline", pgbench("prepared", "pgbench_pipeline.sql")},
		{"node-postgres", []string{"node", "testdata/clients/node.js", url}},
		{"psycopg", []string{"/usr/bin/python3", "testdata/clients/psycopg_client.py", url}},
		{"JDBC", []string{
			"java", "-XX:TieredStopAtLevel=1", "-cp", classes + ":/usr/share/java/postgresql.jar", "Jdbc",
			"jdbc:postgresql://" + s.addr + "/" + s.db.Name, pgserver.Superuser, s.db.Server.Password,
		}},
	}
}

func runProgram(t *testing.T, command ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), command[0], command[1:]...)
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v (.ci/install installs the clients)\n%s", command[0], err, stderr.String())
	}
	return string(stdout)
}

func checkClaims(t *testing.T, s *server, output string) {
	t.Helper()
	claims, observations := claimPattern.FindAllStringSubmatch(output, -1), s.take()
	if len(claims) == 0 || len(claims) != len(observations) {
		t.Errorf("%d observations for %d claims", len(observations), len(claims))
	}
	direct := pgtest.Connect(t, s.db.URL())
	for i, o := range observations[:min(len(claims), len(observations))] {
		measure, seen, condition := claims[i][1], claims[i][2], claims[i][3]
		truth := pgtest.Value[int64](direct, "SELECT count(*) FROM things WHERE "+condition)
		switch {
		case string(o.Measure) != measure || (seen != "?" && seen != strconv.FormatInt(o.Rows, 10)):
			t.Errorf("%s: recorded %d %s for %s", claims[i][0], o.Rows, o.Measure, o.Query)
		case o.Rows > truth || (measure == "exact" && o.Rows < truth):
			t.Errorf("%s: recorded %d, count(*) is %d", claims[i][0], o.Rows, truth)
		default:
			checkEstimate(t, direct, o, condition)
		}
	}
}

// checkEstimate proves that the client's values were decoded: with others, the
// planner would answer differently.
func checkEstimate(t *testing.T, direct *pgtest.Conn, o api.Observation, condition string) {
	t.Helper()
	type explained struct {
		Plan struct {
			Rows float64 `json:"Plan Rows"`
		}
	}
	want := pgtest.Value[[]explained](direct, "EXPLAIN (FORMAT JSON) SELECT FROM things WHERE "+condition)[0].Plan.Rows
	if o.PlannerRows == nil {
		t.Errorf("%s: no estimate: %s", condition, o.Unexplained)
	} else if *o.PlannerRows != want {
		t.Errorf("%s: the recorded estimate is %v, the planner's %v", condition, *o.PlannerRows, want)
	}
}

func runPgx(t *testing.T, s *server, mode pgx.QueryExecMode) string {
	t.Helper()
	conn := pgtest.Connect(t, s.db.URLVia(s.addr)+"&default_query_exec_mode="+strings.ReplaceAll(mode.String(), " ", "_"))
	var claims strings.Builder
	var batch pgx.Batch
	for _, c := range []struct {
		condition, sql string
		value          any
	}{
		{"id < $1", "900", 900}, {"price > $1", "77.5", 77.5}, {"word = $1", "'it''s;'", "it's;"}, {"kind = ANY($1)", "'{7,8}'", []int32{7, 8}},
		{"at < $1", "'2024-02-01Z'", time.Date(2024, 2, 1, 0, 0, 0, 0, time.UTC)},
	} {
		condition := strings.Replace(c.condition, "$1", c.sql, 1)
		batch.Queue("SELECT count(*) FROM things WHERE "+c.condition, c.value).QueryRow(func(row pgx.Row) error {
			var rows int64
			err := row.Scan(&rows)
			fmt.Fprintln(&claims, "exact", rows, condition)
			return err
		})
		tag, err := conn.Exec(t.Context(), "SELECT * FROM things WHERE "+c.condition, c.value)
		if err != nil {
			t.Fatal(err)
		}
		fmt.Fprintln(&claims, "exact", tag.RowsAffected(), condition)
	}
	if err := conn.SendBatch(t.Context(), &batch).Close(); err != nil {
		t.Fatal(err)
	}
	return claims.String()
}

func checkDumpAndRestore(t *testing.T, s *server) {
	t.Helper()
	source := s.db.URLVia(s.addr)
	clientMajor, _ := strconv.Atoi(regexp.MustCompile(`\d+`).FindString(runProgram(t, "pg_dump", "--version")))
	if s.db.Server.Major() > clientMajor {
		// pg_dump refuses a server newer than itself; pg_restore does not.
		source = pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.Majors[0]), thingsTable).URL()
	} else {
		// Rows for INSERTs are read through a cursor.
		runProgram(t, "pg_dump", "--rows-per-insert=1000", source)
		checkClaims(t, s, "exact ? true")
	}
	archive, restored := filepath.Join(t.TempDir(), "dump"), pgtest.NewDatabase(t, s.db.Server)
	runProgram(t, "pg_dump", "--format=custom", "--file", archive, source)
	runProgram(t, "pg_restore", "--exit-on-error", "--no-acl", "--dbname", restored.URLVia(s.addr), archive)
	const digest = "SELECT md5(string_agg(things::text, '' ORDER BY id)) FROM things"
	if pgtest.Value[string](restored.Conn, digest) != pgtest.Value[string](s.db.Conn, digest) {
		t.Error("the restored table differs")
	}
	if observations := s.take(); len(observations) > 0 {
		t.Errorf("COPY of a table and catalog queries were recorded: %+v", observations)
	}
}
