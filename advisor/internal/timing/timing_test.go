package timing_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/timing"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// The slow queries here do a hundred times the work that they need to, so that load cannot hide it.
const (
	// newcomer is a tenant that the statistics of items lack.
	newcomer = `CREATE TABLE items (id int PRIMARY KEY, tenant int NOT NULL, label text);
		CREATE TABLE marks AS SELECT i AS item FROM generate_series(20001, 21000) i;
		INSERT INTO items SELECT i, i % 5 FROM generate_series(1, 20000) i; CREATE INDEX items_tenant ON items (tenant); ANALYZE items, marks;
		INSERT INTO items SELECT i, 9 FROM generate_series(20001, 20800) i;
		CREATE VIEW live AS SELECT id, tenant FROM items WHERE label IS DISTINCT FROM 'gone'`
	newcomerQuery = "SELECT count(*) FROM live a JOIN live b ON a.id + 0 = b.id + 0 WHERE a.tenant = 9 AND b.tenant = 9"

	// unplannable has a condition that no statistic describes, and that is estimated at one row.
	unplannable = `CREATE TABLE l AS SELECT i AS id, i AS a, i AS b FROM generate_series(1, 1000) i;
		CREATE TABLE r AS SELECT i AS id, i AS a, i AS b FROM generate_series(1, 1000) i; ANALYZE l, r`
	unplannableQuery = "SELECT count(*) FROM l JOIN r USING (id) WHERE l.a = l.b AND l.a = l.id + 0 * l.b AND r.a = r.b AND r.a = r.id + 0 * r.b"
)

// bench is a Timer behind a proxy.
type bench struct {
	*rig.Rig
	t        *testing.T
	app      *pgtest.Conn
	copyRows int
	sandbox  string
}

func start(t *testing.T, setup ...string) *bench {
	t.Helper()
	return startOn(t, pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), setup...))
}

func startOn(t *testing.T, db *pgtest.Database) *bench {
	t.Helper()
	r := rig.Start(t, db)
	return &bench{Rig: r, t: t, app: r.Connect(), copyRows: 1_000_000}
}

