package proxy

import (
	"bytes"
	"context"
	"errors"
	"net"
	"slices"

	"github.com/jackc/pgx/v5/pgproto3"
)

const scramPlus = "SCRAM-SHA-256-PLUS"

// greeting is the server's first answer to a startup packet.
type greeting struct {
	// preamble holds any notices and protocol negotiation.
	preamble []byte
	// verdict is an authentication request or an error.
	verdict []byte
}

func (g *greeting) read(server *link) error {
	for len(g.preamble) < maxGreetingMessage {
		message, err := server.readMessage()
		if err != nil {
			return err
		}
		if message[0] == msgAuthentication || message[0] == msgErrorResponse {
			g.verdict = message
			return nil
		}
		g.preamble = append(g.preamble, message...)
	}
	return errors.New("no authentication request")
}

func (g *greeting) bytes() []byte { return slices.Concat(g.preamble, g.verdict) }

// errorCode returns the SQLSTATE of a refusal.
func (g *greeting) errorCode() string {
	var response pgproto3.ErrorResponse
	_ = response.Decode(g.verdict[headerSize:])
	return response.Code
}

// errRefused means that the client has been given the server's own refusal.
var errRefused = errors.New("refused by the server")

// reachServer sends the startup packet along the routes until a server asks for
// credentials. Like libpq, it tries the other kind of encryption after a
// refusal, and another host only if this one is down or not ready.
func (s *session) reachServer(ctx context.Context, packet []byte) (greeting, error) {
	routes := s.server.routes(ctx)
	if len(routes) == 0 {
		s.server.counters.upstreamErrors.Add(1)
		s.server.counters.upstreamDown.Store(true)
		s.server.log.warn(errNoSuitableHost.message)
		return greeting{}, errNoSuitableHost
	}
	var failures []error
	var refusal greeting
	var skip, only string
	for _, r := range routes {
		if r.address == skip || (only != "" && r.address != only) {
			continue
		}
		var g greeting
		server, err := r.connect(ctx, func(server *link) error {
			if err := server.write(packet); err != nil {
				return err
			}
			return g.read(server)
		})
		if err != nil {
			failures = append(failures, err)
			if hostIsDown(err) {
				skip = r.address
			}
			continue
		}
		s.server.counters.upstreamDown.Store(false)
		if g.verdict[0] == msgAuthentication {
			s.upstream, s.route = server, r.pinnedTo(server)
			return g, nil
		}
		server.close()
		refusal = g
		if g.errorCode() == errUnreachable.code {
			skip = r.address
			continue
		}
		only = r.address
		if r.plainToo && server.tls == nil {
			break // that was the plain attempt already
		}
	}
	if refusal.verdict != nil {
		return refusal, errors.Join(errRefused, s.client.write(refusal.bytes()))
	}
	if s.server.draining.Err() == nil {
		s.server.counters.upstreamErrors.Add(1)
		s.server.counters.upstreamDown.Store(true)
		s.server.log.warn("cannot reach PostgreSQL", "error", errors.Join(failures...))
	}
	return greeting{}, errUnreachable
}

func hostIsDown(err error) bool {
	var opErr *net.OpError
	return errors.Is(err, context.DeadlineExceeded) || (errors.As(err, &opErr) && opErr.Op == "dial")
}

// pinnedTo narrows a route to the address that answered, since a name may
// stand for several servers and a cancel request must find the same one.
func (r route) pinnedTo(server *link) route {
	if r.network == "tcp" {
		r.address = server.socket.RemoteAddr().String()
	}
	return r
}

// challenge passes the server's first authentication request on. The rest of
// the login is relayed like any other traffic.
func (s *session) challenge(g greeting) error {
	request := fields{rest: g.verdict[headerSize:]}
	if request.uint32() == pgproto3.AuthTypeOk {
		s.noteUnchallenged()
	}
	var offer pgproto3.AuthenticationSASL
	if offer.Decode(g.verdict[headerSize:]) != nil || !slices.Contains(offer.AuthMechanisms, scramPlus) || s.sharesCertificate() {
		return s.client.write(g.bytes())
	}
	if s.client.tls == nil {
		// libpq takes an offer of channel binding without TLS for an attack.
		offer.AuthMechanisms = slices.DeleteFunc(offer.AuthMechanisms, func(name string) bool { return name == scramPlus })
		plainOffer, err := offer.Encode(g.preamble)
		if err != nil {
			return err
		}
		return s.client.write(plainOffer)
	}
	// Hiding the offer from a TLS client would be a downgrade, and the server would notice.
	if err := s.client.write(g.bytes()); err != nil {
		return err
	}
	answer, err := s.client.readMessage()
	if err != nil {
		return err
	}
	if bytes.HasPrefix(answer[headerSize:], []byte(scramPlus+"\x00")) {
		return errChannelBinding
	}
	return s.upstream.write(answer)
}

// sharesCertificate reports whether both legs show the same certificate, which
// is all that channel binding compares.
func (s *session) sharesCertificate() bool {
	if s.client.tls == nil || s.upstream.tls == nil {
		return false
	}
	theirs := s.upstream.tls.ConnectionState().PeerCertificates
	return len(theirs) > 0 && bytes.Equal(theirs[0].Raw, s.certificate.Certificate[0])
}

func (s *session) noteUnchallenged() {
	if addr, ok := s.addr.(*net.TCPAddr); ok && !addr.IP.IsLoopback() {
		s.server.counters.unchallenged.Add(1)
		s.server.log.warn("PostgreSQL let a remote client in without a password, because it trusts the proxy's address; use scram-sha-256 for that address in pg_hba.conf", "client", addr)
	}
}
