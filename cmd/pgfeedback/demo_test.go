package main

import (
	"net"
	"net/url"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo"
	"github.com/pgfeedback/pgfeedback/internal/pgtest"
)

func TestDemoFindsFixesAndCleansUp(t *testing.T) {
	scratch := t.TempDir()
	t.Setenv("TMPDIR", scratch)
	p := startProcess(t, "demo", "--keep")
	eventually(t, "the demo's invitation", func() bool { return p.hasExited() || strings.Contains(p.stdout.String(), "In a terminal") })
	out := p.stdout.String()
	for _, want := range []string{"MOST WORTH DOING", "stale statistics", "correlated columns", "skewed join", "Verified.", "BEFORE AND AFTER"} {
		if !strings.Contains(out, want) {
			t.Fatalf("no %q in:\n%s", want, out)
		}
	}
	addresses := regexp.MustCompile(`(?s)http://([^/]+)/.*psql '([^']+)'`).FindStringSubmatch(out)
	conn := pgtest.Connect(t, addresses[2])
	dataDir := pgtest.Value[string](conn, "SHOW data_directory")
	resolved := jsonLines[advisor.Report](t, mustCall(t, "report", "--http", addresses[1], "--state", "resolved", "--format", "json"))[0]
	if len(resolved.Findings) < 2 {
		t.Errorf("the fixes resolved only %+v", resolved.Findings)
	}
	// The plans that make the join many times faster, where its time would make a flaky test.
	unfixed := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor))
	if err := demo.Stock(t.Context(), unfixed.URL()); err != nil {
		t.Fatal(err)
	}
	const explain = "EXPLAIN (FORMAT XML) SELECT o.id, r.stars FROM orders o JOIN reviews r USING (product_id) WHERE o.coupon = 'BIGSALE' AND r.source = 'app'"
	before, after := pgtest.Value[string](unfixed.Conn, explain), pgtest.Value[string](conn, explain)
	_, comparison, _ := strings.Cut(out, "BEFORE AND AFTER")
	if !strings.Contains(before, "Nested Loop") || strings.Contains(after, "Nested Loop") || !strings.Contains(comparison, "r.source") {
		t.Errorf("%s\nbefore: %s\nafter: %s", comparison, before, after)
	}

	if code := p.end(syscall.SIGINT); code != 0 {
		t.Errorf("Ctrl-C: exit %d", code)
	}
	proxied, _ := url.Parse(addresses[2])
	if left, err := net.Dial("tcp", proxied.Host); err == nil {
		t.Error("the proxy still listens", left.Close())
	}
	left, _ := os.ReadDir(scratch)
	if _, err := os.Stat(dataDir); !os.IsNotExist(err) || len(left) > 0 {
		t.Errorf("left behind: %v, and %s (%v)", left, dataDir, err)
	}
}

func TestDemoStopsOnCtrlC(t *testing.T) {
	p := startProcess(t, "demo")
	p.awaitLog("Stocking")
	if code := p.end(syscall.SIGINT); code != exitFailure || !strings.Contains(p.log.String(), "files are removed\n") {
		t.Errorf("exit %d", code)
	}
}

func TestWorkloadLeavesOtherDatabasesAlone(t *testing.T) {
	db := pairsDatabase(t)
	got := call(t, "", "demo", "workload", "--shop", db.URL())
	if tables := pgtest.Value[int](db.Conn, "SELECT count(*) FROM pg_stat_user_tables"); got.code != exitFailure || !strings.Contains(got.stderr, "empty one") || tables != 1 {
		t.Errorf("%d tables after %+v", tables, got)
	}
}
