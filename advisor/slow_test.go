package advisor_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// tickets are estimated well, and have no index but their key.
const (
	tickets = `CREATE TABLE tickets AS SELECT i AS id, i % 500 AS team, i % 7 AS state, i * 37 % 60000 AS opened, md5(i::text) AS title
		FROM generate_series(1, 60000) i; ALTER TABLE tickets ADD PRIMARY KEY (id); ANALYZE tickets`
	teamQuery = "SELECT * FROM tickets WHERE team = 7"
)

// top returns the first piece of advice, which must have a measured gain and some texts in its SQL.
func (d *desk) top(texts ...string) advisor.Advice {
	d.t.Helper()
	report := d.report(timedReplay)
	if len(report.Advice) == 0 || report.Advice[0].Speedup == nil {
		d.t.Fatalf("want a speed-up by %q, got %s %s", texts, show(report.Advice), show(report.Queries))
	}
	for _, text := range texts {
		if !strings.Contains(strings.Join(report.Advice[0].SQL, ";"), text) {
			d.t.Fatalf("want %q in %s", text, show(report.Advice))
		}
	}
	return report.Advice[0]
}

func (d *desk) plans(sql, text string) bool {
	return strings.Contains(pgtest.Value[string](d.DB.Conn, "EXPLAIN (FORMAT XML) "+sql), text)
}

func TestAWellEstimatedQueryGetsItsIndexUntriedAndThenMeasured(t *testing.T) {
	d := start(t, tickets)
	d.run(teamQuery)
	if slow := d.report(advisor.Request{}).Slow; len(slow) != 1 || !slow[0].Fix.Untried || slow[0].Fix.Speedup != nil || slow[0].Cause != advisor.MissingIndex {
		t.Fatalf("without a replay: %s", show(slow))
	}
	d.run("UPDATE tickets SET team = 7 WHERE id = 7")
	advice := d.top("ON public.tickets USING btree (team)")
	if len(advice.Findings) > 0 || advice.Untried || advice.Indexes[0].Bytes < 100_000 || !strings.Contains(strings.Join(advice.Warnings, ""), "HOT") {
		t.Errorf("got %s", show(advice))
	}
	d.restart()
	report := d.report(advisor.Request{})
	if len(report.Slow) != 1 || report.Saving.SavedMS <= 0 || report.Saving.SavedMS > report.Slow[0].TotalMS || d.plans(teamQuery, "Index") {
		t.Fatalf("after a restart: %s %s", show(report.Slow), show(report.Saving))
	}
	d.apply(advice.Fix)
	if report := d.report(advisor.Request{}); len(report.Slow)+len(report.Advice) > 0 || !d.plans(teamQuery, advice.Indexes[0].Name) {
		t.Errorf("after the fix: %s", show(report.Advice))
	}
}

func TestOneIndexServesSeveralQueries(t *testing.T) {
	d := start(t, tickets)
	d.run(teamQuery, teamQuery+" ORDER BY opened DESC LIMIT 5", "SELECT max(opened) FROM tickets WHERE team = 9")
	if advice := d.top("(team, opened"); len(advice.Slow) != 3 || len(advice.Indexes) != 1 {
		t.Errorf("got %s", show(d.report(advisor.Request{}).Advice))
	}
}

func TestALockingPollGetsAnIndexFromItsReading(t *testing.T) {
	d := start(t, `CREATE TABLE jobs AS SELECT i AS id, ('kind' || i % 2)::varchar AS kind, i % 2 = 0 AS done FROM generate_series(1, 60000) i;
		ALTER TABLE jobs ADD PRIMARY KEY (id); ANALYZE jobs`)
	const poll = "SELECT id FROM jobs WHERE kind = 'kind0' AND NOT done ORDER BY id LIMIT 10 FOR UPDATE SKIP LOCKED"
	d.run(poll)
	advice := d.top("CREATE INDEX CONCURRENTLY")
	if d.apply(advice.Fix); !d.plans(poll, advice.Indexes[0].Name) || !strings.Contains(advice.Measured, "without its locks") {
		t.Errorf("got %s", show(advice))
	}
}

