package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/testcert"
)

func mustSucceed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func resumeAsStandby(t *testing.T, server *pgserver.Server) {
	t.Helper()
	mustSucceed(t, os.WriteFile(filepath.Join(server.DataDir(), "standby.signal"), nil, 0o600))
	account, err := pgserver.Unprivileged()
	mustSucceed(t, err)
	mustSucceed(t, account.Own(server.DataDir()))
	mustSucceed(t, server.Resume(t.Context()))
}

// portVia is the port of the server on which a new client lands, or 0.
func portVia(s *server) (port int) {
	conn, err := pgx.Connect(s.t.Context(), s.db.URLVia(s.addr))
	if err != nil {
		return 0
	}
	defer func() { _ = conn.Close(s.t.Context()) }()
	_ = conn.QueryRow(s.t.Context(), "SELECT inet_server_port()").Scan(&port)
	return port
}

func callDoctor(t *testing.T, upstream string, extra ...string) outcome {
	t.Helper()
	return call(t, "", append([]string{"doctor", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--data-dir", t.TempDir(), "--upstream", upstream}, extra...)...)
}

func TestClientsAndTheObserverFollowAPromotedStandby(t *testing.T) {
	t.Parallel()
	a := pgtest.Start(t, pgserver.Options{})
	db := pgtest.NewDatabase(t, a, pairsTable)
	observer := db.NewObserver()
	careful := db.NewObserver()
	db.Conn.Run("ALTER ROLE " + careful.Name + " SET default_transaction_read_only = on")
	b := pgtest.Standby(t, a)
	both := a.Addr() + "," + b.Addr()
	upstream := db.URLAs(observer, both)
	s := startServer(t, db, "--upstream", upstream+"&target_session_attrs=read-write")
	if port := portVia(s); port != a.Port {
		t.Fatalf("before: port %d, want %d", port, a.Port)
	}
	stillRelays(t, s.connect())
	s.take()
	if got := callDoctor(t, upstream); !strings.Contains(got.stdout, "add target_session_attrs") {
		t.Errorf("doctor, without target_session_attrs: %s", got.stdout)
	}
	if got := callDoctor(t, db.URLAs(careful, both)+"&target_session_attrs=read-write", "--learning=false"); got.code != 0 {
		t.Errorf("doctor, with a read-only role: %s", got.stdout)
	}

	a.Stop()
	eventually(t, "no_matching_host", func() bool {
		if port := portVia(s); port != 0 {
			t.Fatalf("a writer landed on the standby at port %d", port)
		}
		return strings.Contains(s.get("/healthz"), "no_matching_host")
	})
	pgtest.Connect(t, b.URL(db.Name)).Run("SELECT pg_promote()")
	promoted := time.Now()
	resumeAsStandby(t, a)
	eventually(t, "the promoted standby", func() bool { return portVia(s) == b.Port })
	t.Logf("writers were back %v after the promotion", time.Since(promoted))
	s.connect().Run("CREATE TABLE later AS SELECT generate_series(1, 77) AS n; ANALYZE later", "SELECT * FROM later")
	if listed := s.ask("observations", "--format", "json", "--table", "later"); !strings.Contains(listed, `"planner_rows":77`) {
		t.Errorf("the observer has not followed: %s", listed)
	}
	eventually(t, "health", func() bool { return strings.Contains(s.get("/healthz"), `"ok"`) })
}

// managedDatabase takes only TLS and SCRAM from all but the superuser.
func managedDatabase(t *testing.T) (*pgtest.Database, testcert.Authority, testcert.Pair) {
	t.Helper()
	authority := testcert.NewAuthority(t)
	pair := authority.Issue(t, "127.0.0.1")
	opts := authority.ServerOptions(pair)
	opts.HBA = []string{"host all postgres 127.0.0.1/32 scram-sha-256", "hostnossl all all 127.0.0.1/32 reject"}
	return pgtest.NewDatabase(t, pgtest.Start(t, opts), pairsTable), authority, pair
}

func keywords(db *pgtest.Database, role pgtest.Role) string {
	return fmt.Sprintf("host=127.0.0.1 port=%d dbname=%s user=%s ", db.Server.Port, db.Name, role.Name)
}

func TestManagedDatabase(t *testing.T) {
	db, authority, serverPair := managedDatabase(t)
	observer := db.NewObserver()
	upstream := keywords(db, observer) + "password=" + observer.Password + " sslmode=verify-full sslrootcert=" + authority.CertFile

	t.Run("doctor finds the channel binding", func(t *testing.T) {
		own := authority.Issue(t, "127.0.0.1")
		for _, c := range []struct {
			flags []string
			want  string
			code  int
		}{
			{nil, "sslmode=require is refused", 0},
			{[]string{"--tls-cert", serverPair.CertFile, "--tls-key", serverPair.KeyFile}, "gets an answer, with sslmode=require channel_binding=prefer", 0},
			{[]string{"--tls-cert", own.CertFile, "--tls-key", own.KeyFile}, "FAIL  binding", exitFailure},
			{[]string{"--tls-cert", own.CertFile, "--tls-key", own.KeyFile, "--tls-require"}, "gets an answer, with sslmode=require channel_binding=disable", 0},
		} {
			if got := callDoctor(t, upstream, c.flags...); got.code != c.code || !strings.Contains(got.stdout, c.want) {
				t.Errorf("%v: exit %d, want %d and %q in\n%s", c.flags, got.code, c.code, c.want, got.stdout)
			}
		}
	})

	t.Run("libpq's keywords work or are refused by name", func(t *testing.T) {
		for _, accepted := range []string{
			"gssencmode=disable ssl_min_protocol_version=TLSv1.3 keepalives_idle=30 sslcompression=0 fallback_application_name=x",
			"gssencmode=prefer ssl_max_protocol_version=TLSv1.2 keepalives=1 keepalives_interval=5 keepalives_count=3 tcp_user_timeout=9000",
			"client_encoding=auto sslsni=0 gsslib=gssapi krbsrvname=postgres replication=false connect_timeout=0 keepalives=0",
			"options='-c work_mem=8MB' channel_binding=require target_session_attrs=primary load_balance_hosts=disable require_auth=scram-sha-256 sslcertmode=allow",
		} {
			if got := callDoctor(t, upstream+" "+accepted); got.code != 0 || !strings.Contains(got.stdout, "gets an answer") {
				t.Errorf("%s:\n%s%s", accepted, got.stdout, got.stderr)
			}
		}
		for _, refused := range []string{"hostaddr=127.0.0.1", "sslcrl=root.crl", "gssencmode=require", "replication=database", "load_balance_hosts=random"} {
			keyword, _, _ := strings.Cut(refused, "=")
			if got := callDoctor(t, upstream+" "+refused); got.code == 0 || !strings.Contains(got.stdout+got.stderr, keyword) {
				t.Errorf("%s: %+v", refused, got)
			}
		}
	})

	t.Run("SIGHUP reloads both processes", func(t *testing.T) {
		root := filepath.Join(t.TempDir(), "root.crt")
		passwords := filepath.Join(t.TempDir(), "pgpass")
		mustSucceed(t, os.WriteFile(root, testcert.NewAuthority(t).CertPEM, 0o600))
		mustSucceed(t, os.WriteFile(passwords, []byte("*:*:*:*:old\n"), 0o600))
		s := startServer(t, db, "--upstream", keywords(db, observer)+"sslmode=verify-full sslrootcert="+root+" passfile="+passwords)
		s.awaitProblem("observer_offline")
		if portVia(s) != 0 {
			t.Error("a client got to a server that the root does not vouch for")
		}
		mustSucceed(t, os.WriteFile(root, authority.CertPEM, 0o600))
		mustSucceed(t, os.WriteFile(passwords, []byte("*:*:*:*:"+observer.Password+"\n"), 0o600))
		mustSucceed(t, s.cmd.Process.Signal(syscall.SIGHUP))
		s.awaitLog("certificates reloaded")
		stillRelays(t, s.connect())
		if listed := s.ask("observations", "--format", "json"); !strings.Contains(listed, `"planner_rows":400`) {
			t.Errorf("got %s", listed)
		}
	})
}

func TestAMisspeltDatabaseIsWarnedOf(t *testing.T) {
	db := pairsDatabase(t)
	observer := db.NewObserver()
	s := startServer(t, db, "--upstream", pgserver.URL(db.Server.Addr(), observer.Name, observer.Password, "shpo"))
	s.awaitLog(`level=WARN.*shpo`)
}
