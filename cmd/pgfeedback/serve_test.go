package main

import (
	"encoding/csv"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestObservationsOutliveTheServerAndItsBackup(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	s.connect().Run("SELECT * FROM pairs WHERE a = 1 AND b = 1", "SELECT a FROM pairs GROUP BY a", "SELECT * FROM pairs LIMIT 3")
	listed := s.ask("observations", "--format", "json")
	want := `{"database":"` + s.db.Name + `","query":"SELECT * FROM pairs WHERE a = $1 AND b = $2","tables":["public.pairs"],"rows":400,"measure":"exact","planner_rows":8,`
	if !strings.HasPrefix(listed, want) || !strings.Contains(listed, `"rows":50,"measure":"groups"`) || !strings.Contains(listed, `"rows":3,"measure":"at_least"`) {
		t.Errorf("got %s", listed)
	}
	records, err := csv.NewReader(strings.NewReader(s.ask("observations", "--format", "csv", "--values"))).ReadAll()
	if err != nil || len(records) != 4 || records[1][3] != "400" || records[1][11] != "1; 1" {
		t.Errorf("CSV: %q, %v", records, err)
	}
	if got := call(t, "", "observations", "--data-dir", s.dataDir); got.code != exitFailure || !strings.Contains(got.stderr, "ask it with --http") {
		t.Errorf("reading a running server's store: %+v", got)
	}
	backup, restored := filepath.Join(t.TempDir(), "backup"), filepath.Join(t.TempDir(), "data")
	s.ask("backup", backup)
	mustCall(t, "restore", "--data-dir", restored, backup)
	if code := s.end(syscall.SIGTERM); code != 0 {
		t.Errorf("SIGTERM: exit %d", code)
	}
	for _, dir := range []string{s.dataDir, restored} {
		if got := mustCall(t, "observations", "--data-dir", dir, "--format", "json"); got != listed {
			t.Errorf("from %s: got %s", dir, got)
		}
	}
	s.start(t)
	if got := s.ask("observations", "--format", "json"); got != listed {
		t.Errorf("after a restart: got %s", got)
	}
	if got := s.ask("forget", "--database", s.db.Name, "--table", "pairs"); !strings.Contains(got, "Forgot 3 ") || len(s.take()) != 0 {
		t.Errorf("forget: %s", got)
	}
}

func TestADataDirectoryInUseLeadsToItsServer(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	s.connect().Run("SELECT * FROM pairs")
	s.ask("observations")
	file := filepath.Join(t.TempDir(), "config.yaml")
	if err := os.WriteFile(file, []byte("http: "+s.http), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PGFEEDBACK_DATA_DIR", s.dataDir)
	if got := mustCall(t, "observations", "--config", file); !strings.Contains(got, "FROM pairs") {
		t.Errorf("got %s", got)
	}
}

func TestEstimateAnswersEachLineAndRunsNothing(t *testing.T) {
	s := startServer(t, pairsDatabase(t))
	input := "\ufeffSELECT count(*) FROM pairs WHERE a = 1;\r\n\r\n-- note\r\nSELECT * FROM missing\r\nDELETE FROM pairs\r\nDROP TABLE pairs"
	got := call(t, input, "estimate", "--http", s.http, "--database", s.db.Name, "--format", "json")
	lines := jsonLines[api.Estimate](t, got.stdout)
	if got.code != exitFailure || len(lines) != 4 || !strings.Contains(lines[1].Error, "no such table") || lines[3].Error == "" {
		t.Fatalf("got %+v", got)
	}
	if lines[0].PlannerRows != 400 || lines[0].LearnedRows != 400 || lines[2].PlannerRows != 20000 {
		t.Errorf("got %s", got.stdout)
	}
	if rows := pgtest.Value[int](s.db.Conn, "SELECT count(*) FROM pairs"); rows != 20000 {
		t.Errorf("%d rows are left", rows)
	}
}

func TestWrongCallsExitWithTwoAndFailuresWithOne(t *testing.T) {
	t.Setenv("PGHOST", "")
	file := filepath.Join(t.TempDir(), "config.yaml")
	if err := os.WriteFile(file, []byte("\nupstraem: x\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	port, _ := pgserver.FreePort()
	for _, c := range []struct {
		args, want string
		code       int
	}{
		{"frobnicate", "unknown command", exitUsage},
		{"serve", "--upstream", exitUsage},
		{"serve --upstream postgres://u:s3cret@[", "not a valid connection string", exitUsage},
		{"serve --upstream host=127.0.0.1 --http 0.0.0.0:0", "--http-token", exitUsage},
		{"serve --config " + file, "line 2: unknown key", exitUsage},
		{"observations --format xml", "use one of text, json, csv", exitUsage},
		{"estimate SELECT", "database", exitUsage},
		{fmt.Sprintf("observations --http 127.0.0.1:%d", port), "no pgfeedback answers", exitFailure},
		{"observations --data-dir " + t.TempDir(), "there is no store there", exitFailure},
	} {
		got := call(t, "", strings.Fields(c.args)...)
		if got.code != c.code || !strings.Contains(got.stderr, c.want) || got.stdout != "" || strings.Contains(got.stderr, "s3cret") {
			t.Errorf("%s: got %+v, want exit %d and %q", c.args, got, c.code, c.want)
		}
	}
}

func TestUnreachableUpstreamIsAPostgreSQLError(t *testing.T) {
	port, _ := pgserver.FreePort()
	s := startServer(t, pairsDatabase(t), "--upstream", fmt.Sprintf("postgres://u:s3cret@127.0.0.1:%d/d", port))
	_, err := pgx.Connect(t.Context(), s.db.URLVia(s.addr))
	if failure, ok := errors.AsType[*pgconn.PgError](err); !ok || (!strings.HasPrefix(failure.Code, "08") && failure.Code != "57P03") {
		t.Errorf("got %v", err)
	}
	if health := s.get("/healthz"); !strings.Contains(health, "upstream_down") || strings.Contains(health+s.log.String(), "s3cret") {
		t.Errorf("got %s", health)
	}
}

func TestRiskySetUpsAreWarnedOf(t *testing.T) {
	db := pgtest.NewDatabase(t, pgtest.Start(t, pgserver.Options{HBA: []string{"host all all 127.0.0.1/32 trust"}}))
	startServer(t, db, "--upstream", db.URL()).awaitLog("the observer is a superuser")
	// doctor makes the check that serve logs, and needs nothing to stay open beyond loopback.
	got := call(t, "", "doctor", "--upstream", db.URL(), "--listen", "0.0.0.0:0", "--http", "127.0.0.1:0", "--data-dir", t.TempDir())
	if got.code != exitFailure || !strings.Contains(got.stdout, "anybody who reaches the proxy") || !strings.Contains(got.stdout, "without encryption") {
		t.Errorf("got %+v", got)
	}
}

func TestHTTPIsForThisSiteAndTheTokensBearer(t *testing.T) {
	db := pairsDatabase(t)
	open, closed := startServer(t, db, "--http-hosts", "report.test"), startServer(t, db, "--http-token", "sesame")
	const status = api.Prefix + "/status"
	for _, c := range []struct {
		server       *server
		method, path string
		header       []string
		want         int
	}{
		{open, "GET", status, nil, 200},
		{open, "GET", status, []string{"Host", "localhost:9"}, 200},
		{open, "GET", status, []string{"Host", "report.test"}, 200},
		{open, "GET", status, []string{"Host", "rebound.test"}, 403},
		{open, "GET", status, []string{"Origin", "http://other.test"}, 403},
		{open, "GET", status, []string{"Sec-Fetch-Site", "cross-site"}, 403},
		{open, "GET", "/", []string{"Sec-Fetch-Site", "same-site"}, 403},
		{open, "GET", "/", []string{"Sec-Fetch-Site", "none"}, 200},
		{closed, "GET", api.SessionsPath, nil, 401},
		{closed, "GET", "/readyz", nil, 200},
		{open, "POST", api.WaitPath, []string{"Origin", "null"}, 403},
		{open, "POST", api.WaitPath, []string{"Sec-Fetch-Site", "cross-site"}, 403},
		{open, "POST", api.WaitPath, []string{"Origin", "http://" + open.http}, 200},
		{open, "POST", "/internal/batch", nil, 404},
		{open, "GET", api.Prefix + "/nothing", nil, 404},
		{closed, "GET", status, nil, 401},
		{closed, "GET", "/metrics", []string{"Authorization", "Bearer wrong"}, 401},
		{closed, "GET", "/metrics", []string{"Authorization", "Bearer sesame", "Host", "any.test"}, 200},
		{closed, "GET", status, []string{"Authorization", "Basic OnNlc2FtZQ=="}, 200},
		{closed, "GET", "/healthz", nil, 200},
	} {
		got, header, body := c.server.request(c.method, c.path, c.header...)
		if got != c.want || !strings.Contains(header.Get("Content-Security-Policy"), "default-src 'none'") {
			t.Errorf("%s %s %q: got %d %s, want %d", c.method, c.path, c.header, got, body, c.want)
		}
	}
	closed.ask("observations", "--http-token", "sesame")
}

func TestLearningOffOnlyRelays(t *testing.T) {
	s := startServer(t, pairsDatabase(t), "--learning=false")
	s.connect().Run("SELECT * FROM pairs")
	entries, _ := os.ReadDir(s.dataDir)
	if status, _, body := s.request(http.MethodGet, "/"); status != http.StatusNotFound || !strings.Contains(body, "only relays") || len(entries) > 0 {
		t.Errorf("got %d %s and files %v", status, body, entries)
	}
}

func TestDoctorsRemediesWork(t *testing.T) {
	db := pairsDatabase(t)
	args := []string{"doctor", "--format", "json", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--data-dir", filepath.Join(t.TempDir(), "a", "b"), "--upstream"}
	type result struct {
		Checks []struct {
			Name, Level string
			SQL         []string
		}
	}
	failures := func(extra ...string) (names string) {
		got := call(t, "", append(args, extra...)...)
		for _, check := range jsonLines[result](t, got.stdout)[0].Checks {
			if check.Level == "fail" {
				names += check.Name + ";"
			}
			if check.Level == "fail" && check.Name == "rights" {
				db.Conn.Run(check.SQL...)
			}
		}
		if (got.code == exitFailure) != (names != "") {
			t.Errorf("exit %d with failures %q", got.code, names)
		}
		return names
	}
	role := db.NewRole()
	url := db.URLAs(role, db.Server.Addr())
	port, _ := pgserver.FreePort()
	for _, c := range [][]string{
		{"rights;", url},
		{"", url},
		{"observer;", db.URLAs(pgtest.Role{Name: role.Name, Password: "wrong"}, db.Server.Addr())},
		{"upstream;", db.URLAs(role, fmt.Sprint("127.0.0.1:", port))},
		{"client TLS;", url, "--tls-cert", "missing.crt", "--tls-key", "missing.key"},
		{"address;", url, "--listen", db.Server.Addr()},
		{"config;", url, "--config", "missing.yaml"},
	} {
		if got := failures(c[1:]...); got != c[0] {
			t.Errorf("%q: failed %q, want %q", c[2:], got, c[0])
		}
	}
}