func (b *bench) check(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

// subject is the query that ran first, with its other executions and all other queries.
func (b *bench) subject() (subject timing.Subject) {
	executions := b.Executions()
	for i, o := range executions {
		sample := timing.Sample{Observation: &executions[i], Calls: 1, TotalMS: 1000 * o.Duration.Seconds()}
		if o.Shape == executions[0].Shape {
			subject.Samples = append(subject.Samples, sample)
		} else {
			subject.Others = append(subject.Others, sample)
		}
	}
	return subject
}

func (b *bench) time(subject timing.Subject) timing.Result {
	b.t.Helper()
	timer := &timing.Timer{
		Observer: b.Observer, Facts: facts.NewReader(), Since: time.Now(), CopyRows: b.copyRows, Timeout: time.Minute, Progress: func(string) {},
	}
	if b.sandbox != "" {
		upstream, err := b.Observer.Cluster()
		b.check(err)
		timer.Sandbox, err = catalog.OpenSandbox(b.t.Context(), b.sandbox, upstream)
		b.check(err)
	}
	defer timer.Close()
	return timer.Time(b.t.Context(), subject, time.Now().Add(time.Hour))
}

// advice is what a DBA would be told to run or set.
func advice(result timing.Result) string {
	switch faster := result.Faster; {
	case faster == nil:
		return ""
	case faster.Stash != nil:
		return strings.Join(faster.Stash.SQL(), "; ")
	case len(faster.Fix) > 0:
		return strings.Join(faster.Fix.SQL(remedy.Real{}), "; ")
	default:
		return timing.Spell(faster.Settings)
	}
}

// want times the subject, and demands the texts in the advice or in what it says was measured.
func (b *bench) want(texts ...string) timing.Result {
	b.t.Helper()
	result := b.time(b.subject())
	got := fmt.Sprintf("<%s> %s %v", advice(result), result.Measured, result.Harms)
	for _, text := range texts {
		if !strings.Contains(got, text) {
			b.t.Fatalf("no %q in: %s", text, got)
		}
	}
	return result
}

func (b *bench) apply(result timing.Result) {
	b.t.Helper()
	b.DB.Conn.Run(result.Faster.Fix.SQL(remedy.Real{})...)
}

func (b *bench) plans(sql, node string) bool {
	return strings.Contains(pgtest.Value[string](b.DB.Conn, "EXPLAIN (FORMAT XML) "+sql), node)
}

func TestAnalyzeIsTimedOnACopyBelowAView(t *testing.T) {
	b := start(t, newcomer)
	b.app.Run(newcomerQuery)
	result := b.want("<ANALYZE public.items>", "a temporary copy of public.items")
	if after := result.Faster.Plan.Outline(); strings.Contains(after, "sample_") || strings.Contains(after, "object_") || !strings.Contains(after, "on items") {
		t.Errorf("the plan with the fix is %s", after)
	}
	if !b.plans(newcomerQuery, "Nested Loop") {
		t.Error("timing changed the real plan")
	}
	b.apply(result)
	if b.plans(newcomerQuery, "Nested Loop") {
		t.Error("the fix left the nested loop")
	}
}

func TestAWastefulScanGetsOneIndex(t *testing.T) {
	b := start(t, `CREATE TABLE jobs AS SELECT i AS id, ('kind' || i % 2)::varchar AS kind, i % 2 = 0 AS done, NULL::date AS failed FROM generate_series(1, 60000) i;
		ALTER TABLE jobs ADD PRIMARY KEY (id); ANALYZE jobs`)
	const poll = "SELECT id FROM jobs WHERE kind = 'kind0' AND NOT done AND failed IS NULL ORDER BY id LIMIT 10 FOR UPDATE SKIP LOCKED"
	b.app.Run(poll)
	result := b.want("<CREATE INDEX CONCURRENTLY", "id) WHERE failed IS NULL", "without its locks")
	b.apply(result)
	if !b.plans(poll, "<Index-Cond>") {
		t.Errorf("the index is not used after %s", advice(result))
	}
	b.DB.Conn.Run(result.Faster.Fix.Undo()...)
	if n := pgtest.Value[int](b.DB.Conn, "SELECT count(*) FROM pg_indexes WHERE tablename = 'jobs'"); n != 1 {
		t.Errorf("%d indexes after the undo", n)
	}
}

func TestAnOrGetsAnIndexForTheArmThatLacksOne(t *testing.T) {
	b := start(t, `CREATE TABLE people AS SELECT i AS id, 'user' || i AS login, 'User' || i || '@example.com' AS email FROM generate_series(1, 40000) i;
		CREATE INDEX ON people (login); ANALYZE people`)
	const signIn = "SELECT id FROM people WHERE login = 'user7' OR lower(email) = 'user7'"
	b.app.Run(signIn)
	result := b.want("<CREATE INDEX CONCURRENTLY", "lower(email)")
	b.apply(result)
	if !b.plans(signIn, "BitmapOr") {
		t.Errorf("the indexes are not combined after %s", advice(result))
	}
}

func TestAPrefixSearchGetsAnIndexThatServesLike(t *testing.T) {
	b := start(t, `CREATE TABLE people AS SELECT i AS id, md5(i::text)::varchar(40) AS login FROM generate_series(1, 40000) i; ANALYZE people`)
	const startsWith = "SELECT id FROM people WHERE upper(login::text) LIKE upper('c4ca%')"
	b.app.Run(startsWith)
	result := b.want("<CREATE INDEX CONCURRENTLY", "text_pattern_ops")
	b.apply(result)
	if !b.plans(startsWith, "~&gt;=~") {
		t.Errorf("the prefix bounds no index scan after %s", advice(result))
	}
}

func TestAStateThatNoKeyServesBecomesTheIndexsPredicate(t *testing.T) {
	b := start(t, `CREATE TABLE jobs AS SELECT i AS id, i % 2 AS queue, CASE WHEN i > 59900 THEN 'new' ELSE 'done' END AS state, md5(i::text) AS name
		FROM generate_series(1, 60000) i; ANALYZE jobs`)
	const poll = "SELECT id FROM jobs WHERE queue = 1 AND state NOT IN ('done', 'failed') AND name < 'g' ORDER BY id + 1 LIMIT 10"
	b.app.Run(poll)
	result := b.want("(queue, (id + 1)) WHERE state <> ALL ('{done,failed}'::text[])")
	b.apply(result)
	if b.plans(poll, "Seq Scan") || !result.Faster.Fix.HasValues() || strings.Contains(result.Faster.Fix.Words().Summary, "done") {
		t.Errorf("got %s: %s", result.Faster.Fix.Words().Summary, advice(result))
	}
}

func TestASearchTermNeverBecomesAPredicate(t *testing.T) {
	b := start(t, `CREATE TABLE notes AS SELECT CASE WHEN i > 59990 THEN 'a timeout' ELSE 'fine' END AS body FROM generate_series(1, 60000) i; ANALYZE notes`)
	b.app.Run("SELECT count(*) FROM notes WHERE body ILIKE '%timeout%'")
	b.want("<>", "nothing that was tried")
}

func TestEachOfTwoRangesGetsToLeadAnIndex(t *testing.T) {
	b := start(t, "CREATE TABLE visits AS SELECT i AS began, i + 10 AS ended FROM generate_series(1, 60000) i; ANALYZE visits")
	b.app.Run("SELECT count(*) FROM visits WHERE began < 60000 AND ended > 59990")
	b.want("ON public.visits (ended)")
}

func TestWhereNoSQLHelpsThePlanIsPinned(t *testing.T) {
	b := start(t, unplannable)
	b.app.Run(unplannableQuery)
	b.want("<enable_nestloop = off>", "on the real tables")
}

func TestAQueryThatNothingSpeedsUpGetsNoClaim(t *testing.T) {
	b := start(t, "CREATE TABLE t AS SELECT i FROM generate_series(1, 20000) i; ANALYZE t")
	b.app.Run("SELECT max(md5(i::text)) FROM t WHERE i > 0")
	b.want("<>", "nothing that was tried")
	subject := b.subject()
	subject.Samples[0].Duration = time.Minute
	if measured := b.time(subject).Measured; !strings.Contains(measured, "The recorded execution took 60.0 s") {
		t.Errorf("it ran far faster than recorded: %s", measured)
	}
}

// ANALYZE leaves its row count behind even if it is rolled back, and that alone fixes this plan.
func TestASandboxCreditsAnalyzeWithTheRowCountThatItLeaves(t *testing.T) {
	const emptied = `CREATE TABLE t (id int, pad text); INSERT INTO t SELECT i, 'x' FROM generate_series(1, 1000) i;
		DELETE FROM t WHERE id < 1000; ANALYZE t; INSERT INTO t SELECT i, 'x' FROM generate_series(1, 999) i`
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), emptied)
	b := startOn(t, db)
	b.sandbox = pgtest.NewDatabase(t, db.Server, emptied).URL()
	b.app.Run("SELECT count(*) FROM t a JOIN t b USING (id)")
	b.want("<ANALYZE public.t>", "in the sandbox")
}

