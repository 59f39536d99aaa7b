package proxy

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// tryURL connects, runs a query and leaves.
func tryURL(t *testing.T, url string) error {
	conn, err := pgconn.Connect(t.Context(), url)
	if err != nil {
		return err
	}
	defer conn.Close(t.Context())
	return conn.Exec(t.Context(), series(3)).Close()
}

func wantCode(t *testing.T, err error, code string) {
	t.Helper()
	if pgErr := new(pgconn.PgError); !errors.As(err, &pgErr) || pgErr.Code != code {
		t.Fatalf("got %v, want SQLSTATE %s", err, code)
	}
}

func closedPort(t *testing.T) int {
	port, err := pgserver.FreePort()
	check(t, err)
	return port
}

func TestAuthenticationPassesThrough(t *testing.T) {
	server := pgtest.Start(t, pgserver.Options{HBA: []string{
		"host all by_md5 127.0.0.1/32 md5", "host all by_password 127.0.0.1/32 password", "host all by_none 127.0.0.1/32 trust",
	}})
	const password = "very-secret-word"
	pgtest.Connect(t, server.URL("postgres")).Run("CREATE USER by_none",
		"CREATE USER by_password PASSWORD '"+password+"'", `CREATE USER "by_scram-sha-256" PASSWORD '`+password+"'",
		"SET password_encryption = md5", "CREATE USER by_md5 PASSWORD '"+password+"'")
	eachEngine(t, func(t *testing.T, e engine) {
		r, _ := e.before(t, server, Options{})
		for _, method := range []string{"scram-sha-256", "md5", "password", "none"} {
			check(t, tryURL(t, pgserver.URL(r.addr, "by_"+method, password, "postgres")+"&require_auth="+method))
			r.expect(t, series(3)+" = 3")
			if method != "none" {
				wantCode(t, tryURL(t, pgserver.URL(r.addr, "by_"+method, password+"x", "postgres")), "28P01")
			}
		}
		// The upstream's password is not lent to a client that has none.
		wantCode(t, tryURL(t, pgserver.URL(r.addr, pgserver.Superuser, "", "postgres")), "28P01")
		wantCode(t, tryURL(t, pgserver.URL(r.addr, "by_none", "", "missing")), "3D000")
		check(t, r.Shutdown(t.Context()))
		if log := r.logged.String(); len(r.startups) != 4 || strings.Contains(log, password) || strings.Contains(log, server.Password) {
			t.Fatalf("%d sessions opened; log: %s", len(r.startups), log)
		}
	})

	t.Run("recovers after a restart", func(t *testing.T) {
		r, url := engine{}.before(t, server, Options{})
		c := dialWire(t, url)
		server.Stop()
		c.awaitFatal("57P01")
		wantCode(t, tryURL(t, url), "57P03")
		eventually(t, "the cause is logged", func() bool { return strings.Contains(r.logged.String(), "connection refused") })
		if stats := r.Stats(); stats.UpstreamErrors != 1 || !stats.UpstreamDown || strings.Contains(r.logged.String(), server.Password) {
			t.Fatalf("stats %+v, log %s", stats, r.logged.String())
		}
		check(t, server.Resume(t.Context()))
		check(t, tryURL(t, url))
		if r.Stats().UpstreamDown {
			t.Fatal("still down")
		}
	})
}

func TestSASLIsRelayedByteForByte(t *testing.T) {
	offer := encode(&pgproto3.AuthenticationSASL{AuthMechanisms: []string{"SCRAM-SHA-256"}})
	answer := []byte("p\x00\x00\x00\x16SCRAM-SHA-256\x00\xff\xff\xff\xff") // "no data", which codecs turn into length 0
	addr := mockServer(t, func(conn net.Conn, _ []byte) {
		_, _ = conn.Write(offer)
		_, _ = io.Copy(conn, conn)
	})
	c := dialBare(t, engine{}.start(t, Options{Upstream: mockURL(addr)}).addr)
	c.write(slices.Concat(startupMessage(pgproto3.ProtocolVersion30), answer))
	c.expectBytes(slices.Concat(offer, answer))
}

