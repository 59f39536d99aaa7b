package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

const (
	megabyte = 1e6
	rowBytes = 1000
	// settleTime lets a process finish what it does at its start or after a load.
	settleTime = 2 * time.Second
)

func (b *bench) measureMemory(ctx context.Context, names []string) error {
	// The rows of a COPY are dropped by its WHERE, which keeps the disk out of it.
	if err := b.exec(ctx, "CREATE TABLE sink (filler text)"); err != nil {
		return err
	}
	fmt.Printf("Resident memory, with child processes; the peak for transfers.\n\n"+
		"| target | at rest (MB) | each of %d idle connections (kB) | %d MB result (MB) | COPY out (MB) | COPY in (MB) |\n|---|--:|--:|--:|--:|--:|\n",
		b.connections, b.megabytes)
	for _, name := range names {
		if name == direct || name == pgbouncer {
			continue
		}
		log.Printf("measuring %s", name)
		each, err := b.idleCost(ctx, name)
		if err != nil {
			return fmt.Errorf("%s, idle connections: %w", name, err)
		}
		sizes, err := b.transferPeaks(ctx, name)
		if err != nil {
			return fmt.Errorf("%s, transfers: %w", name, err)
		}
		fmt.Printf("| %s | %.1f | %.1f | %.1f | %.1f | %.1f |\n", name, sizes[0]/megabyte, each/1000, sizes[1]/megabyte, sizes[2]/megabyte, sizes[3]/megabyte)
	}
	return nil
}

// idleCost returns the bytes for each connection that has run a query and then
// waits. The upstream is a mock, since PostgreSQL would need a process for each.
func (b *bench) idleCost(ctx context.Context, name string) (float64, error) {
	mock, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return 0, err
	}
	defer func() { _ = mock.Close() }()
	go func() {
		for conn, err := mock.Accept(); err == nil; conn, err = mock.Accept() {
			go playServer(conn)
		}
	}()
	t, err := b.startTarget(ctx, name, mock.Addr().String())
	if err != nil {
		return 0, err
	}
	defer t.stop()
	time.Sleep(settleTime)
	before, beforeErr := t.resident()
	config, err := pgconn.ParseConfig(b.url(t.addr))
	if err != nil {
		return 0, err
	}
	for i := range b.connections {
		conn, err := pgconn.ConnectConfig(ctx, config)
		if err != nil {
			return 0, fmt.Errorf("connection %d (ulimit -Hn must be over twice the number): %w", i+1, err)
		}
		defer func() { _ = conn.Close(ctx) }()
		if err := conn.Exec(ctx, "SELECT 1").Close(); err != nil {
			return 0, err
		}
	}
	time.Sleep(settleTime)
	after, afterErr := t.resident()
	return (after - before) / float64(b.connections), errors.Join(beforeErr, afterErr)
}

// playServer lets anyone in and answers each simple query with one row. It
// hangs up on anything else, such as the observer's queries.
func playServer(conn net.Conn) {
	defer func() { _ = conn.Close() }()
	backend := pgproto3.NewBackend(conn, conn)
	if _, err := backend.ReceiveStartupMessage(); err != nil {
		return
	}
	backend.Send(&pgproto3.AuthenticationOk{})
	for _, setting := range [][2]string{{"client_encoding", "UTF8"}, {"DateStyle", "ISO, MDY"}, {"TimeZone", "UTC"}, {"standard_conforming_strings", "on"}} {
		backend.Send(&pgproto3.ParameterStatus{Name: setting[0], Value: setting[1]})
	}
	backend.Send(&pgproto3.BackendKeyData{ProcessID: uint32(conn.RemoteAddr().(*net.TCPAddr).Port), SecretKey: []byte("mock")})
	for {
		backend.Send(&pgproto3.ReadyForQuery{TxStatus: 'I'})
		if backend.Flush() != nil {
			return
		}
		request, _ := backend.Receive()
		if _, ok := request.(*pgproto3.Query); !ok {
			return
		}
		backend.Send(&pgproto3.RowDescription{Fields: []pgproto3.FieldDescription{{Name: []byte("n"), DataTypeOID: 23}}})
		backend.Send(&pgproto3.DataRow{Values: [][]byte{[]byte("1")}})
		backend.Send(&pgproto3.CommandComplete{CommandTag: []byte("SELECT 1")})
	}
}

// transferPeaks returns the size at rest, and then the peak during a large
// result, a COPY out and a COPY in.
func (b *bench) transferPeaks(ctx context.Context, name string) (sizes []float64, err error) {
	t, err := b.startTarget(ctx, name, b.database.Addr())
	if err != nil {
		return nil, err
	}
	defer t.stop()
	conn, err := pgconn.Connect(ctx, b.url(t.addr))
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close(ctx) }()
	rows := b.megabytes * megabyte / rowBytes
	large := fmt.Sprintf("SELECT repeat('x', %d), generate_series(1, %d)", rowBytes, rows)
	for _, work := range []func() error{
		func() error {
			defer time.Sleep(settleTime)
			return conn.Exec(ctx, "SELECT * FROM sink WHERE filler = ''").Close()
		},
		func() error { return conn.Exec(ctx, large).Close() },
		func() error {
			_, err := conn.CopyTo(ctx, io.Discard, "COPY ("+large+") TO STDOUT")
			return err
		},
		func() error {
			_, err := conn.CopyFrom(ctx, copySource(b.megabytes), "COPY sink FROM STDIN WHERE false")
			return err
		},
	} {
		size, err := t.peakDuring(work)
		if err != nil {
			return nil, err
		}
		sizes = append(sizes, size)
	}
	return sizes, nil
}

func copySource(megabytes int) io.Reader {
	block := strings.Repeat(strings.Repeat("x", rowBytes-1)+"\n", megabyte/rowBytes)
	blocks := make([]io.Reader, megabytes)
	for i := range blocks {
		blocks[i] = strings.NewReader(block)
	}
	return io.MultiReader(blocks...)
}

func (t target) peakDuring(work func() error) (peak float64, err error) {
	done := make(chan error, 1)
	go func() { done <- work() }()
	for tick := time.Tick(20 * time.Millisecond); ; {
		size, sizeErr := t.resident()
		peak = max(peak, size)
		select {
		case err := <-done:
			return peak, errors.Join(err, sizeErr)
		case <-tick:
		}
	}
}
