package main

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
)

func (s *server) reportNow(args ...string) advisor.Report {
	s.t.Helper()
	return jsonLines[advisor.Report](s.t, s.ask("report", append(args, "--format", "json")...))[0]
}

func TestEveryQueryKeepsItsTimeWhateverItsCountMeans(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	role := s.db.NewRole()
	s.db.Conn.Run("CREATE TABLE done (id int)", "GRANT ALL ON pairs, done TO "+role.Name)
	conn := s.connect()
	conn.Run("SET ROLE "+role.Name, "SET application_name = worker")
	queries := []string{
		"SELECT min(p.a) AS a, min(q.b) AS b FROM pairs AS p, pairs AS q WHERE p.id = q.id AND p.a = $1",
		"SELECT DISTINCT ON (b) id FROM pairs WHERE a = $1",
		"SELECT a FROM pairs GROUP BY a HAVING sum(b) > $1",
		"SELECT id FROM pairs WHERE a = $1 FOR UPDATE SKIP LOCKED",
		"WITH gone AS (DELETE FROM pairs WHERE id = $1 RETURNING id) SELECT * FROM gone",
		"INSERT INTO done SELECT id FROM pairs WHERE a = $1",
	}
	for _, query := range queries {
		for _, literal := range []string{"1", "2", "3"} {
			conn.Run(strings.Replace(query, "$1", literal, 1))
		}
	}
	conn.Run("INSERT INTO done VALUES (1)")
	report := s.reportNow()
	if len(report.Queries) != len(queries) {
		t.Errorf("got %+v", report.Queries)
	}
	for _, q := range report.Queries {
		timed := q.MaxMS > 0 && q.TotalMS > q.MaxMS
		if !slices.Contains(queries, q.Query) || q.Calls != 3 || !timed || q.Role != role.Name || q.Application != "worker" {
			t.Errorf("got %+v", q)
		}
	}
	if text := s.ask("report"); strings.Contains(text, "No query has been observed") {
		t.Errorf("with every count skipped:\n%s", text)
	}
}

func TestHugeValuesAreNeitherStoredNorLogged(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	conn := s.connect()
	const executions, needle = 40, "needle"
	for i := range executions {
		conn.Run(fmt.Sprintf("SELECT id FROM pairs WHERE a = %d AND b = %[1]d AND id::text <> '%s'", i, strings.Repeat(needle, 800_000/len(needle))))
		s.take()
	}
	before := s.reportNow()
	if len(before.Findings) != 1 || before.Queries[0].Calls != executions || len(before.Status.Problems) != 0 {
		t.Fatalf("%d findings; %.500v", len(before.Findings), before.Status)
	}
	s.end(syscall.SIGTERM)
	if log := s.log.String(); strings.Contains(log, needle) || strings.Contains(log, "level=ERROR") || len(log) > 10_000 {
		t.Errorf("the log: %.2000s", log)
	}
	stored := mustCall(t, "report", "--data-dir", s.dataDir, "--format", "json", "--values")
	if after := jsonLines[advisor.Report](t, stored)[0]; len(after.Findings) != 1 || after.Findings[0].ID != before.Findings[0].ID || strings.Contains(stored, needle) {
		t.Errorf("after a restart: %.2000s", stored)
	}
}

func TestForgetFailsForAMisspeltName(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	s.connect().Run("SELECT sum(id) FROM pairs")
	for _, names := range [][]string{{"--database", "shpo"}, {"--database", s.db.Name, "--table", "pair"}} {
		got := call(t, "", append([]string{"forget", "--http", s.http, "--wait"}, names...)...)
		if got.code != exitFailure || !strings.Contains(got.stderr, fmt.Sprintf("%q", names[len(names)-1])) {
			t.Errorf("%v: %+v", names, got)
		}
	}
	s.ask("forget", "--database", s.db.Name)
	if left := s.reportNow().Queries; len(left) != 0 {
		t.Errorf("left: %+v", left)
	}
}