func (c *wireClient) expectBytes(want []byte) {
	c.t.Helper()
	got := make([]byte, len(want))
	_, err := io.ReadFull(c.conn, got)
	if check(c.t, err); !bytes.Equal(got, want) {
		c.t.Fatalf("got %.200q, want %.200q", got, want)
	}
}

func TestEncryptionRequestsAndSplitStartup(t *testing.T) {
	r, _ := engine{}.before(t, anyServer(t), Options{})
	c := dialBare(t, r.addr)
	for _, code := range []uint32{gssRequestCode, sslRequestCode} {
		c.write(startupPacket(code, nil))
		c.expectBytes([]byte("N"))
	}
	for _, b := range startupMessage(pgproto3.ProtocolVersion30) {
		c.write([]byte{b})
		time.Sleep(time.Millisecond)
	}
	await[*pgproto3.AuthenticationSASL](c)
}

func TestProtocolNegotiationIsRelayed(t *testing.T) {
	r, _ := engine{}.before(t, anyServer(t), Options{})
	c := dialBare(t, r.addr)
	c.write(startupMessage(pgproto3.ProtocolVersion32, "_pq_.novelty", "on"))
	if got := await[*pgproto3.NegotiateProtocolVersion](c).UnrecognizedOptions; !slices.Equal(got, []string{"_pq_.novelty"}) {
		t.Fatalf("got %q", got)
	}
	await[*pgproto3.AuthenticationSASL](c)
}

func TestBadStartupsAreRefused(t *testing.T) {
	r, url := engine{}.before(t, anyServer(t), Options{})
	for packet, code := range map[string]string{
		"\xff\xff\xff\xff": "08P01", "\x00\x00\x00\x04": "08P01", "POST": "08P01",
		string(startupPacket(2<<16, nil)): "0A000",
	} {
		c := dialBare(t, r.addr)
		c.write([]byte(packet))
		c.awaitFatal(code)
	}
	if got := r.Stats().Rejected; got != 4 {
		t.Fatalf("Rejected = %d", got)
	}
	check(t, tryURL(t, url))
}

func TestStartupTimeout(t *testing.T) {
	addr := mockServer(t, func(conn net.Conn, packet []byte) {
		if bytes.Contains(packet, []byte("someone")) {
			echo(conn, packet)
			return
		}
		_, _ = conn.Write(encode(&pgproto3.AuthenticationCleartextPassword{}))
		_, _ = io.Copy(io.Discard, conn)
	})
	eachEngine(t, func(t *testing.T, e engine) {
		t.Parallel()
		r := e.start(t, Options{Upstream: mockURL(addr), StartupTimeout: 2 * time.Second})
		prompt, silent, noPassword := dialWire(t, mockURL(r.addr)), dialBare(t, r.addr), dialBare(t, r.addr)
		noPassword.write(startupMessage(pgproto3.ProtocolVersion30))
		silent.awaitFatal("57014")
		noPassword.awaitFatal("57014")
		prompt.send(copyDone)
		prompt.expectBytes(encode(copyDone...))
	})
}

func TestConnectionLimitLetsCancelsThrough(t *testing.T) {
	eachEngine(t, func(t *testing.T, e engine) {
		r, url := e.before(t, anyServer(t), Options{MaxConnections: 1})
		c := dialWire(t, url)
		wantCode(t, tryURL(t, url), "53300")
		cancelSleep(t, c, anyServer(t), dialBare(t, r.addr).conn)
		r.expect(t, longSleep+" failed")
		check(t, c.conn.Close())
		eventually(t, "the seat is free", func() bool { return r.Stats().Active == 0 })
		check(t, tryURL(t, url))
	})
}

const longSleep = "SELECT pg_sleep(100)"

