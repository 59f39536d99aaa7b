package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// runDeepPipeline sends far more than the sockets hold, in both directions.
func runDeepPipeline(t *testing.T, c *wireClient, r *rig) {
	const depth = 2000
	padding := strings.Repeat("x", 3000)
	requests := parse("", "SELECT $2::text FROM generate_series(1, $1::int)")
	for i := range depth {
		requests = append(requests, call("", fmt.Sprint(i%4), padding)...)
	}
	written := make(chan error, 1)
	go func() {
		_, err := c.conn.Write(encode(slices.Concat(requests, syncUp)...))
		written <- err
	}()
	time.Sleep(50 * time.Millisecond) // let the buffers fill
	c.awaitReady(1)
	check(t, <-written)
	got := r.take()
	for i, e := range got {
		if e.Rows != int64(i%4) || (!e.Truncated && string(e.Params[0].Value) != fmt.Sprint(i%4)) {
			t.Fatalf("execution %d: %.100s", i, summary(e))
		}
	}
	if len(got) != depth {
		t.Fatalf("%d executions", len(got))
	}
}

func TestDeepPipeline(t *testing.T) {
	eachEngine(t, func(t *testing.T, e engine) {
		r, url := e.before(t, anyServer(t), Options{})
		runDeepPipeline(t, dialWire(t, url), r)
	})
}

// awaitStall returns a count of bytes once it has stopped growing.
func awaitStall(t *testing.T, count func() int64) (last int64) {
	eventually(t, "the stream stalls", func() bool {
		last = count()
		time.Sleep(100 * time.Millisecond)
		return last > 100_000 && last == count()
	})
	return last
}

const hugeResult = "SELECT repeat('x', 100000), generate_series(1, 1000)"

func TestSlowReaderHoldsBackOnlyItsOwnReplies(t *testing.T) {
	eachEngine(t, func(t *testing.T, e engine) {
		r, url := e.before(t, anyServer(t), Options{})
		c := dialWire(t, url)
		c.send(query(hugeResult))
		if taken := awaitStall(t, func() int64 { return r.Stats().BytesFromServer }); taken > 30e6 {
			t.Fatalf("the proxy took %d bytes that the client did not", taken)
		}
		sent := r.Stats().BytesFromClients
		c.send(query(series(2)))
		eventually(t, "the next request passes", func() bool { return r.Stats().BytesFromClients > sent })
		check(t, tryURL(t, url))
		c.awaitReady(2)
		r.expect(t, series(3)+" = 3", hugeResult+" = 1000", series(2)+" = 2")
	})
}

func TestHalfClosedClientGetsItsAnswers(t *testing.T) {
	eachEngine(t, func(t *testing.T, e engine) {
		r, url := e.before(t, anyServer(t), Options{})
		c := dialWire(t, url)
		c.send(query("SELECT pg_sleep(0.05)"), query(series(50_000)))
		check(t, c.conn.(*net.TCPConn).CloseWrite())
		c.awaitReady(2)
		if _, err := c.conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Fatalf("got %v, want the end", err)
		}
		r.expect(t, "SELECT pg_sleep(0.05) = 1", series(50_000)+" = 50000")
	})
}

func TestServerErrorsPassUnchanged(t *testing.T) {
	server := anyServer(t)
	admin := pgtest.Connect(t, server.URL("postgres"))
	eachEngine(t, func(t *testing.T, e engine) {
		r, url := e.before(t, server, Options{})
		c := dialWire(t, url+"&statement_timeout=500")
		c.send(query(longSleep))
		if got := await[*pgproto3.ErrorResponse](c); got.Code != "57014" {
			t.Fatalf("got %+v", got)
		}
		c.awaitReady(1)
		r.expect(t, longSleep+" failed")

		idle, busy := dialWire(t, url), dialWire(t, url)
		startSleep(t, busy, server)
		for _, c := range []*wireClient{idle, busy} {
			admin.Run(fmt.Sprintf("SELECT pg_terminate_backend(%d)", c.pid))
			c.awaitFatal("57P01")
		}
		r.expect(t, longSleep+" failed")

		c = dialWire(t, url+"&idle_in_transaction_session_timeout=20")
		c.run(query("BEGIN"))
		c.awaitFatal("25P03")
		r.expect(t, "BEGIN = 0")
		if server.Major() >= 14 {
			c = dialWire(t, url)
			c.run(query("SET idle_session_timeout = 20"))
			c.awaitFatal("57P05")
			r.expect(t, "SET idle_session_timeout = 20 = 0")
		}
		eventually(t, "only the first session is left", func() bool { return r.Stats().Active == 1 })
		if r.expect(t); r.Stats().Unobserved != 0 {
			t.Fatal(r.logged.String())
		}
	})
}

