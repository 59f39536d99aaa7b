package slow

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestSentences(t *testing.T) {
	const cost = "(cost=0.00..9.00 rows=9 width=8)"
	for text, want := range map[string][]string{
		`HashAggregate  ¢ (actual time=90.0..100.0 rows=50 loops=1)
  ->  Seq Scan on sales  ¢ (actual time=0.1..18.0 rows=3100000 loops=1)`: {"82% of its time is a hash aggregate over 3.1 million rows."},

		`Gather  ¢ (actual time=1.0..100.0 rows=30 loops=1)
  Workers Planned: 2
  Workers Launched: 2
  ->  Parallel Seq Scan on sales  ¢ (actual time=0.1..60.0 rows=10 loops=3)
        Filter: (code = 'secret'::text)
        Rows Removed by Filter: 9990`: {"100% of its time is a sequential scan of sales that reads 30,000 rows and keeps 30."},

		`Index Scan using jobs_pkey on jobs  ¢ (actual time=50.0..50.0 rows=1 loops=1)
  InitPlan 1 (returns $0)
    ->  Seq Scan on jobs jobs_1  ¢ (actual time=0.1..45.0 rows=1 loops=1)`: {"90% of its time is a sequential scan of jobs that reads 1 row."},

		`Seq Scan on sales  ¢ (actual time=0.1..70.0 rows=5 loops=1)
Planning Time: 20.0 ms
JIT:
  Functions: 120
  Timing: Generation 1.0 ms, Inlining 0.0 ms, Optimization 0.0 ms, Emission 69.0 ms, Total 70.0 ms
Execution Time: 80.0 ms`: {
			"70% of its time is JIT compilation, of 120 functions.", "20% of its time is planning.",
			"10% of its time is a sequential scan of sales that reads 5 rows.",
		},

		`Seq Scan on sales  ¢`: nil,
	} {
		p, err := plan.ParseText(strings.ReplaceAll(text, "¢", cost))
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		for _, f := range Explain(p, nil) {
			got = append(got, f.Sentence)
		}
		if !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

// The plans are run without timing, so that a busy machine changes no share.
func TestTheCureEndsTheCause(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), "SET synchronous_commit = on; SET jit = off; SET max_parallel_workers_per_gather = 0",
		"CREATE TABLE sales AS SELECT n AS id, n % 20000 AS buyer, md5(n::text) AS code FROM generate_series(1, 40000) n",
		"CREATE TABLE jobs AS SELECT n AS id, n % 2 AS state FROM generate_series(1, 100000) n; CREATE INDEX ON jobs (id); CREATE INDEX ON jobs (state)", "ANALYZE")
	// Only what the counters would say is made up: they are reported late.
	jobs := &facts.Table{Table: &catalog.Table{Name: "jobs"}, Members: []*facts.Member{{
		Dead: 50000, Live: 50000, Indexes: []facts.Index{{Name: "jobs_id_idx", Keys: []facts.Key{{Column: "id"}}}},
	}}}
	find := func(cause Cause, query string, table *facts.Table) (Finding, bool) {
		p, err := plan.ParseJSON([]byte(pgtest.Value[string](db.Conn, "EXPLAIN (ANALYZE, VERBOSE, BUFFERS, TIMING OFF, SUMMARY OFF, FORMAT JSON) "+query)))
		if err != nil {
			t.Fatal(err)
		}
		found := Explain(p, func(*plan.Node) *facts.Table { return table })
		i := slices.IndexFunc(found, func(f Finding) bool { return f.Cause == cause })
		return found[max(i, 0)], i >= 0
	}
	for _, c := range []struct {
		cause        Cause
		setup, query string
		table        *facts.Table
	}{
		{Spill, "", "SELECT * FROM sales ORDER BY code", nil},
		{Spill, "SET enable_sort = off", "SELECT buyer, count(*), max(code) FROM sales GROUP BY buyer", nil},
		{Spill, "SET enable_mergejoin = off", "SELECT * FROM sales a JOIN sales b USING (code)", nil},
		{DeadRows, "SET enable_seqscan = off; SET enable_bitmapscan = off", "SELECT id FROM jobs WHERE id < 5000", nil},
		{DeadRows, "DELETE FROM jobs WHERE id < 50000", "SELECT * FROM jobs ORDER BY id LIMIT 1", jobs},
		{DeadRows, "UPDATE jobs SET state = 2 WHERE state = 1; SET enable_seqscan = off; SET enable_indexscan = off", "SELECT * FROM jobs WHERE state = 1", nil},
	} {
		db.Conn.Run("RESET enable_sort; RESET enable_seqscan; RESET enable_bitmapscan; SET work_mem = '256kB'; " + c.setup)
		f, found := find(c.cause, c.query, c.table)
		if t.Log(f.Sentence, f.WorkMemMB); !found || f.WorkMemMB > 16 {
			t.Errorf("%s: got %+v", c.query, f)
			continue
		}
		db.Conn.Run(map[Cause]string{Spill: fmt.Sprintf("SET work_mem = '%dMB'", f.WorkMemMB), DeadRows: "VACUUM jobs"}[c.cause])
		if f, found := find(c.cause, c.query, c.table); found {
			t.Errorf("%s: still %s", c.query, f.Sentence)
		}
	}
}
