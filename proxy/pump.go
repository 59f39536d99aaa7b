package proxy

import (
	"errors"
	"os"
	"sync"
	"time"
)

const (
	idleReadSize = largestKept
	bulkReadSize = 64 << 10
)

// pumps relay a session with a goroutine for each direction. They work on any
// system and any net.Conn.
type pumps struct {
	*session
	mu    sync.Mutex // guards talk and ended
	ended bool
}

func pump(s *session) {
	p := &pumps{session: s}
	waker := func() {
		_ = s.upstream.socket.SetReadDeadline(longAgo)
		if s.server.forcing.Err() != nil {
			_ = s.client.socket.SetWriteDeadline(time.Now().Add(farewellTimeout))
		}
	}
	s.waker.Store(&waker)
	var requests sync.WaitGroup
	requests.Go(p.relayRequests)
	p.relayReplies()
	_ = s.client.socket.SetDeadline(longAgo)
	s.upstream.close()
	requests.Wait()
	s.finish()
}

// readBuffer is small while a peer is quiet, and large while it has more to say.
type readBuffer struct{ small, large []byte }

func (b *readBuffer) read(from *link, previous int) ([]byte, error) {
	if previous < idleReadSize {
		b.large = recycle(b.large)
	} else if b.large == nil {
		b.large = newBuffer(bulkReadSize)
	}
	into := b.large
	if into == nil {
		if b.small == nil {
			b.small = newBuffer(idleReadSize)
		}
		into = b.small
	}
	n, err := from.Read(into[:cap(into)])
	return into[:n], err
}

// relayRequests leaves the end of the session to relayReplies, since the server
// may have more to say: answers to a half-closed client, or why it hung up.
func (p *pumps) relayRequests() {
	var buffer readBuffer
	var data []byte
	for err := error(nil); err == nil; {
		data, err = buffer.read(p.client, len(data))
		p.mu.Lock()
		ended := p.ended
		var send []byte
		if !ended {
			send = p.toServer(data)
		}
		due := p.talk.holds.take()
		p.mu.Unlock()
		if len(due) > 0 {
			p.server.hold(due)
		}
		p.server.counters.fromClients.Add(int64(len(data)))
		if ended || (len(send) > 0 && p.upstream.write(send) != nil) {
			return
		}
	}
	p.upstream.endTLS()
	if conn, ok := p.upstream.socket.Conn.(interface{ CloseWrite() error }); ok {
		_ = conn.CloseWrite()
	}
}

func (p *pumps) relayReplies() {
	var buffer readBuffer
	var data []byte
	for !p.dismissed(true) {
		var err error
		data, err = buffer.read(p.upstream, len(data))
		p.mu.Lock()
		send := p.toClient(data)
		p.mu.Unlock()
		p.server.counters.fromServer.Add(int64(len(data)))
		if len(send) > 0 && p.client.write(send) != nil {
			p.dismissed(false)
			return
		}
		if errors.Is(err, os.ErrDeadlineExceeded) { // woken
			_ = p.upstream.socket.SetReadDeadline(time.Time{})
		} else if err != nil {
			p.client.endTLS()
			return
		}
	}
}

// dismissed says goodbye to both peers if the session has to end.
func (p *pumps) dismissed(delivered bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	reason := p.verdict(delivered)
	if reason == nil {
		return false
	}
	p.ended = true
	toClient, toServer := p.farewells(reason)
	deadline := time.Now().Add(farewellTimeout)
	if toServer != nil && p.upstream.socket.SetWriteDeadline(deadline) == nil {
		_ = p.upstream.write(toServer)
	}
	if delivered && toClient != nil && p.client.socket.SetWriteDeadline(deadline) == nil {
		_ = p.client.write(toClient)
	}
	return true
}
