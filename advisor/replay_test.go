package advisor_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/observe"
)

var replay = advisor.Request{Replay: true}

const (
	pairSum        = "SELECT sum(id) FROM pairs WHERE a = 7 AND b = 7"
	pairStatistics = "CREATE STATISTICS ab ON a, b FROM pairs; ANALYZE pairs"
)

func queryOf(t *testing.T, report *advisor.Report, start string) advisor.Query {
	t.Helper()
	i := slices.IndexFunc(report.Queries, func(q advisor.Query) bool { return strings.HasPrefix(q.Query, start) })
	if i < 0 {
		t.Fatalf("no query starts with %q in %s", start, show(report.Queries))
	}
	return report.Queries[i]
}

func blamedIn(node *advisor.PlanNode) *advisor.PlanNode {
	if node == nil || node.Blamed {
		return node
	}
	for _, child := range node.Children {
		if blamed := blamedIn(child); blamed != nil {
			return blamed
		}
	}
	return nil
}

func TestAllTimeIsAccountedForAndNothingUncheckedIsOK(t *testing.T) {
	d := start(t, pairs)
	d.run("SET application_name = 'billing'", pairSum, pairSum, pairSum, "SELECT * FROM pairs WHERE c = 3")
	for range 2 {
		report := d.report(advisor.Request{})
		sum, plain := queryOf(t, report, "SELECT sum"), queryOf(t, report, "SELECT *")
		if sum.Calls != 3 || sum.Status != advisor.StatusNotChecked || sum.Reason == "" || sum.Application != "billing" || sum.Role != pgserver.Superuser {
			t.Errorf("the sum: %s", show(sum))
		}
		c := report.Checked
		if plain.Status != advisor.StatusOK || c.All != 2 || c.Queries != 1 || c.OKMS <= 0 || c.NotCheckedMS <= 0 || c.TotalMS-c.OKMS-c.NotCheckedMS > 1e-6 {
			t.Errorf("got %s and %s", show(plain), show(c))
		}
		d.restart()
	}
}

func TestAReplayFindsTheErrorInsideAndTheFixResolvesIt(t *testing.T) {
	d := start(t, pairs)
	d.run(pairSum, pairSum, "SELECT sum(id) FROM pairs WHERE c = 3")
	report := d.report(replay)
	if len(report.Findings) != 1 || queryOf(t, report, "SELECT sum(id) FROM pairs WHERE c").Status != advisor.StatusOK {
		t.Fatalf("got %s", show(report))
	}
	f := report.Findings[0]
	blamed := blamedIn(f.Plan)
	if f.Cause != advisor.CorrelatedColumns || f.PlannerRows != 8 || f.ActualRows != 400 || f.Suspected || f.Misjudged != 2 ||
		blamed == nil || !strings.Contains(blamed.Label, "pairs") || strings.Contains(show(blamed.Conditions)+f.Explain, "7") {
		t.Fatalf("got %s", show(f))
	}
	d.restart()
	if shown := d.only(advisor.Request{ID: f.ID[:6], Values: true}); shown.Explain != "EXPLAIN (ANALYZE, BUFFERS) "+pairSum+";" ||
		!strings.Contains(show(blamedIn(shown.Plan).Conditions), "7") {
		t.Errorf("with values: %s", show(shown))
	}

	d.DB.Conn.Run(pairStatistics)
	d.run(pairSum)
	// Before PostgreSQL 15 the time of an ANALYZE shows up late, and the query has to run once more.
	for d.only(anyState).State != advisor.StateResolved && d.only(anyState).Calls < 5 {
		d.run(pairSum)
	}
	if resolved := d.only(anyState); resolved.State != advisor.StateResolved || resolved.Latency.AfterMS == nil || resolved.Latency.BeforeMS <= 0 {
		t.Errorf("after the fix: %s", show(resolved))
	}
	if report := d.report(replay); len(report.Findings) > 0 || report.Checked.OKMS != report.Checked.TotalMS {
		t.Errorf("replayed after the fix: %s", show(report))
	}
}

func TestAPageInheritsFromItsCountUntilItIsCounted(t *testing.T) {
	d := start(t, pairs)
	page := "SELECT id FROM pairs WHERE a = 7 AND b = 7 ORDER BY name LIMIT 5"
	d.run(page, "SELECT count(*) FROM pairs WHERE a = 7 AND b = 7")
	q := queryOf(t, d.report(advisor.Request{}), "SELECT id")
	f := d.only(advisor.Request{ID: q.ID})
	if q.Status != advisor.StatusSuspected || !f.Suspected || f.Measure != observe.Estimated || f.ActualRows != 400 || f.Cause != advisor.CorrelatedColumns {
		t.Fatalf("got %s and %s", show(q), show(f))
	}
	if f := d.only(advisor.Request{ID: q.ID, Replay: true}); f.Suspected || f.Measure != observe.Exact || f.ActualRows != 400 {
		t.Errorf("counted: %s", show(f))
	}
}

