package plan_test

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

var (
	record = flag.Bool("record", false, "take the plans in testdata anew from the servers, and rewrite their counts")
	update = flag.Bool("update", false, "rewrite the counts in testdata")
)

const (
	noHash  = "SET enable_hashjoin = off; SET enable_hashagg = off"
	byLoop  = noHash + "; SET enable_mergejoin = off"
	byMerge = noHash + "; SET enable_nestloop = off"
)

// rightPlans have right estimates wherever one is tested, so none may give a finding.
var rightPlans = []struct{ name, settings, sql string }{
	{"dead entries under BitmapOr", "SET enable_seqscan = off", "SELECT id FROM big WHERE st = 'new' OR k = 77"},
	{"dead entries of one bitmap", "SET enable_indexscan = off", "SELECT id FROM big WHERE st = 'new'"},
	{"BitmapAnd", "SET random_page_cost = 1; SET cpu_tuple_cost = 1; SET enable_indexscan = off", "SELECT id FROM big WHERE a = 3 AND k < 10"},
	{"pruned in parallel", inParallel, "SELECT sum(a) FROM parted WHERE d = (SELECT d FROM one)"},
	{"pruned for each outer row", byLoop, "SELECT s FROM one, LATERAL (SELECT sum(a) s FROM parted p WHERE p.d = one.d) l"},
	{"members with fewer workers", inParallel + "; SET max_parallel_workers_per_gather = 4; ALTER TABLE small SET (parallel_workers = 1)", "SELECT sum(a) FROM (SELECT a FROM big UNION ALL SELECT a FROM small) u"},
	{"partial groups", inParallel + "; SET enable_partitionwise_aggregate = on", "SELECT a, count(*) FROM parted WHERE d < 3 GROUP BY a ORDER BY a"},
	{"a parallel hash", inParallel + "; SET enable_mergejoin = off; SET enable_nestloop = off", "SELECT count(*) FROM big x JOIN big y ON x.id = y.k"},
	{"sorted INTERSECT", noHash, "SELECT id FROM small WHERE id < 9 INTERSECT SELECT id FROM big"},
	{"hashed EXCEPT", "SET enable_sort = off", "SELECT k FROM big EXCEPT SELECT k FROM small WHERE a = 1"},
	{"a hash of a nullable key", "SET enable_mergejoin = off; SET enable_nestloop = off", "SELECT count(*) FROM big x WHERE NOT EXISTS (SELECT FROM big y WHERE y.rare = x.id AND y.a < 10)"},
	{"an empty hash", "SET enable_mergejoin = off; SET enable_nestloop = off", "SELECT * FROM big b JOIN small s ON s.k = b.k WHERE s.a = 99"},
	{"a merge join that ends early", byMerge, "SELECT count(*) FROM big b JOIN small s ON s.id = b.id"},
	{"a merge join that goes back", byMerge, "SELECT count(*) FROM big x JOIN big y ON x.k = y.k"},
	{"a loop to a unique key", byLoop + "; SET enable_indexscan = off; SET enable_bitmapscan = off", "SELECT s.a, b.a FROM small s LEFT JOIN big b ON b.id = s.id WHERE s.id < 20"},
	{"a semi-join", byLoop, "SELECT id FROM small s WHERE EXISTS (SELECT FROM big b WHERE b.a = s.a AND b.id <> s.id)"},
	{"memoized lookups", byLoop, "SELECT sum(s.a) FROM big b JOIN small s ON s.id = b.k"},
	{"a page in parallel", inParallel + "; SET enable_indexscan = off", "SELECT * FROM big ORDER BY a, id LIMIT 5"},
	{"a filled LIMIT", "", "SELECT * FROM big ORDER BY k, a LIMIT 5"},
	{"a merged page", "", "SELECT k FROM parted WHERE d < 2 ORDER BY k LIMIT 5"},
	{"groups that are stopped", noHash, "SELECT k FROM big GROUP BY k LIMIT 3"},
	{"DISTINCT that is stopped", noHash, "SELECT DISTINCT k FROM big LIMIT 3"},
	{"a window that is stopped", "", "SELECT n FROM (SELECT rank() OVER (ORDER BY id) n FROM big) w WHERE n % 2 IN (0, 1, 2, 3) LIMIT 3"},
	{"a CTE that is stopped", "", "WITH w AS MATERIALIZED (SELECT id FROM big) SELECT * FROM w LIMIT 3"},
	{"EXISTS and min", "", "SELECT EXISTS (SELECT FROM big WHERE a > 1), min(id) FROM big"},
	{"a recursion", "", "WITH RECURSIVE r(n) AS (VALUES (1), (2) UNION ALL SELECT n + 2 FROM r WHERE n < 30) SELECT * FROM r"},
	{"functions", "", "SELECT generate_series(1, 3), g FROM generate_series(1, 500) g"},
	{"tuple identifiers", "SET enable_seqscan = off", "SELECT id FROM big WHERE ctid = '(40,1)' UNION ALL SELECT id FROM small WHERE ctid < '(9,0)'"},
	{"a sample", "", "SELECT id FROM big TABLESAMPLE BERNOULLI (50)"},
	{"locked rows", "", "SELECT id FROM big WHERE a = 1 FOR UPDATE SKIP LOCKED"},
	{"an update", "", "UPDATE big SET st = st WHERE a = 1"},
}

