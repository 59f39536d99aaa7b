package diagnose_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/observe"
)

// ANALYZE reads all rows of these tables, so their statistics are the same in every run.
const (
	pairs = `CREATE TABLE pairs AS SELECT i AS id, i % 50 AS a, i % 50 AS b, ('name' || i % 50)::varchar AS name, i % 7 AS c, i / 7 % 60 AS d,
		date '2020-01-01' + i % 2000 AS day FROM generate_series(1, 20000) i; ALTER TABLE pairs ADD PRIMARY KEY (id); ANALYZE pairs`
	// Nearly all tickets are in a closed state, although most states are open.
	tickets = `CREATE TABLE states AS SELECT i AS id, i = 1 AS closed FROM generate_series(1, 10) i; ALTER TABLE states ADD PRIMARY KEY (id);
		CREATE TABLE projects AS SELECT i AS id, i % 10 > 0 AS active FROM generate_series(1, 200) i; ALTER TABLE projects ADD PRIMARY KEY (id);
		CREATE TABLE tickets AS SELECT i AS id, i % 200 + 1 AS project, CASE WHEN i % 97 = 0 THEN i % 9 + 2 ELSE 1 END AS state FROM generate_series(1, 20000) i;
		ANALYZE states, projects, tickets`
	lines = `CREATE TABLE lines AS SELECT i % 5000 + 1 AS pair, i % 7 AS quantity FROM generate_series(1, 20000) i; ANALYZE lines`
	flags = `CREATE TABLE shelves AS SELECT i AS id, i > 1 AS retired, i / 200 AS aisle FROM generate_series(1, 8000) i; ALTER TABLE shelves ADD PRIMARY KEY (id);
		CREATE TABLE labels AS SELECT i AS shelf FROM generate_series(1, 8000) i; ANALYZE shelves, labels;
		UPDATE shelves SET retired = false WHERE id BETWEEN 200 AND 899`
	feed  = `CREATE TABLE feed AS SELECT i AS id, i > 18000 AS unread FROM generate_series(1, 20000) i; ALTER TABLE feed ADD PRIMARY KEY (id); ANALYZE feed`
	parts = `CREATE TABLE logs (day int, source int, twin int) PARTITION BY RANGE (day);
		CREATE TABLE logs_old PARTITION OF logs FOR VALUES FROM (0) TO (10); CREATE TABLE logs_new PARTITION OF logs DEFAULT;
		INSERT INTO logs SELECT i % 20, i / 20 % 40, i / 20 % 40 FROM generate_series(1, 16000) i; ANALYZE logs`
	partial = `CREATE TABLE jobs AS SELECT i AS id, i % 50 AS a, i % 50 AS b FROM generate_series(1, 20000) i; CREATE INDEX ON jobs (a) WHERE b = 7; ANALYZE jobs`

	having      = "SELECT c, d FROM pairs WHERE id IN (SELECT pair FROM lines GROUP BY pair HAVING sum(quantity) > 99) GROUP BY c, d"
	openTickets = "SELECT count(*) FROM tickets t JOIN projects p ON p.id = t.project WHERE p.active AND t.state IN (SELECT id FROM states WHERE NOT closed)"
	staleFlag   = "SELECT s.id FROM shelves s JOIN labels l ON l.shelf = s.id LEFT JOIN lines n ON n.pair = s.id AND n.quantity = 3 WHERE NOT s.retired"
)

type planted struct {
	name, query string
	cause       diagnose.Cause
	// blame, fix and evidence must be in what is said; no fix means no SQL.
	blame, fix, evidence string
	// plain says that the statement's own count is enough.
	plain bool
}

func (p planted) check(t *testing.T, d *diagnose.Diagnosis) {
	t.Helper()
	f, sql := d.Advised.Fault, advisedSQL(d)
	if f.Cause != p.cause || !strings.Contains(f.Blame, p.blame) || !strings.Contains(f.Evidence, p.evidence) || d.Fixed {
		t.Errorf("want %s in %q with %q", p.cause, p.blame, p.evidence)
	}
	if !strings.Contains(sql, p.fix) || (p.fix == "") != (sql == "") {
		t.Errorf("want the fix %q", p.fix)
	}
}

