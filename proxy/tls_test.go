package proxy

import (
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/testcert"
)

// secured is a PostgreSQL with TLS. Its users only_tls, only_plain and by_cert
// can connect as their names say.
type secured struct {
	*pgserver.Server
	authority testcert.Authority
	pair      testcert.Pair
}

func startSecured(t *testing.T, major int) secured {
	s := secured{authority: testcert.NewAuthority(t)}
	s.pair = s.authority.Issue(t, "127.0.0.1")
	opts := s.authority.ServerOptions(s.pair)
	opts.Major, opts.HBA = major, []string{
		"hostnossl all only_tls all reject", "hostssl all only_plain all reject", "hostssl all by_cert all cert",
	}
	s.Server = pgtest.Start(t, opts)
	pgtest.Connect(t, s.URL("postgres")).Run(fmt.Sprintf(
		"CREATE USER only_tls PASSWORD '%s'; CREATE USER only_plain PASSWORD '%[1]s'; CREATE USER by_cert", s.Password))
	return s
}

// proxy starts one that presents pair, with more settings for its upstream.
func (s secured) proxy(t *testing.T, e engine, pair testcert.Pair, upstream string) *rig {
	return e.start(t, Options{Upstream: s.via(s.Addr(), upstream), CertFile: pair.CertFile, KeyFile: pair.KeyFile})
}

func (s secured) via(addr, settings string) string {
	host, port, _ := net.SplitHostPort(addr)
	return fmt.Sprintf("host=%s port=%s user=postgres dbname=postgres password=%s %s", host, port, s.Password, settings)
}

func (s secured) verified() string { return " sslmode=verify-full sslrootcert=" + s.authority.CertFile }

