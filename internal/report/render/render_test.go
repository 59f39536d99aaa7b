package render

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/internal/report/reporttest"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

var update = flag.Bool("update", false, "rewrite the golden files")

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestGoldenReports(t *testing.T) {
	report := reporttest.Sample("places")
	oneQuery := &advisor.Report{Regressions: report.Regressions, Status: observe.Status{Coverage: report.Status.Coverage}}
	for name, got := range map[string]string{
		"query.txt":   Text(oneQuery, 80, Options{OneQuery: true, Detail: reporttest.Detail(report)}),
		"baseline.md": Markdown(report, Options{Baseline: reporttest.Comparison(report)}),
		"report.txt":  Text(report, 80, Options{}), "details.txt": Text(report, 80, Options{Details: true}),
		"report.md": Markdown(report, Options{}), "report.sql": SQL(report),
	} {
		path := filepath.Join("testdata", name)
		if *update {
			if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		if want, err := os.ReadFile(path); err != nil || got != string(want) {
			t.Errorf("%s differs (%v):\n%s", name, err, got)
		}
	}
}

var hostileName = rapid.Map(rapid.SliceOfN(rapid.SampledFrom([]string{
	"\n", "\r", "\x1b[2J", "\u202e", "```", "<img src=x>", "[a](b)", `"`, "'", `\`, "; DROP TABLE t; ", "--", "*/", " ", "表", "$$",
}), 1, 4), func(parts []string) string { return "n" + strings.Join(parts, "") })

func TestUsersTextStaysText(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name, width := hostileName.Draw(t, "name"), rapid.IntRange(60, 110).Draw(t, "width")
		report := reporttest.Sample(name)
		opts := Options{Details: rapid.Bool().Draw(t, "details")}
		if opts.Details {
			opts.Baseline, opts.Detail = reporttest.Comparison(report), reporttest.Detail(report)
		}
		text, markdown, script := Text(report, width, opts), Markdown(report, opts), SQL(report)
		if all := text + markdown + script; safetext.Lines(all) != all {
			t.Fatalf("an invisible character got through: %q", all)
		}
		for line := range strings.Lines(text) {
			// A quoted name is never broken, so that it can be pasted.
			if columns(line) > width+1 && !strings.Contains(line, `"n`) && !strings.Contains(line, `'n`) {
				t.Fatalf("wider than %d: %q", width, line)
			}
		}
		if prose := outsideFences(markdown); strings.Contains(prose, "<img") || strings.Contains(prose, "[a](") || !strings.Contains(prose, "The whole script") {
			t.Fatalf("markup got through:\n%s", markdown)
		}
		statistics, trigrams, untried := report.Advice[0].SQL, report.Advice[1].SQL, report.Advice[5].SQL
		// The extension comes before its first use, ANALYZE after its last, and what is withheld never.
		live := []string{statistics[0], trigrams[1], trigrams[0], statistics[1], untried[1]}
		if got, want := tokens(script), tokens(strings.Join(live, ";")+";"); got != want {
			t.Fatalf("the script runs %q, want %q", got, want)
		}
	})
}

func outsideFences(markdown string) (prose string) {
	fence := ""
	for line := range strings.Lines(markdown) {
		switch {
		case fence == "" && strings.HasPrefix(line, "```"):
			fence = line[:strings.LastIndex(line, "`")+1]
		case fence == "":
			prose += line
		case strings.HasPrefix(strings.TrimSpace(line), fence):
			fence = ""
		}
	}
	return prose
}

func tokens(sql string) (all string) {
	scanner := sqlscan.New(sql, sqlscan.Options{})
	for token := scanner.Next(); token.Kind != sqlscan.EOF; token = scanner.Next() {
		all += scanner.Value(token) + "\x00"
	}
	return all
}

func TestTheServerReadsAStatementAsItsOriginal(t *testing.T) {
	conn := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor)).Conn
	const text = "a\n\x1b\u202e\\\"' 😀"
	sql := Statement("SELECT " + parser.QuoteLiteral(text) + " AS " + parser.QuoteIdentifier(text) + ", $q$" + text + "$q$")
	results, err := conn.PgConn().Exec(t.Context(), sql).ReadAll()
	if err != nil {
		t.Fatal(sql, err)
	}
	if got := results[0]; got.FieldDescriptions[0].Name != text || string(got.Rows[0][0]) != text || string(got.Rows[0][1]) != text {
		t.Errorf("%s gave %q as %q", sql, got.Rows, got.FieldDescriptions[0].Name)
	}
}

func TestAScriptForSeveralDatabasesConnectsToEach(t *testing.T) {
	report := reporttest.Sample("one")
	report.Advice = append(report.Advice[:1], reporttest.Sample(`host=x 'b' "c"`).Advice[0], reporttest.Sample("two\nlines").Advice[0])
	script := SQL(report)
	for _, want := range []string{`\connect -reuse-previous=on "dbname='one'"`, `\connect -reuse-previous=on "dbname='host=x \'b\' ""c""'"`, "with --database"} {
		if !strings.Contains(script, want) || strings.Count(script, "\nANALYZE") != 2 {
			t.Errorf("want %s and two fixes in:\n%s", want, script)
		}
	}
}