func TestAReplayCountsWhatALimitStopped(t *testing.T) {
	for name, c := range map[string]struct {
		page, before string
		want         advisor.QueryStatus
	}{
		"past its estimate": {page: "SELECT id FROM pairs WHERE a = 7 AND b = 7 LIMIT 9", want: advisor.StatusMisestimated},
		"dense":             {page: "SELECT id FROM pairs WHERE abs(c) = c LIMIT 50", want: advisor.StatusMisestimated},
		"after its twin": {
			page: "SELECT id FROM pairs WHERE a = 7 AND b = 7 LIMIT 5", before: "SELECT count(*) FROM pairs WHERE a = 7 AND b = 7", want: advisor.StatusMisestimated,
		},
		"healthy": {page: "SELECT id FROM pairs WHERE c = 3 LIMIT 50", want: advisor.StatusOK},
	} {
		t.Run(name, func(t *testing.T) {
			d := start(t, pairs)
			d.run(c.before, c.page)
			report := d.report(replay)
			if q := queryOf(t, report, "SELECT id"); q.Status != c.want {
				t.Errorf("got %s", show(q))
			}
			for _, f := range report.Findings {
				if f.Measure != observe.Exact || f.ActualRows < 400 {
					t.Errorf("it was not counted: %s", show(f))
				}
			}
		})
	}
}

func TestAQueryThatCannotBeReplayedSaysWhy(t *testing.T) {
	d := start(t, pairs)
	d.run("SELECT sum(id * random()) FROM pairs WHERE c = 3")
	if q := queryOf(t, d.report(replay), "SELECT sum"); q.Status != advisor.StatusNotChecked || !strings.Contains(q.Reason, "could not be replayed") {
		t.Errorf("got %s", show(q))
	}
}

func TestStatisticsThatRowSecurityHidesAreNotCalledMissing(t *testing.T) {
	d := start(t, pairs, `ALTER TABLE pairs ENABLE ROW LEVEL SECURITY; CREATE POLICY all_rows ON pairs USING (true)`)
	reader := d.DB.NewRole()
	d.DB.Conn.Run("GRANT SELECT ON pairs TO " + reader.Name)
	d.run("SET ROLE "+reader.Name, pairSum)
	if f := d.only(replay); f.Cause != advisor.CorrelatedColumns {
		t.Errorf("got %s", show(f))
	}
}

func TestAQueryThatIsLeftOutInheritsFromAReplayedOne(t *testing.T) {
	d := start(t, pairs)
	d.opts.ReplayQueries = 1
	d.restart()
	d.run(pairSum, "SELECT avg(c) FROM pairs WHERE a = 7 AND b = 7")
	before, after := d.report(advisor.Request{}), d.report(replay)
	if len(before.Findings) > 0 || after.Queries[0].Status != advisor.StatusMisestimated || after.Queries[1].Status != advisor.StatusSuspected {
		t.Errorf("got %s, and then %s", show(before.Queries), show(after.Queries))
	}
}

func TestAReplayWithoutBoundsHasTheDefaultOnes(t *testing.T) {
	d := start(t, pairs)
	d.opts.ReplayQueries = 0
	d.opts.ReplayTimeout = 0
	d.opts.ReplayTotalTimeout = 0
	d.restart()
	d.run("SELECT sum(id) FROM pairs WHERE c = 3")
	if q := queryOf(t, d.report(replay), "SELECT sum"); q.Status != advisor.StatusOK {
		t.Errorf("got %s", show(q))
	}
}

func TestASuspicionThatAReplayRefutesLeavesNoTrace(t *testing.T) {
	d := start(t, pairs)
	d.run(pairSum, "SELECT count(*) FROM pairs WHERE a = 7 AND b = 7")
	q := queryOf(t, d.report(advisor.Request{}), "SELECT sum")
	// So few rows change that the model goes on believing its count.
	d.DB.Conn.Run("UPDATE pairs SET b = 8 WHERE a = 7 AND id > 400")
	report := d.report(advisor.Request{ID: q.ID, Replay: true, States: advisor.States()})
	if q.Status != advisor.StatusSuspected || len(report.Findings) > 0 || report.Queries[0].Status != advisor.StatusOK {
		t.Errorf("it was %s, and then %s", q.Status, show(report))
	}
}

