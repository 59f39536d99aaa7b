package proxy

import (
	"io"
	"net"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
)

// mockServer runs serve for each connection, once it has read the first packet.
func mockServer(t *testing.T, serve func(conn net.Conn, packet []byte)) (addr string) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	var running sync.WaitGroup
	t.Cleanup(func() {
		_ = listener.Close()
		running.Wait()
	})
	running.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			running.Go(func() {
				defer conn.Close()
				peer := newLink(conn)
				if start, err := peer.readMore(nil, 4); err == nil {
					length := (&fields{rest: start}).uint32()
					if packet, err := peer.readMore(start, int(length)-4); err == nil {
						serve(conn, packet)
					}
				}
			})
		}
	})
	return listener.Addr().String()
}

func mockURL(addr string) string { return pgserver.URL(addr, "someone", "", "db") }

type replies = []pgproto3.BackendMessage

var welcome = encode(replies{&pgproto3.AuthenticationOk{}, &pgproto3.ReadyForQuery{TxStatus: 'I'}}...)

// echo lets the client in and returns whatever it sends.
func echo(conn net.Conn, _ []byte) {
	_, _ = conn.Write(welcome)
	_, _ = io.Copy(conn, conn)
}

func startupMessage(version uint32, params ...string) []byte {
	m := &pgproto3.StartupMessage{ProtocolVersion: version, Parameters: map[string]string{"user": "postgres"}}
	for i := 0; i < len(params); i += 2 {
		m.Parameters[params[i]] = params[i+1]
	}
	return encode(m)
}

// bareOwner lets a conversation run without a session.
type bareOwner struct {
	tap    Tap
	reason string
}

func (*bareOwner) identified(cancelKey)       {}
func (o *bareOwner) opened(Startup, bool) Tap { return o.tap }
func (o *bareOwner) lost(reason string)       { o.reason = reason }

func newConversation(tap Tap, maxStatement int) (*conversation, *bareOwner) {
	c, o := new(conversation), &bareOwner{tap: tap}
	c.init(o, Startup{}, maxStatement, true)
	c.fromServer(welcome)
	return c, o
}

// counter is a Tap and Observer that allocates nothing.
type counter struct {
	sync.Mutex
	executions, truncated, rows int64
}

func (c *counter) Open(Startup) Tap { return c }
func (*counter) Parameter(Setting)  {}
func (*counter) Ready(byte)         {}
func (*counter) Close()             {}

func (c *counter) Executed(e *Execution) {
	c.Lock()
	defer c.Unlock()
	c.executions++
	c.rows += e.Rows
	if e.Truncated {
		c.truncated++
	}
}