func TestTheLowestNodeThatAddsErrorIsDiagnosed(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), pairs, tickets, lines, flags, feed, parts, partial)
	const ab = "ON a, b FROM public.pairs"
	for _, p := range []planted{
		{name: "under a sum", query: "SELECT sum(id) FROM pairs WHERE a = 7 AND b = 7", cause: diagnose.Correlated, fix: ab},
		{name: "under a sorted page", query: "SELECT * FROM pairs WHERE a = 8 AND b = 8 ORDER BY day LIMIT 5", cause: diagnose.Correlated, fix: ab},
		{name: "in a CTE", query: "WITH m AS MATERIALIZED (SELECT c FROM pairs WHERE a = 9 AND b = 9) SELECT max(c) FROM m", cause: diagnose.Correlated, fix: ab},
		{name: "in an InitPlan", query: "SELECT (SELECT sum(c) FROM pairs WHERE a = 10 AND b = 10) FROM states WHERE id = 1", cause: diagnose.Correlated, fix: ab},
		{name: "a varchar", query: "SELECT sum(id) FROM pairs WHERE a = 7 AND name = 'name7'", cause: diagnose.Correlated, fix: "ON a, name FROM"},
		{name: "partitions", query: "SELECT sum(day) FROM logs WHERE source = 3 AND twin = 3", cause: diagnose.Correlated, blame: "public.logs (source, twin)", fix: "FROM public.logs_new"},
		{name: "a partial index", query: "SELECT sum(id) FROM jobs WHERE a = 7 AND b = 7", cause: diagnose.Correlated, fix: "ON a, b FROM public.jobs"},
		{name: "a flag that was flipped", query: staleFlag, cause: diagnose.Stale, blame: "public.shelves (retired)", fix: "ANALYZE public.shelves", plain: true},
		{name: "HAVING", query: having, cause: diagnose.FixedGuess, evidence: "HAVING (sum(", plain: true},
		{name: "the join that adds the error", query: openTickets, cause: diagnose.JoinSkew, blame: "public.tickets (state)", plain: true},
		{
			name: "an expression in a subquery", cause: diagnose.Expression, fix: "day", plain: true,
			query: "SELECT y, count(*) FROM (SELECT extract(year FROM day) y FROM pairs) s GROUP BY y",
		},
		{
			name: "beside a list of keys", cause: diagnose.Correlated, fix: ab, plain: true,
			query: "SELECT c FROM pairs WHERE a = 11 AND b = 11 AND id = ANY ('{" + series(10000) + "}')",
		},
		{name: "an ordered scan", query: "SELECT * FROM feed WHERE unread ORDER BY id LIMIT 10", cause: diagnose.OrderedScan, blame: "feed_pkey", evidence: "it read 18,010."},
		{
			name: "an ordered scan for an expression", cause: diagnose.Expression, fix: "abs(id)", evidence: "read 19,000",
			query: "SELECT * FROM feed WHERE abs(id) = 19000 ORDER BY id LIMIT 1",
		},
		{
			name: "no group at all", cause: diagnose.Correlated, fix: ab, plain: true,
			query: "SELECT id % 999, count(*) FROM pairs WHERE a < 20 AND b > 30 GROUP BY 1",
		},
		{
			name: "an OR of correlated columns", cause: diagnose.Correlated, fix: "ON a, b, id", evidence: "where there are 401", plain: true,
			query: "SELECT count(*) FROM pairs WHERE id = 1 OR (a = 13 AND b = 13)",
		},
		{
			name: "a subplan", cause: diagnose.FixedGuess, evidence: "SubPlan", plain: true,
			query: "SELECT count(*) FROM pairs p WHERE id = 1 OR id IN (SELECT id FROM states)",
		},
		{
			name: "beside a subplan that cannot account for it", cause: diagnose.Correlated, fix: ab, plain: true,
			query: "SELECT count(*) FROM pairs WHERE a = 12 AND b = 12 AND id NOT IN (SELECT id FROM states)",
		},
		{
			name: "a skewed key beside a subplan", cause: diagnose.JoinSkew, blame: "public.tickets (state)", plain: true,
			query: openTickets + " AND (t.id > 5 OR p.id NOT IN (SELECT id FROM states))",
		},
		{
			name: "a set-returning function", cause: diagnose.FixedGuess, evidence: "regexp_split_to_table",
			query: "SELECT max(w) FROM states s JOIN regexp_split_to_table('1 2', ' ') w ON w::int = s.id",
		},
		{
			name: "the output of a CTE", cause: diagnose.FixedGuess, evidence: "come out of m", plain: true,
			query: "WITH m AS MATERIALIZED (SELECT c % 2 AS odd FROM pairs) SELECT * FROM m WHERE odd = 1",
		},
	} {
		t.Run(p.name, func(t *testing.T) {
			o := b.run(t, p.query)
			if p.plain {
				p.check(t, diagnosis(t, b.examiner(), b.assess(t, o, false)))
			}
			a := b.assess(t, o, true)
			p.check(t, diagnosis(t, b.examiner(), a))
			if a.Suspected || !a.Complete || a.Count.QError() < threshold.QError {
				t.Errorf("a plan that was run shows its error: %+v", a)
			}
		})
	}
}

