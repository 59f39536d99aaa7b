package proxy

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"slices"
	"time"
)

const (
	// maxTLSRecord is the most that PostgreSQL puts in a record. Asynchronous
	// libpq clients have hung on the unread remainder of larger ones.
	maxTLSRecord = 8192
	// maxGreetingMessage bounds the messages that are read whole, before the relay starts.
	maxGreetingMessage = 64 << 10
	alpnProtocol       = "postgresql"
)

var longAgo = time.Unix(1, 0)

// socket is what lies beneath TLS. A loop takes it over by setting stream.
type socket struct {
	net.Conn
	stream io.ReadWriter
	unread []byte
}

func (s *socket) Read(p []byte) (int, error) {
	if len(s.unread) == 0 {
		return s.stream.Read(p)
	}
	n := copy(p, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}

func (s *socket) Write(p []byte) (int, error) { return s.stream.Write(p) }

// link is the connection to one peer. It never reads ahead, except inside TLS.
type link struct {
	socket *socket
	tls    *tls.Conn // nil: plain
}

func newLink(conn net.Conn) *link { return &link{socket: &socket{Conn: conn, stream: conn}} }

func (l *link) startTLS(conn *tls.Conn) error {
	if err := conn.Handshake(); err != nil {
		return fmt.Errorf("TLS handshake: %w", err)
	}
	l.tls = conn
	return nil
}

func (l *link) Read(p []byte) (int, error) {
	if l.tls != nil {
		return l.tls.Read(p)
	}
	return l.socket.Read(p)
}

func (l *link) write(p []byte) error {
	if l.tls == nil {
		_, err := l.socket.Write(p)
		return err
	}
	for record := range slices.Chunk(p, maxTLSRecord) {
		if _, err := l.tls.Write(record); err != nil {
			return err
		}
	}
	return nil
}

// readMessage returns a whole message with its header.
func (l *link) readMessage() ([]byte, error) {
	header := make([]byte, headerSize)
	if _, err := io.ReadFull(l, header); err != nil {
		return nil, err
	}
	length := binary.BigEndian.Uint32(header[1:])
	if length < 4 || length > maxGreetingMessage {
		return nil, fmt.Errorf("impossible message length %d", length)
	}
	return l.readMore(header, int(length)-4)
}

// readMore appends n bytes, growing only as they arrive.
func (l *link) readMore(start []byte, n int) ([]byte, error) {
	rest, err := io.ReadAll(io.LimitReader(l, int64(n)))
	if err == nil && len(rest) < n {
		err = io.ErrUnexpectedEOF
	}
	return append(start, rest...), err
}

// within runs work and interrupts its reads and writes when ctx ends.
func (l *link) within(ctx context.Context, work func() error) error {
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = l.socket.SetDeadline(longAgo)
		close(interrupted)
	})
	err := work()
	if !stop() {
		<-interrupted
		return ctx.Err()
	}
	return err
}

// endTLS tells the peer that nothing more will be written.
func (l *link) endTLS() {
	if l.tls != nil {
		_ = l.tls.CloseWrite()
	}
}

func (l *link) close() { _ = l.socket.Close() }
