package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync/atomic"
	"time"
)

// farewellTimeout bounds the wait for a client to take a last error message.
const farewellTimeout = time.Second

// session is one client connection and, after the startup, its server connection.
type session struct {
	server           *Server
	client, upstream *link
	addr             net.Addr         // the client's, even behind a load balancer
	certificate      *tls.Certificate // shown to the client
	route            route
	seated           bool // counted against MaxConnections

	talk    conversation
	editing *editing // nil: bytes pass unchanged
	key     cancelKey
	timer   *time.Timer
	overdue atomic.Bool
	// waker makes whatever relays the session look at its verdict.
	waker atomic.Pointer[func()]
}

func (s *session) run() {
	deadline := time.Now().Add(s.server.opts.StartupTimeout)
	if err := s.start(deadline); err != nil {
		s.turnAway(err)
		if s.upstream != nil && s.upstream.socket.SetDeadline(time.Now().Add(farewellTimeout)) == nil {
			s.upstream.endTLS() // or the server logs a broken connection for each password prompt
		}
		s.finish()
		return
	}
	s.timer = time.AfterFunc(time.Until(deadline), func() {
		s.overdue.Store(true)
		s.wake()
	})
	if s.server.portable || !s.server.loops.adopt(s) {
		pump(s)
	}
}

// errCancelOnly ends a connection that carried a cancel request.
var errCancelOnly = errors.New("cancel request")

// start takes the session up to the server's first authentication request.
func (s *session) start(deadline time.Time) error {
	ctx, cancel := context.WithDeadline(s.server.draining, deadline)
	defer cancel()
	var packet []byte
	err := s.client.within(ctx, func() (err error) {
		if err := s.learnAddress(); err != nil {
			return err
		}
		packet, err = s.negotiate()
		return err
	})
	if err != nil {
		return err
	}
	if packetCode(packet) == cancelRequestCode {
		// Most clients send these in the clear whatever their session uses.
		ctx, cancel := context.WithDeadline(s.server.forcing, deadline)
		defer cancel()
		s.server.forwardCancel(ctx, cancelKey(packet[8:]))
		return errCancelOnly
	}
	if s.server.opts.RequireTLS && s.client.tls == nil && s.client.socket.LocalAddr().Network() != "unix" {
		return errTLSRequired
	}
	s.seated = s.server.takeSeat()
	if !s.seated {
		return errTooMany
	}
	startup, replication := parseStartup(packet)
	s.holdStartup(startup)
	first, err := s.reachServer(ctx, packet)
	if err != nil {
		return err
	}
	s.talk.init(s, startup, s.server.opts.MaxStatementBytes, s.server.opts.Observer != nil && !replication)
	return s.client.within(ctx, func() error { return s.challenge(first) })
}

// turnAway tells the client why its startup failed, if the proxy is the cause.
func (s *session) turnAway(err error) {
	var reason *fatal
	switch {
	case errors.Is(err, context.Canceled):
		reason = errNotAccepting
	case errors.Is(err, context.DeadlineExceeded):
		reason = errSlowStart
	case !errors.As(err, &reason):
		return
	}
	if reason != errUnreachable && reason != errNoSuitableHost {
		s.noteRejection(reason)
	}
	_ = s.client.socket.SetDeadline(time.Now().Add(farewellTimeout))
	_ = s.client.write(reason.encode())
	s.client.endTLS()
}

func (s *session) noteRejection(reason *fatal) {
	s.server.counters.rejected.Add(1)
	s.server.log.warn("refused a client: "+reason.message, "client", s.addr)
}

func (s *session) wake() {
	if waker := s.waker.Load(); waker != nil {
		(*waker)()
	}
}

// verdict returns the reason to end a relayed session now, if there is one.
// delivered says that the client has been sent all that the server said.
func (s *session) verdict(delivered bool) *fatal {
	switch {
	case !s.talk.accepted && s.overdue.Load():
		s.noteRejection(errSlowStart)
		return errSlowStart
	case s.editorBroke():
		return errEditor
	case s.server.draining.Err() == nil:
		return nil
	case delivered && s.talk.idle(), s.server.forcing.Err() != nil:
		return errShutdown
	}
	return nil
}

// farewells returns the last words for each peer. A peer in the middle of a
// message gets none, since it would take them for the rest of that message.
func (s *session) farewells(reason *fatal) (toClient, toServer []byte) {
	if s.talk.replies.between() {
		toClient = reason.encode()
	}
	if s.talk.accepted && s.talk.idle() {
		toServer = []byte(terminateMessage)
	} else if s.key != "" {
		// A busy backend would not notice the closed socket until its statement ends.
		s.server.running.Go(func() {
			ctx, cancel := context.WithTimeout(context.Background(), abandonTimeout)
			defer cancel()
			_ = s.route.cancel(ctx, s.key)
		})
	}
	return toClient, toServer
}

// finish releases everything. It is the last thing that happens to a session.
func (s *session) finish() {
	s.talk.close()
	if s.timer != nil {
		s.timer.Stop()
	}
	if s.seated {
		s.server.counters.active.Add(-1)
	}
	s.client.close()
	if s.upstream != nil {
		s.upstream.close()
	}
	s.server.mu.Lock()
	delete(s.server.sessions, s)
	delete(s.server.backends, s.key)
	s.server.mu.Unlock()
	s.server.running.Done()
}

func (s *session) identified(key cancelKey) {
	s.server.mu.Lock()
	defer s.server.mu.Unlock()
	delete(s.server.backends, s.key)
	s.key = key
	s.server.backends[key] = s.route
}

func (s *session) opened(startup Startup, observable bool) Tap {
	s.timer.Stop()
	s.list(startup)
	if s.server.opts.Observer == nil {
		return nil
	}
	if observable {
		if tap := openGuarded(s.server, startup); tap != nil {
			s.startEditing(tap)
			return tap
		}
	}
	s.server.counters.unobserved.Add(1)
	return nil
}

func (s *session) lost(reason string) {
	s.server.counters.unobserved.Add(1)
	s.server.log.warn("a session goes on unobserved", "client", s.addr, "reason", reason)
}
