package proxy

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
	"pgregory.net/rapid"
)

// transcript is a made-up session: what each side sends, and what must be recorded.
type transcript struct {
	t                 *rapid.T
	requests, replies []byte
	// turns say how many bytes of requests the server needs for how many of replies.
	turns    []turn
	want     []string
	prepared map[string]string
	serial   int
	failed   bool // until the next Sync
}

type turn struct{ needs, gives int }

func (s *transcript) number(most int) int { return rapid.IntRange(0, most).Draw(s.t, "n") }

func (s *transcript) text() string {
	s.serial++
	return fmt.Sprintf("q%d%s", s.serial, strings.Repeat(" ", s.number(3)*s.number(700)))
}

func (s *transcript) exchange(sent script, answers ...pgproto3.BackendMessage) {
	s.requests = append(s.requests, encode(sent...)...)
	if s.failed {
		return
	}
	for _, answer := range answers {
		if s.number(12) == 12 {
			s.replies = append(s.replies, encode(replies{&pgproto3.NoticeResponse{Message: "hm"}, &pgproto3.NotificationResponse{Channel: "c"}}...)...)
		}
		s.replies = append(s.replies, encode(answer)...)
	}
	s.turns = append(s.turns, turn{len(s.requests), len(s.replies)})
}

func (s *transcript) rows(n int) (rows replies) {
	for range n {
		rows = append(rows, &pgproto3.DataRow{Values: [][]byte{bytes.Repeat([]byte("D"), s.number(3)*s.number(600))}})
	}
	return rows
}

func complete(tag string, n int) *pgproto3.CommandComplete {
	return &pgproto3.CommandComplete{CommandTag: fmt.Appendf(nil, "%s %d", tag, n)}
}

var (
	readyIdle = &pgproto3.ReadyForQuery{TxStatus: 'I'}
	anError   = &pgproto3.ErrorResponse{Severity: "ERROR", Code: "22012"}
)

func (s *transcript) simpleQuery() {
	sql := s.text()
	s.exchange(query(sql))
	delete(s.prepared, "")
	for i := range 1 + s.number(2) {
		n, label := s.number(5), sql
		if i > 0 {
			label += fmt.Sprintf(" #%d", i)
		}
		switch s.number(3) {
		case 0:
			s.exchange(nil, slices.Concat(replies{&pgproto3.RowDescription{}}, s.rows(n), replies{complete("SELECT", n)})...)
		case 1:
			s.exchange(nil, complete("INSERT 0", n))
		case 2:
			s.exchange(nil, &pgproto3.CopyInResponse{})
			s.exchange(slices.Concat(copyData(s.text()), syncUp, copyDone), complete("COPY", n))
		default:
			s.exchange(nil, append(s.rows(n), anError, readyIdle)...)
			s.want = append(s.want, label+" failed")
			return
		}
		s.want = append(s.want, fmt.Sprintf("%s = %d", label, n))
	}
	s.exchange(nil, readyIdle)
}

