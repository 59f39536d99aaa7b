package main

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// startDemo returns once the demo is up, with its HTTP address and its proxy's URL.
func startDemo(t *testing.T, args ...string) (p *process, http, proxy string) {
	t.Helper()
	p = startProcess(t, append([]string{"demo", "--keep"}, args...)...)
	for !p.hasExited() && !strings.Contains(p.stdout.String(), "In a terminal") {
		time.Sleep(50 * time.Millisecond)
	}
	addresses := regexp.MustCompile(`(?s)http://([^/]+)/.*psql '([^']+)'`).FindStringSubmatch(p.stdout.String())
	if addresses == nil {
		t.Fatalf("no invitation in:\n%s\n%s", p.stdout.String(), p.log.String())
	}
	return p, addresses[1], addresses[2]
}

func TestDemoMeasuresThreeFixesKeepsThemOpenAndCleansUp(t *testing.T) {
	scratch := t.TempDir()
	t.Setenv("TMPDIR", scratch)
	p, http, proxy := startDemo(t, "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0")
	if http == config.DefaultHTTP || strings.Contains(proxy, ":6432") {
		t.Errorf("the demo keeps its usual ports: %s and %s", http, proxy)
	}
	dataDir := pgtest.Value[string](pgtest.Connect(t, proxy), "SHOW data_directory")
	open := jsonLines[advisor.Report](t, mustCall(t, "report", "--http", http, "--format", "json"))[0]
	for query, fix := range map[string]string{"c.segment": "no longer adapts", "SKIP LOCKED": "CREATE INDEX CONCURRENTLY", "r.source": "[ANALYZE public."} {
		fixed := func(f advisor.Finding) bool {
			return strings.Contains(f.Query, query) && f.Fix.Speedup != nil && strings.Contains(fmt.Sprint(f.Fix.Warnings, f.Fix.SQL), fix)
		}
		if !slices.ContainsFunc(open.Findings, fixed) {
			t.Errorf("no open finding on %s with %q in:\n%s", query, fix, p.stdout.String())
		}
	}

	if printed := p.stdout.String() + p.log.String(); strings.Count(printed, "\n") > 100 || len(open.Advice[0].SQL) == 0 {
		t.Errorf("want at most 100 lines that lead with SQL, got:\n%s", printed)
	}

	if code := p.end(syscall.SIGINT); code != 0 {
		t.Errorf("Ctrl-C: exit %d", code)
	}
	proxied, _ := url.Parse(proxy)
	if left, err := net.Dial("tcp", proxied.Host); err == nil {
		t.Error("the proxy still listens", left.Close())
	}
	left, _ := os.ReadDir(scratch)
	if _, err := os.Stat(dataDir); !os.IsNotExist(err) || len(left) > 0 {
		t.Errorf("left behind: %v, and %s (%v)", left, dataDir, err)
	}
}

func TestDemoRefusesAPortThatIsTaken(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	if got := call(t, "", "demo", "--keep", "--http", taken.Addr().String()); got.code != exitFailure || !strings.Contains(got.stderr, "choose another") {
		t.Errorf("got %+v", got)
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