func TestATableBeyondTheBudgetLosesItsWideColumnsAndThenItsRows(t *testing.T) {
	d := start(t, tickets, "ALTER TABLE tickets ADD body text; UPDATE tickets SET body = repeat(title, 8)", "VACUUM FULL ANALYZE tickets")
	d.opts.CopyBytes = 4 << 20
	d.restart()
	d.run(teamQuery)
	if advice := d.top("(team)"); !strings.Contains(advice.Measured, "without its widest columns") {
		t.Errorf("got %s", show(advice))
	}
	d.opts.CopyBytes, d.opts.SampleRows = 1<<20, 20_000
	d.restart()
	fix := d.report(timedReplay).Slow[0].Fix
	if fix.Speedup != nil || fix.Projected == nil || !strings.Contains(fix.Projected.Basis, "% sample of public.tickets") || fix.Projected.AfterMS*2 > fix.Projected.BeforeMS {
		t.Errorf("got %s", show(fix))
	}
}

func TestTrigramsAreAdvisedButInstalledOnlyInASandbox(t *testing.T) {
	const notes = "CREATE TABLE notes AS SELECT i AS id, md5(i::text) AS body FROM generate_series(1, 30000) i; ANALYZE notes"
	d := start(t, notes)
	d.run("SELECT id FROM notes WHERE body ILIKE '%c4ca42%'")
	advice := d.report(timedReplay).Advice
	if len(advice) != 1 || !advice[0].Untried || advice[0].Speedup != nil || advice[0].SQL[0] != "CREATE EXTENSION IF NOT EXISTS pg_trgm" {
		t.Fatalf("got %s", show(advice))
	}
	clone := pgtest.NewDatabase(t, d.DB.Server, notes)
	d.opts.Sandbox = clone.URL()
	d.restart()
	timed := d.top("gin_trgm_ops")
	for _, db := range []*pgtest.Database{d.DB, clone} {
		if pgtest.Value[bool](db.Conn, "SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'pg_trgm')") || !strings.Contains(timed.Measured, "sandbox") {
			t.Errorf("pg_trgm was left in %s by %s", db.Name, show(timed))
		}
	}
}

func TestARewriteIsMeasuredAndReturnsTheSameRows(t *testing.T) {
	d := start(t, tickets, "ALTER TABLE tickets ALTER opened SET NOT NULL; CREATE INDEX ON tickets (opened, id)")
	const page = "SELECT id FROM tickets WHERE opened > 50000 OR (opened = 50000 AND id > 7) ORDER BY opened, id LIMIT 5"
	d.run(page)
	d.top()
	fix := d.report(advisor.Request{Values: true}).Advice[0].Fix
	const rows = "SELECT string_agg(id::text, ',') FROM (%s) s"
	if fix.Rewrite == nil || pgtest.Value[string](d.DB.Conn, fmt.Sprintf(rows, fix.Rewrite.Example)) != pgtest.Value[string](d.DB.Conn, fmt.Sprintf(rows, page)) {
		t.Fatalf("got %s", show(fix))
	}
	if hidden := d.report(advisor.Request{}).Advice[0].Rewrite; hidden.Example != "" || strings.Contains(hidden.Query, "50000") {
		t.Errorf("values are shown unasked: %s", show(hidden))
	}
}

func TestAQueryThatNothingSpeedsUpSaysWhereItsTimeGoes(t *testing.T) {
	d := start(t, "CREATE TABLE t AS SELECT i FROM generate_series(1, 20000) i; ANALYZE t")
	d.run("WITH x AS (SELECT i FROM t WHERE i > 0) SELECT sum(length(md5(md5(md5(i::text))))) FROM x")
	report := d.report(timedReplay)
	if len(report.Advice)+len(report.Slow) > 0 || !strings.Contains(report.Queries[0].Spent, "of its time") || report.Saving.Share != 0 {
		t.Errorf("got %s %s", show(report.Advice), show(report.Queries))
	}
	if detail, err := d.QueryDetail(report.Queries[0].ID); err != nil || !strings.Contains(show(detail.Rejected), "MATERIALIZED") {
		t.Errorf("got %s, %v", show(detail.Rejected), err)
	}
}