func TestAPinThatCostsOtherValuesMoreThanItSavesIsDropped(t *testing.T) {
	b := start(t, `CREATE TABLE runs AS SELECT i AS id, CASE WHEN i <= 1500 THEN 1 ELSE 2 END AS project FROM generate_series(1, 100000) i;
		ALTER TABLE runs ADD PRIMARY KEY (id); CREATE INDEX ON runs (project); ANALYZE runs`)
	b.copyRows = 1000
	const newest = "SELECT id FROM runs WHERE project = %d ORDER BY id DESC LIMIT 5"
	b.app.Run(fmt.Sprintf(newest, 1), fmt.Sprintf(newest, 2))
	subject := b.subject()
	subject.Samples[0].Calls, subject.Samples[0].TotalMS = 1e6, 1e7
	if result := b.time(subject); result.Faster == nil || len(result.Harms) != 1 {
		t.Errorf("with mostly the slow values: %s, %v, %s", advice(result), result.Harms, result.Measured)
	}
	subject.Samples[1].Calls = 1e9
	if result := b.time(subject); result.Faster != nil || !strings.Contains(result.Measured, "would lose more") {
		t.Errorf("with mostly the fast values: %s, %s", advice(result), result.Measured)
	}
}

func TestAnIndexThatThePlannerWouldIgnoreGivesWayToAPartialOne(t *testing.T) {
	b := start(t, `CREATE TABLE posts AS SELECT i AS id, CASE WHEN i <= 3000 THEN 7 ELSE 10 + (i * 7919) % 1000 END AS org, md5(i::text) AS body
		FROM generate_series(1, 60000) i; ALTER TABLE posts ADD PRIMARY KEY (id); ANALYZE posts`)
	const page = "SELECT body FROM posts WHERE org = 7 ORDER BY id DESC LIMIT 20"
	b.app.Run(page)
	result := b.want("ON public.posts (id) WHERE org = 7")
	b.apply(result)
	if b.plans(page, "<Filter>") || !result.Faster.Fix.HasValues() || strings.Contains(result.Faster.Fix.Words().Summary, "7") {
		t.Errorf("got %s: %s", result.Faster.Fix.Words().Summary, advice(result))
	}
}
