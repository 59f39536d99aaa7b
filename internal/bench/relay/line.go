package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const bulkRows = 20_000

// line is a workload: pgbench with some arguments, or else a COPY.
type line struct {
	name    string
	clients int
	// queries is the number of statements in a transaction.
	queries int
	pgbench []string
	copy    func(context.Context, *pgconn.PgConn) (pgconn.CommandTag, error)
}

var lines = []line{
	selectLine(1, "simple"), selectLine(1, "prepared"),
	selectLine(16, "simple"), selectLine(16, "prepared"),
	selectLine(64, "simple"), selectLine(64, "prepared"),
	{name: "tpcb", clients: 16, queries: 7, pgbench: []string{"-b", "tpcb-like"}},
	{name: "rows", clients: 4, queries: 1, pgbench: []string{"-f", "rows.sql"}},
	{name: "copy-in", clients: 4, queries: 1, copy: copyIn},
	{name: "copy-out", clients: 4, queries: 1, copy: copyOut},
}

func selectLine(clients int, mode string) line {
	return line{name: fmt.Sprintf("select-%d-%s", clients, mode), clients: clients, queries: 1, pgbench: []string{"-S", "-M", mode}}
}

func lineNames() (names []string) {
	for _, l := range lines {
		names = append(names, l.name)
	}
	return names
}

var copyText = sync.OnceValue(func() string { return strings.Repeat("1\t"+strings.Repeat("x", 97)+"\n", bulkRows) })

func copyIn(ctx context.Context, conn *pgconn.PgConn) (pgconn.CommandTag, error) {
	return conn.CopyFrom(ctx, strings.NewReader(copyText()), "COPY sink FROM STDIN")
}

func copyOut(ctx context.Context, conn *pgconn.PgConn) (pgconn.CommandTag, error) {
	return conn.CopyTo(ctx, io.Discard, "COPY bulk TO STDOUT")
}

func (b *bench) loadData(ctx context.Context) error {
	if err := b.pgbench(ctx, b.database.Addr(), "-i", "-q", "-s", strconv.Itoa(b.scale)); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(b.dir, "rows.sql"), []byte("SELECT * FROM bulk WHERE aid > 0\n"), 0o600); err != nil {
		return err
	}
	return b.exec(ctx, "CREATE UNLOGGED TABLE sink (n int, filler text)",
		fmt.Sprintf("CREATE TABLE bulk AS SELECT * FROM pgbench_accounts WHERE aid <= %d", bulkRows), "VACUUM ANALYZE bulk", "CHECKPOINT")
}

// tidy undoes the bloat that a run leaves to the next.
func (b *bench) tidy(ctx context.Context) error {
	return b.exec(ctx, "TRUNCATE sink, pgbench_history", "VACUUM pgbench_branches, pgbench_tellers")
}

func (b *bench) exec(ctx context.Context, statements ...string) error {
	conn, err := pgconn.Connect(ctx, b.url(b.database.Addr()))
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	for _, sql := range statements {
		if err := conn.Exec(ctx, sql).Close(); err != nil {
			return fmt.Errorf("%s: %w", sql, err)
		}
	}
	return nil
}

func (b *bench) pgbench(ctx context.Context, addr string, args ...string) error {
	path, err := b.database.Tool("pgbench")
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, path, append(args, b.url(addr))...)
	cmd.Dir = b.dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		return fmt.Errorf("pgbench %s: %w\n%s", strings.Join(args, " "), err, out)
	}
	return nil
}

// transaction is one that a client finished. Times are in microseconds.
type transaction struct{ ended, latency int64 }

func (b *bench) runPgbench(ctx context.Context, l line, addr string, seconds int) ([]transaction, error) {
	threads := min(l.clients, max(runtime.NumCPU()/2, 2))
	args := []string{"-n", "-c", strconv.Itoa(l.clients), "-j", strconv.Itoa(threads), "-T", strconv.Itoa(seconds), "--log", "--log-prefix=latency"}
	if err := b.pgbench(ctx, addr, append(args, l.pgbench...)...); err != nil {
		return nil, err
	}
	return takeLogs(filepath.Join(b.dir, "latency.*"))
}

// takeLogs reads and removes pgbench's logs, whose lines hold client,
// transaction, latency, script, and the time in seconds and microseconds.
func takeLogs(pattern string) (done []transaction, err error) {
	paths, _ := filepath.Glob(pattern)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err := errors.Join(err, os.Remove(path)); err != nil {
			return nil, err
		}
		for entry := range strings.Lines(string(text)) {
			var numbers []int64
			for field := range strings.FieldsSeq(entry) {
				if n, err := strconv.ParseInt(field, 10, 64); err == nil {
					numbers = append(numbers, n)
				}
			}
			if len(numbers) != 6 {
				return nil, fmt.Errorf("pgbench logged %q", entry)
			}
			done = append(done, transaction{ended: numbers[4]*1e6 + numbers[5], latency: numbers[2]})
		}
	}
	return done, nil
}

// runCopy stands in for pgbench, which cannot COPY.
func (b *bench) runCopy(ctx context.Context, l line, addr string, seconds int) ([]transaction, error) {
	deadline := time.Now().Add(time.Duration(seconds) * time.Second)
	done, failures := make([][]transaction, l.clients), make([]error, l.clients)
	var clients sync.WaitGroup
	for i := range l.clients {
		clients.Go(func() { done[i], failures[i] = copyUntil(ctx, l, b.url(addr), deadline) })
	}
	clients.Wait()
	return slices.Concat(done...), errors.Join(failures...)
}

func copyUntil(ctx context.Context, l line, url string, deadline time.Time) (done []transaction, err error) {
	conn, err := pgconn.Connect(ctx, url)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close(ctx) }()
	for start := time.Now(); start.Before(deadline); start = time.Now() {
		tag, err := l.copy(ctx, conn)
		if err != nil {
			return nil, err
		}
		if tag.RowsAffected() != bulkRows {
			return nil, fmt.Errorf("got %s, want %d rows", tag, bulkRows)
		}
		done = append(done, transaction{ended: time.Now().UnixMicro(), latency: time.Since(start).Microseconds()})
	}
	return done, nil
}
