package main

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
	"github.com/pgfeedback/pgfeedback/internal/report/reporttest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func (s *server) report(args ...string) advisor.Report {
	s.t.Helper()
	return jsonLines[advisor.Report](s.t, s.ask("report", append(args, "--format", "json")...))[0]
}

// askPairs runs a misestimated query and a healthy one, each several times.
func (s *server) askPairs() {
	conn := s.connect()
	for i := range 12 {
		conn.Run(fmt.Sprintf("SELECT * FROM pairs WHERE a = %d AND b = %[1]d", 31+i), fmt.Sprint("SELECT * FROM pairs WHERE id = ", i))
	}
}

func TestReportFromFindingToFix(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	if got := s.ask("report", "--format", "json"); !strings.Contains(got, `"findings":[]`) {
		t.Errorf("empty: %s", got)
	}
	s.askPairs()
	findings := s.report().Findings
	if len(findings) != 1 {
		t.Fatalf("got %+v", findings)
	}
	if f := findings[0]; f.PlannerRows != 8 || f.ActualRows != 400 || f.QError != 50 || f.Cause != advisor.CorrelatedColumns || f.Fix.Verified || f.Values != nil {
		t.Errorf("got %+v", f)
	}
	for _, format := range []string{"text", "markdown", "html", "sql"} {
		if got := s.ask("report", "--format", format); !strings.Contains(got, "CREATE STATISTICS") || !strings.Contains(got, "a = $1 AND b = $2") || strings.Contains(got, "1 = ") {
			t.Errorf("%s:\n%s", format, got)
		}
	}
	if got := s.ask("report", "--values"); !strings.Contains(got, "Values   $1 = ") {
		t.Errorf("--values:\n%s", got)
	}
	short, one := s.ask("report"), s.ask("report", "--id", findings[0].ID[:8])
	if strings.Contains(short, "DROP STATISTICS") || !strings.Contains(one, "DROP STATISTICS") || !strings.Contains(one, "the planner expected 8") {
		t.Errorf("the details belong behind --id:\n%s\n%s", short, one)
	}
	for _, format := range []string{"text", "markdown", "html", "sql"} {
		if got := s.ask("report", "--format", format, "--table", "pair"); !strings.Contains(got, "No query is recorded on table") || strings.Contains(got, "Nothing could be checked") {
			t.Errorf("a mistyped filter in %s:\n%s", format, got)
		}
	}
	verified := call(t, "", "report", "--http", s.http, "--verify", "--format", "sql")
	if !strings.Contains(verified.stdout, "-- Verified") || !strings.Contains(verified.stderr, "public.pairs") {
		t.Fatalf("--verify: %+v", verified)
	}

	s.end(syscall.SIGTERM)
	stopped := jsonLines[advisor.Report](t, mustCall(t, "report", "--data-dir", s.dataDir, "--format", "json"))[0].Findings
	if len(stopped) != 1 || stopped[0].ID != findings[0].ID || !stopped[0].Fix.Verified || !slices.Equal(stopped[0].Fix.SQL, findings[0].Fix.SQL) {
		t.Errorf("from the stopped store: %+v", stopped)
	}
	s.start(t)
	s.db.Conn.Run(verified.stdout, verified.stdout)
	s.askPairs()
	if got := s.report("--state", "all", "--fail-on", "any").Findings; len(got) != 1 || got[0].State != advisor.StateResolved {
		t.Errorf("after the fix: %+v", got)
	}
	if metrics := s.get("/metrics"); !strings.Contains(metrics, `pgfeedback_findings{state="resolved"} 1`) || !strings.Contains(metrics, `pgfeedback_q_error_p95{estimator="planner"} `) {
		t.Errorf("metrics:\n%s", metrics)
	}
}

func TestReportFiltersAndFailOn(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	s.askPairs()
	id := s.report().Findings[0].ID
	expect := func(args string, code int) {
		t.Helper()
		if got := call(t, "", append([]string{"report", "--http", s.http}, strings.Fields(args)...)...); got.code != code {
			t.Errorf("%s: want exit %d, got %+v", args, code, got)
		}
	}
	for args, code := range map[string]int{
		"--fail-on": exitFindings, "--fail-on 50": exitFindings, "--fail-on=51": 0, "--fail-on --format json": exitFindings,
		"--fail-on returned,correlated_columns": exitFindings, "--fail-on returned,expression": 0, "--fail-on --state muted": exitFindings,
		"--fail-on --table pairs --database " + s.db.Name: exitFindings, "--fail-on faster": exitFailure, "--fail-on verified": exitFailure,
		"--fail-on --since 1d": exitFindings, "--fail-on --since 2999-01-01": 0, "--fail-on --until 1h": 0,
		"--fail-on soon": exitUsage, "--since yesterday": exitUsage, "--state bad": exitUsage, "stray": exitUsage,
	} {
		expect(args, code)
	}
	expect("--fail-on verified --verify", exitFindings)
	s.ask("mute", id[:6])
	expect("--fail-on", 0)
	if got := s.report("--state", "muted").Findings; len(got) != 1 {
		t.Errorf("muted: %+v", got)
	}
	s.ask("mute", "--undo", id)
	expect("--fail-on", exitFindings)
	if got := call(t, "", "mute", "--http", s.http, "nothing"); got.code != exitFailure {
		t.Errorf("muting nothing: %+v", got)
	}
}

