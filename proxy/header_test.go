package proxy

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	ipv4Header = binarySignature + "\x21\x11\x00\x10\xc0\x00\x02\x07\x0a\x00\x00\x01\x30\x39\x19\x20" + "\x04\x00\x01x"
	textHeader = "PROXY TCP4 192.0.2.7 10.0.0.1 12345 6432\r\n"
	noClient   = "invalid AddrPort"
)

// headers has each header's client, or "" if it must be refused.
var headers = map[string]string{
	textHeader:                           "192.0.2.7:12345",
	ipv4Header:                           "192.0.2.7:12345",
	"PROXY TCP6 2001:db8::7 ::1 1 2\r\n": "[2001:db8::7]:1",
	binarySignature + "\x21\x21\x00\x24" + strings.Repeat("\x00", 15) + "\x02" + strings.Repeat("\x00", 16) + "\x00\x07\x00\x08": "[::2]:7",
	"PROXY UNKNOWN and more\r\n":                       noClient,
	binarySignature + "\x20\x00\x00\x00":               noClient,
	binarySignature + "\x21\x31\x00\x02ab":             noClient,
	binarySignature + "\x21\x11\x00\x02ab":             "",
	binarySignature + "\x11\x11\x00\x00":               "",
	"PROXY TCP4 ::1 ::1 1 2\r\n":                       "",
	"PROXY TCP6 fe80::1%\x1b ::1 1 2\r\n":              "",
	"PROXY TCP4 1.2.3.4 1.2.3.4 65536 2\r\n":           "",
	"PROXY TCP4 1.2.3.4 1.2.3.4 1 2\n":                 "",
	"PROXY UNKNOWN" + strings.Repeat(" ", 93) + "\r\n": "",
	"\x00\x00\x00\x08\x04\xd2\x16\x2f":                 "",
}

func TestProxyHeaders(t *testing.T) {
	for header, want := range headers {
		stream := strings.NewReader(header + "rest")
		got, err := readProxyHeader(stream)
		if _, refused := errors.AsType[*fatal](err); refused != (want == "") {
			t.Errorf("%q: %v", header, err)
		} else if !refused && (got.String() != want || stream.Len() != len("rest")) {
			t.Errorf("%q: got %v with %d bytes left, want %s", header, got, stream.Len(), want)
		}
	}
}

func FuzzProxyHeader(f *testing.F) {
	for header := range headers {
		f.Add([]byte(header + "rest"))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		stream := bytes.NewReader(data)
		got, err := readProxyHeader(stream)
		if err != nil {
			return
		}
		header := data[:len(data)-stream.Len()]
		if again, err := readProxyHeader(bytes.NewReader(header)); err != nil || again != got {
			t.Errorf("the header alone gives %v, %v, not %v", again, err, got)
		}
		if _, err := readProxyHeader(bytes.NewReader(header[:len(header)-1])); err == nil {
			t.Error("a byte was read beyond the header")
		}
		if parsed, _ := netip.ParseAddrPort(got.String()); parsed != got {
			t.Errorf("%q is no plain address", got)
		}
	})
}

func connectWithHeader(t *testing.T, url, header string) (*pgconn.PgConn, error) {
	config, err := pgconn.ParseConfig(url + "&application_name=shop")
	check(t, err)
	config.AfterNetConnect = func(_ context.Context, _ *pgconn.Config, conn net.Conn) (net.Conn, error) {
		_, err := conn.Write([]byte(header))
		return conn, err
	}
	return pgconn.ConnectConfig(t.Context(), config)
}

func TestSessionsNameTheClientBehindABalancer(t *testing.T) {
	server := anyServer(t)
	r, url := engine{}.before(t, server, Options{ProxyProtocolFrom: "10.0.0.0/8, 127.0.0.1"})
	for _, header := range []string{textHeader, ipv4Header} {
		conn, err := connectWithHeader(t, url, header)
		check(t, err)
		got := r.Sessions()[0]
		want := Session{
			Client: "192.0.2.7:12345", Via: conn.Conn().LocalAddr().String(), User: "postgres", Database: "postgres",
			Application: "shop", Server: server.Addr(), BackendPID: conn.PID(), Since: got.Since,
		}
		if got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
		check(t, conn.Close(t.Context()))
		eventually(t, "the session is unlisted", func() bool { return len(r.Sessions()) == 0 })
	}
	wantCode(t, tryURL(t, url), "08P01")

	r, url = engine{}.before(t, server, Options{ProxyProtocolFrom: "10.0.0.0/8"})
	check(t, tryURL(t, url))
	// In one write, since a second might find the connection closed.
	stranger := dialBare(t, r.addr)
	stranger.write([]byte(textHeader))
	stranger.awaitFatal("08P01")
}