func TestServerSeesThatTheClientOfABusyBackendHasGone(t *testing.T) {
	server := anyServer(t)
	if server.Major() < 14 {
		return // it does not look
	}
	eachEngine(t, func(t *testing.T, e engine) {
		_, url := e.before(t, server, Options{})
		for _, linger := range []int{-1, 0} {
			c := dialWire(t, url+"&client_connection_check_interval=10")
			startSleep(t, c, server)
			check(t, errors.Join(c.conn.(*net.TCPConn).SetLinger(linger), c.conn.Close()))
			awaitBackends(t, server, c.pid, "true", 0)
		}
	})
}

func TestSlowServerHoldsBackItsClient(t *testing.T) {
	const size = 64 << 20
	eachEngine(t, func(t *testing.T, e engine) {
		reading := make(chan struct{})
		release := sync.OnceFunc(func() { close(reading) })
		defer release()
		r := e.start(t, Options{Upstream: mockURL(mockServer(t, func(conn net.Conn, _ []byte) {
			_, _ = conn.Write(welcome)
			<-reading
			n, _ := io.Copy(io.Discard, conn)
			_, _ = conn.Write(encode(&pgproto3.NoticeResponse{Message: fmt.Sprint(n)}))
		}))})
		c := dialWire(t, mockURL(r.addr))
		go func() {
			_, _ = c.conn.Write(encode(copyData(strings.Repeat("x", size-headerSize))...))
			_ = c.conn.(*net.TCPConn).CloseWrite()
		}()
		if taken := awaitStall(t, func() int64 { return r.Stats().BytesFromClients }); taken > size/2 {
			t.Fatalf("the proxy took %d bytes that the server did not", taken)
		}
		release()
		if got := await[*pgproto3.NoticeResponse](c).Message; got != fmt.Sprint(size) {
			t.Fatalf("the server got %s bytes", got)
		}
	})
}

func openFiles(t *testing.T) int {
	dir, err := os.Open("/dev/fd")
	check(t, err)
	defer dir.Close()
	names, err := dir.Readdirnames(0)
	check(t, err)
	return len(names)
}

func TestNothingIsLeftBehind(t *testing.T) {
	server := anyServer(t)
	eachEngine(t, func(t *testing.T, e engine) {
		goroutines, files := runtime.NumGoroutine(), openFiles(t)
		t.Run("clients die", func(t *testing.T) {
			r, url := e.before(t, server, Options{})
			for _, last := range []string{"", "Q\x00\x00", string(encode(query("BEGIN")...)), string(encode(query(hugeResult)...))} {
				for _, linger := range []int{-1, 0} { // a FIN, a reset
					c := dialWire(t, url)
					c.write([]byte(last))
					check(t, c.conn.(*net.TCPConn).SetLinger(linger))
					check(t, c.conn.Close())
					awaitBackends(t, server, c.pid, "true", 0)
				}
			}
			eventually(t, "the sessions end", func() bool { return r.Stats().Active == 0 })
			check(t, r.Shutdown(t.Context()))
			if r.closed != 8 || len(r.sessions)+len(r.backends) > 0 {
				t.Fatalf("%d taps closed; %d sessions and %d keys left", r.closed, len(r.sessions), len(r.backends))
			}
		})
		eventually(t, "goroutines and files are gone", func() bool { return runtime.NumGoroutine() <= goroutines && openFiles(t) <= files })
	})
}

