package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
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
	if _, err := b.pgbench(ctx, b.database.Addr(), "-i", "-q", "-s", strconv.Itoa(b.scale)); err != nil {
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

func (b *bench) pgbench(ctx context.Context, addr string, args ...string) (string, error) {
	path, err := b.database.Tool("pgbench")
	if err != nil {
		return "", err
	}
	cmd := exec.CommandContext(ctx, path, append(args, b.url(addr))...)
	cmd.Dir = b.dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("pgbench %s: %w\n%s", strings.Join(args, " "), err, out)
	}
	return string(out), nil
}

// outcome is what the clients saw in one run.
type outcome struct {
	perSecond float64
	// latencies has the microseconds of every transaction.
	latencies []float64
}

var tpsPattern = regexp.MustCompile(`tps = ([0-9.]+) \((?:without|excluding)`)

func (b *bench) runPgbench(ctx context.Context, l line, addr string, seconds int) (o outcome, err error) {
	threads := min(l.clients, max(runtime.NumCPU()/2, 2))
	out, err := b.pgbench(ctx, addr, append([]string{"-n", "-c", strconv.Itoa(l.clients), "-j", strconv.Itoa(threads),
		"-T", strconv.Itoa(seconds), "--log", "--log-prefix=latency"}, l.pgbench...)...)
	if err != nil {
		return o, err
	}
	match := tpsPattern.FindStringSubmatch(out)
	if match == nil {
		return o, fmt.Errorf("pgbench printed no rate:\n%s", out)
	}
	if o.perSecond, err = strconv.ParseFloat(match[1], 64); err != nil {
		return o, err
	}
	o.latencies, err = takeLatencies(filepath.Join(b.dir, "latency.*"))
	return o, err
}

// takeLatencies reads and removes pgbench's logs.
func takeLatencies(pattern string) (latencies []float64, err error) {
	paths, _ := filepath.Glob(pattern)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err := errors.Join(err, os.Remove(path)); err != nil {
			return nil, err
		}
		for entry := range strings.Lines(string(text)) {
			_, entry, _ = strings.Cut(entry, " ") // client
			_, entry, _ = strings.Cut(entry, " ") // transaction
			field, _, _ := strings.Cut(entry, " ")
			latency, err := strconv.ParseFloat(field, 64)
			if err != nil {
				return nil, fmt.Errorf("read pgbench's log: %w", err)
			}
			latencies = append(latencies, latency)
		}
	}
	return latencies, nil
}

// runCopy stands in for pgbench, which cannot COPY.
func (b *bench) runCopy(ctx context.Context, l line, addr string, seconds int) (o outcome, err error) {
	conns := make([]*pgconn.PgConn, l.clients)
	for i := range conns {
		if conns[i], err = pgconn.Connect(ctx, b.url(addr)); err != nil {
			return o, err
		}
		defer func() { _ = conns[i].Close(ctx) }()
	}
	var clients sync.WaitGroup
	var mu sync.Mutex
	failures := make([]error, len(conns))
	began := time.Now()
	for i, conn := range conns {
		clients.Go(func() {
			for failures[i] == nil && time.Since(began).Seconds() < float64(seconds) {
				start := time.Now()
				tag, err := l.copy(ctx, conn)
				if failures[i] = err; err == nil && tag.RowsAffected() != bulkRows {
					failures[i] = fmt.Errorf("got %s, want %d rows", tag, bulkRows)
				}
				mu.Lock()
				o.latencies = append(o.latencies, float64(time.Since(start).Microseconds()))
				mu.Unlock()
			}
		})
	}
	clients.Wait()
	o.perSecond = float64(len(o.latencies)) / time.Since(began).Seconds()
	return o, errors.Join(failures...)
}