// startSleep returns once the backend is asleep.
func startSleep(t *testing.T, c *wireClient, server *pgserver.Server) {
	c.send(query(longSleep))
	awaitBackends(t, server, c.pid, "wait_event = 'PgSleep'", 1)
}

func awaitBackends(t *testing.T, server *pgserver.Server, pid uint32, condition string, want int) {
	t.Helper()
	admin := pgtest.Connect(t, server.URL("postgres"))
	sql := fmt.Sprintf("SELECT count(*) FROM pg_stat_activity WHERE pid = %d AND %s", pid, condition)
	eventually(t, fmt.Sprint(sql, " gives ", want), func() bool { return pgtest.Value[int](admin, sql) == want })
}

func cancelSleep(t *testing.T, c *wireClient, server *pgserver.Server, side net.Conn) {
	t.Helper()
	startSleep(t, c, server)
	c.cancel(side)
}

// cancel ends the running statement by a request on another connection.
func (c *wireClient) cancel(side net.Conn) {
	t := c.t
	t.Helper()
	_, err := side.Write(encode(&pgproto3.CancelRequest{ProcessID: c.pid, SecretKey: c.key}))
	check(t, err)
	if got := await[*pgproto3.ErrorResponse](c); got.Code != "57014" {
		t.Fatalf("got %+v", got)
	}
	c.awaitReady(1)
}

func TestCancelFindsItsHostAndWaitsForIt(t *testing.T) {
	key := &pgproto3.BackendKeyData{ProcessID: 7, SecretKey: bytes.Repeat([]byte("k"), 256)}
	request := encode(&pgproto3.CancelRequest{ProcessID: 7, SecretKey: key.SecretKey})
	var handled atomic.Bool
	starting := mockServer(t, func(conn net.Conn, _ []byte) {
		_, _ = conn.Write(encode(&pgproto3.ErrorResponse{Severity: "FATAL", Code: "57P03"}))
	})
	running := mockServer(t, func(conn net.Conn, packet []byte) {
		if bytes.Equal(packet, request) {
			time.Sleep(50 * time.Millisecond)
			handled.Store(true)
			return
		}
		_, _ = conn.Write(encode(replies{&pgproto3.AuthenticationOk{}, key, &pgproto3.ReadyForQuery{TxStatus: 'I'}}...))
		_, _ = io.Copy(io.Discard, conn)
	})
	r := engine{}.start(t, Options{Upstream: mockURL(starting + "," + running)})
	dialWire(t, mockURL(r.addr)+"&max_protocol_version=3.2")
	side := dialBare(t, r.addr)
	side.write(request)
	if _, err := side.conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) || !handled.Load() {
		t.Fatalf("read gave %v; handled first: %t", err, handled.Load())
	}
}

func TestHostsAreTriedInOrder(t *testing.T) {
	server := anyServer(t)
	mute := mockServer(t, func(conn net.Conn, _ []byte) { _, _ = io.Copy(io.Discard, conn) })
	r := engine{}.start(t, Options{Upstream: fmt.Sprintf("postgres://127.0.0.1:%d,%s,%s/?connect_timeout=2", closedPort(t), mute, server.Addr())})
	check(t, tryURL(t, pgserver.URL(r.addr, pgserver.Superuser, server.Password, "postgres")))
}

