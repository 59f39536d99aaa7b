package proxy

import (
	"errors"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// relay is a session on a loop. Only the loop's goroutine touches it.
type relay struct {
	loop             *loop
	session          *session
	client, upstream end
	begun, closed    bool
	// summoned: the session has been woken, and may have to end at any event.
	summoned bool
	// held is what the client sent and the server must not see until released is set.
	held     []byte
	released atomic.Bool
}

func newRelay(l *loop, s *session) (*relay, bool) {
	clientFD, err := duplicate(s.client.socket.Conn)
	if err != nil {
		return nil, false
	}
	upstreamFD, err := duplicate(s.upstream.socket.Conn)
	if err != nil {
		_ = unix.Close(clientFD)
		return nil, false
	}
	r := &relay{loop: l, session: s}
	r.client = end{relay: r, link: s.client, fd: clientFD}
	r.upstream = end{relay: r, link: s.upstream, fd: upstreamFD}
	for _, e := range []*end{&r.client, &r.upstream} {
		e.link.close()
		e.link.socket.stream = e
	}
	return r, true
}

// attend starts the relay, or answers a wake-up.
func (r *relay) attend() {
	if r.closed {
		return
	}
	if !r.begun {
		r.begun = true
		// TLS may have read ahead during the startup.
		r.forward(&r.client)
		r.forward(&r.upstream)
	}
	if r.released.Swap(false) {
		r.upstream.send(r.held)
		free(r.held)
		r.held = nil
	}
	r.summoned = r.session.server.draining.Err() != nil || r.session.overdue.Load() || r.session.editorBroke()
	r.settle()
}

func (r *relay) handle(e *end, events uint32) {
	e.reset = e.reset || events&unix.EPOLLERR != 0
	e.hungUp = e.hungUp || events&unix.EPOLLHUP != 0
	if events&^unix.EPOLLIN != 0 {
		e.flush()
	}
	if events&^unix.EPOLLOUT != 0 && e.watched&unix.EPOLLIN != 0 {
		r.forward(e)
	}
	r.settle()
}

func (r *relay) forward(from *end) {
	s := r.session
	switch data := from.receive(); {
	case len(data) == 0:
	case from == &r.client:
		send := s.toServer(data)
		if len(s.talk.holds.due) > 0 {
			r.hold(send)
		} else {
			r.upstream.send(send)
		}
		s.server.counters.fromClients.Add(int64(len(data)))
	default:
		send := s.toClient(data)
		s.server.counters.fromServer.Add(int64(len(data)))
		r.client.send(send)
	}
}

// hold keeps data back, and stops reading from the client, until the Holder has acted.
func (r *relay) hold(data []byte) {
	r.held = extend(nil, data)
	due := r.session.talk.holds.take()
	go func() {
		r.session.server.hold(due)
		r.released.Store(true)
		r.loop.post(r)
	}()
}

// settle decides what the session waits for next. It outlasts a client's end
// of stream and a failed write to the server, since the server may have more
// to say: answers to a half-closed client, or why it hung up.
func (r *relay) settle() {
	client, upstream := &r.client, &r.upstream
	if client.drained && r.held == nil {
		upstream.closeWrite()
	}
	if upstream.drained {
		client.closeWrite()
	}
	if r.passOnReset() || client.shut || (r.summoned && r.dismissed()) {
		r.close()
		return
	}
	if err := errors.Join(r.loop.watch(client, r.clientEvents()), r.loop.watch(upstream, upstream.wants(client))); err != nil {
		r.session.server.log.warn("cannot watch a session's sockets; closing it", "error", err)
		r.close()
	}
}

// clientEvents include a reset even while nothing is read from the client.
func (r *relay) clientEvents() uint32 {
	events := r.client.wants(&r.upstream)
	if r.held != nil {
		events &^= unix.EPOLLIN
	}
	if events == 0 && !r.client.reset && !r.client.hungUp {
		return unix.EPOLLERR
	}
	return events
}

// passOnReset resets the server's connection if the client has reset its own and
// an orderly close would wait behind requests that the server is not reading.
// Without the proxy those would have died with the client, and
// client_connection_check_interval would end the running statement.
func (r *relay) passOnReset() bool {
	if !r.client.reset || !r.upstream.hasUnsent() {
		return false
	}
	_ = unix.SetsockoptLinger(r.upstream.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	return true
}

// dismissed says goodbye to both peers if the session has to end.
func (r *relay) dismissed() bool {
	reason := r.session.verdict(!r.client.blocked())
	if reason == nil {
		return false
	}
	toClient, toServer := r.session.farewells(reason)
	r.upstream.send(toServer)
	r.client.send(toClient)
	r.client.closeWrite()
	return true
}

func (r *relay) close() {
	r.closed = true
	for _, e := range []*end{&r.client, &r.upstream} {
		_ = r.loop.watch(e, 0)
		_ = unix.Close(e.fd)
		e.giveUp()
	}
	r.session.finish()
}
