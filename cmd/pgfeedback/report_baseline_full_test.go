//go:build full

package main

import (
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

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
