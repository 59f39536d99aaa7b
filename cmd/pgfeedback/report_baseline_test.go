package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

const (
	entriesTable = `CREATE TABLE entries AS SELECT i AS id, i % 5000 AS tenant FROM generate_series(1, 20000) i;
		ALTER TABLE entries ADD PRIMARY KEY (id); CREATE INDEX by_tenant ON entries (tenant); ANALYZE entries`
	tenantLookup = "SELECT id FROM entries WHERE tenant = 7"
	idLookup     = "SELECT tenant FROM entries WHERE id = 7"
)

func savedAs(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "baseline.json")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func checkIn(t *testing.T, db *pgtest.Database, sql string, flags ...string) outcome {
	t.Helper()
	return call(t, sql, slices.Concat([]string{"check", "--upstream", db.URLAs(db.NewObserver(), db.Server.Addr())}, flags, []string{"-"})...)
}

func TestABaselineOfAnotherMajorVersionCatchesALostIndex(t *testing.T) {
	const queries = tenantLookup + ";\n" + idLookup + ";\n"
	old := pgtest.NewDatabase(t, pgtest.Shared(t, 13), entriesTable)
	next := pgtest.NewDatabase(t, pgtest.Shared(t, 18), entriesTable)
	baseline := savedAs(t, checkIn(t, old, queries+"SELECT max(id) FROM entries", "--replay", "--format", "json").stdout)
	gate := []string{"--replay", "--baseline", baseline, "--fail-on", "regression", "--format"}

	got := checkIn(t, next, queries+"SELECT min(id) FROM entries", append(gate, "markdown")...)
	if _, lists, _ := strings.Cut(got.stdout, "No regression in 2 queries"); got.code != 0 || !strings.Contains(lists, "min(id)") || !strings.Contains(lists, "max(id)") {
		t.Errorf("the same schema: %+v", got)
	}
	if got := checkIn(t, next, "SELECT min(id) FROM entries", append(gate, "text")...); got.code != exitFailure || !strings.Contains(got.stderr, "nothing could be checked") {
		t.Errorf("no query in common: %+v", got)
	}
	next.Conn.Run("DROP INDEX by_tenant")
	got = checkIn(t, next, queries, append(gate, "json")...)
	report := jsonLines[printedReport](t, got.stdout)[0]
	if got.code != exitFindings || len(report.Regressions) != 1 || len(report.Baseline.Worse) != 1 {
		t.Fatalf("a lost index: %+v", got)
	}
	if worse := report.Baseline.Worse[0]; worse.Before.Buffers < 3 || worse.After.Buffers < 80 || !worse.PlanAfter.Changed || !strings.Contains(worse.Changes[0], "by_tenant") {
		t.Errorf("got %+v", worse)
	}
	next.Conn.Run("ALTER TABLE entries RENAME tenant TO owner")
	if got := checkIn(t, next, queries, append(gate, "text")...); got.code != exitFailure {
		t.Errorf("queries that fail: %+v", got)
	}
}

func TestABaselineThatLacksWhatIsNeededIsRefused(t *testing.T) {
	for text, want := range map[string]string{
		"":                            "it is empty",
		"# pgfeedback report":         "not one whole report in JSON: line 1",
		"{\n\"queries\":[{":           "not one whole report in JSON: line 2",
		`{"findings":[]}`:             "lists no query",
		`{"queries":[{"id":"1"}]}`:    "without --replay",
		`{"queries":[{"runs":[{}]}]}`: "is damaged",
	} {
		if _, err := readReport(savedAs(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v", text, err)
		}
	}
	for want, flags := range map[string][]string{"give --baseline": {"--fail-on", "regression"}, "add --replay": {"--baseline", "b.json"}} {
		if got := call(t, idLookup, slices.Concat([]string{"check"}, flags, []string{"-"})...); got.code != exitUsage || !strings.Contains(got.stderr, want) {
			t.Errorf("%v: %+v", flags, got)
		}
	}
}