func dialTLS(t *testing.T, addr string, protocols ...string) *tls.Conn {
	conn, err := tls.Dial("tcp", addr, &tls.Config{InsecureSkipVerify: true, NextProtos: protocols})
	check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestTLS(t *testing.T) {
	s := startSecured(t, pgtest.AnyMajor)
	for name, test := range map[string]func(*testing.T, secured){
		"upstream modes": testUpstreamModes, "channel binding": testChannelBinding, "direct": testDirectTLS,
		"required": testRequireTLS, "client certificate": testClientCertificate, "reload": testReload, "records": testRecords,
	} {
		t.Run(name, func(t *testing.T) { test(t, s) })
	}
}

func testUpstreamModes(t *testing.T, s secured) {
	root, otherRoot := " sslrootcert="+s.authority.CertFile, " sslrootcert="+testcert.NewAuthority(t).CertFile
	for _, c := range []struct{ upstream, user, want string }{
		{"sslmode=disable", "postgres", "plain"},
		{"sslmode=disable", "only_tls", "28000"},
		{"sslmode=allow", "postgres", "plain"},
		{"sslmode=allow", "only_tls", "tls"},
		{"sslmode=prefer", "postgres", "tls"},
		{"sslmode=prefer", "only_plain", "plain"},
		{"sslmode=require", "postgres", "tls"},
		{"sslmode=require", "only_plain", "28000"},
		{"sslmode=require" + otherRoot, "postgres", "57P03"},
		{"sslmode=verify-ca host=localhost" + root, "postgres", "tls"},
		{"sslmode=verify-ca" + otherRoot, "postgres", "57P03"},
		{"sslmode=verify-full" + root, "postgres", "tls"},
		{"sslmode=verify-full host=localhost" + root, "postgres", "57P03"},
	} {
		t.Run(strings.Fields(c.upstream)[0], func(t *testing.T) {
			url := s.via(s.proxy(t, engine{}, s.pair, c.upstream).addr, "sslmode=disable user="+c.user)
			if c.want != "plain" && c.want != "tls" {
				wantCode(t, tryURL(t, url), c.want)
			} else if pgtest.Value[bool](pgtest.Connect(t, url), "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()") != (c.want == "tls") {
				t.Fatalf("%+v: the other kind of connection was made", c)
			}
		})
	}
	plain := anyServer(t)
	r := engine{}.start(t, Options{Upstream: s.via(plain.Addr(), "sslmode=require")})
	wantCode(t, tryURL(t, mockURL(r.addr)), "57P03")
}

func testChannelBinding(t *testing.T, s secured) {
	same := s.proxy(t, engine{}, s.pair, s.verified())
	check(t, tryURL(t, s.via(same.addr, "channel_binding=require"+s.verified())))
	same.expect(t, series(3)+" = 3")

	other := s.proxy(t, engine{}, s.authority.Issue(t, "127.0.0.1"), s.verified())
	if err := tryURL(t, s.via(other.addr, s.verified())); err == nil || !strings.Contains(err.Error(), "channel_binding=disable") {
		t.Fatalf("got %v, want the remedy", err)
	}
	check(t, tryURL(t, s.via(other.addr, "channel_binding=disable"+s.verified())))
	check(t, tryURL(t, s.via(s.proxy(t, engine{}, s.pair, "sslmode=disable").addr, s.verified())))

	plain := dialBare(t, same.addr)
	plain.write(startupMessage(pgproto3.ProtocolVersion30))
	if got := await[*pgproto3.AuthenticationSASL](plain).AuthMechanisms; !slices.Equal(got, []string{"SCRAM-SHA-256"}) {
		t.Fatalf("a plain client was offered %q", got)
	}
}

func testDirectTLS(t *testing.T, s secured) {
	r := s.proxy(t, engine{}, s.pair, s.verified())
	c := dialWire(t, s.via(r.addr, "sslnegotiation=direct"+s.verified()))
	cancelSleep(t, c, s.Server, dialTLS(t, r.addr, alpnProtocol))
	newWireClient(t, dialTLS(t, r.addr)).awaitFatal("08P01")

	chained := engine{}.start(t, Options{Upstream: s.via(r.addr, "sslnegotiation=direct"+s.verified())})
	check(t, tryURL(t, s.via(chained.addr, "sslmode=disable")))
}

func testRequireTLS(t *testing.T, s secured) {
	r := engine{}.start(t, Options{Upstream: s.via(s.Addr(), s.verified()), CertFile: s.pair.CertFile, KeyFile: s.pair.KeyFile, RequireTLS: true})
	wantCode(t, tryURL(t, s.via(r.addr, "sslmode=disable")), "28000")
	cancelSleep(t, dialWire(t, s.via(r.addr, s.verified())), s.Server, dialBare(t, r.addr).conn)

	// Plain bytes sent along with the request must not count as encrypted ones.
	c := dialBare(t, r.addr)
	c.write(slices.Concat(startupPacket(sslRequestCode, nil), startupMessage(pgproto3.ProtocolVersion30)))
	c.expectBytes([]byte("S"))
	if tls.Client(c.conn, &tls.Config{InsecureSkipVerify: true}).Handshake() == nil {
		t.Fatal("the handshake succeeded")
	}
}

func testClientCertificate(t *testing.T, s secured) {
	own := s.authority.Issue(t, "by_cert")
	observer := "user=by_cert sslcert=" + own.CertFile + " sslkey=" + own.KeyFile + s.verified()
	check(t, tryURL(t, s.via(s.Addr(), observer)))
	wantCode(t, tryURL(t, s.via(s.proxy(t, engine{}, s.pair, observer).addr, "user=by_cert sslmode=disable")), "28000")
}

func testReload(t *testing.T, s secured) {
	old, renewed := s.authority.Issue(t, "127.0.0.1"), s.authority.Issue(t, "127.0.0.1")
	r := s.proxy(t, engine{}, old, "sslmode=disable")
	open := dialWire(t, s.via(r.addr, s.verified()))
	shows := func(pair testcert.Pair) bool {
		return dialTLS(t, r.addr, alpnProtocol).ConnectionState().PeerCertificates[0].Equal(pair.Certificate)
	}
	check(t, os.WriteFile(old.CertFile, renewed.CertPEM, 0o600))
	if r.ReloadCertificates() == nil || !shows(old) {
		t.Fatal("a certificate without its key was taken")
	}
	check(t, os.WriteFile(old.KeyFile, renewed.KeyPEM, 0o600))
	if check(t, r.ReloadCertificates()); !shows(renewed) {
		t.Fatal("the old certificate is still shown")
	}
	open.run(query(series(1)))
}

// wiretap keeps what was read from a connection.
type wiretap struct {
	net.Conn
	seen []byte
}

func (w *wiretap) Read(p []byte) (int, error) {
	n, err := w.Conn.Read(p)
	w.seen = append(w.seen, p[:n]...)
	return n, err
}

func testRecords(t *testing.T, s secured) {
	eachEngine(t, func(t *testing.T, e engine) {
		r := s.proxy(t, e, s.pair, s.verified())
		c := dialWire(t, s.via(r.addr, s.verified()))
		runDeepPipeline(t, c, r)
		c.send(query(series(5)))
		check(t, c.conn.(*tls.Conn).CloseWrite())
		c.awaitReady(1)
		r.expect(t, series(5)+" = 5")

		r = e.start(t, Options{Upstream: mockURL(mockServer(t, echo)), CertFile: s.pair.CertFile, KeyFile: s.pair.KeyFile})
		raw := &wiretap{Conn: dialBare(t, r.addr).conn}
		c = newWireClient(t, tls.Client(raw, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{alpnProtocol}}))
		data := encode(copyData(strings.Repeat("x", 60_000))...)
		c.write(slices.Concat(startupMessage(pgproto3.ProtocolVersion30), data))
		_, err := io.CopyN(io.Discard, c.conn, int64(len(welcome)+len(data)))
		check(t, err)
		const overhead = 17 // content type and authentication tag
		for seen := raw.seen; len(seen) > 0; {
			size := int(binary.BigEndian.Uint16(seen[3:]))
			if seen = seen[5+size:]; size > maxTLSRecord+overhead {
				t.Fatalf("a record has %d bytes", size)
			}
		}
	})
}

func tlsURL(addr string) string { return strings.Replace(mockURL(addr), "disable", "require", 1) }

// startTLSChain starts a proxy with TLS on both legs before a plain server. A
// second proxy ends the upstream's TLS.
func (e engine) startTLSChain(t *testing.T, addr string, opts Options) *rig {
	pair := testcert.NewAuthority(t).Issue(t, "127.0.0.1")
	opts.CertFile, opts.KeyFile = pair.CertFile, pair.KeyFile
	opts.Upstream = tlsURL(e.start(t, Options{Upstream: mockURL(addr), CertFile: pair.CertFile, KeyFile: pair.KeyFile, Observer: faulty{}}).addr)
	return e.start(t, opts)
}
