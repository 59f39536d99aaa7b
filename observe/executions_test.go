package observe_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
	"github.com/pgfeedback/pgfeedback/observe"
)

const jobs = `
	CREATE TABLE jobs AS SELECT i AS id, i % 10 AS kind, jsonb_build_object('k', i % 3) AS doc FROM generate_series(1, 1000) i;
	CREATE TABLE done (id int); CREATE TABLE guarded (tenant int); ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; ANALYZE`

func startJobs(t *testing.T, adjust ...func(*observe.Options)) (*rig.Rig, *pgtest.Conn) {
	r := rig.Start(t, pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), jobs), adjust...)
	return r, r.Connect()
}

func TestTimeIsKeptWhereTheCountMeansNothing(t *testing.T) {
	r, conn := startJobs(t)
	followed, all := 0, 0
	r.Observer.Follow(func(observations []observe.Observation) { followed += len(observations) })
	r.Observer.FollowExecutions(func(observations []observe.Observation) { all += len(observations) })
	conn.Run("SET application_name = worker", "SET statement_timeout = 500")
	cases := [][2]string{
		{"SELECT sum(id) FROM jobs WHERE kind = 1", "aggregate"},
		{"SELECT (SELECT max(kind) FROM done) FROM jobs", "aggregate"},
		{"SELECT DISTINCT ON (kind) id FROM jobs", "distinct_on"},
		{"SELECT kind FROM jobs GROUP BY kind HAVING count(*) > 1", "having"},
		{"SELECT id FROM jobs LIMIT 1 FOR UPDATE SKIP LOCKED", "skip_locked"},
		{"SELECT EXISTS (SELECT FROM jobs WHERE kind = 2)", "no_table"},
		{"SELECT id FROM jobs OFFSET 5000", "empty_after_offset"},
		{"WITH gone AS (DELETE FROM jobs WHERE id = 0 RETURNING id) SELECT * FROM gone", "write"},
		{"INSERT INTO done SELECT id FROM jobs WHERE id < 5", "write"},
		{"TABLE guarded", "row_security"},
		{"SELECT pg_sleep(9) FROM jobs", "failed"},
	}
	skipped := skip.Counts{skip.Utility: 2, skip.Write: 1, skip.SystemTable: 1, "no_table": 1}
	for _, c := range cases {
		_, _ = conn.Exec(t.Context(), c[0]) // the last one fails
		skipped[skip.Reason(c[1])]++
	}
	conn.Run("INSERT INTO done VALUES (777)", "SELECT count(*) FROM pg_class", "SELECT 1", "SELECT (SELECT max(id) FROM done) FROM jobs WHERE id = 1")

	executions := r.Executions()
	if len(executions) != len(cases)+1 || all != len(executions) || followed != 1 || len(r.Take()) != 1 {
		t.Fatalf("%d executions, %d and %d followed: %+v", len(executions), all, followed, executions)
	}
	for i, c := range cases {
		o := executions[i]
		if o.Measure != observe.Uncounted || string(o.Unexplained) != c[1] || o.Application != "worker" || o.Duration <= 0 || o.Cancelled != (c[1] == "failed") {
			t.Errorf("%s: %+v", c[0], o)
		}
		statement, err := r.Observer.Bind(t.Context(), o, time.Time{})
		if err != nil || statement.ShapeID() != o.Shape {
			t.Fatalf("%s: %v", c[0], err)
		}
		r.DB.Conn.Run("EXPLAIN " + statement.Shape.ReadOnly.Render(statement.Binding()))
	}
	coverage := r.Observer.Status().Coverage
	if fmt.Sprint(coverage.Skipped) != fmt.Sprint(skipped) || coverage.Observed != 1 || coverage.Uncounted != uint64(len(cases)) {
		t.Errorf("got %+v, want the skips %v", coverage, skipped)
	}
}

func TestCustomSettingsAreKeptOnlyWhereTheyCanBeRead(t *testing.T) {
	for _, hide := range []bool{false, true} {
		r, conn := startJobs(t, func(o *observe.Options) { o.HideValues = hide })
		conn.Run("SET enable_seqscan = off", "BEGIN", "SELECT set_config('app.tenant', 'acme', true)", "TABLE done", "TABLE guarded", "COMMIT", "TABLE guarded")
		var got []string
		for _, o := range r.Executions() {
			got = append(got, fmt.Sprint(o.Replay.Settings, o.Replay.Withheld))
		}
		want := []string{"[{enable_seqscan off}] false", "[{app.tenant acme} {enable_seqscan off}] false", "[{enable_seqscan off}] false"}
		if hide {
			want = slices.Repeat([]string{"[] true"}, 3)
		}
		if !slices.Equal(got, want) {
			t.Errorf("got %q", got)
		}
	}
}

func TestHiddenValuesIncludeKeysAndSubscripts(t *testing.T) {
	r, conn := startJobs(t, func(o *observe.Options) { o.HideValues = true })
	conn.Run("SELECT * FROM jobs WHERE doc->>'alice@example.com' IS NULL AND doc #> '{alice}' IS NULL AND (ARRAY[id])[424242] IS NULL",
		"SELECT doc->>'alice', count(*) FROM jobs GROUP BY doc->>'alice'")
	observations := r.Take()
	if len(observations) != 2 || !observations[0].Explained() || !observations[1].Explained() {
		t.Errorf("got %+v", observations)
	}
	if stored := storedText(t, r.Observer); strings.Contains(stored, "alice") || strings.Contains(stored, "424242") {
		t.Errorf("the store holds %s", stored)
	}
}

func TestListsOfParametersAreOneQuery(t *testing.T) {
	r, conn := startJobs(t)
	run := func(sql string, args ...any) observe.Observation {
		t.Helper()
		if _, err := conn.Exec(t.Context(), sql, args...); err != nil {
			t.Fatal(err)
		}
		return r.Take()[0]
	}
	const two = "SELECT * FROM jobs WHERE kind IN ($1, $2) AND id > $3"
	short, long := run("SELECT * FROM jobs WHERE kind IN ($1) AND id > $2", 1, 0), run(two, 1, 2, 500)
	if short.Shape != long.Shape || short.PlannerRows != 100 || long.PlannerRows != 100 || long.Rows != 100 || long.Replay.Params != 2 {
		t.Errorf("got %+v\nand %+v", short, long)
	}
	r.Observer.KeepApart(two)
	if apart := run(two, 1, 2, 500); apart.Query != two || apart.Shape == long.Shape || apart.PlannerRows != 100 {
		t.Errorf("got %+v", apart)
	}
}

func TestAnUncountedExecutionKnowsItsGenericPlan(t *testing.T) {
	r, conn := startJobs(t)
	conn.Run("PREPARE p(int) AS SELECT sum(id) FROM jobs WHERE kind = $1")
	var generic []bool
	for range 7 {
		conn.Run("EXECUTE p(1)")
	}
	conn.Run("SET plan_cache_mode = force_custom_plan", "EXECUTE p(1)")
	for _, o := range r.Executions() {
		generic = append(generic, o.Replay.Generic)
	}
	if want := []bool{false, false, false, false, false, true, true, false}; !slices.Equal(generic, want) {
		t.Errorf("got %v", generic)
	}
}