// An index on opened lures the second query into walking all of it: its team's tickets are the oldest.
func TestAScriptSlowsNoOtherQueryDown(t *testing.T) {
	d := start(t, `CREATE TABLE tickets AS SELECT i AS id, CASE WHEN i <= 600 THEN 0 ELSE 1 + i % 99 END AS team, i AS opened, md5(i::text) AS title
		FROM generate_series(1, 100000) i; CREATE INDEX ON tickets (team); ANALYZE tickets`)
	const newest, lured = "SELECT * FROM tickets ORDER BY opened DESC LIMIT 5", "SELECT * FROM tickets WHERE team = 0 ORDER BY opened DESC LIMIT 1"
	d.run(newest, lured)
	for _, advice := range d.report(timedReplay).Advice {
		if advice.Withheld == "" {
			d.apply(advice.Fix)
		}
	}
	if d.plans(newest, "Seq Scan") || d.plans(lured, "<Filter>") {
		t.Errorf("got %s", show(d.report(advisor.Request{}).Advice))
	}
}

func TestAnAbandonedReplayKeepsTheResultAndTheNextGoesOn(t *testing.T) {
	d := start(t, tickets)
	d.run(teamQuery)
	measured := d.top("(team)")
	holder := pgtest.Connect(t, d.DB.URL())
	var steps []string
	lock := func(step string) {
		if steps = append(steps, step); strings.HasPrefix(step, "copying") {
			holder.Run("BEGIN; LOCK tickets")
		}
	}
	report := d.report(advisor.Request{Replay: true, Progress: lock})
	holder.Run("ROLLBACK")
	if len(report.Advice) != 1 || *report.Advice[0].Speedup != *measured.Speedup || report.Saving.Unfinished != 1 {
		t.Fatalf("got %s %s", show(report.Advice), show(report.Saving))
	}
	report = d.report(advisor.Request{Replay: true, Progress: func(step string) { steps = append(steps, step) }})
	if !slices.Contains(steps, "going on where the last replay stopped") || report.Saving.Unfinished != 0 || report.Advice[0].Speedup == nil {
		t.Errorf("got %s after %q", show(report.Saving), steps)
	}
}

func TestAFixSaysThatItWasNotTriedWithAnEarlierReplays(t *testing.T) {
	d := start(t, tickets)
	d.run(teamQuery)
	d.top("(team)")
	d.run("SELECT * FROM tickets WHERE opened = 7")
	queries := d.report(advisor.Request{}).Queries
	newer := queries[slices.IndexFunc(queries, func(q advisor.Query) bool { return strings.Contains(q.Query, "opened") })]
	warned := func(request advisor.Request) bool {
		return slices.ContainsFunc(d.report(request).Advice, func(a advisor.Advice) bool {
			return strings.Contains(strings.Join(a.Warnings, ""), "not tried together")
		})
	}
	if alone, whole := warned(advisor.Request{Replay: true, ID: newer.ID}), warned(timedReplay); !alone || whole {
		t.Errorf("warned after its own replay: %t, after a whole one: %t", alone, whole)
	}
}

func TestAnExpressionThatFailsOnARowIsNeverAdvised(t *testing.T) {
	const docs = `CREATE TABLE docs AS SELECT 'order' AS kind, jsonb_build_object('n', i % 2) AS doc FROM generate_series(1, 8000) i`
	const query = "SELECT * FROM docs WHERE kind = 'order' AND (doc->>'n')::int = 1"
	d := start(t, docs, `INSERT INTO docs VALUES ('note', '{"n": "n/a"}'); ANALYZE docs`)
	d.run(query)
	for _, request := range []advisor.Request{{}, verify, timedReplay} {
		fix := d.only(request).Fix
		d.apply(fix)
		d.DB.Conn.Run("ANALYZE docs")
	}

	d = start(t, docs, "ANALYZE docs")
	d.run(query)
	if fix := d.only(verify).Fix; len(fix.SQL) == 0 || len(fix.Warnings) == 0 || !strings.Contains(strings.Join(fix.Warnings, ""), "later row") {
		t.Errorf("got %s", show(fix))
	}
}

// eventually waits for what the server reports a little late.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("after a minute, still not %s", what)
		}
	}
}