// pipeline binds some portals, and then executes them piecemeal and interleaved.
func (s *transcript) pipeline() {
	type cursor struct {
		name, label string
		rows        int
		started     bool
	}
	var open []*cursor
	for _, portal := range []string{"", "p", "r"}[s.number(2):] {
		name, value := []string{"", "a", "b"}[s.number(2)], fmt.Sprint(s.number(99))
		if s.prepared[name] == "" || s.number(1) == 0 {
			s.prepared[name] = s.text()
			s.exchange(script{&pgproto3.Close{ObjectType: 'S', Name: name}}, &pgproto3.CloseComplete{})
			s.exchange(parse(name, s.prepared[name]), &pgproto3.ParseComplete{})
			s.exchange(script{&pgproto3.Describe{ObjectType: 'S', Name: name}}, &pgproto3.ParameterDescription{}, &pgproto3.NoData{})
		}
		s.exchange(bind(portal, name, value), &pgproto3.BindComplete{})
		open = append(open, &cursor{name: portal, label: s.prepared[name] + " [" + value + "]"})
	}
	for steps := s.number(8); steps > 0 && len(open) > 0; steps-- {
		i, n, fate := s.number(len(open)-1), s.number(4), s.number(7)
		c := open[i]
		c.rows, c.started = c.rows+n, true
		switch {
		case s.failed || fate == 7:
			s.exchange(execute(c.name, 4), append(s.rows(n), anError)...)
			s.failed, s.want = true, append(s.want, c.label+" failed")
			s.exchange(parse("a", "skipped, so a keeps its text"))
		case fate < 4:
			s.exchange(execute(c.name, 4), append(s.rows(n), complete("SELECT", n))...)
			s.want = append(s.want, fmt.Sprintf("%s = %d", c.label, c.rows))
		default:
			s.exchange(slices.Concat(execute(c.name, 4), flush), append(s.rows(n), &pgproto3.PortalSuspended{})...)
			continue
		}
		open = slices.Delete(open, i, i+1)
	}
	for _, c := range open {
		if c.started {
			s.want = append(s.want, fmt.Sprintf("%s ≥ %d", c.label, c.rows))
		}
	}
	s.failed = false
	s.exchange(syncUp, readyIdle)
}

func drawTranscript(t *rapid.T) *transcript {
	s := &transcript{t: t, prepared: map[string]string{}}
	for range 1 + s.number(8) {
		if s.number(2) == 0 {
			s.simpleQuery()
		} else {
			s.pipeline()
		}
	}
	return s
}

// play hands both streams over in random pieces. The client runs ahead as far
// as it likes; the server answers only what it has been sent.
func (s *transcript) play(request, reply func([]byte)) {
	piece := func(data []byte) []byte {
		return data[:min(len(data), 1+s.number([]int{6, 100, 5000}[s.number(2)]))]
	}
	var sent, given, due int
	for given < len(s.replies) {
		if sent < len(s.requests) && (given == due || s.number(1) == 0) {
			p := piece(s.requests[sent:])
			request(p)
			for sent += len(p); len(s.turns) > 0 && s.turns[0].needs <= sent; s.turns = s.turns[1:] {
				due = s.turns[0].gives
			}
		} else {
			p := piece(s.replies[given:due])
			reply(p)
			given += len(p)
		}
	}
}

func TestCountsLandOnTheRightStatement(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, tap := drawTranscript(t), new(recorder)
		c, owner := newConversation(tap, defaultMaxStatementBytes)
		lend := func(feed func([]byte)) func([]byte) {
			return func(p []byte) {
				p = bytes.Clone(p)
				feed(p)
				clear(p) // the relay reuses its buffer
			}
		}
		s.play(lend(c.fromClient), lend(c.fromServer))
		if tap.expect(t, s.want...); !c.idle() {
			t.Fatalf("not idle at the end; lost: %q", owner.reason)
		}
	})
}

func TestBytesOutEqualBytesIn(t *testing.T) {
	eachEngine(t, func(t *testing.T, e engine) {
		accepted := make(chan net.Conn, 1)
		r := e.start(t, Options{Upstream: mockURL(mockServer(t, func(conn net.Conn, _ []byte) {
			_, _ = conn.Write(welcome)
			accepted <- conn
			<-t.Context().Done()
		}))})
		rapid.Check(t, func(rt *rapid.T) {
			client := dialWire(t, mockURL(r.addr)).conn
			server := <-accepted
			defer client.Close()
			defer server.Close()
			check(rt, server.SetDeadline(time.Now().Add(timeout)))
			pass := func(from, to net.Conn) func([]byte) {
				return func(p []byte) {
					_, err := from.Write(p)
					check(rt, err)
					got := make([]byte, len(p))
					if _, err := io.ReadFull(to, got); err != nil || !bytes.Equal(got, p) {
						rt.Fatalf("sent %q, got %q, %v", p, got, err)
					}
				}
			}
			s := drawTranscript(rt)
			s.play(pass(client, server), pass(server, client))
			r.expect(rt, s.want...)
		})
	})
}
