package proxy

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// choppedConn cuts what is written at random places, and pauses after some cuts.
type choppedConn struct {
	net.Conn
	random *rand.Rand
}

func (c choppedConn) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		n := min(len(rest), 1+c.random.IntN(1<<c.random.IntN(15)))
		if _, err := c.Conn.Write(rest[:n]); err != nil {
			return 0, err
		}
		if rest = rest[n:]; c.random.IntN(8) == 0 {
			time.Sleep(50 * time.Microsecond)
		}
	}
	return len(p), nil
}

func TestSessionsFractionALoopsBuffersButNoBytes(t *testing.T) {
	r := engine{}.startTLSChain(t, mockServer(t, echo), Options{})
	var sessions sync.WaitGroup
	for i := range uint64(6) {
		random := rand.New(rand.NewPCG(i, 0))
		config := &tls.Config{InsecureSkipVerify: true, NextProtos: []string{alpnProtocol}, MaxVersion: tls.VersionTLS12 + uint16(i%2)}
		conn := tls.Client(choppedConn{dialBare(t, r.addr).conn, random}, config)
		payload := make([]byte, 300_000)
		_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(payload)
		// The first record carries data beyond the startup packet.
		data := encode(copyData(string(payload))...)
		sessions.Go(func() {
			_, _ = conn.Write(slices.Concat(startupMessage(pgproto3.ProtocolVersion30), data))
			_ = conn.CloseWrite()
		})
		sessions.Go(func() {
			if got, err := io.ReadAll(conn); err != nil || !bytes.Equal(got, slices.Concat(welcome, data)) {
				t.Errorf("session %d: %d bytes came back, or not the same: %v", i, len(got), err)
			}
		})
	}
	sessions.Wait()
}

func TestDamagedRecordEndsOnlyItsSession(t *testing.T) {
	r := engine{}.startTLSChain(t, mockServer(t, echo), Options{})
	bystander := dialWire(t, tlsURL(r.addr))
	for _, record := range []string{"\x17\x03\x03\xff\xff", "\x17\x03\x03\x00\x00", "\x17\x03\x03\x00\x14" + string(make([]byte, 20))} {
		c := dialWire(t, tlsURL(r.addr))
		_, err := c.conn.(*tls.Conn).NetConn().Write([]byte(record))
		check(t, err)
		if _, err := c.Receive(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("after %q: %v", record, err)
		}
	}
	eventually(t, "the sessions end", func() bool { return r.Stats().Active == 1 })
	bystander.send(copyDone)
	bystander.expectBytes(encode(copyDone...))
}