func formats(report *advisor.Report) map[string]string {
	return map[string]string{
		"text": Text(report, 200, Options{}), "details": Text(report, 200, Options{Details: true}),
		"markdown": Markdown(report, Options{}), "sql": SQL(report),
	}
}

func TestEachFactStandsOnceAndNoProjectionIsCalledMeasured(t *testing.T) {
	for name, got := range formats(reporttest.Sample("places")) {
		for _, fact := range []string{"1.2 s → 3 ms", "The columns of places agree", "CREATE STATISTICS", "WHERE city LIKE $1", "Untried", "900 MB", "Left as a comment"} {
			if n := strings.Count(got, fact); n != 1 {
				t.Errorf("%s has %q %d times", name, fact, n)
			}
		}
		for line := range strings.Lines(got) {
			if strings.Contains(line, "820 ms →") && (strings.Contains(line, "measured") || !strings.Contains(line, "projected")) {
				t.Errorf("%s: %s", name, line)
			}
			if before, _, found := strings.Cut(line, "ALTER ROLE"); found && !strings.HasSuffix(before, "-- ") {
				t.Errorf("%s lets what is withheld be pasted: %s", name, line)
			}
		}
		if behind := strings.Contains(got, "Nested Loop") || strings.Contains(got, "same plan") || strings.Contains(got, "ANALYZE b"); behind != (name == "details") {
			t.Errorf("%s has plans, rejected fixes or fixes without gain: %v", name, behind)
		}
		if !strings.HasSuffix(got, "another 4%.\n") {
			t.Errorf("%s does not end with the saving", name)
		}
	}
}

func TestSharedStatisticsAreBuiltByTheScriptsOneAnalyze(t *testing.T) {
	conn := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), "CREATE TABLE t AS SELECT i % 9 AS a, i % 9 AS b, i % 9 AS c FROM generate_series(1, 99) i").Conn
	var report advisor.Report
	for _, other := range []string{"b", "c"} {
		sql := []string{"CREATE STATISTICS on_" + other + " (ndistinct) ON a, " + other + " FROM t", "ANALYZE t"}
		report.Advice = append(report.Advice, advisor.Advice{Fix: advisor.Fix{SQL: sql}})
	}
	script := SQL(&report)
	conn.Run(script)
	if built := pgtest.Value[int](conn, "SELECT count(n_distinct) FROM pg_stats_ext"); built != 2 || strings.Count(script, "\nANALYZE") != 1 {
		t.Errorf("%d are built by\n%s", built, script)
	}
}

func TestWarningsComeBeforeTheSQLInEveryFormat(t *testing.T) {
	report := reporttest.Sample("places")
	for name, got := range formats(report) {
		parts := strings.Split(got, "CREATE STATISTICS")
		if len(parts) < 2 {
			t.Errorf("%s has no fix", name)
		}
		for _, before := range parts[:len(parts)-1] {
			if !strings.Contains(before, "It takes a lock on places") || !strings.Contains(before, "makes an estimate worse") {
				t.Errorf("%s: a fix follows without its warnings:\n%s", name, before)
			}
		}
	}
}

func TestSetLocalHoldsForOneTransaction(t *testing.T) {
	conn := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor)).Conn
	const value = "a'; b\\"
	lines := SetLocal(map[string]string{"enable_nestloop": "off", "work_mem": "64MB", "app.user": value})
	const show = "SELECT concat_ws(' ', current_setting('enable_nestloop'), current_setting('work_mem'), current_setting('app.user'))"
	conn.Run(lines[:len(lines)-2]...)
	if got := pgtest.Value[string](conn, show); got != "off 64MB "+value {
		t.Errorf("within %q: %q", lines, got)
	}
	conn.Run(lines[len(lines)-1])
	if got := pgtest.Value[string](conn, show); !strings.HasPrefix(got, "on ") {
		t.Errorf("afterwards: %q", got)
	}
}

func TestACompactPlanKeepsTheBlamedNodeAndAccountsForTheRest(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nodes := []*advisor.PlanNode{{Label: "node"}}
		for range rapid.IntRange(0, 60).Draw(t, "size") {
			parent := nodes[rapid.IntRange(0, len(nodes)-1).Draw(t, "parent")]
			child := &advisor.PlanNode{Label: "node", MS: new(rapid.Float64Range(0, 1e4).Draw(t, "ms"))}
			parent.Children = append(parent.Children, child)
			nodes = append(nodes, child)
		}
		blamed := nodes[rapid.IntRange(0, len(nodes)-1).Draw(t, "blamed")]
		blamed.Blamed = true
		blamed.Label = "guilty"
		table := planTable("Plan", nodes[0], 78, textPlanNodes)
		accounted := 0
		for _, line := range strings.Split(table, "\n")[1:] {
			count := 1
			if _, hidden, isSummary := strings.Cut(line, "("); isSummary {
				_, _ = fmt.Sscan(hidden, &count)
			}
			accounted += count
			if columns(line) > 78 || strings.HasPrefix(line, ">") != strings.Contains(line, "guilty") {
				t.Fatalf("%q in\n%s", line, table)
			}
		}
		if accounted != len(nodes) || !strings.Contains(table, "guilty") {
			t.Fatalf("%d of %d nodes in\n%s", accounted, len(nodes), table)
		}
	})
}