func TestAReplayChangesAndLocksNothing(t *testing.T) {
	d := start(t, pairs, "CREATE TABLE copied (id int); CREATE SEQUENCE tickets")
	d.run("UPDATE pairs SET name = name || '+' WHERE a = 7 AND b = 7",
		"INSERT INTO copied SELECT id FROM pairs WHERE a = 8 AND b = 8",
		"WITH taken AS (UPDATE pairs SET name = name || '-' WHERE a = 9 AND b = 9 RETURNING id) SELECT max(id) FROM taken",
		"SELECT id FROM pairs WHERE a = 6 AND b = 6 ORDER BY name LIMIT 1 FOR UPDATE SKIP LOCKED",
		"SELECT max(nextval('tickets')) FROM pairs WHERE a = 5 AND b = 5")
	const state = "SELECT concat(md5(string_agg(concat(name, xmax), '' ORDER BY id)), (SELECT count(*) FROM copied), (SELECT last_value FROM tickets)) FROM pairs"
	before := pgtest.Value[string](d.DB.Conn, state)
	report := d.report(replay)
	if after := pgtest.Value[string](d.DB.Conn, state); after != before {
		t.Errorf("the database went from %s to %s", before, after)
	}
	for _, start := range []string{"UPDATE", "INSERT", "WITH", "SELECT id"} {
		if q := queryOf(t, report, start); q.Status != advisor.StatusMisestimated {
			t.Errorf("got %s", show(q))
		}
	}
	if q := queryOf(t, report, "SELECT max(nextval"); q.Status != advisor.StatusNotChecked || q.Reason == "" {
		t.Errorf("got %s", show(q))
	}
}

// crossJoin takes minutes once slow has its rows, and no time while it is empty.
const crossJoin = "SELECT sum(p.id::int8 * x.n * y.n) FROM pairs p, slow x, slow y WHERE p.a = 7 AND p.b = 7"

func startSlow(t *testing.T) *desk {
	d := start(t, pairs, "CREATE TABLE slow (n int)")
	d.run(crossJoin)
	d.DB.Conn.Run("INSERT INTO slow SELECT 1 FROM generate_series(1, 5000); ANALYZE slow")
	return d
}

func TestAQueryThatTimesOutIsCountedNodeByNode(t *testing.T) {
	d := startSlow(t)
	d.opts.ReplayTimeout, d.opts.ReplayTotalTimeout = 500*time.Millisecond, 12*time.Second
	d.restart()
	if f := d.only(replay); f.Cause != advisor.CorrelatedColumns || f.ActualRows != 400 || f.Measure != observe.Exact {
		t.Errorf("got %s", show(f))
	}
}

func TestAReplayEndsOnTheServerWhenCancelledOrInTheWay(t *testing.T) {
	d := startSlow(t)
	running := func() bool {
		return pgtest.Value[bool](d.DB.Conn, `SELECT count(*) > 0 FROM pg_stat_activity
			WHERE datname = current_database() AND state = 'active' AND query LIKE 'EXPLAIN%ANALYZE%' AND pid <> pg_backend_pid()`)
	}
	await := func(want bool) {
		t.Helper()
		for deadline := time.Now().Add(20 * time.Second); running() != want; time.Sleep(10 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("the replay never came to be running=%t", want)
			}
		}
	}
	d.opts.ReplayTimeout = time.Hour
	d.restart()
	begin := func(ctx context.Context) <-chan error {
		done := make(chan error, 1)
		go func() {
			report, err := d.Report(ctx, replay)
			if err == nil && report.Queries[0].Status == advisor.StatusOK {
				err = fmt.Errorf("it is called ok: %s", show(report.Queries))
			}
			done <- err
		}()
		await(true)
		return done
	}

	ctx, cancel := context.WithCancel(t.Context())
	done := begin(ctx)
	cancel()
	if err := <-done; !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled, it gave %v", err)
	}
	await(false)

	done = begin(t.Context())
	d.DB.Conn.Run("SET lock_timeout = '20s'", "TRUNCATE slow")
	d.check(<-done)
}

func TestAReplayWorksOnAStandby(t *testing.T) {
	server := pgtest.Start(t, pgserver.Options{Major: pgtest.ChosenMajor(), Settings: []string{"wal_level = replica", "autovacuum = off"}})
	db := pgtest.NewDatabase(t, server, pairs)
	d := startOn(t, db)
	d.run(pairSum)
	server.Stop()
	signal := filepath.Join(server.DataDir(), "standby.signal")
	d.check(errors.Join(os.WriteFile(signal, nil, 0o666), os.Chmod(signal, 0o666), server.Resume(t.Context())))
	d.restart()
	report, err := d.Report(t.Context(), replay)
	d.check(err)
	if len(report.Findings) != 1 || report.Findings[0].Cause != advisor.CorrelatedColumns || report.Findings[0].ActualRows != 400 {
		t.Errorf("got %s", show(report))
	}
}

func TestAskingForResolvedFindingsNoticesAFix(t *testing.T) {
	d := start(t, pairs)
	d.run(pairSum)
	d.only(replay)
	d.DB.Conn.Run(pairStatistics)
	resolved := advisor.Request{States: []advisor.State{advisor.StateResolved}}
	for range 5 {
		d.run(pairSum)
		if len(d.report(resolved).Findings) == 1 {
			return
		}
	}
	t.Errorf("got %s", show(d.report(anyState)))
}
