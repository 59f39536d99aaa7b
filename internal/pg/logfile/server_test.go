package logfile

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestAgainstAServer(t *testing.T) { testServer(t, pgtest.ChosenMajor()) }

const schema = `
	CREATE TABLE a AS SELECT i AS id, i % 50 AS x, i % 7 AS y, 'n' || i AS s FROM generate_series(1, 3000) i;
	ALTER TABLE a ADD PRIMARY KEY (id); CREATE INDEX ON a (x); CREATE INDEX "odd on index" ON a (y);
	CREATE SCHEMA "My.Schema";
	CREATE TABLE "My.Schema"."b using ""it"" (cost=1)" AS SELECT i AS id, i % 300 AS "a id" FROM generate_series(1, 900) i;
	CREATE VIEW b AS SELECT id, "a id" AS a_id FROM "My.Schema"."b using ""it"" (cost=1)";
	CREATE TABLE p (k int, v int) PARTITION BY RANGE (k);
	CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (100); CREATE TABLE p2 PARTITION OF p FOR VALUES FROM (100) TO (200);
	INSERT INTO p SELECT i % 200, i FROM generate_series(1, 1000) i; CREATE INDEX ON p (v);
	CREATE TABLE child (a_id int CONSTRAINT "it's" REFERENCES a);
	ANALYZE`

const parallel = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0"

// planCases are settings and a statement. Together they have most kinds of node.
var planCases = [][2]string{
	{"", "SELECT 1"},
	{"", "SELECT * FROM a WHERE false"},
	{"", "SELECT * FROM a WHERE s = E'it''s, a\\n  ->  Seq Scan on z  (cost=0.00..1.00 rows=1 width=4)\\n' OR s = '\"'"},
	{"", "SELECT id FROM a ORDER BY id DESC LIMIT 3"},
	{"", "SELECT * FROM a AS \"on\" WHERE id = 5 FOR UPDATE"},
	{"SET enable_seqscan = off", "SELECT * FROM a WHERE (x = 1 AND y = 2) OR id = 7"},
	{"", "SELECT * FROM a WHERE ctid = '(0,1)'"},
	{"", "SELECT x, y, count(*), coalesce(max(s), 'a,b') FROM a GROUP BY x, y HAVING count(*) > 8 ORDER BY 3 DESC, 1"},
	{"SET enable_hashagg = off", "SELECT x + y, count(*) FROM a GROUP BY 1"},
	{"", "SELECT x, y, count(*) FROM a GROUP BY ROLLUP (x, y)"},
	{"SET enable_hashagg = off", "SELECT x, y, count(*) FROM a GROUP BY GROUPING SETS (x, y)"},
	{"SET enable_hashagg = off", "SELECT DISTINCT s FROM a"},
	{"", "SELECT * FROM a ORDER BY x, s LIMIT 5"},
	{"", "SELECT * FROM (SELECT rank() OVER (PARTITION BY x ORDER BY y) r FROM a) w WHERE r % 2 = 0"},
	{"", "SELECT * FROM a JOIN b ON b.a_id = a.id AND b.id > a.x"},
	{"", "SELECT * FROM a LEFT JOIN b ON b.a_id = a.id"},
	{"SET enable_hashjoin = off", "SELECT * FROM a FULL JOIN b ON b.a_id = a.id"},
	{"SET enable_hashjoin = off; SET enable_mergejoin = off", "SELECT * FROM b JOIN a ON b.a_id = a.id"},
	{"", "SELECT * FROM b WHERE NOT EXISTS (SELECT FROM a WHERE a.x = b.id)"},
	{"SET enable_hashjoin = off; SET enable_mergejoin = off", "SELECT * FROM b WHERE id < 9 AND EXISTS (SELECT FROM a WHERE a.x < b.id)"},
	{"", "SELECT (SELECT max(id) FROM a), (SELECT count(*) FROM b WHERE b.id = a.id) FROM a WHERE id < 4 AND x NOT IN (SELECT k + 3 FROM p)"},
	{"", "SELECT * FROM a JOIN b ON b.id = a.id AND a.x > (SELECT min(k) FROM p WHERE v = b.id) WHERE a.y = (SELECT 1)"},
	{"", "SELECT * FROM a WHERE (SELECT count(*) FROM b) < 0"},
	{"", `WITH "c: d" AS MATERIALIZED (SELECT x FROM a WHERE y = 1) SELECT * FROM "c: d" one JOIN "c: d" USING (x)`},
	{"", "WITH RECURSIVE r AS (SELECT 1 n UNION ALL SELECT n + 1 FROM r WHERE n < 5) SELECT * FROM r"},
	{"", "SELECT x FROM a EXCEPT SELECT id FROM b"},
	{"SET enable_hashagg = off", "SELECT x FROM a INTERSECT ALL SELECT id FROM b"},
	{"", "SELECT * FROM p WHERE k = (SELECT 150)"},
	{"", "SELECT * FROM p WHERE k = 150 + length(current_user)"},
	{"", "SELECT * FROM (SELECT row_number() OVER (ORDER BY x) r FROM a) w WHERE r < 3"},
	{"", "SELECT * FROM p ORDER BY v LIMIT 2"},
	{"", "SELECT generate_series(1, g), v.* FROM generate_series(1, 3) g, (VALUES (1), (2)) v"},
	{"", "SELECT * FROM ROWS FROM (generate_series(1, 2), generate_series(1, 3)) f"},
	{"", "SELECT * FROM a TABLESAMPLE SYSTEM (50) REPEATABLE (1)"},
	{"", "UPDATE a SET s = 'z' FROM b WHERE b.id = a.id AND b.id < 0"},
	{"", "DELETE FROM a WHERE false"},
	{"", "INSERT INTO child SELECT id FROM a WHERE id < 3"},
	{"", "INSERT INTO a SELECT * FROM a WHERE id = 1 ON CONFLICT (id) DO UPDATE SET y = a.y WHERE a.x < 0"},
	{"SET jit = on; SET jit_above_cost = 0", "SELECT sum(x) FROM a"},
	{parallel, "SELECT y, count(*) FROM a JOIN b USING (id) GROUP BY y"},
	{parallel, "SELECT * FROM a ORDER BY s"},
	{parallel, "SELECT count(*) FROM p"},
}

