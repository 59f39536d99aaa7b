package plan_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

var (
	seed    = flag.Uint64("seed", 1, "seed of the generated queries")
	queries = flag.Int("queries", 100, "how many queries are generated")
)

// uniform has independent, evenly spread columns, which ANALYZE reads whole. The index on
// big.st keeps the entries of rows that were updated.
const uniform = `SELECT setseed(0.5);
	CREATE TABLE big AS SELECT i AS id, floor(random() * 20)::int AS a, floor(random() * 8)::int AS d, 1 + floor(random() * 200)::int AS k,
		CASE WHEN random() < 0.02 THEN 1 + floor(random() * 200)::int END AS rare, 'new'::text AS st FROM generate_series(1, 6000) i;
	CREATE TABLE small AS SELECT * FROM big WHERE id <= 200;
	CREATE TABLE parted (LIKE big) PARTITION BY LIST (d);
	DO $$ BEGIN FOR i IN 0..15 LOOP EXECUTE format('CREATE TABLE parted_%s PARTITION OF parted FOR VALUES IN (%1$s)', i); END LOOP; END $$;
	INSERT INTO parted SELECT id, a, id % 16, k, rare, 'done' FROM big; CREATE TABLE one AS SELECT 3 AS d;
	ALTER TABLE big ADD PRIMARY KEY (id); ALTER TABLE small ADD PRIMARY KEY (id);
	CREATE INDEX ON big (st); CREATE INDEX ON big (k); CREATE INDEX ON big (a); CREATE INDEX ON parted (k);
	UPDATE big SET st = 'done'; UPDATE small SET st = 'done'; ANALYZE big, small, parted, one`

const inParallel = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0"

var uniformCatalog = plan.Catalog{
	Table: func(scans []*plan.Node) string {
		if len(scans) > 1 {
			return "parted"
		}
		return scans[0].Relation
	},
	Predicate: func(*plan.Node) (string, bool) { return "", true },
}

// findings are the blames at the default thresholds.
func findings(tree *plan.Tree, counts plan.Counts) []plan.Blame {
	return tree.Blames(counts, 10, func(n *plan.Node) bool {
		c := counts[n]
		return c.QError() >= 10 && (c.Rows-c.Planner >= 100 || (c.Planner-c.Rows)/c.Loops >= 100)
	})
}

type generator struct{ *rand.Rand }

func (g generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g generator) table() string { return g.pick("big", "big", "small", "parted") }

func (g generator) filter(alias string) string {
	filter := g.pick("true", "true", "@.a = 7", "@.a < 12", "@.k IN (3, 5, 8)", "@.rare IS NULL", "(@.st = 'new' OR @.k = 77)",
		"@.a = 3 AND @.k < 40", "@.d = (SELECT d FROM one)", "@.k IN (SELECT id FROM # WHERE a < 15)",
		"EXISTS (SELECT FROM # s WHERE s.k = @.k AND s.id <> @.id)", "NOT EXISTS (SELECT FROM # s WHERE s.id = @.id AND s.a = 1)")
	return strings.NewReplacer("@", alias, "#", g.table()).Replace(filter)
}

func (g generator) query() string {
	from, where := g.table()+" t0", g.filter("t0")
	for i := range g.IntN(3) {
		alias := fmt.Sprint("t", i+1)
		keys := g.pick("%s.id = t%d.k", "%s.id = t%d.id", "%s.rare = t%d.id", "%s.id = t%d.rare")
		from += fmt.Sprintf(" %s %s %s ON ", g.pick("JOIN", "JOIN", "LEFT JOIN"), g.table(), alias) +
			fmt.Sprintf(keys, alias, i) + " AND " + g.filter(alias)
	}
	return fmt.Sprintf(g.pick("SELECT t0.id FROM %s", "SELECT sum(t0.a) FROM %s", "SELECT min(t0.id) FROM %s", "SELECT DISTINCT t0.k FROM %s",
		"SELECT t0.a FROM %s ORDER BY t0.id LIMIT 5", "SELECT t0.a FROM %s LIMIT 5 OFFSET 2", "SELECT t0.k, count(*) FROM %s GROUP BY 1 LIMIT 3",
		"SELECT id FROM small WHERE id < 9 INTERSECT SELECT t0.id FROM %s", "SELECT id FROM small WHERE id < 9 EXCEPT SELECT t0.id FROM %s",
		"SELECT id FROM big UNION ALL SELECT t0.id FROM %s LIMIT 7", "SELECT EXISTS (SELECT FROM %s)",
		"SELECT t0.id, rank() OVER (ORDER BY t0.id) FROM %s LIMIT 4", "WITH w AS MATERIALIZED (SELECT t0.k FROM %s) SELECT * FROM w LIMIT 2",
	), from+" WHERE "+where)
}

func (g generator) settings() string {
	settings := []string{"RESET ALL", "SET jit = off"}
	for range g.IntN(4) {
		settings = append(settings, "SET enable_"+g.pick("hashjoin", "mergejoin", "sort", "seqscan", "hashagg", "bitmapscan", "material")+" = off")
	}
	if g.IntN(4) == 0 {
		settings = append(settings, inParallel, "SET enable_partitionwise_aggregate = "+g.pick("on", "off"))
	}
	return strings.Join(settings, "; ")
}

// The planner can be wrong even here, as about a NOT EXISTS. But then a count of the node by itself must agree.
func TestNoFindingOnUniformDataIsRefutedByACount(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), uniform)
	direct := pgtest.Connect(t, db.URL())
	g := generator{rand.New(rand.NewPCG(*seed, 0))}
	found, unstated := 0, 0
	for range *queries {
		settings, sql := g.settings(), g.query()
		db.Conn.Run(settings)
		tree := analyzed(t, db.Conn, sql)
		counts := tree.Actuals()
		for _, b := range findings(tree, counts) {
			found++
			c, query := counts[b.Evident], tree.Query(b.Evident, uniformCatalog).SQL
			if query == "" {
				// Only the count of a join, or of rows that depend on a guess or on an outer row, may go unchecked.
				_, guessed := tree.DefaultAt(b.Node)
				if !guessed && !b.Node.IsJoin() && !tree.Parameterized(b.Node) && !b.Node.IsGrouping() {
					t.Errorf("%s\n%s\n%s is blamed for %+v, which nothing can confirm", settings, sql, b.Node.Label(), c)
				}
				unstated++
				continue
			}
			rows := pgtest.Value[float64](direct, "SELECT count(*)::float8 FROM ("+query+") q")
			if truth := (plan.Count{Planner: c.Planner / c.Loops, Rows: rows}); truth.QError() < 9 {
				t.Errorf("%s\n%s\n%s is said to have %+v, but there are %g in\n%s", settings, sql, b.Evident.Label(), c, rows, query)
			}
		}
	}
	t.Logf("%d findings in %d queries, of which %d could not be counted by themselves", found, *queries, unstated)
	if found > *queries/5 {
		t.Errorf("%d findings are too many for such data", found)
	}
}