func TestFewRowsAreBlamedWhereEachCostsAScan(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), pairs, lines, "CREATE INDEX ON lines (pair)", "INSERT INTO pairs SELECT -i, 99 FROM generate_series(1, 40) i")
	p := planted{cause: diagnose.Stale, blame: "public.pairs (a)", fix: "ANALYZE public.pairs"}
	rescans := b.run(t, "SELECT sum(most) FROM pairs p, LATERAL (SELECT max(quantity + p.id) AS most FROM lines) l WHERE p.a = 99")
	p.check(t, diagnosis(t, b.examiner(), b.assess(t, rescans, true)))
	lookups := b.run(t, "SELECT sum(quantity) FROM pairs p JOIN lines l ON l.pair = p.id WHERE p.a = 99")
	if a := b.assess(t, lookups, true); a.Blamed != nil {
		t.Errorf("40 lookups are blamed:\n%s", show(a))
	}
}

func TestAScanThatReadsFarMoreThanPlannedIsBlamed(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), feed, `CREATE TABLE files AS SELECT i AS id, i % 100 AS owner, i / 10 AS batch FROM generate_series(1, 20000) i;
		CREATE INDEX ON files (batch); ANALYZE files; INSERT INTO files SELECT i, 100 + i % 5000, 9999 FROM generate_series(20001, 40000) i;
		CREATE TABLE latest AS SELECT 9999 AS batch; ANALYZE latest`)
	b.app.Run("SET enable_bitmapscan = off")
	for query, want := range map[string]planted{
		"SELECT * FROM files WHERE batch = 9999 AND owner = 107": {
			cause: diagnose.Stale, blame: "public.files (batch)", fix: "ANALYZE public.files", evidence: "and read 20,000",
		},
		"SELECT id FROM latest JOIN files USING (batch) WHERE owner = 107": {cause: diagnose.JoinSkew, evidence: "and read 20,000"},
		"SELECT * FROM feed WHERE unread LIMIT 10":                         {cause: diagnose.OrderedScan, blame: "Seq Scan", evidence: "it read 18,010."},
	} {
		want.check(t, diagnosis(t, b.examiner(), b.assess(t, b.run(t, query), true)))
	}
	stale := b.assess(t, b.run(t, "SELECT id FROM files WHERE batch = 9999 AND owner = 107"), true)
	b.DB.Conn.Run("ANALYZE files")
	if !diagnosis(t, b.examiner(), stale).Fixed {
		t.Error("ANALYZE has fixed it")
	}
}

