//go:build full

package proxy

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/bouncer"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

func TestExchangesOnOtherMajors(t *testing.T) {
	for _, major := range pgtest.Majors {
		if major != anyServer(t).Major() {
			t.Run(fmt.Sprint(major), func(t *testing.T) { runExchanges(t, engine{}, pgtest.Shared(t, major)) })
		}
	}
}

func TestProtocol32AndDirectTLSToTheServer(t *testing.T) {
	s := startSecured(t, 18)
	r := s.proxy(t, engine{}, s.pair, "sslnegotiation=direct"+s.verified())
	c := dialWire(t, s.via(r.addr, "min_protocol_version=3.2 channel_binding=require sslnegotiation=direct"+s.verified()))
	if len(c.key) <= 4 {
		t.Fatalf("the cancel key has %d bytes", len(c.key))
	}
	cancelSleep(t, c, s.Server, dialTLS(t, r.addr, alpnProtocol))
	c.run(query(series(2)))
	r.expect(t, longSleep+" failed", series(2)+" = 2")
}

func runTool(t *testing.T, server *pgserver.Server, name string, args ...string) (string, error) {
	path, err := server.Tool(name)
	check(t, err)
	out, err := exec.CommandContext(t.Context(), path, args...).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s: %w: %s", name, err, out)
	}
	return string(out), err
}

func TestLibpq(t *testing.T) {
	s := startSecured(t, 15)
	same, other := s.proxy(t, engine{}, s.pair, s.verified()), s.proxy(t, engine{}, s.authority.Issue(t, "127.0.0.1"), s.verified())
	for _, settings := range []string{"sslmode=disable", "channel_binding=require" + s.verified()} {
		_, err := runTool(t, s.Server, "psql", "-Xc", series(20_000), s.via(same.addr, settings))
		check(t, err)
		same.expect(t, series(20_000)+" = 20000")
	}
	if out, _ := runTool(t, s.Server, "psql", "-Xc", "", s.via(other.addr, s.verified())); !strings.Contains(out, "channel_binding=disable") {
		t.Errorf("psql printed %s", out)
	}

	dir := filepath.Join(t.TempDir(), "backup")
	_, err := runTool(t, s.Server, "pg_basebackup", "-D", dir, "--checkpoint=fast", "--no-sync", "-d", s.via(same.addr, s.verified()))
	check(t, err)
	_, err = runTool(t, s.Server, "pg_verifybackup", dir)
	check(t, err)
	check(t, os.RemoveAll(dir))
	same.expect(t)

	s.Stop()
	if out, err := runTool(t, s.Server, "pg_isready", "-d", s.via(same.addr, "")); err == nil {
		t.Errorf("with the server down, pg_isready printed %s", out)
	}
}

// A default libpq prefers TLS and channel binding, and settles for less.
func TestLibpqDefaults(t *testing.T) {
	s := startSecured(t, 15)
	own := s.authority.Issue(t, "127.0.0.1")
	for name, c := range map[string]struct {
		opts           Options
		settings, want string
	}{
		"no certificate":           {Options{}, "", "plain"},
		"the server's certificate": {Options{CertFile: s.pair.CertFile, KeyFile: s.pair.KeyFile}, "", "tls"},
		"its own":                  {Options{CertFile: own.CertFile, KeyFile: own.KeyFile}, "", "plain"},
		"its own, without binding": {Options{CertFile: own.CertFile, KeyFile: own.KeyFile}, "channel_binding=disable", "tls"},
		"its own, required":        {Options{CertFile: own.CertFile, KeyFile: own.KeyFile, RequireTLS: true}, "", "refused"},
	} {
		t.Run(name, func(t *testing.T) {
			c.opts.Upstream = s.via(s.Addr(), "")
			r := engine{}.start(t, c.opts)
			out, err := runTool(t, s.Server, "psql", "-Xc", `\conninfo`, s.via(r.addr, c.settings))
			got := "plain"
			if err != nil && strings.Contains(out, "channel_binding=disable") {
				got, err = "refused", nil
			} else if strings.Contains(out, "SSL connection") {
				got = "tls"
			}
			if check(t, err); got != c.want {
				t.Fatalf("want %s, got %s", c.want, out)
			}
			if c.opts.CertFile != "" && got != "tls" {
				eventually(t, "the cause is logged", func() bool { return strings.Contains(r.logged.String(), "channel binding") })
			}
			check(t, r.Shutdown(t.Context()))
		})
	}
	if s.Stop(); strings.Contains(s.Log(), "could not receive data") {
		t.Errorf("the server logged\n%s", s.Log())
	}
}

func TestPgBouncerBeforeAndBehind(t *testing.T) {
	server := anyServer(t)
	for _, mode := range []string{"session", "transaction"} {
		t.Run(mode, func(t *testing.T) {
			behind, _ := engine{}.before(t, server, Options{})
			pooler, err := bouncer.Start(t.Context(), bouncer.Options{Upstream: behind.addr, User: pgserver.Superuser, Password: server.Password, PoolMode: mode})
			check(t, err)
			defer pooler.Close()
			before := engine{}.start(t, Options{Upstream: mockURL(pooler.Addr)})
			c := dialWire(t, pgserver.URL(before.addr, pgserver.Superuser, server.Password, "postgres"))
			behind.take()
			c.run(query("BEGIN"))
			c.run(parse("", seriesOf), bind("p", "", "9"), execute("p", 5), syncUp)
			c.run(execute("p", 5), extended(series(2)), syncUp)
			for _, r := range []*rig{before, behind} {
				r.expect(t, "BEGIN = 0", seriesOf+" [9] = 9", series(2)+" = 2")
			}
			c.send(query(longSleep))
			admin := pgtest.Connect(t, server.URL("postgres"))
			eventually(t, "the backend sleeps", func() bool {
				return pgtest.Value[bool](admin, "SELECT count(*) > 0 FROM pg_stat_activity WHERE wait_event = 'PgSleep'")
			})
			c.cancel(dialBare(t, before.addr).conn)
			behind.expect(t, longSleep+" failed")
		})
	}
}
