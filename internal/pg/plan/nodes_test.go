package plan_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

const library = `CREATE TABLE authors AS SELECT i AS id, i % 10 AS land, ('n' || i)::varchar AS "Name" FROM generate_series(1, 300) i;
	CREATE TABLE books AS SELECT i AS id, nullif(i * i % 400, 1) AS author, i % 30 AS a, i % 30 AS b, date '2020-01-01' + i % 90 AS day FROM generate_series(1, 3000) i;
	CREATE TABLE loans (book int, days int) PARTITION BY HASH (book);
	CREATE TABLE loans_even PARTITION OF loans FOR VALUES WITH (MODULUS 2, REMAINDER 0);
	CREATE TABLE loans_odd PARTITION OF loans FOR VALUES WITH (MODULUS 2, REMAINDER 1);
	INSERT INTO loans SELECT i % 700, i % 13 FROM generate_series(1, 2000) i;
	ALTER TABLE authors ADD PRIMARY KEY (id); ALTER TABLE books ADD PRIMARY KEY (id);
	CREATE INDEX ON books (author); CREATE INDEX ON books (a); CREATE INDEX ON books (day); CREATE INDEX ON loans (book);
	CREATE INDEX ON authors ("Name" text_pattern_ops); ANALYZE authors, books, loans`

var libraryCatalog = plan.Catalog{
	Table: func(scans []*plan.Node) string {
		if len(scans) > 1 {
			return "loans"
		}
		return scans[0].Relation
	},
	Predicate: func(*plan.Node) (string, bool) { return "", true },
}

var libraryQueries = []string{
	"SELECT sum(id) FROM books WHERE a = 7 AND b = 7",
	"SELECT * FROM books WHERE a = 7 OR day < '2020-01-03'",
	`SELECT * FROM authors WHERE "Name" LIKE 'n12%'`,
	"SELECT * FROM books WHERE a < 9 ORDER BY id LIMIT 20",
	"SELECT * FROM books WHERE a = 1 AND b = 2 ORDER BY id LIMIT 2",
	"SELECT * FROM books b JOIN authors w ON w.id = b.author WHERE land = 4 ORDER BY b.id LIMIT 5 OFFSET 3",
	"SELECT count(*) FROM books b JOIN authors w ON w.id = b.author JOIN loans l ON l.book = b.id WHERE land = 4 AND days > 3",
	"SELECT count(*) FROM books x JOIN books y ON x.author = y.author WHERE x.a = 2 AND y.b < 4",
	"SELECT count(b.id) FROM authors w LEFT JOIN books b ON b.author = w.id AND b.a = 2 WHERE land < 5",
	"SELECT w.id FROM authors w LEFT JOIN books b ON b.author = w.id AND b.a = 2 WHERE b.day IS NULL",
	"SELECT count(*) FROM authors w FULL JOIN books b ON b.author = w.id",
	"SELECT * FROM authors w WHERE EXISTS (SELECT FROM books b WHERE b.author = w.id AND b.a > 3)",
	"SELECT * FROM authors w WHERE NOT EXISTS (SELECT FROM books b WHERE b.author = w.id AND b.a > 3)",
	"SELECT * FROM books WHERE id IN (SELECT book FROM loans WHERE days = 2 AND book < 40)",
	"SELECT * FROM books WHERE a = 1 OR id IN (SELECT book FROM loans WHERE days = 2)",
	"SELECT * FROM books b JOIN authors w ON w.id = b.author WHERE land = 77",
	"SELECT a, extract(month FROM day), count(*) FROM books WHERE id > 100 GROUP BY 1, 2",
	"SELECT DISTINCT author FROM books ORDER BY 1 LIMIT 4",
	"SELECT DISTINCT ON (a) a, id FROM books ORDER BY a, id",
	"SELECT book FROM loans GROUP BY book HAVING sum(days) > 20",
	"SELECT a, b FROM books GROUP BY ROLLUP (a, b)",
	"WITH m AS MATERIALIZED (SELECT * FROM books WHERE a > 3) SELECT * FROM m LIMIT 3",
	"SELECT (SELECT max(id) FROM books b WHERE b.author = w.id), EXISTS (SELECT FROM loans WHERE days = 1) FROM authors w WHERE land = 1",
	"SELECT * FROM (SELECT id, row_number() OVER (ORDER BY id) n FROM books WHERE a > 2) r WHERE n < 5",
	"SELECT * FROM loans WHERE book = (SELECT 5)",
	"SELECT author FROM books WHERE a = 2 UNION SELECT id FROM authors WHERE land = 2",
}

func analyzed(t *testing.T, conn *pgtest.Conn, sql string) *plan.Tree {
	t.Helper()
	p, err := plan.ParseJSON([]byte(pgtest.Value[string](conn, "EXPLAIN (ANALYZE, VERBOSE, FORMAT JSON) "+sql)))
	if err != nil {
		t.Fatal(err)
	}
	return plan.Link(p)
}