func TestOnlyFailOnFasterCatchesSlowQueries(t *testing.T) {
	report := reporttest.Sample("places")
	for condition, want := range map[string]string{gateFaster: "2 findings and 2 slow queries", gateAny: "5 findings"} {
		if got := (&gate{condition}).catches(report); got != want {
			t.Errorf("%s catches %s, want %s", condition, got, want)
		}
	}
	report.Findings, report.Slow = nil, report.Slow[3:]
	faster := &gate{gateFaster}
	if _, flag := faster.untried(report, &reporter{}); faster.catches(report) != "" || flag != "--replay" {
		t.Errorf("an untried index needs %q", flag)
	}
}

func TestAReplayIsNotAdvisedForWhatOnlyALoginCanCheck(t *testing.T) {
	report := &advisor.Report{Checked: advisor.Checked{All: 3, Queries: 2, NeedLogin: 1}}
	text := render.Text(report, 200, render.Options{Hint: (&reporter{}).replayHint(report)})
	if strings.Contains(text, "--replay") || !strings.Contains(text, "--observer-logins") {
		t.Error(text)
	}
}

func TestFailOnDoesNotPassWhatWasNotChecked(t *testing.T) {
	expect := func(s *server, reason string, args ...string) {
		t.Helper()
		got := call(t, "", append([]string{"report", "--http", s.http, "--wait", "--fail-on", "any"}, args...)...)
		if got.code != exitFailure || !strings.Contains(got.stderr, "nothing could be checked") || !strings.Contains(got.stderr, reason) {
			t.Errorf("want exit 1 with %q, got %+v", reason, got)
		}
	}
	db := pairsDatabase(t)
	s := startServer(t, db)
	expect(s, "no query has been observed")
	s.connect().Run("SET work_mem = '8MB'", "SELECT 1")
	expect(s, "all traffic was skipped")
	s.askPairs()
	expect(s, `no query is recorded in database "shpo"; there are some in `+db.Name, "--database", "shpo")
	expect(s, `no query is recorded on table "pair"; there are some on public.pairs`, "--table", "pair")

	dropped := pairsDatabase(t)
	s = startServer(t, dropped)
	s.askPairs()
	s.report()
	db.Conn.Run("DROP DATABASE " + dropped.Name + " WITH (FORCE)")
	expect(s, "the database was dropped", "--replay")

	withoutGrants := db.NewRole()
	s = startServer(t, db, "--upstream", db.URLAs(withoutGrants, db.Server.Addr()))
	s.askPairs()
	expect(s, "may not read")

	wrongPassword := db.NewObserver()
	wrongPassword.Password += "x"
	s = startServer(t, db, "--upstream", db.URLAs(wrongPassword, db.Server.Addr()))
	s.askPairs()
	expect(s, "password")
}

func TestFailOnTakesItsValueFromAmongFiles(t *testing.T) {
	for args, want := range map[string]string{
		"--fail-on 100 a.log":              "100 [a.log]",
		"a.log --fail-on returned,faster":  "returned,faster [a.log]",
		"--fail-on a.log":                  "any [a.log]",
		"--fail-on=50 100":                 "50 [100]",
		"--fail-on any a.log report.go 10": "any [a.log report.go 10]",
	} {
		cmd := &cobra.Command{}
		reporter := reportFlags(cmd)
		if err := cmd.ParseFlags(strings.Fields(args)); err != nil {
			t.Fatal(err)
		}
		files := reporter.files(cmd.Flags().Args())
		if got := fmt.Sprint(reporter.failOn.String(), " ", files); got != want {
			t.Errorf("%s: got %s, want %s", args, got, want)
		}
	}
}

func TestReportPrintsTheGrantThatIsMissing(t *testing.T) {
	db := pairsDatabase(t)
	blind := db.NewRole()
	s := startServer(t, db, "--upstream", db.URLAs(blind, db.Server.Addr()))
	s.askPairs()
	grant := "GRANT SELECT ON public.pairs TO " + blind.Name + ";"
	if got := strings.ReplaceAll(s.ask("report"), `"`, ""); !strings.Contains(got, grant) {
		t.Fatalf("no %s in:\n%s", grant, got)
	}
	db.Conn.Run(grant)
	eventually(t, "a finding", func() bool {
		s.askPairs()
		return len(s.report().Findings) == 1
	})
	if got := pgtest.Value[int](s.connect(), "SELECT count(*) FROM pairs"); got != 20000 {
		t.Errorf("the client counts %d", got)
	}
}

func TestCompletionsKnowCommandsAndFormats(t *testing.T) {
	for _, shell := range []string{"bash", "zsh", "fish"} {
		if got := mustCall(t, "completion", shell); !strings.Contains(got, "__complete") {
			t.Errorf("%s: %.200s", shell, got)
		}
	}
	if got := mustCall(t, "__complete", "rep") + mustCall(t, "__complete", "report", "--format", ""); !strings.HasPrefix(got, "report\t") || !strings.Contains(got, "\nmarkdown\n") {
		t.Errorf("got %q", got)
	}
}
