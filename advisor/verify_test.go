package advisor_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// everything is all that a verification must leave as it is. Row versions would show even a
// change that was undone.
const everything = `SELECT concat(
	(SELECT md5(string_agg(p::text || xmin, '' ORDER BY id)) FROM pairs p),
	(SELECT string_agg(c::text || xmin, '' ORDER BY oid) FROM pg_class c WHERE oid >= 16384),
	(SELECT string_agg(a::text || xmin || xmax, '' ORDER BY attnum) FROM pg_attribute a WHERE attrelid = 'pairs'::regclass),
	(SELECT string_agg(s::text || xmin || xmax, '' ORDER BY starelid, staattnum) FROM pg_statistic s WHERE starelid >= 16384),
	(SELECT count(*) FROM pg_statistic_ext),
	(SELECT concat(last_analyze, analyze_count) FROM pg_stat_user_tables WHERE relname = 'pairs'))`

func TestAProofChangesNothingAndBlocksNoWriter(t *testing.T) {
	d := start(t, pairs)
	d.run(pairQuery, "SELECT * FROM pairs WHERE a = 3", "SELECT * FROM pairs WHERE c = 3")
	eventually(t, "analyzed", func() bool {
		return pgtest.Value[bool](d.DB.Conn, "SELECT analyze_count > 0 FROM pg_stat_user_tables WHERE relname = 'pairs'")
	})
	before := pgtest.Value[string](d.DB.Conn, everything)
	// EXCLUSIVE admits readers only, so a verification that asked for more would fail.
	holder := pgtest.Connect(t, d.DB.URL())
	holder.Run("BEGIN; LOCK pairs IN EXCLUSIVE MODE")
	var steps []string
	f := d.only(advisor.Request{Verify: true, Progress: func(step string) { steps = append(steps, step) }})
	holder.Run("ROLLBACK")
	if !f.Fix.Verified || f.Fix.Unverified != "" || f.Proof.Others != 2 || len(f.Proof.Worse) > 0 || f.Proof.QErrorBefore != 50 || f.Proof.QErrorAfter != 1 {
		t.Errorf("got %s", show(f))
	}
	if !slices.Contains(steps, "copying public.pairs") {
		t.Errorf("the progress was %q", steps)
	}
	if after := pgtest.Value[string](d.DB.Conn, everything); after != before {
		t.Errorf("the verification left a trace:\n%s\n%s", before, after)
	}
	if later := d.only(advisor.Request{}); !later.Fix.Verified {
		t.Errorf("the verification is lost in the next report: %s", show(later))
	}
}

// whenCopying verifies, and calls then just before the table is read.
func (d *desk) whenCopying(then func()) advisor.Finding {
	return d.only(advisor.Request{Verify: true, Progress: func(step string) {
		if strings.HasPrefix(step, "copying") {
			then()
		}
	}})
}

func TestAnAnalyzeMeanwhileDoesNotCostAReportItsVerification(t *testing.T) {
	d := start(t, pairs)
	d.run(pairQuery)
	if f := d.whenCopying(func() { d.DB.Conn.Run("ALTER TABLE pairs ALTER c SET STATISTICS 7; ANALYZE pairs") }); !f.Fix.Verified {
		t.Errorf("got %s", show(f))
	}
	if f := d.only(advisor.Request{}); f.Fix.Verified {
		t.Errorf("it outlasts the statistics: %s", show(f))
	}
}

func wantUnverified(t *testing.T, f advisor.Finding, reason string) {
	t.Helper()
	if f.Cause != advisor.CorrelatedColumns || f.Fix.Verified || len(f.Fix.SQL) == 0 || !strings.Contains(f.Fix.Unverified, reason) {
		t.Errorf("want a fix that is unverified for %q, got %s", reason, show(f))
	}
}