func series(n int) string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = strconv.Itoa(i + 1)
	}
	return strings.Join(keys, ",")
}

func TestHealthyPlansAreNotBlamed(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), pairs, lines, parts)
	for _, query := range []string{
		"SELECT * FROM pairs ORDER BY id LIMIT 10",
		"SELECT * FROM pairs WHERE c = 3 ORDER BY id LIMIT 10 OFFSET 2000",
		"SELECT max(id) FROM pairs WHERE c = 3",
		"SELECT EXISTS (SELECT FROM pairs WHERE c = 3)",
		"SELECT sum(c) FROM pairs WHERE EXISTS (SELECT FROM lines WHERE pair = id)",
		"SELECT sum(c) FROM pairs JOIN lines ON pair = id WHERE c = 1 OR c = 2",
		"SELECT sum(source) FROM logs WHERE day = (SELECT 3)",
		"SELECT * FROM pairs WHERE false",
	} {
		if a := b.assess(t, b.run(t, query), true); a.Blamed != nil || !a.Complete {
			t.Errorf("%s: %s\n%s", query, a.Reason, show(a))
		}
	}
}

func TestOnlyWhatWasCheckedIsComplete(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), pairs, lines)
	for query, complete := range map[string]bool{
		"SELECT * FROM pairs WHERE c = 3":                                                  true,
		"SELECT sum(c) FROM pairs WHERE id = 3":                                            true,
		"SELECT sum(c) FROM pairs WHERE a = 7 AND b = 7":                                   false,
		"SELECT * FROM pairs WHERE d = 3 AND c = 1 LIMIT 5":                                false,
		"SELECT 1 FROM pairs JOIN lines ON pair = id WHERE day > 'epoch' AND quantity = 1": false,
	} {
		a := b.assess(t, b.run(t, query), false)
		if a.Blamed != nil || a.Complete != complete || (a.Reason == "") != complete {
			t.Errorf("%s: complete %t, %q\n%s", query, a.Complete, a.Reason, show(a))
		}
	}
}

func TestAPageInheritsWhatItsTwinShowed(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), pairs)
	for _, filter := range []string{"a = 7 AND b = 7", "a = 8 AND (b = 8 OR b IS NULL)"} {
		page := b.run(t, "SELECT sum(id) FROM pairs WHERE "+filter)
		if a := b.assess(t, page, false); a.Blamed != nil && !a.Suspected {
			t.Fatalf("nothing has been counted yet:\n%s", show(a))
		}
		b.assess(t, b.run(t, "SELECT count(*) FROM pairs WHERE "+filter), false)
		a := b.assess(t, page, false)
		d := diagnosis(t, b.examiner(), a)
		if !a.Suspected || a.Count.Rows != 400 || d.Advised.Fault.Cause != diagnose.Correlated || !strings.Contains(d.Advised.Fault.Evidence, "about 400") {
			t.Errorf("%s: got %+v", filter, a)
		}
	}
}

func TestFinishedNodesAreLearned(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), pairs, lines)
	b.examiner().Learn(t.Context(), b.assess(t, b.run(t, "SELECT sum(quantity) FROM pairs JOIN lines ON pair = id WHERE a = 7 AND b = 7"), true))
	// This scan stops at the first row, so it must teach nothing.
	b.examiner().Learn(t.Context(), b.assess(t, b.run(t, "SELECT EXISTS (SELECT FROM pairs WHERE a = 7 AND b = 7)"), true))
	a := b.assess(t, b.run(t, "SELECT max(day) FROM pairs WHERE b = 7 AND a = 7"), false)
	if !a.Suspected || a.Count.Rows != 400 {
		t.Errorf("the scan below the join had 400 rows:\n%s", show(a))
	}
}