func TestHugeAndImpossibleLengths(t *testing.T) {
	eachEngine(t, func(t *testing.T, e engine) {
		r, url := e.before(t, anyServer(t), Options{MaxStatementBytes: 20})
		c := dialWire(t, url)
		filler := strings.Repeat("x", 3<<20)
		c.run(query("SELECT 1 /*" + filler + "*/"))
		c.run(extended("SELECT 2 /*"+filler+"*/"), extended("SELECT $1::text", filler), extended("SELECT $1::text", "y"), syncUp)
		r.expect(t, "SELECT 1 /*xxxxxxxxx… = 1", "SELECT 2 /*xxxxxxxxx… = 1", "SELECT $1::text… = 1", "SELECT $1::text [y] = 1")
		for _, header := range []string{"Q\x00\x00\x00\x03", "Q\xff\xff\xff\xff"} {
			c := dialWire(t, url)
			c.write([]byte(header))
			_, err := io.Copy(io.Discard, c.conn) // the server hangs up, as it would without the proxy
			check(t, err)
		}
		r.expect(t)
	})
}

func TestShutdownDrains(t *testing.T) {
	server := anyServer(t)
	eachEngine(t, func(t *testing.T, e engine) {
		for _, observing := range []bool{true, false} {
			r, url := e.before(t, server, Options{})
			if !observing {
				r, url = e.before(t, server, Options{Observer: faulty{}})
			}
			silent, idle, open, piped := dialBare(t, r.addr), dialWire(t, url), dialWire(t, url), dialWire(t, url)
			open.run(query("BEGIN"))
			piped.send(extended(series(1)), flush)
			await[*pgproto3.CommandComplete](piped)
			done := make(chan error, 1)
			go func() { done <- r.Shutdown(t.Context()) }()
			idle.awaitFatal("57P01")
			silent.awaitFatal("57P03")
			if tryURL(t, url) == nil {
				t.Fatal("a new client got in")
			}
			open.run(query(series(2)))
			open.run(query("COMMIT"))
			open.awaitFatal("57P01")
			piped.run(syncUp)
			piped.awaitFatal("57P01")
			check(t, <-done)
			if observing {
				r.expect(t, "BEGIN = 0", series(1)+" = 1", series(2)+" = 2", "COMMIT = 0")
			}
		}
	})
}

func TestShutdownIsForcedInTheEnd(t *testing.T) {
	server := anyServer(t)
	eachEngine(t, func(t *testing.T, e engine) {
		r, url := e.before(t, server, Options{})
		sleeping, stuck := dialWire(t, url), dialWire(t, url)
		startSleep(t, sleeping, server)
		stuck.send(query(hugeResult))
		awaitStall(t, func() int64 { return r.Stats().BytesFromServer })
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		if err := r.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) || r.closed != 2 {
			t.Fatalf("got %v with %d taps closed", err, r.closed)
		}
		sleeping.awaitFatal("57P01")
		awaitBackends(t, server, sleeping.pid, "true", 0)
		awaitBackends(t, server, stuck.pid, "true", 0)
	})
}

// faulty panics in the method that it names. With no name it observes nothing.
type faulty struct{ method string }

func (f faulty) at(method string) {
	if f.method == method {
		panic("a secret")
	}
}

func (f faulty) Open(Startup) Tap {
	if f.at("Open"); f.method == "" {
		return nil
	}
	return f
}
func (f faulty) Parameter(Setting)   { f.at("Parameter") }
func (f faulty) Executed(*Execution) { f.at("Executed") }
func (f faulty) Ready(byte)          { f.at("Ready") }
func (f faulty) Close()              { f.at("Close") }

func TestClientsDoNotNoticeAPanic(t *testing.T) {
	for _, method := range []string{"Open", "Parameter", "Executed", "Ready", "Close"} {
		r, url := engine{}.before(t, anyServer(t), Options{Observer: faulty{method}})
		c := dialWire(t, url)
		c.run(query(series(2)))
		c.run(query(series(2)))
		check(t, r.Shutdown(t.Context()))
		c.awaitFatal("57P01")
		eventually(t, "the panic is logged", func() bool { return strings.Contains(r.logged.String(), "faulty."+method) })
		if stats := r.Stats(); stats.TapPanics != 1 || stats.Unobserved != 1 || strings.Contains(r.logged.String(), "secret") {
			t.Fatalf("%s: %+v\n%s", method, stats, r.logged.String())
		}
	}
}
