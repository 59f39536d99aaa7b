package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

const (
	megabyte  = 1e6
	rowBytes  = 1000
	wideBytes = 50_000
	// settleTime lets a process finish what it does at its start or after a load.
	settleTime = 2 * time.Second
)

// wideQuery and its answer make a connection's buffers grow before it idles.
var wideQuery = "SELECT '" + strings.Repeat("x", wideBytes) + "'"

func (b *bench) measureMemory(ctx context.Context, names []string) error {
	// The rows of a COPY are dropped by its WHERE, which keeps the disk out of it.
	if err := b.exec(ctx, "CREATE TABLE sink (filler text)"); err != nil {
		return err
	}
	fmt.Printf("Resident memory, with child processes, %s; the peak for transfers.\n\n"+
		"| target | at rest (MB) | each of %d idle connections (kB) | %d MB result (MB) | COPY out (MB) | COPY in (MB) |\n|---|--:|--:|--:|--:|--:|\n",
		b.transport(), b.connections, b.megabytes)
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
		fmt.Printf("| %s | %.1f | %.1f | %.1f | %.1f | %.1f |\n", filepath.Base(name), sizes[0]/megabyte, each/1000, sizes[1]/megabyte, sizes[2]/megabyte, sizes[3]/megabyte)
	}
	return nil
}

// idleCost returns the bytes for each connection that has run queries and then
// waits. The upstream is a mock, since PostgreSQL would need a process for each.
func (b *bench) idleCost(ctx context.Context, name string) (float64, error) {
	mock, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return 0, err
	}
	defer func() { _ = mock.Close() }()
	go func() {
		for conn, err := mock.Accept(); err == nil; conn, err = mock.Accept() {
			go b.playServer(conn)
		}
	}()
	t, err := b.startTarget(ctx, name, mock.Addr().String())
	if err != nil {
		return 0, err
	}
	defer t.stop()
	time.Sleep(settleTime)
	before, beforeErr := t.resident()
	config, err := pgconn.ParseConfig(b.url(t.addr, mainDatabase))
	if err != nil {
		return 0, err
	}
	for i := range b.connections {
		conn, err := pgconn.ConnectConfig(ctx, config)
		if err != nil {
			return 0, fmt.Errorf("connection %d (ulimit -Hn must be over twice the number): %w", i+1, err)
		}
		defer func() { _ = conn.Close(ctx) }()
		if err := errors.Join(conn.Exec(ctx, wideQuery).Close(), conn.Exec(ctx, "SELECT 1").Close()); err != nil {
			return 0, err
		}
	}
	time.Sleep(settleTime)
	after, afterErr := t.resident()
	return (after - before) / float64(b.connections), errors.Join(beforeErr, afterErr)
}

// playServer lets anyone in and answers each simple query with one row, which is
// wide if the query is wideQuery. It hangs up on anything else, such as the
// observer's queries.
func (b *bench) playServer(conn net.Conn) {
	defer func() { _ = conn.Close() }()
	backend, err := b.readStartup(conn)
	if err != nil {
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
		query, ok := request.(*pgproto3.Query)
		if !ok {
			return
		}
		value := []byte("1")
		if query.String == wideQuery {
			value = bytes.Repeat(value, wideBytes)
		}
		backend.Send(&pgproto3.RowDescription{Fields: []pgproto3.FieldDescription{{Name: []byte("n"), DataTypeOID: 25}}})
		backend.Send(&pgproto3.DataRow{Values: [][]byte{value}})
		backend.Send(&pgproto3.CommandComplete{CommandTag: []byte("SELECT 1")})
	}
}

func (b *bench) readStartup(conn net.Conn) (*pgproto3.Backend, error) {
	backend := pgproto3.NewBackend(conn, conn)
	first, err := backend.ReceiveStartupMessage()
	if _, asksTLS := first.(*pgproto3.SSLRequest); !asksTLS {
		return backend, err
	}
	pair, pairErr := tls.X509KeyPair(b.certificate.CertPEM, b.certificate.KeyPEM)
	_, err = conn.Write([]byte{'S'})
	if err := errors.Join(pairErr, err); err != nil {
		return nil, err
	}
	return b.readStartup(smallRecords{tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{pair}, DynamicRecordSizingDisabled: true})})
}

// smallRecords writes 8 kB at a time, as PostgreSQL does.
type smallRecords struct{ net.Conn }

func (c smallRecords) Write(p []byte) (int, error) {
	for record := range slices.Chunk(p, 8192) {
		if _, err := c.Conn.Write(record); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

// transferPeaks returns the size at rest, and then the peak during a large
// result, a COPY out and a COPY in.
func (b *bench) transferPeaks(ctx context.Context, name string) (sizes []float64, err error) {
	t, err := b.startTarget(ctx, name, b.database.Addr())
	if err != nil {
		return nil, err
	}
	defer t.stop()
	conn, err := pgconn.Connect(ctx, b.url(t.addr, mainDatabase))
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
