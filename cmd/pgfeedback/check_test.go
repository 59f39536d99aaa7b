package main

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestCheckFindsTheSameInEveryKindOfFile(t *testing.T) {
	db := pairsDatabase(t)
	upstream := db.URLAs(db.NewObserver(), db.Server.Addr())
	const query = "SELECT sum(id) FROM pairs WHERE a = 1 AND b = 1"
	saved := pgtest.Value[string](db.Conn, "EXPLAIN (ANALYZE, FORMAT JSON) "+query)
	prefix := "2026-03-01 12:00:00.250 UTC [77] postgres@" + db.Name
	slowLog := prefix + " LOG:  duration: 250.000 ms  execute <unnamed>: SELECT sum(id) FROM pairs WHERE a = $1 AND b = $2\n" +
		prefix + " DETAIL:  parameters: $1 = '1', $2 = '1'\n"
	scratch := t.TempDir()
	t.Setenv("TMPDIR", scratch)
	for _, c := range []struct {
		name, text string
		flags      []string
		cause      advisor.Cause
	}{
		{"a log alone", loggedPairs(db.Name, 1), nil, advisor.Unknown},
		{"a plan alone", saved, nil, advisor.Unknown},
		{"a log", loggedPairs(db.Name, 1), []string{"--upstream", upstream, "--verify"}, advisor.CorrelatedColumns},
		{"a plan without its query", saved, []string{"--upstream", upstream, "--verify"}, advisor.CorrelatedColumns},
		{"a slow log", slowLog, []string{"--upstream", upstream, "--replay"}, advisor.CorrelatedColumns},
		{"a container's log", "db-1  | " + strings.ReplaceAll(loggedPairs(db.Name, 1), "\n", "\ndb-1  | "), nil, advisor.Unknown},
		{"SQL", "DROP TABLE pairs;\nDELETE FROM pairs WHERE id = 1;\n" + query, []string{"--upstream", upstream, "--replay"}, advisor.CorrelatedColumns},
	} {
		got := call(t, c.text, slices.Concat([]string{"check", "--format", "json", "--fail-on", "any"}, c.flags, []string{"-"})...)
		if got.code != exitFindings {
			t.Fatalf("%s: %+v", c.name, got)
		}
		findings := jsonLines[advisor.Report](t, got.stdout)[0].Findings
		f := findings[0]
		tried := f.Fix.Verified || f.Fix.Speedup != nil
		if len(findings) != 1 || f.PlannerRows != 8 || f.ActualRows != 400 || f.Cause != c.cause || tried != (c.flags != nil) {
			t.Errorf("%s: %s", c.name, got.stdout)
		}
	}
	got := call(t, query, "check", "--upstream", upstream, "--fail-on", "any", "-")
	if got.code != exitFailure || !strings.Contains(got.stderr, "nothing could be checked") {
		t.Errorf("SQL without --replay: %+v", got)
	}
	got = call(t, saved, "check", "--fail-on", "correlated_columns", "-")
	if got.code != exitFailure || !strings.Contains(got.stderr, "add --upstream") {
		t.Errorf("a cause without a database: %+v", got)
	}
	db.Conn.Run("CREATE SCHEMA other; CREATE TABLE other.pairs ()")
	got = call(t, saved, "check", "--upstream", upstream, "--format", "json", "-")
	if !strings.Contains(got.stdout, "public.pairs is assumed") {
		t.Errorf("a table's name is in two schemas: %+v", got)
	}
	if rows := pgtest.Value[int](db.Conn, "SELECT count(*) FROM pairs"); rows != 20000 {
		t.Errorf("%d rows are left", rows)
	}
	left, err := os.ReadDir(scratch)
	if err != nil || len(left) > 0 {
		t.Errorf("check left %v, %v", left, err)
	}
}
