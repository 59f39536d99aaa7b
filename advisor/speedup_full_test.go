//go:build full

package advisor_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestAPinOn19NeedsNoChangeToTheApplication(t *testing.T) {
	server := pgtest.Start(t, pgserver.Options{Major: 19, StashAdvice: true, Settings: []string{"autovacuum = off"}})
	d := startOn(t, pgtest.NewDatabase(t, server, unplannable))
	d.run(unplannableQuery)
	f := d.only(timedReplay)
	wantSpeedup(t, f, "pg_set_stashed_advice", f.QueryID)
	if len(f.Fix.Settings) > 0 || f.QueryID == "" || len(f.Fix.Undo) == 0 || len(f.Fix.Warnings) == 0 {
		t.Errorf("got %s", show(f))
	}
	loops := func() bool {
		return strings.Contains(pgtest.Value[string](pgtest.Connect(t, d.DB.URL()), "EXPLAIN (FORMAT XML) "+unplannableQuery), "Nested Loop")
	}
	if d.DB.Conn.Run(slices.Concat(f.Fix.SQL, f.Fix.SQL)...); loops() {
		t.Errorf("the plan is not pinned by %q", f.Fix.SQL)
	}
	if d.DB.Conn.Run(f.Fix.Undo...); !loops() {
		t.Error("the undo left the plan pinned")
	}
}

func TestNoMutableIndexIsAdvisedOn13(t *testing.T) {
	d := startOn(t, pgtest.NewDatabase(t, pgtest.Shared(t, 13),
		`CREATE TABLE log AS SELECT timestamptz '2026-01-01' + i % 4 * interval '1 day' AS at FROM generate_series(1, 20000) i; ANALYZE log`))
	d.run("SELECT * FROM log WHERE date_trunc('day', at) = '2026-01-02'")
	d.wantOnlyAcceptedFixes()
}

func TestAVirtualColumnStaysVirtualInTheCopy(t *testing.T) {
	d := startOn(t, pgtest.NewDatabase(t, pgtest.Shared(t, 18), `CREATE TABLE t (a int, v int GENERATED ALWAYS AS (a % 3) VIRTUAL, b int);
		INSERT INTO t (a, b) SELECT i % 30, i FROM generate_series(1, 20000) i; ANALYZE t`))
	queries := []string{"SELECT b FROM t WHERE v = 1", "SELECT b FROM t WHERE a = 1 AND v = 1"}
	d.run(queries...)
	findings := d.report(advisor.Request{Verify: true}).Findings
	for _, f := range findings {
		query := queries[strings.Count(f.Query, "AND")]
		d.apply(f.Fix)
		if q := d.qError(query); (f.Fix.Verified && q > 2) || (query == queries[0] && !f.Fix.Verified) {
			t.Errorf("the q-error is %.1f after %s", q, show(f.Fix))
		}
		d.DB.Conn.Run(f.Fix.Undo...)
	}
	if len(findings) != len(queries) {
		t.Errorf("got %s", show(findings))
	}
}

func TestASandboxTimesAWriteAndRollsItBack(t *testing.T) {
	d := start(t, newcomer)
	clone := pgtest.NewDatabase(t, d.DB.Server, newcomer)
	d.opts.Sandbox = clone.URL()
	d.restart()
	d.run("UPDATE items a SET tenant = 9 FROM items b WHERE a.id + 0 = b.id + 0 AND a.tenant = 9 AND b.tenant = 9")
	const versions = "SELECT sum(xmin::text::int8)::text FROM items"
	before := pgtest.Value[string](clone.Conn, versions)
	f := d.only(timedReplay)
	wantSpeedup(t, f, "ANALYZE public.items")
	if !strings.HasPrefix(f.PlanAfter.Label, "Update") || pgtest.Value[string](clone.Conn, versions) != before {
		t.Errorf("the write was not timed, or not rolled back: %s", show(f))
	}
	clone.Conn.Run("ANALYZE items")
	if measured := d.only(timedReplay).Fix.Measured; !strings.Contains(measured, "The sandbox was not used") {
		t.Errorf("a clone with another plan was used: %s", measured)
	}
}