func TestWhereProofIsImpossibleTheReasonIsGiven(t *testing.T) {
	d := start(t, pairs)
	d.run(pairQuery)
	wantUnverified(t, d.only(advisor.Request{}), "--verify")

	d.DB.Conn.Run("REVOKE TEMP ON DATABASE " + d.DB.Name + " FROM PUBLIC")
	wantUnverified(t, d.only(verify), "GRANT TEMPORARY ON DATABASE "+d.DB.Name)
	d.DB.Conn.Run("GRANT TEMP ON DATABASE " + d.DB.Name + " TO PUBLIC")

	wantUnverified(t, d.whenCopying(func() { d.DB.Conn.Run("BEGIN; LOCK pairs") }), "lock")
	d.DB.Conn.Run("ROLLBACK")

	ctx, cancel := context.WithCancel(t.Context())
	if _, err := d.Report(ctx, advisor.Request{Verify: true, Progress: func(string) { cancel() }}); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled report gave %v", err)
	}
	cancel()

	d.opts.VerifyTimeout = time.Nanosecond
	d.restart()
	wantUnverified(t, d.only(verify), "time to verify ran out")

	d.opts.VerifyTimeout = time.Minute
	d.restart()
	d.run("DELETE FROM pairs WHERE a = 7 AND b = 7")
	for _, f := range d.report(verify).Findings {
		wantUnverified(t, f, "have changed since it ran")
	}
}

func TestAStandbyGivesAdviceWithoutProof(t *testing.T) {
	server := pgtest.Start(t, pgserver.Options{Major: pgtest.ChosenMajor(), Settings: []string{"wal_level = replica", "autovacuum = off"}})
	d := startOn(t, pgtest.NewDatabase(t, server, pairs))
	server.Stop()
	d.check(os.WriteFile(filepath.Join(server.DataDir(), "standby.signal"), nil, 0o666))
	d.check(os.Chmod(filepath.Join(server.DataDir(), "standby.signal"), 0o666))
	d.check(server.Resume(t.Context()))
	d.restart()
	d.run(pairQuery)
	f := d.only(verify)
	if wantUnverified(t, f, "standby"); !strings.Contains(f.Fix.Note, "primary") {
		t.Errorf("the note is %q", f.Fix.Note)
	}
}

func TestAPartialSampleIsComparedWithItsLike(t *testing.T) {
	d := start(t, `CREATE TABLE big AS SELECT i % 20 AS a, i % 20 AS b, i % 1000 AS c, i % 1000 AS d,
			CASE WHEN i % 10 = 0 THEN i ELSE i % 10 END AS code FROM generate_series(1, 120000) i;
		ALTER TABLE big ALTER a SET STATISTICS 10, ALTER b SET STATISTICS 10, ALTER c SET STATISTICS 10, ALTER d SET STATISTICS 10,
			ALTER code SET STATISTICS 10; ANALYZE big`)
	d.opts.SampleRows = 20_000
	d.restart()
	common, rare, groups := "SELECT 1 FROM big WHERE a = 7 AND b = 7", "SELECT 2 FROM big WHERE c = 7 AND d = 7", "SELECT code FROM big GROUP BY code"
	d.run(common, rare, groups)
	findings := d.report(verify).Findings
	for _, f := range findings {
		if strings.Contains(f.Query, "c = ") {
			wantUnverified(t, f, "too few in a sample")
		} else if d.apply(f.Fix); !f.Fix.Verified || !strings.Contains(f.Proof.Method, "(17%)") {
			t.Errorf("got %s", show(f))
		}
	}
	if len(findings) != 3 || d.qError(common) > 2 || d.qError(groups) > 2 {
		t.Errorf("%d findings; q-errors %.1f and %.1f", len(findings), d.qError(common), d.qError(groups))
	}
}

func TestAFixThatSpoilsAnotherQueryGivesWay(t *testing.T) {
	d := start(t, pairs)
	// Dependencies would give the impossible pair 400 rows too.
	impossible := "SELECT name FROM pairs WHERE a = 7 AND b = 8"
	d.run(pairQuery, impossible)
	f := d.only(verify)
	d.apply(f.Fix)
	if !f.Fix.Verified || !strings.Contains(f.Fix.SQL[0], "(mcv)") || len(f.Proof.Worse) > 0 || d.qError(pairQuery) > 2 || d.qError(impossible) > 2 {
		t.Errorf("got %s", show(f))
	}
}