func TestUnixSockets(t *testing.T) {
	server := anyServer(t)
	t.Setenv("PGHOST", server.Dir)
	t.Setenv("PGPORT", fmt.Sprint(server.Port))
	eachEngine(t, func(t *testing.T, e engine) {
		dir, err := os.MkdirTemp("/tmp", "proxy") // t.TempDir is too long for a socket on macOS
		check(t, err)
		t.Cleanup(func() { _ = os.RemoveAll(dir) })
		path := filepath.Join(dir, ".s.PGSQL.6432")
		stale, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
		check(t, err)
		stale.SetUnlinkOnClose(false)
		check(t, stale.Close())

		r := e.start(t, Options{})
		r.listen(path)
		conn := pgtest.Connect(t, "user=postgres port=6432 host="+dir+" password="+server.Password)
		if !pgtest.Value[bool](conn, "SELECT inet_client_addr() IS NULL") {
			t.Error("the upstream leg is not a Unix socket")
		}
		r.expect(t, "SELECT inet_client_addr() IS NULL = 1")

		file := filepath.Join(dir, "file")
		check(t, os.WriteFile(file, nil, 0o600))
		for addr, want := range map[string]string{path: "another process", dir: "directory", file: "not a socket"} {
			if _, err := Listen(addr); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("Listen(%s) = %v, want %q", addr, err, want)
			}
		}
	})
}

// remoteListener makes loopback clients look as if they came from elsewhere.
type remoteListener struct{ net.Listener }

type remoteConn struct{ net.Conn }

func (l remoteListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return remoteConn{conn}, err
}

func (remoteConn) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1)} }

func TestTrustOfRemoteClientsIsWarnedOf(t *testing.T) {
	r := engine{}.start(t, Options{Upstream: mockURL(mockServer(t, echo))})
	listener, err := Listen("127.0.0.1:0")
	check(t, err)
	r.serve(remoteListener{listener})
	dialWire(t, mockURL(r.addr))
	dialWire(t, mockURL(listener.Addr().String()))
	eventually(t, "the warning is logged", func() bool { return strings.Contains(r.logged.String(), "pg_hba.conf") })
	if got := r.Stats().Unchallenged; got != 1 {
		t.Fatalf("Unchallenged = %d", got)
	}
}

func TestBadOptions(t *testing.T) {
	for want, opts := range map[string]Options{
		"both a certificate":   {CertFile: "x"},
		"no certificate":       {RequireTLS: true},
		"load certificate":     {CertFile: "missing.crt", KeyFile: "missing.key"},
		"connection limit":     {MaxConnections: -1},
		"startup timeout":      {StartupTimeout: -1},
		"statement size":       {MaxStatementBytes: -1},
		"percent-encode":       {Upstream: "postgres://u:hunter%zz@127.0.0.1/db"},
		"quote values":         {Upstream: "host=127.0.0.1 password=a hunter x=y"},
		"sslmode is invalid":   {Upstream: "host=127.0.0.1 password = 'a\\' hunter' sslmode=yes"},
		"sslcrl":               {Upstream: "host=127.0.0.1 sslcrl=list"},
		"requiressl":           {Upstream: "host=127.0.0.1 requiressl=1"},
		"gssencmode":           {Upstream: "host=127.0.0.1 gssencmode=require"},
		"whole number":         {Upstream: "host=127.0.0.1 keepalives_idle=soon"},
		"must be TLSv1.2":      {Upstream: "host=127.0.0.1 ssl_min_protocol_version=SSLv3"},
		"at least TLSv1.2":     {Upstream: "host=127.0.0.1 ssl_max_protocol_version=TLSv1.1"},
		"or a network":         {ProxyProtocolFrom: "10.0.0.0/8, balancer"},
		"needs sslmode":        {Upstream: "host=127.0.0.1 sslnegotiation=direct sslmode=allow"},
		"target_session_attrs": {Upstream: "host=127.0.0.1,127.0.0.1 port=1,2 target_session_attrs=primary"},
	} {
		if _, err := New(opts); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter") {
			t.Errorf("got %v, want %q and no password", err, want)
		}
	}
}

func TestProxyRefusesToBeItsOwnUpstream(t *testing.T) {
	listener, err := Listen("127.0.0.1:0")
	check(t, err)
	server, err := New(Options{Upstream: mockURL(listener.Addr().String())})
	check(t, err)
	if err := server.Serve(listener); err == nil || !strings.Contains(err.Error(), "own address") {
		t.Fatalf("got %v", err)
	}
}