func testServer(t *testing.T, major int) {
	const prefix = "%t:%r:%u@%d:[%p]:"
	server := pgtest.Start(t, pgserver.Options{Major: major, Settings: []string{
		"autovacuum = off", "shared_preload_libraries = auto_explain", "auto_explain.log_analyze = on",
		"logging_collector = on", "log_filename = 'server.log'", "log_line_prefix = '" + prefix + "'", "log_timezone = 'America/New_York'",
	}})
	db := pgtest.NewDatabase(t, server, schema)
	t.Run("text plans equal JSON plans", func(t *testing.T) { testTextAgainstJSON(t, db) })
	t.Run("logs", func(t *testing.T) { testLogs(t, db) })
	t.Run("slow logs", func(t *testing.T) { testSlowLogs(t, db) })
}

func testTextAgainstJSON(t *testing.T, db *pgtest.Database) {
	conn := pgtest.Connect(t, db.URL())
	for _, c := range planCases {
		for _, options := range []string{"ANALYZE, VERBOSE, BUFFERS, SETTINGS, TIMING OFF, SUMMARY OFF", "ANALYZE, TIMING OFF, SUMMARY OFF", "VERBOSE"} {
			if c[0] == parallel {
				// Workers share the rows out differently each time.
				options = strings.TrimPrefix(options, "ANALYZE, ")
			} else if db.Server.Major() >= 19 && options == "VERBOSE" {
				options += ", PLAN_ADVICE"
				conn.Run("LOAD 'pg_plan_advice'")
			}
			explain := func(format string) string {
				conn.Run("BEGIN", c[0])
				defer conn.Run("ROLLBACK")
				rows, _ := conn.Query(t.Context(), fmt.Sprintf("EXPLAIN (%s, FORMAT %s) %s", options, format, c[1]), pgx.QueryExecModeSimpleProtocol)
				lines, err := pgx.CollectRows(rows, pgx.RowTo[string])
				check(t, err)
				return strings.Join(lines, "\n")
			}
			text := explain("TEXT")
			got, err := plan.ParseText(text)
			if err != nil {
				t.Errorf("%v in\n%s", err, text)
				continue
			}
			want, err := plan.ParseJSON([]byte(explain("JSON")))
			check(t, err)
			check(t, want.Validate())
			if a, b := fieldsOf(t, got, options), fieldsOf(t, want, options); !slices.Equal(a, b) {
				at := 0
				for a[at] == b[at] {
					at++
				}
				t.Errorf("from text %s, from JSON %s in\n%s", a[at], b[at], text)
			}
		}
	}
}

// fieldsOf lists a plan's fields, without what the text format does not tell.
func fieldsOf(t *testing.T, p *plan.Plan, options string) []string {
	for node := range p.Root.All() {
		node.InnerUnique = node.InnerUnique && strings.Contains(options, "VERBOSE")
		// The first run warms caches for the second.
		node.SharedHit, node.SharedRead = min(node.SharedHit+node.SharedRead, 1), 0
		if node.Function == "f" {
			node.Function = ""
		}
		if node.Type == "ModifyTable" {
			// Before 14 its input is a Member.
			node.Children[len(node.Children)-1].Relationship = ""
		}
	}
	p.InnerUniqueUnknown = false
	p.Advice = strings.Join(strings.Fields(p.Advice), " ")
	encoded, err := json.MarshalIndent(p, "", "")
	check(t, err)
	return strings.Split(string(encoded), "\n")
}

