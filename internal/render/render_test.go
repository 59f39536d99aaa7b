package render

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/safetext"
	"github.com/pgfeedback/pgfeedback/internal/skip"
	"github.com/pgfeedback/pgfeedback/internal/sqlscan"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

var update = flag.Bool("update", false, "rewrite the golden files")

func TestMain(m *testing.M) { pgtest.Main(m) }

// sample has name wherever a user's text can be.
func sample(name string) *advisor.Report {
	table := parser.QuoteIdentifier(name)
	fix := advisor.Fix{Summary: "create statistics on " + name, SQL: []string{"CREATE STATISTICS IF NOT EXISTS s (dependencies) ON city, country FROM " + table, "ANALYZE " + table}, Verified: true}
	return &advisor.Report{
		Time: time.Date(2026, 1, 31, 12, 0, 0, 0, time.UTC), Shapes: 31, MinQError: 10, MinRows: 100, Counts: advisor.Counts{Open: 2, Returned: 1, Resolved: 1}, Omitted: 1,
		Findings: []advisor.Finding{
			{
				ID: "00000000000000a1", State: advisor.StateOpen, Database: name, Query: "SELECT * FROM " + table + " WHERE city = $1 AND country = $2", Values: []string{name, "'NO'"},
				PlannerRows: 3, ActualRows: 812, QError: 270.7, LearnedRows: new(790.0), Cause: advisor.CorrelatedColumns, Evidence: "The columns of " + name + " agree.", Fix: fix,
				Proof:      &advisor.Proof{Method: "a copy of " + name, QErrorBefore: 270.7, QErrorAfter: 1.1, Others: 2, Worse: []advisor.Regression{{Query: "TABLE " + table, QErrorBefore: 1, QErrorAfter: 3}}},
				Executions: 14, Misjudged: 12, CostMS: 1234,
			},
			{
				ID: "00000000000000b2", State: advisor.StateReturned, Database: name, Query: "SELECT * FROM a JOIN " + table + " USING (k) LIMIT $1", Measure: observe.AtLeast,
				PlannerRows: 10, ActualRows: 5000, QError: 500, Cause: advisor.JoinSkew, Evidence: "One key has most rows.", JoinBounds: &advisor.JoinBounds{Smallest: 2, Largest: 90000},
				Fix: advisor.Fix{Summary: "no statistic helps", Note: "look " + name + " up first"}, Executions: 1, Misjudged: 1, CostMS: 0.5,
			},
		},
		Advice:   []advisor.Advice{{Database: name, Cause: advisor.CorrelatedColumns, Fix: fix, Findings: []string{"00000000000000a1"}, QError: 270.7, CostMS: 1234}},
		Accuracy: advisor.Accuracy{Executions: 900, Planner: advisor.Quantiles{P50: 1.4, P95: 250}, Learned: advisor.Quantiles{P50: 1.05, P95: 1.6}},
		Status: observe.Status{
			Coverage: observe.Coverage{Observed: 950, Skipped: skip.Counts{skip.Utility: 40, skip.Failed: 10}, Unexplained: skip.Counts{skip.NoPrivilege: 50}},
			Problems: []observe.Problem{{Message: "the observer may not read " + name, SQL: []string{"GRANT SELECT ON " + table + " TO observer"}}},
			Fleet:    &observe.Fleet{Cluster: name, LagBatches: 2, LagSeconds: 1.5, Relays: []observe.Relay{{Name: name, Alive: true, Executions: 1000, Dropped: 3}}},
		},
	}
}

func TestGoldenReports(t *testing.T) {
	report := sample("places")
	for name, got := range map[string]string{"report.txt": Text(report, 80), "report.md": Markdown(report), "report.sql": SQL(report)} {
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
		report := sample(name)
		text, markdown, script := Text(report, width), Markdown(report), SQL(report)
		if all := text + markdown + script; safetext.Lines(all) != all {
			t.Fatalf("an invisible character got through: %q", all)
		}
		for line := range strings.Lines(text) {
			// A quoted name is never broken, so that it can be pasted.
			if columns(line) > width+1 && !strings.Contains(line, `"n`) {
				t.Fatalf("wider than %d: %q", width, line)
			}
		}
		if prose := outsideFences(markdown); strings.Contains(prose, "<img") || strings.Contains(prose, "[a](") || !strings.Contains(prose, "## Traffic") {
			t.Fatalf("markup got through:\n%s", markdown)
		}
		if got, want := tokens(script), tokens(strings.Join(report.Advice[0].SQL, ";")+";"); got != want {
			t.Fatalf("the script runs %q, want %q", got, want)
		}
	})
}

func outsideFences(markdown string) (prose string) {
	fence := ""
	for line := range strings.Lines(markdown) {
		switch {
		case fence == "" && strings.HasPrefix(line, "```"):
			fence = strings.TrimSuffix(line, "sql\n")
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
	report := sample("one")
	report.Advice = append(report.Advice, sample(`host=x 'b' "c"`).Advice[0], sample("two\nlines").Advice[0])
	script := SQL(report)
	for _, want := range []string{`\connect -reuse-previous=on "dbname='one'"`, `\connect -reuse-previous=on "dbname='host=x \'b\' ""c""'"`, "with --database"} {
		if !strings.Contains(script, want) || strings.Count(script, "\nANALYZE") != 2 {
			t.Errorf("want %s and two fixes in:\n%s", want, script)
		}
	}
}
