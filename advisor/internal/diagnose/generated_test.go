//go:build full

package diagnose_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

var (
	generatedSeed    = flag.Uint64("seed", 1, "seed of the generated queries")
	generatedQueries = flag.Int("queries", 80, "how many queries are generated")
)

// alike are relations with the same columns: fresh, stale, partitioned, never analyzed, and a view.
const alike = `CREATE TABLE fresh AS SELECT i AS id, i % 40 AS a, i % 40 AS b, i / 2 AS k, nullif(i / 100, 3) AS late FROM generate_series(1, 4000) i;
	CREATE TABLE stale AS TABLE fresh LIMIT 1500; CREATE TABLE unseen AS TABLE fresh;
	CREATE TABLE parted (LIKE fresh) PARTITION BY HASH (id);
	CREATE TABLE parted_0 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0);
	CREATE TABLE parted_1 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 1);
	INSERT INTO parted TABLE fresh; CREATE VIEW united AS TABLE fresh UNION ALL TABLE stale;
	CREATE UNIQUE INDEX ON fresh (id); CREATE INDEX ON fresh (k); CREATE INDEX ON fresh (a); CREATE INDEX ON stale (id);
	CREATE INDEX ON stale (k); CREATE INDEX ON parted (id); CREATE INDEX ON parted (k); CREATE INDEX ON unseen (k);
	ANALYZE fresh, stale, parted; INSERT INTO stale TABLE fresh OFFSET 1500`

type queryGenerator struct{ *rand.Rand }

func (g queryGenerator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g queryGenerator) table() string {
	return g.pick("fresh", "fresh", "stale", "parted", "unseen", "united")
}

func (g queryGenerator) source() string {
	return fmt.Sprintf(g.pick("%s", "%s", "%s", "%s",
		"(SELECT DISTINCT ON (k) * FROM %s ORDER BY k)",
		"(SELECT * FROM %s ORDER BY id DESC LIMIT 900)",
		"(SELECT min(id) id, min(a) a, max(b) b, k, count(*) late FROM %s GROUP BY k HAVING sum(a) > 70)",
		"(SELECT id, a, b, k, rank() OVER (PARTITION BY a ORDER BY id) late FROM %s)",
		"(TABLE %s EXCEPT TABLE stale)",
	), g.table())
}

func (g queryGenerator) filter(alias string) string {
	filter := g.pick("@.a = 7 AND @.b = 7", "@.a < 20 AND @.b > 25", "@.late > 37", "@.late IS NULL", "abs(@.k) > 1950", "@.a = @.b",
		"(@.a = 3 OR @.late = 39)", "@.late IN (35, 36, 37)", "@.id > 0", "@.k > (SELECT max(k) - 50 FROM #)",
		"@.id IN (SELECT k FROM # WHERE a = b)", "NOT EXISTS (SELECT FROM # s WHERE s.k = @.id)", "(@.a = 1 OR @.id IN (SELECT late FROM #))")
	return strings.NewReplacer("@", alias, "#", g.table()).Replace(filter)
}

func (g queryGenerator) query() string {
	from := g.source() + " t0"
	filters := []string{g.filter("t0")}
	for i := range g.IntN(3) {
		alias := fmt.Sprint("t", i+1)
		from += fmt.Sprintf(" %s %s %s ON %[3]s.%s = t%d.%s", g.pick("JOIN", "JOIN", "LEFT JOIN", "FULL JOIN"), g.source(), alias, g.pick("id", "k"), i, g.pick("id", "k"))
		if g.IntN(2) == 0 {
			filters = append(filters, g.filter(alias))
		}
	}
	return fmt.Sprintf(g.pick("SELECT t0.id FROM %s", "SELECT count(*) FROM %s", "SELECT min(t0.id) FROM %s", "SELECT DISTINCT t0.a, t0.b FROM %s",
		"SELECT t0.a FROM %s ORDER BY t0.id LIMIT 5", "SELECT t0.a FROM %s ORDER BY t0.k LIMIT 5", "SELECT t0.k, sum(t0.a) FROM %s GROUP BY 1 LIMIT 300",
		"WITH w AS MATERIALIZED (SELECT t0.k FROM %s) SELECT count(*) FROM w JOIN fresh USING (k)",
	), from+" WHERE "+strings.Join(filters, " AND "))
}

// settings lead to the kinds of plan that tables this small would not get.
func (g queryGenerator) settings() []string {
	statements := []string{"RESET ALL", "SET jit = off"}
	for range g.IntN(4) {
		statements = append(statements, "SET enable_"+g.pick("hashjoin", "hashjoin", "nestloop", "sort", "seqscan", "hashagg", "bitmapscan")+" = off")
	}
	if g.IntN(6) == 0 {
		statements = append(statements, "SET parallel_setup_cost = 0", "SET parallel_tuple_cost = 0", "SET min_parallel_table_scan_size = 0")
	}
	return statements
}

func TestEveryBlamedPlanGetsADiagnosisInWords(t *testing.T) {
	b := start(t, pgtest.ChosenMajor(), alike)
	g := queryGenerator{rand.New(rand.NewPCG(*generatedSeed, 0))}
	garbled := regexp.MustCompile(`NaN|Inf\b|%!|<nil>|\s-\d`)
	blamed := 0
	for i := range *generatedQueries {
		settings := g.settings()
		query := g.query()
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			t.Log(settings, query)
			b.app.Run(settings...)
			o := b.run(t, query)
			for _, a := range []*diagnose.Assessment{b.assess(t, o, false), b.assess(t, o, true)} {
				if a.Blamed == nil {
					continue
				}
				blamed++
				f := diagnosis(t, b.examiner(), a).Advised.Fault
				if f.Evidence == "" || garbled.MatchString(f.Evidence) {
					t.Errorf("%s: %q", f.Cause, f.Evidence)
				}
			}
		})
	}
	if blamed < *generatedQueries/4 {
		t.Errorf("only %d plans were blamed", blamed)
	}
}
