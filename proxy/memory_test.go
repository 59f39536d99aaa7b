//go:build !race

// The race detector allocates, and makes sync.Pool drop buffers on purpose.

package proxy

import (
	"bytes"
	"io"
	"net"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"
)

func TestRelayingAllocatesNothing(t *testing.T) {
	requests := slices.Concat(sampleRequests, encode(query(strings.Repeat(" ", 20_000))...))
	answers := slices.Concat(sampleReplies, bytes.Repeat(encode(sampleRow), 9000), encode(replies{complete("SELECT", 9000), readyIdle}...))
	addr := mockServer(t, func(conn net.Conn, _ []byte) {
		buffer := make([]byte, len(requests))
		for _, err := conn.Write(welcome); err == nil; _, err = conn.Write(answers) {
			if _, err := io.ReadFull(conn, buffer); err != nil {
				return
			}
		}
	})
	measure := func(t *testing.T, r *rig, tap *counter, allowed float64) {
		c := dialWire(t, mockURL(r.addr))
		buffer := make([]byte, len(answers))
		const runs = 300
		allocations := testing.AllocsPerRun(runs, func() {
			c.write(requests)
			_, err := io.ReadFull(c.conn, buffer)
			check(t, err)
		})
		if allocations > allowed || tap.rows != (runs+1)*9004 {
			t.Fatalf("%v allocations for each round trip; %d rows", allocations, tap.rows)
		}
	}
	eachEngine(t, func(t *testing.T, e engine) {
		tap := new(counter)
		measure(t, e.start(t, Options{Upstream: mockURL(addr), Observer: tap}), tap, 0)
	})
	if runtime.GOOS == "linux" {
		// crypto/tls allocates for each read of a record, but nothing does for each of the 9,004 rows.
		t.Run("TLS", func(t *testing.T) {
			tap := new(counter)
			secure := engine{}.startTLSChain(t, addr, Options{Observer: tap})
			measure(t, engine{}.start(t, Options{Upstream: tlsURL(secure.addr), Observer: faulty{}}), tap, 200)
		})
	}
}

func TestHugeMessagesStreamInConstantMemory(t *testing.T) {
	const size = 128 << 20
	block := make([]byte, 1<<20)
	pour := func(conn net.Conn, kind string) {
		_, _ = conn.Write([]byte(kind + "\x08\x00\x00\x04"))
		for range size / len(block) {
			_, _ = conn.Write(block)
		}
	}
	addr := mockServer(t, func(conn net.Conn, _ []byte) {
		_, _ = conn.Write(welcome)
		_, _ = io.CopyN(io.Discard, conn, headerSize+size)
		pour(conn, "D")
		_, _ = conn.Write(encode(replies{complete("SELECT", 1), readyIdle}...))
	})
	eachEngine(t, func(t *testing.T, e engine) {
		tap := new(counter)
		c := dialWire(t, mockURL(e.start(t, Options{Upstream: mockURL(addr), Observer: tap}).addr))
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		pour(c.conn, "Q")
		n, err := io.Copy(io.Discard, c.conn)
		check(t, err)
		runtime.ReadMemStats(&after)
		if allocated := after.TotalAlloc - before.TotalAlloc; n < size || allocated > 16<<20 || tap.rows != 1 || tap.truncated != 1 {
			t.Fatalf("allocated %d bytes to relay %d; %+v", allocated, n, tap)
		}
	})
}

func TestIdleSessionHoldsNoLargeBuffer(t *testing.T) {
	talk, _ := newConversation(new(counter), defaultMaxStatementBytes)
	large := strings.Repeat("x", 100_000)
	for piece := range slices.Chunk(encode(slices.Concat(extended("SELECT $1", large), syncUp, query(large))...), 5000) {
		talk.fromClient(piece)
	}
	talk.fromServer(encode(replies{&pgproto3.ParseComplete{}, &pgproto3.BindComplete{}, complete("UPDATE", 1), readyIdle, complete("UPDATE", 1), readyIdle}...))
	n := talk.tracker.names
	for i, buffer := range [][]byte{talk.pending.buffer, talk.requests.body, talk.replies.body, n.sparePortals.get().arguments, n.spareStatements.get().sql} {
		if cap(buffer) > largestKept {
			t.Errorf("buffer %d holds %d bytes", i, cap(buffer))
		}
	}
	if n.bytes != 0 {
		t.Errorf("%d bytes are still charged", n.bytes)
	}
}