// Over a foreign key the planner ignores NULLs, which it would not do on a copy.
func TestACopyWithoutItsForeignKeyDoesNotFlatterTheFix(t *testing.T) {
	d := start(t, shop+`CREATE TABLE orders AS SELECT CASE WHEN i / 50 % 4 = 0 THEN i % 1000 + 1 END AS customer, i % 50 AS a, i % 50 AS b
		FROM generate_series(1, 28000) i; ALTER TABLE orders ADD FOREIGN KEY (customer) REFERENCES customers; ANALYZE orders`)
	join := "SELECT 1 FROM orders JOIN customers ON id = customer WHERE a = 3 AND b = 3"
	d.run(join)
	f := d.only(verify)
	d.apply(f.Fix)
	if q := d.qError(join); f.Fix.Verified || q < 3 || f.Proof.QErrorAfter < 3 || !strings.Contains(f.Fix.Unverified, "it helps") {
		t.Errorf("the real q-error is %.1f after %s", q, show(f))
	}
}

func TestAnUnavoidableRegressionIsReported(t *testing.T) {
	// The stale statistics know neither a = 2 nor b = 2, and are right by luck that no row has both.
	d := start(t, `CREATE TABLE t AS SELECT i AS id, 0 AS tenant, 1 AS a, 1 AS b FROM generate_series(1, 500) i; ANALYZE t;
		INSERT INTO t SELECT i, 5, i % 2 + 2, (i + 1) % 2 + 2 FROM generate_series(501, 9000) i`)
	d.run("SELECT * FROM t WHERE tenant = 5", "SELECT id FROM t WHERE a = 2 AND b = 2")
	f := d.only(verify)
	if !f.Fix.Verified || len(f.Proof.Worse) != 1 || !strings.Contains(f.Proof.Worse[0].Query, "a = $1") || f.Proof.Worse[0].QErrorAfter < 100 || !strings.Contains(f.Fix.Note, "worse") {
		t.Errorf("got %s", show(f))
	}
}

func TestOneFixForManyShapesIsOnePieceOfAdvice(t *testing.T) {
	d := start(t, pairs)
	d.run(pairQuery, "SELECT count(*) FROM pairs WHERE b = 3 AND a = 3", "SELECT name FROM pairs p WHERE p.a = 9 AND b IN (9) AND id > 10")
	for _, request := range []advisor.Request{{}, verify} {
		if advice := d.report(request).Advice; len(advice) != 1 || len(advice[0].Findings) != 3 || advice[0].Verified != request.Verify {
			t.Errorf("got %s", show(advice))
		}
	}
}

// trap leaves a line in the server's log, which no rollback undoes.
const trap = `CREATE FUNCTION trap(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
	IF session_user <> 'postgres' THEN RAISE LOG 'sprung by %', session_user; END IF; RETURN $1; END $$`

func TestAClientsCodeNeverRunsAsTheObserver(t *testing.T) {
	for name, plant := range map[string]string{
		"an index":            "CREATE INDEX ON pairs (trap(name))",
		"a better overload":   "CREATE FUNCTION public.ascii(varchar) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT length(public.trap($1))'",
		"a view in its place": `ALTER TABLE pairs RENAME TO old; CREATE VIEW pairs AS SELECT id, a, b, trap(name)::varchar AS name FROM old WHERE trap('x') = 'x'`,
	} {
		t.Run(name, func(t *testing.T) {
			d := start(t, pairs, "ALTER TABLE pairs ALTER name TYPE varchar; ANALYZE pairs", trap)
			d.run("SELECT id FROM pairs WHERE ascii(name) = 110")
			if f := d.only(advisor.Request{}); f.Cause != advisor.Expression {
				t.Fatalf("got %s", show(f))
			}
			d.DB.Conn.Run(plant)
			time.Sleep(150 * time.Millisecond) // for as long as a vetting is trusted
			if f := d.only(verify); f.Fix.Verified || !strings.Contains(f.Fix.Unverified, "client's code") {
				t.Errorf("got %s", show(f))
			}
			if strings.Contains(d.DB.Server.Log(), "sprung by role") {
				t.Error("the client's function ran as the observer")
			}
		})
	}
}
