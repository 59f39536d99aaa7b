package proxy

import (
	"errors"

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
}

func newRelay(l *loop, s *session) (*relay, bool) {
	clientRecords, clientOK := recordsOf(s.client.tls)
	upstreamRecords, upstreamOK := recordsOf(s.upstream.tls)
	if !clientOK || !upstreamOK {
		return nil, false
	}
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
	r.client = end{relay: r, link: s.client, fd: clientFD, records: clientRecords}
	r.upstream = end{relay: r, link: s.upstream, fd: upstreamFD, records: upstreamRecords}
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
	r.summoned = r.session.server.draining.Err() != nil || r.session.overdue.Load()
	r.settle()
}

func (r *relay) handle(e *end, events uint32) {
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
		// The server can start while we take notes: its reply waits for this loop.
		r.upstream.send(data)
		s.talk.fromClient(data)
		s.server.counters.fromClients.Add(int64(len(data)))
	default:
		s.talk.fromServer(data)
		s.server.counters.fromServer.Add(int64(len(data)))
		r.client.send(data)
	}
}

// settle decides what the session waits for next. It outlasts a client's end
// of stream and a failed write to the server, since the server may have more
// to say: answers to a half-closed client, or why it hung up.
func (r *relay) settle() {
	client, upstream := &r.client, &r.upstream
	if client.drained {
		upstream.closeWrite()
	}
	if upstream.drained {
		client.closeWrite()
	}
	if client.shut || r.summoned && r.dismissed() {
		r.close()
		return
	}
	if err := errors.Join(r.loop.watch(client, client.wants(upstream)), r.loop.watch(upstream, upstream.wants(client))); err != nil {
		r.session.server.log.warn("cannot watch a session's sockets; closing it", "error", err)
		r.close()
	}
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