// logsOf has the server log to every destination. It returns a function that gives what
// each file has gained since, by its extension.
func logsOf(t *testing.T, db *pgtest.Database) func() map[string]string {
	extensions := []string{".log", ".csv", ".json"}
	destinations := "stderr,csvlog,jsonlog"
	if db.Server.Major() < 15 {
		extensions = extensions[:2]
		destinations = "stderr,csvlog"
	}
	db.Conn.Run("ALTER SYSTEM SET log_destination = '"+destinations+"'", "SELECT pg_reload_conf()")
	path := filepath.Join(db.Server.DataDir(), "log", "server")
	await := func(moment string) map[string]string {
		// The name comes first, since it may be the start of another test's.
		word, logs := t.Name()+" "+moment, map[string]string{}
		for _, extension := range extensions {
			for start := time.Now(); !strings.Contains(logs[extension], word); time.Sleep(20 * time.Millisecond) {
				if time.Since(start) > time.Minute {
					t.Fatalf("server%s never said %q", extension, word)
				}
				db.Conn.Run("DO $$ BEGIN RAISE LOG '" + word + "'; END $$")
				text, _ := os.ReadFile(path + extension)
				logs[extension] = string(text[:strings.LastIndexByte(string(text), '\n')+1])
			}
		}
		return logs
	}
	before := await("starts")
	return func() map[string]string {
		logs := await("ends")
		for extension, text := range logs {
			logs[extension] = text[len(before[extension]):]
		}
		return logs
	}
}

func testLogs(t *testing.T, db *pgtest.Database) {
	logs := logsOf(t, db)
	const forged = "SELECT count(*) FROM a\n\tWHERE s <> 'é \"\nSeq Scan on z  (cost=0.00..1.00 rows=1 width=4)\nLOG:  duration: 1.0 ms  plan:\n' -- isn't\n AND x = 1"
	start := time.Now()
	var want []string
	conn := pgtest.Connect(t, db.URL())
	for _, format := range []string{"text", "json"} {
		conn.Run(`SET auto_explain.log_settings = on; SET search_path = "My.Schema", public; SET auto_explain.log_min_duration = 0`,
			"SET auto_explain.log_format = "+format, forged, "SELECT max(k) FROM p; SELECT min(id) FROM a",
			"PREPARE q (int) AS SELECT id FROM a WHERE x = $1", "EXECUTE q (4)", "DEALLOCATE q", "EXPLAIN SELECT * FROM p")
		_, err := conn.Exec(t.Context(), "SELECT id FROM a WHERE s = $1 OR s = $2", "it's\n$2 = 'x'", nil)
		check(t, err)
		want = append(want, forged+" a", "SELECT max(k) FROM p p1", "SELECT min(id) FROM a a", "SELECT id FROM a WHERE x = $1 a", "SELECT id FROM a WHERE s = $1 OR s = $2 a")
	}
	conn.Run("SET auto_explain.log_format = yaml", "SELECT 1", "SET auto_explain.log_format = xml", "SELECT 1", "RESET ALL")

	var first []Entry
	for extension, text := range logs() {
		entries, summary := readAll(t, text)
		var got []string
		for i, e := range entries {
			got = append(got, e.Query+" "+firstTable(t, e))
			if e.Database != db.Name || e.User != pgserver.Superuser || e.Duration <= 0 || e.Settings["search_path"] != `"My.Schema", public` ||
				e.Time.Before(start.Add(-time.Second)) || e.Time.After(time.Now()) {
				t.Errorf("%s: %+v", extension, e)
			}
			if first != nil && i < len(first) && string(first[i].Plan) != string(e.Plan) {
				t.Errorf("%s has the plan %s, another %s", extension, e.Plan, first[i].Plan)
			}
		}
		if !slices.Equal(got, want) || summary.Skipped[OtherFormat].Count != 2 {
			t.Fatalf("%s: got %q, want %q; %+v", extension, got, want, summary)
		}
		for _, i := range []int{4, 9} {
			if db.Server.Major() >= 16 && !reflect.DeepEqual(entries[i].Parameters, []*string{new("it's\n$2 = 'x'"), nil}) {
				t.Errorf("%s: the parameters are %v", extension, entries[i].Parameters)
			}
		}
		if !slices.Equal(entries[3].Types, []string{"int"}) {
			t.Errorf("%s: the types are %q", extension, entries[3].Types)
		}
		first = entries
	}
}