// Whatever the plan, a node's query must yield the rows that it is said to have counted.
func TestANodesQueryYieldsItsCount(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), library)
	direct := pgtest.Connect(t, db.URL())
	choices := []string{
		"enable_hashjoin = off", "enable_mergejoin = off", "enable_nestloop = off", "enable_seqscan = off", "enable_indexscan = off",
		"enable_bitmapscan = off", "enable_hashagg = off", "enable_material = off", "enable_partitionwise_aggregate = on",
	}
	random := rand.New(rand.NewPCG(1, 2))
	exact := 0
	for round := range 8 {
		settings := slices.DeleteFunc(slices.Clone(choices), func(string) bool { return random.IntN(3) > 0 })
		if round%4 == 0 {
			settings = append(settings, "parallel_setup_cost = 0", "parallel_tuple_cost = 0", "min_parallel_table_scan_size = 0")
		}
		db.Conn.Run("RESET ALL; SET jit = off; SET " + strings.Join(append(settings, "work_mem = '4MB'"), "; SET "))
		for _, sql := range libraryQueries {
			tree := analyzed(t, db.Conn, sql)
			for n, c := range tree.Actuals() {
				query := tree.Query(n, libraryCatalog).SQL
				if query == "" || n.Producer() != n {
					continue
				}
				c = tree.BeforeHaving(n, c)
				rows, said := pgtest.Value[float64](direct, "SELECT count(*)::float8 FROM ("+query+") q"), c.Rows/c.Loops
				// Before PostgreSQL 18 each process's rows are rounded.
				if rounding := *n.Loops / c.Loops; said > rows+rounding || (c.Measure == plan.Exact && math.Abs(said-rows) > rounding) {
					t.Errorf("%s\nunder %v: %s counted %+v, but there are %g in\n%s", sql, settings, n.Label(), c, rows, query)
				}
				if c.Measure == plan.Exact {
					exact++
				}
			}
		}
	}
	if exact < 200 {
		t.Errorf("only %d counts were exact", exact)
	}
}

func TestBlameGoesToTheLowestNodeThatAddsError(t *testing.T) {
	node := func(kind string, planned, actual float64, inputs ...*plan.Node) *plan.Node {
		return &plan.Node{Type: kind, Relation: "t", Rows: planned, ActualRows: actual, Loops: new(1.0), Children: inputs}
	}
	for name, c := range map[string]struct {
		scan, join float64
		blamed     string
	}{
		"a wrong input":                       {5000, 5000, "Seq Scan"},
		"right inputs":                        {100, 5000, "Hash Join"},
		"an input that adds the most":         {600, 1500, "Seq Scan"},
		"an input that adds a little":         {200, 5000, "Hash Join"},
		"an input that is far off, of two":    {2000, 900_000, "Seq Scan"},
		"an input that errs in the other way": {50, 5000, "Hash Join"},
	} {
		join := node("Hash Join", 100, c.join, node("Seq Scan", 100, c.scan), node("Hash", 70, 70, node("Index Scan", 70, 70)))
		tree := plan.Link(&plan.Plan{Root: node("Sort", 100, c.join, join)})
		counts := tree.Actuals()
		blames := tree.Blames(counts, 10, func(n *plan.Node) bool { return counts[n].QError() >= 10 })
		if len(blames) != 1 || blames[0].Node.Type != c.blamed {
			t.Errorf("%s: got %+v", name, blames)
		}
	}
}

func TestOnlyAnEqualityWithOneValueEquatesAColumn(t *testing.T) {
	for filter, want := range map[string][]string{
		"((t.id = 5) AND ((t.name)::text = 'x'::text))": {"id", "name"},
		"(id = u.key)":                        {"id"},
		"(t.id = ANY ('{1,2}'::integer[]))":   nil,
		"((t.id = 5) OR (t.id = 6))":          nil,
		"(t.id = t.other)":                    nil,
		"((t.id % 2) = 0)":                    nil,
		"(lower((t.name)::text) = 'x'::text)": nil,
	} {
		if got := (&plan.Node{Alias: "t", Filter: filter}).Equated(); !slices.Equal(got, want) {
			t.Errorf("%s: got %q", filter, got)
		}
	}
}

// FuzzReadingAPlan takes a file's plan through all that reads one.
func FuzzReadingAPlan(f *testing.F) {
	const scan = `{"Node Type":"Index Scan","Relation Name":"t","Alias":"t_1","Index Cond":"(t_1.a = u.b)","Filter":"((x)::text ~~ 'secret%')","Plan Rows":1,"Actual Rows":900,"Actual Loops":2}`
	for _, kind := range []string{"Nested Loop", "Hash Join", "Merge Join", "Append", "Limit", "Unique", "Aggregate", "CTE Scan", "Bitmap Heap Scan"} {
		for _, children := range []string{"", scan, scan + "," + scan} {
			f.Add(`{"Plan":{"Node Type":"` + kind + `","Alias":"u","Strategy":"Sorted","Plan Rows":900,"Actual Rows":1,"Actual Loops":1,"Plans":[` + children + `]}}`)
		}
	}
	f.Add(`{"Plan":{"Plans":[null]}}`)
	f.Fuzz(func(t *testing.T, text string) {
		p, err := plan.ParseJSON([]byte(text))
		if err != nil {
			return
		}
		tree := plan.Link(p)
		counts := tree.Actuals()
		for _, b := range tree.Blames(counts, 10, func(n *plan.Node) bool { return counts[n].QError() >= 10 }) {
			if !tree.Within(b.Node, p.Root) {
				t.Errorf("%+v is no node of the plan", b.Node)
			}
		}
		tree.OrderedScans(func(*plan.Node) float64 { return 0 })
		tree.Result(true, true)
		for _, n := range tree.Estimates() {
			tree.Query(n, plan.Catalog{Table: libraryCatalog.Table, Predicate: libraryCatalog.Predicate, Statement: text})
			tree.DefaultAt(n)
			tree.Uncounted(n, nil)
			n.Equated()
			n.Conditions(false)
		}
	})
}

func TestParametersAreElidedWithTheirCasts(t *testing.T) {
	for sql, want := range map[string]string{
		"(details ->> $2::text)":                         "(details ->> …)",
		"(at - $1::timestamp with time zone) > $3":       "(at - …) > …",
		"a = ANY ($1::integer[]) AND b::text = '$2 too'": "a = ANY (…) AND b::text = '$2 too'",
		"$1::": "…",
	} {
		if got := plan.ElideParams(sql); got != want {
			t.Errorf("%s: got %s", sql, got)
		}
	}
}
