package proxy

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const defaultConnectTimeout = 10 * time.Second

// route is one way to reach one server. sslmode=prefer and allow give two
// routes to each host, as in libpq.
type route struct {
	network, address string
	tls              *tls.Config // nil: plain
	directTLS        bool
	// plainToo says that the server may decline TLS.
	plainToo bool
	timeout  time.Duration
}

// upstream holds the routes in the order in which they are tried.
type upstream struct{ atomic.Pointer[[]route] }

func parseUpstream(connString string) ([]route, error) {
	config, err := pgconn.ParseConfig(connString)
	if err != nil {
		return nil, fmt.Errorf("read upstream: %w", withoutConnString(err))
	}
	first := &pgconn.FallbackConfig{Host: config.Host, Port: config.Port, TLSConfig: config.TLSConfig}
	var routes []route
	for _, target := range append([]*pgconn.FallbackConfig{first}, config.Fallbacks...) {
		r := route{timeout: cmp.Or(config.ConnectTimeout, defaultConnectTimeout), directTLS: config.SSLNegotiation == "direct"}
		r.network, r.address = pgconn.NetworkAddress(target.Host, target.Port)
		if target.TLSConfig != nil {
			r.tls = target.TLSConfig.Clone()
			// The certificate is the observer's: with it, any client could log in as the observer.
			r.tls.Certificates, r.tls.GetClientCertificate = nil, nil
		} else if last := len(routes) - 1; last >= 0 && routes[last].address == r.address {
			routes[last].plainToo = true
		}
		routes = append(routes, r)
	}
	if err := refuseUnkeptPromises(config, routes); err != nil {
		return nil, fmt.Errorf("read upstream: %w", err)
	}
	return routes, nil
}

// withoutConnString drops pgconn's quote of the string, in which it cannot
// always find the password to mask it.
func withoutConnString(err error) error {
	var parseErr *pgconn.ParseConfigError
	if !errors.As(err, &parseErr) {
		return err
	}
	bare := *parseErr
	bare.ConnString = ""
	reason := strings.TrimPrefix(bare.Error(), "cannot parse ``: ")
	if strings.HasPrefix(reason, "failed to parse as") { // its details quote pieces of the string
		reason = "it is neither a valid postgres:// URL (percent-encode special characters) nor key=value pairs (quote values with spaces)"
	}
	return errors.New(reason)
}

// refuseUnkeptPromises fails on settings that ask for a check which the relay
// cannot make, rather than connect without it.
func refuseUnkeptPromises(config *pgconn.Config, routes []route) error {
	for _, name := range []string{"sslcrl", "sslcrldir", "requirepeer", "hostaddr", "ssl_min_protocol_version", "gssencmode"} {
		variable := "PG" + strings.ToUpper(strings.ReplaceAll(name, "_", ""))
		switch cmp.Or(config.RuntimeParams[name], os.Getenv(variable)) {
		case "", "disable", "prefer", "TLSv1", "TLSv1.1", "TLSv1.2": // met as it is
		default:
			return fmt.Errorf("%s (or %s) is not supported: remove it", name, variable)
		}
	}
	if !slices.Contains([]string{"", "postgres", "direct"}, config.SSLNegotiation) {
		return errors.New("sslnegotiation must be postgres or direct")
	}
	if slices.ContainsFunc(routes, func(r route) bool { return r.directTLS && r.tls == nil && r.network == "tcp" }) {
		return errors.New("sslnegotiation=direct needs sslmode=require or stronger")
	}
	if config.ValidateConnect != nil && slices.ContainsFunc(routes, func(r route) bool { return r.address != routes[0].address }) {
		return errors.New("target_session_attrs cannot choose among hosts, since a client logs in only once: name one host, or run a proxy for each")
	}
	return nil
}

// leadsTo reports whether a route plainly ends at the given listener.
func (u *upstream) leadsTo(listener net.Addr) bool {
	own, _ := netip.ParseAddrPort(listener.String())
	return slices.ContainsFunc(*u.Load(), func(r route) bool {
		address := strings.Replace(r.address, "localhost:", "127.0.0.1:", 1)
		target, err := netip.ParseAddrPort(address)
		return address == listener.String() ||
			err == nil && target.Port() == own.Port() && target.Addr().IsLoopback() && own.Addr().IsUnspecified()
	})
}

// connect opens the route and runs greet on it, all within the route's timeout.
func (r route) connect(ctx context.Context, greet func(*link) error) (*link, error) {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, r.network, r.address)
	if err != nil {
		return nil, err
	}
	server := newLink(conn)
	err = server.within(ctx, func() error {
		if err := r.secure(server); err != nil {
			return err
		}
		return greet(server)
	})
	if err != nil {
		server.close()
		return nil, fmt.Errorf("%s: %w", r.address, err)
	}
	return server, nil
}

func (r route) secure(server *link) error {
	if r.tls == nil {
		return nil
	}
	if !r.directTLS {
		agreed, err := requestTLS(server)
		switch {
		case err != nil:
			return fmt.Errorf("request TLS: %w", err)
		case !agreed && r.plainToo:
			return nil
		case !agreed:
			return errors.New("the server does not offer TLS, which sslmode demands")
		}
	}
	if err := server.startTLS(tls.Client(server.socket, r.tls)); err != nil {
		return err
	}
	if r.directTLS && server.tls.ConnectionState().NegotiatedProtocol != alpnProtocol {
		return errors.New("the server did not confirm ALPN, which sslnegotiation=direct demands")
	}
	return nil
}

// requestTLS reads a single byte, so that nothing sent in the clear can pass
// for a part of the encrypted stream.
func requestTLS(server *link) (agreed bool, err error) {
	if err := server.write(startupPacket(sslRequestCode, nil)); err != nil {
		return false, err
	}
	var answer [1]byte
	if _, err := io.ReadFull(server, answer[:]); err != nil {
		return false, err
	}
	if answer[0] != 'S' && answer[0] != 'N' {
		return false, fmt.Errorf("unexpected answer %q", answer[0])
	}
	return answer[0] == 'S', nil
}
