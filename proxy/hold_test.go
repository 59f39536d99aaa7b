package proxy

import (
	"bytes"
	"context"
	"errors"
	"net"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// holder holds each statement with the word "held" for its action.
type holder struct {
	recorder
	action   func(context.Context)
	startups atomic.Int32
}

func (h *holder) Hold(database string, sql []byte) func(context.Context) {
	if database == "postgres" && bytes.Contains(sql, []byte("held")) {
		return h.action
	}
	return nil
}

func (h *holder) HoldStartup(Startup) func(context.Context) {
	return func(context.Context) { h.startups.Add(1) }
}

func TestEachExecutionWaitsForTheHolder(t *testing.T) {
	server := anyServer(t)
	const held = "SELECT last_value::text FROM held"
	direct := pgtest.Connect(t, server.URL("postgres"))
	direct.Run("CREATE SEQUENCE IF NOT EXISTS held", "SELECT nextval('held')")
	eachEngine(t, func(t *testing.T, e engine) {
		written, idle := make(chan string, 1), make(chan *pgtest.Conn, 1)
		h := &holder{action: func(context.Context) {
			// Through the same proxy, which must go on for the other sessions.
			other := <-idle
			results, _ := other.PgConn().Exec(t.Context(), "SELECT nextval('he' || 'ld')").ReadAll()
			idle <- other
			written <- string(results[0].Rows[0][0])
		}}
		_, url := e.before(t, server, Options{Observer: h})
		c := dialWire(t, url)
		idle <- pgtest.Connect(t, url)
		c.run(parse("kept", held), syncUp)
		for name, requests := range map[string]script{
			"simple":   query(held),
			"large":    query(held + strings.Repeat(" ", 300_000)),
			"extended": slices.Concat(extended(held), syncUp),
			"prepared": slices.Concat(call("kept"), syncUp),
		} {
			c.send(requests)
			if got, want := string(await[*pgproto3.DataRow](c).Values[0]), <-written; got != want {
				t.Errorf("%s: the statement saw %s, and the Holder wrote %s", name, got, want)
			}
			c.awaitReady(1)
		}
		c.run(extended(series(1)), syncUp)
		if len(written) > 0 || h.startups.Load() != 2 {
			t.Errorf("%d holds too many; %d startups", len(written), h.startups.Load())
		}
	})
}

func TestAHolderThatHangsOrPanicsCostsOnlyAMoment(t *testing.T) {
	eachEngine(t, func(t *testing.T, e engine) {
		t.Parallel()
		for _, action := range []func(context.Context){func(context.Context) { <-t.Context().Done() }, func(context.Context) { panic("no") }} {
			_, url := e.before(t, anyServer(t), Options{Observer: &holder{action: action}})
			c := dialWire(t, url)
			c.send(query("SELECT 'held'"), query("SELECT 'next'"))
			check(t, c.conn.(*net.TCPConn).CloseWrite())
			for _, want := range []string{"held", "next"} {
				if got := string(await[*pgproto3.DataRow](c).Values[0]); got != want {
					t.Errorf("got %s, want %s", got, want)
				}
			}
		}
	})
}

func TestOnlyTheCancelledExecutionIsCalledSo(t *testing.T) {
	r, url := engine{}.before(t, anyServer(t), Options{})
	c := dialWire(t, url)
	c.run(query("SELECT 1/0"))
	c.run(query("SET statement_timeout = 200"))
	c.run(extended("SELECT pg_sleep($1)", "60"), extended(series(1)), syncUp)
	var got []bool
	for _, e := range r.take() {
		got = append(got, e.Cancelled && e.Duration > 0 && len(e.Params) == 1)
	}
	if !slices.Equal(got, []bool{false, false, true, false}) {
		t.Errorf("got %v", got)
	}
}

func TestServerSeesAResetBehindADeepPipeline(t *testing.T) {
	server := anyServer(t)
	if server.Major() < 14 || runtime.GOOS != "linux" {
		return // it does not look, or the proxy does not
	}
	r, url := engine{}.before(t, server, Options{})
	for _, size := range []int{3 << 20, 64 << 20} {
		c := dialWire(t, url+"&client_connection_check_interval=10")
		startSleep(t, c, server)
		go func() { _, _ = c.conn.Write(encode(query(strings.Repeat(" ", size))...)) }()
		awaitStall(t, func() int64 { return r.Stats().BytesFromClients })
		check(t, errors.Join(c.conn.(*net.TCPConn).SetLinger(0), c.conn.Close()))
		awaitBackends(t, server, c.pid, "true", 0)
	}
}
