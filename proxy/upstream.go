package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// route is one way to reach one server. sslmode=prefer and allow give two
// routes to each host, as in libpq.
type route struct {
	network, address string
	tls              *tls.Config // nil: plain
	directTLS        bool
	// plainToo says that the server may decline TLS.
	plainToo bool
	timeout  time.Duration
	dialer   *net.Dialer
}

// upstream holds the routes in the order in which they are tried.
type upstream struct{ atomic.Pointer[[]route] }

// routes returns the ways to a server that a new client tries, in order.
func (s *Server) routes(ctx context.Context) []route {
	all := *s.upstream.Load()
	if s.opts.Hosts == nil {
		return all
	}
	var chosen []route
	for _, address := range s.opts.Hosts.Choose(ctx) {
		for _, r := range all {
			if r.address == address {
				chosen = append(chosen, r)
			}
		}
	}
	return chosen
}

// leadsTo reports whether a route plainly ends at the given listener.
func (u *upstream) leadsTo(listener net.Addr) bool {
	own, _ := netip.ParseAddrPort(listener.String())
	return slices.ContainsFunc(*u.Load(), func(r route) bool {
		address := strings.Replace(r.address, "localhost:", "127.0.0.1:", 1)
		target, err := netip.ParseAddrPort(address)
		return address == listener.String() ||
			(err == nil && target.Port() == own.Port() && target.Addr().IsLoopback() && own.Addr().IsUnspecified())
	})
}

// connect opens the route and runs greet on it, all within the route's timeout.
func (r route) connect(ctx context.Context, greet func(*link) error) (*link, error) {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	conn, err := r.dialer.DialContext(ctx, r.network, r.address)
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
