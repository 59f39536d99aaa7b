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