func TestAFilledLimitIsJudgedByRatioAndTime(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), pairs)
	o := b.run(t, "SELECT * FROM pairs WHERE a = 7 AND b = 7 AND name = 'name7' LIMIT 25")
	for duration, blamed := range map[time.Duration]bool{time.Millisecond: false, time.Second: true} {
		o.Duration = duration
		a := b.assess(t, o, false)
		if (a.Blamed != nil) != blamed || a.Suspected {
			t.Fatalf("after %s:\n%s", duration, show(a))
		}
		if blamed {
			planted{cause: diagnose.Correlated, fix: "ON a, b, name", evidence: "at least 25"}.check(t, diagnosis(t, b.examiner(), a))
		}
	}
}

func TestASlowPageStaysFlaggedOnceItsRowsAreCounted(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), pairs)
	o := b.run(t, "SELECT * FROM pairs WHERE a = 7 AND b = 7 AND c = 3 ORDER BY day LIMIT 25")
	o.Duration = time.Second
	planted{cause: diagnose.Correlated, fix: "ON a, b", evidence: "there are 57"}.check(t, diagnosis(t, b.examiner(), b.assess(t, o, true)))
}

func TestACauseBelowUncountedNodesIsOnlyTheLikeliest(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), tickets)
	o := b.run(t, openTickets)
	for _, analyze := range []bool{false, true} {
		if evidence := diagnosis(t, b.examiner(), b.assess(t, o, analyze)).Advised.Fault.Evidence; strings.Contains(evidence, "likeliest") == analyze {
			t.Errorf("analyzed %t: %s", analyze, evidence)
		}
	}
}

func TestNodesAreCountedOneByOne(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), pairs, tickets)
	for query, want := range map[string]planted{
		"SELECT sum(c) FROM pairs p JOIN tickets t ON t.project = p.d WHERE a = 7 AND b = 7":    {cause: diagnose.Correlated, fix: "ON a, b", evidence: "there are 400"},
		"SELECT sum(project) FROM tickets t JOIN states s ON s.id = t.state WHERE NOT s.closed": {cause: diagnose.JoinSkew},
	} {
		a := b.assess(t, b.run(t, query), false)
		b.examiner().CountNodes(t.Context(), a, time.Minute)
		want.check(t, diagnosis(t, b.examiner(), a))
		if a.Suspected {
			t.Errorf("%s was counted", query)
		}
	}
}

func TestJoinBoundsHoldTheRowsThatAreShown(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), tickets)
	bounded := 0
	for _, query := range []string{openTickets, "SELECT count(*) FROM tickets t JOIN states s ON s.id = t.state WHERE NOT s.closed"} {
		o := b.run(t, query)
		for _, analyze := range []bool{false, true} {
			bounds := diagnosis(t, b.examiner(), b.assess(t, o, analyze)).Advised.Fault.Bounds
			if bounds == nil {
				continue
			}
			bounded++
			if float64(o.Rows) < bounds[0] || float64(o.Rows) > bounds[1] {
				t.Errorf("%s has %d rows, outside %v", query, o.Rows, *bounds)
			}
		}
	}
	if bounded < 2 {
		t.Error("the join of two tables has bounds")
	}
}

func TestAStoredPlanIsFixedOnceTheEstimateIs(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), flags)
	a := b.assess(t, b.run(t, "SELECT sum(aisle) FROM shelves WHERE NOT retired"), true)
	b.DB.Conn.Run("ANALYZE shelves")
	if d := diagnosis(t, b.examiner(), a); !d.Fixed || len(d.Advised.Fix) > 0 {
		t.Errorf("got %+v", d)
	}
}