// A fixture has for each plan its name, the output of EXPLAIN, and what is counted of its nodes.
const (
	nameMark   = "=== "
	countsMark = "--- planned, counted\n"
)

func recordPlans(t *testing.T, major int) string {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, major), uniform)
	var text strings.Builder
	for _, p := range rightPlans {
		db.Conn.Run("BEGIN; SET jit = off; " + p.settings)
		rows, _ := db.Conn.Query(t.Context(), "EXPLAIN (ANALYZE, BUFFERS OFF) "+p.sql, pgx.QueryExecModeSimpleProtocol)
		lines, err := pgx.CollectRows(rows, pgx.RowTo[string])
		if err != nil {
			t.Fatal(p.name, err)
		}
		db.Conn.Run("ROLLBACK")
		fmt.Fprintf(&text, "%s%s\n%s\n%s", nameMark, p.name, strings.Join(lines, "\n"), countsMark)
	}
	return text.String()
}

func spellCounts(tree *plan.Tree, counts plan.Counts) string {
	var text strings.Builder
	for n := range tree.Root.All() {
		switch c, counted := counts[n]; {
		case counted:
			fmt.Fprintf(&text, "%s: %.0f, %s %.0f\n", n.Label(), c.Planner, c.Measure, c.Rows)
		case *n.Loops > 0:
			fmt.Fprintf(&text, "%s: no evidence\n", n.Label())
		}
	}
	return text.String()
}

func TestRightPlansOfEveryVersionGiveNoFinding(t *testing.T) {
	// These need an extension, a trigger, or a server that was built with XML.
	untested := slices.DeleteFunc(plan.NodeTypes(), func(name string) bool {
		return slices.Contains([]string{"Custom Scan", "Foreign Scan", "Named Tuplestore Scan", "Table Function Scan"}, name)
	})
	for _, major := range pgtest.Majors {
		path := fmt.Sprintf("testdata/plans-%d.txt", major)
		saved, err := os.ReadFile(path)
		if *record {
			saved = []byte(recordPlans(t, major))
		} else if err != nil {
			t.Fatal(err)
		}
		var rewritten strings.Builder
		for _, fixture := range strings.Split(string(saved), nameMark)[1:] {
			name, rest, _ := strings.Cut(fixture, "\n")
			text, want, _ := strings.Cut(rest, countsMark)
			tree := parsed(t, text)
			counts := tree.Actuals()
			for _, b := range findings(tree, counts) {
				t.Errorf("%d, %s: %s is blamed for %+v", major, name, b.Node.Label(), counts[b.Evident])
			}
			got := spellCounts(tree, counts)
			if got != want && !*record && !*update {
				t.Errorf("%d, %s: got\n%swant\n%s", major, name, got, want)
			}
			rewritten.WriteString(nameMark + name + "\n" + text + countsMark + got)
			for n := range tree.Root.All() {
				untested = slices.DeleteFunc(untested, func(name string) bool { return name == n.Type })
				if !slices.Contains(plan.NodeTypes(), n.Type) {
					t.Errorf("%d: the table lacks %s", major, n.Type)
				}
				if parent := tree.Parent(n); parent != nil && tree.ElapsedMS(n) > tree.ElapsedMS(parent) {
					t.Errorf("%d, %s: %s took longer than its parent", major, name, n.Label())
				}
			}
		}
		if *record || *update {
			if err := os.WriteFile(path, []byte(rewritten.String()), 0o644); err != nil {
				t.Fatal(err)
			}
		}
	}
	if len(untested) > 0 {
		t.Errorf("no plan has %q", untested)
	}
}

