package steer

import (
	"context"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/parser"
	"github.com/pgfeedback/pgfeedback/proxy"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newDatabase(t testing.TB, setup ...string) *pgtest.Database {
	return pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.ChosenMajor()), setup...)
}

// relay is a proxy that steers, and its own Sink.
type relay struct {
	*Steerer
	capture       *capture.Capture
	database, url string
	addr          string
	attempts      int

	mu         sync.Mutex
	statements []*capture.Statement
}

// startRelay stands before the server at addr, which is the database's own or a pooler.
func startRelay(t testing.TB, db *pgtest.Database, addr string) *relay {
	r := &relay{Steerer: New(), database: db.Name}
	r.capture = capture.New(capture.DefaultOptions(), r)
	r.addr = startProxy(t, db.URLVia(addr), r.Observer(r.capture))
	r.url = db.URLVia(r.addr)
	return r
}

func startProxy(t testing.TB, upstream string, observer proxy.Observer) (addr string) {
	server := must(proxy.New(proxy.Options{Upstream: upstream, Observer: observer}))
	listener := must(proxy.Listen("127.0.0.1:0"))
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() {
		if stats := server.Stats(); stats.TapPanics > 0 || stats.Unobserved > 0 {
			t.Errorf("the proxy lost track: %+v", stats)
		}
		_ = server.Shutdown(t.Context())
	})
	return listener.Addr().String()
}

func (r *relay) Deliver(_ context.Context, batch *capture.Batch) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, event := range must(capture.Decode(capture.Encode(batch))).Events {
		if event.Statement != nil {
			r.statements = append(r.statements, event.Statement)
		}
	}
	return nil
}

// delivered returns what a learner has been sent since the last call.
func (r *relay) delivered() []*capture.Statement {
	_ = r.capture.Flush(context.Background())
	r.mu.Lock()
	defer r.mu.Unlock()
	statements := r.statements
	r.statements = nil
	return statements
}

// rule returns a new attempt for a statement.
func (r *relay) rule(sql string, settings map[string]string) Rule {
	r.attempts++
	query := must(parser.Normalize(sql, parser.Options{MergeLists: true})).Text
	return Rule{ID: fmt.Sprint("rule", r.attempts), Database: r.database, Role: pgserver.Superuser, Query: query, Settings: settings, Share: 1}
}

func (r *relay) set(rules ...Rule) { r.Set(rules, time.Now().Add(time.Hour)) }

// total sums the results since the last call.
func (r *relay) total() (sum Result) {
	for _, result := range r.Take() {
		sum.Steered += result.Steered
		sum.Unsure += result.Unsure
		sum.Stopped += result.Stopped
		sum.Executions = append(sum.Executions, result.Executions...)
	}
	return sum
}

func requests(messages ...pgproto3.FrontendMessage) (data []byte) {
	for _, m := range messages {
		data = must(m.Encode(data))
	}
	return data
}

// client speaks the protocol itself.
type client struct {
	t testing.TB
	net.Conn
}

func dial(t testing.TB, url string) *client {
	conn := must(must(pgconn.Connect(t.Context(), url)).Hijack()).Conn
	t.Cleanup(func() { _ = conn.Close() })
	return &client{t, conn}
}

// exchange returns the replies up to the nth of one of the kinds.
func (c *client) exchange(data []byte, n int, kinds string) (replies []string) {
	c.t.Helper()
	_ = c.SetDeadline(time.Now().Add(30 * time.Second))
	_, err := c.Write(data)
	for n > 0 && err == nil {
		m := make(message, headerSize)
		if _, err = io.ReadFull(c, m); err != nil {
			break
		}
		m = append(m, make([]byte, m.size()-headerSize)...)
		_, err = io.ReadFull(c, m.body())
		replies = append(replies, string(m.kind())+string(m.body()))
		if strings.IndexByte(kinds, m.kind()) >= 0 {
			n--
		}
	}
	if err != nil {
		c.t.Fatalf("%v\nsent %q\ngot %q", err, data, replies)
	}
	return replies
}