func TestANodeOfAGenericPlan(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), `CREATE TABLE jobs AS SELECT i AS id, CASE WHEN i <= 10000 THEN 0 ELSE i % 500 + 1 END AS tenant
		FROM generate_series(1, 20000) i; CREATE INDEX ON jobs (tenant); ANALYZE jobs`)
	if _, err := b.app.Exec(t.Context(), "SELECT sum(id + $2) FROM jobs WHERE tenant = $1", 0, 5); err != nil {
		t.Fatal(err)
	}
	o := b.last(t, 0)
	o.Replay.Generic = true
	b.DB.Conn.Run("ALTER ROLE CURRENT_USER IN DATABASE " + b.DB.Name + " SET plan_cache_mode = force_generic_plan")
	d := diagnosis(t, b.examiner(), b.assess(t, o, true))
	if undo := d.Advised.Fix.Undo(); len(undo) != 1 || !strings.HasSuffix(undo[0], "'force_generic_plan'") {
		t.Errorf("the role's own mode is lost: %q", undo)
	}
	planted{cause: diagnose.Generic, fix: "force_custom_plan", evidence: "would expect 10,000"}.check(t, d)
	if !slices.ContainsFunc(d.Candidates, func(c diagnose.Candidate) bool { return c.Fix.Any(func(t remedy.Traits) bool { return t.Role != "" }) }) || d.Cases[0].GenericRows == 0 {
		t.Errorf("there is nothing to verify: %+v", d)
	}
}

func TestAPlanAloneNamesItsNode(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), pairs, lines, feed,
		"SET plan_cache_mode = force_generic_plan; PREPARE above(int) AS SELECT sum(a) FROM pairs WHERE id > $1")
	for query, want := range map[string]planted{
		"SELECT sum(id) FROM pairs WHERE a = 7 AND b = 7":      {cause: diagnose.Unknown, blame: "Seq Scan on pairs", evidence: "8 rows where there are 400"},
		"SELECT * FROM feed WHERE unread ORDER BY id LIMIT 10": {cause: diagnose.OrderedScan},
		having:                 {cause: diagnose.FixedGuess},
		"EXECUTE above(19990)": {cause: diagnose.Generic, evidence: "without the statement's values"},
	} {
		p, err := plan.ParseJSON([]byte(pgtest.Value[string](db.Conn, "EXPLAIN (ANALYZE, FORMAT JSON) "+query)))
		if err != nil {
			t.Fatal(err)
		}
		e := &diagnose.Examiner{Threshold: threshold}
		want.check(t, diagnosis(t, e, e.Assess(t.Context(), &observe.Observation{Measure: observe.Uncounted}, p)))
	}
}

func TestAGuessOfTheModelIsCalledOne(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), `CREATE TABLE meters AS SELECT i AS at, i % 2 AS kind FROM generate_series(1, 10000) i; ANALYZE meters;
		UPDATE meters SET at = 1 + at % 200`)
	for i := range 40 {
		b.app.Run(fmt.Sprintf("SELECT count(*) FROM meters WHERE at BETWEEN %d AND %d", 3*i, 5*i+50))
	}
	d := diagnosis(t, b.examiner(), b.assess(t, b.run(t, "SELECT count(*) FROM meters WHERE at BETWEEN 21 AND 133 AND kind = 1"), false))
	planted{cause: diagnose.Stale, fix: "ANALYZE", evidence: "where there are about "}.check(t, d)
}

// The inner side of a merge join has no count of its own, since it may be read more than once.
func TestAnOrderedScanIsBlamedWithoutACount(t *testing.T) {
	b := start(t, pgtest.AnyMajor, `CREATE TABLE orders AS SELECT i AS id, i / 100 AS shop FROM generate_series(1, 10000) i;
		CREATE TABLE lines AS SELECT 1 + i / 2 AS order_id, i AS price FROM generate_series(1, 20000) i;
		CREATE INDEX ON orders (id); CREATE INDEX ON lines (order_id); ANALYZE orders, lines`)
	b.app.Run("SET enable_hashjoin = off", "SET enable_nestloop = off", "SET enable_sort = off")
	o := b.run(t, "SELECT price FROM orders JOIN lines ON order_id = id WHERE shop IN (90, 91, 92, 93, 94, 95) ORDER BY id LIMIT 5")
	a := b.assess(t, o, true)
	if _, counted := a.Counts[a.Blamed]; counted {
		t.Fatalf("the longest scan is not the inner one:\n%s", show(a))
	}
	planted{cause: diagnose.OrderedScan, blame: "lines"}.check(t, diagnosis(t, b.examiner(), a))
}