func parsed(t *testing.T, text string) *plan.Tree {
	t.Helper()
	p, err := plan.ParseText(text)
	if err != nil {
		t.Fatal(err, "\n", text)
	}
	return plan.Link(p)
}

func TestALoggedPlanMayHaveBeenStoppedByItsClient(t *testing.T) {
	const scan = "Seq Scan on t  (cost=0.00..1791.00 rows=24962 width=4) (actual rows=%d loops=1)\n  Filter: (a = 1)\n  Rows Removed by Filter: %d\n"
	const groups = "HashAggregate  (cost=9.00..99.00 rows=2500 width=8) (actual rows=%d loops=1)\n  ->  Seq Scan on t  (cost=0.00..9.00 rows=9000 width=8) (actual rows=9000 loops=1)"
	for _, c := range []struct {
		name, text string
		stopped    bool
	}{
		{"SELECT INTO", fmt.Sprintf(scan, 1, 3), true},
		{"an Execute of 500 rows", fmt.Sprintf(scan, 500, 1500), true},
		{"the whole table was read", fmt.Sprintf(scan, 1, 99999), false},
		{"no row", fmt.Sprintf(scan, 0, 3), false},
		{"as many as planned", fmt.Sprintf(scan, 25000, 75000), false},
		{"EXPLAIN", fmt.Sprintf(scan, 1, 3) + "Execution Time: 0.1 ms", false},
		{"an index scan", "Index Scan using i on t  (cost=0.29..900.00 rows=25000 width=4) (actual rows=10 loops=1)", true},
		{"the first group", fmt.Sprintf(groups, 1), true},
		{"too few groups", fmt.Sprintf(groups, 50), false},
	} {
		tree := parsed(t, c.text)
		if got := tree.Actuals()[tree.Root].Measure == plan.AtLeast; got != c.stopped || tree.MayBeStopped() != c.stopped {
			t.Errorf("%s: stopped is %t", c.name, got)
		}
	}
}

func TestAPartitionKeepsTheBlameIfItsTableIsRight(t *testing.T) {
	const text = `Append  (cost=0.00..1749.00 rows=60000 width=0) (actual rows=%d loops=1)
  ->  Seq Scan on t_1  (cost=0.00..433.00 rows=30000 width=0) (actual rows=%[1]d loops=1)
  ->  Seq Scan on t_2  (cost=0.00..433.00 rows=30000 width=0) (actual rows=0 loops=1)
Execution Time: 1 ms`
	for rows, want := range map[int]string{30000: "Seq Scan on t_2", 5: "Append"} {
		tree := parsed(t, fmt.Sprintf(text, rows))
		if blames := findings(tree, tree.Actuals()); len(blames) != 1 || blames[0].Node.Label() != want || blames[0].Evident != blames[0].Node {
			t.Errorf("%d rows: got %+v", rows, blames)
		}
	}
}

// widePlan has so many misestimated scans below one node.
func widePlan(scans int) *plan.Plan {
	root := &plan.Node{Type: "Append", Rows: float64(scans), ActualRows: 500 * float64(scans), Loops: new(1.0)}
	for i := range scans {
		root.Children = append(root.Children, &plan.Node{
			Type: "Seq Scan", Relation: "t", Alias: fmt.Sprint("t_", i), Filter: "(a = 1)", Cost: 1, Rows: 1, ActualRows: 500, Loops: new(1.0),
		})
	}
	return &plan.Plan{Root: root}
}

func TestAPlanIsRefusedPastItsLimit(t *testing.T) {
	largest := widePlan(plan.MaxNodes - 1)
	tree := plan.Link(largest)
	if err, blames := largest.Validate(), findings(tree, tree.Actuals()); err != nil || len(blames) != plan.MaxNodes-1 {
		t.Errorf("got %v and %d findings", err, len(blames))
	}
	if err := widePlan(plan.MaxNodes).Validate(); err == nil || !strings.Contains(err.Error(), "over 25000 nodes") {
		t.Errorf("got %v", err)
	}
}
