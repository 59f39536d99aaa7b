package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// load is the clients of one line on one target. They stay connected while other
// targets have their turns, since a new backend is slow for seconds. A load
// starts paused.
type load interface {
	resume(context.Context) error
	pause(context.Context) error
	// finish ends a paused load.
	finish(context.Context) ([]transaction, error)
}

// transaction is one that a client finished. Times are in microseconds.
type transaction struct{ ended, latency int64 }

func (b *bench) startLoad(ctx context.Context, l line, t target) (load, error) {
	switch {
	case l.copy != nil:
		return b.startCopying(ctx, l, t)
	case l.locks:
		return b.startGated(ctx, l, t)
	}
	p, err := b.startPgbench(ctx, l, t, mainDatabase)
	if err != nil {
		return nil, err
	}
	return p, p.pause(ctx)
}

// pgbenchLoad is paused by stopping its process.
type pgbenchLoad struct {
	cmd    *exec.Cmd
	output strings.Builder
	logs   string
}

// startPgbench returns once every thread has connected and logged transactions.
func (b *bench) startPgbench(ctx context.Context, l line, t target, database string) (*pgbenchLoad, error) {
	threads := min(l.clients, max(runtime.NumCPU()/2, 2))
	prefix := filepath.Join(b.dir, "latency-"+t.name)
	args := []string{"-n", "-c", strconv.Itoa(l.clients), "-j", strconv.Itoa(threads), "-T", "86400", "--log", "--log-prefix", prefix}
	cmd, err := b.pgbench(ctx, slices.Concat(args, l.pgbench, []string{b.url(t.addr, database)})...)
	if err != nil {
		return nil, err
	}
	p := &pgbenchLoad{cmd: cmd, logs: prefix + ".*"}
	cmd.Stderr = &p.output
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(30 * time.Second); p.activeLogs() < threads; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) || ctx.Err() != nil {
			_ = cmd.Process.Kill()
			return nil, fmt.Errorf("pgbench did not get going: %w\n%s", cmd.Wait(), &p.output)
		}
	}
	return p, nil
}

func (p *pgbenchLoad) activeLogs() (n int) {
	paths, _ := filepath.Glob(p.logs)
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil && info.Size() > 0 {
			n++
		}
	}
	return n
}

func (p *pgbenchLoad) resume(context.Context) error { return p.cmd.Process.Signal(syscall.SIGCONT) }
func (p *pgbenchLoad) pause(context.Context) error  { return p.cmd.Process.Signal(syscall.SIGSTOP) }

func (p *pgbenchLoad) finish(ctx context.Context) ([]transaction, error) {
	// The alarm tells pgbench that its time is up, and it closes its logs.
	if err := errors.Join(p.cmd.Process.Signal(syscall.SIGALRM), p.resume(ctx), p.cmd.Wait()); err != nil {
		return nil, fmt.Errorf("pgbench: %w\n%s", err, &p.output)
	}
	return takeLogs(p.logs)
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
		var numbers []int64
		for entry := range strings.Lines(string(text)) {
			numbers = numbers[:0]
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

// gatedLoad is paused by a lock, in a database of its own. Stopped in
// mid-transaction, its clients would block the other targets' and keep their
// dead rows from being pruned.
type gatedLoad struct {
	*pgbenchLoad
	gate *pgconn.PgConn
}

func (b *bench) startGated(ctx context.Context, l line, t target) (_ load, err error) {
	database := fmt.Sprint("own", t.pid)
	if err := errors.Join(b.exec(ctx, "CREATE DATABASE "+database), b.initPgbench(ctx, database)); err != nil {
		return nil, err
	}
	var g gatedLoad
	if g.gate, err = b.admin(ctx, database); err != nil {
		return nil, err
	}
	if g.pgbenchLoad, err = b.startPgbench(ctx, l, t, database); err != nil {
		return nil, err
	}
	return g, g.pause(ctx)
}

func (g gatedLoad) resume(ctx context.Context) error { return g.gate.Exec(ctx, "COMMIT").Close() }

func (g gatedLoad) pause(ctx context.Context) error {
	return g.gate.Exec(ctx, "BEGIN; LOCK pgbench_accounts IN EXCLUSIVE MODE").Close()
}

func (g gatedLoad) finish(ctx context.Context) ([]transaction, error) {
	if err := g.gate.Close(ctx); err != nil {
		return nil, err
	}
	return g.pgbenchLoad.finish(ctx)
}

// copyLoad stands in for pgbench, which cannot COPY.
type copyLoad struct {
	line    line
	admin   *pgconn.PgConn
	clients []*copyClient
	paused  atomic.Bool
	running sync.WaitGroup
}

type copyClient struct {
	conn *pgconn.PgConn
	done []transaction
	err  error
}

func (b *bench) startCopying(ctx context.Context, l line, t target) (_ load, err error) {
	c := &copyLoad{line: l}
	for range l.clients {
		conn, err := pgconn.Connect(ctx, b.url(t.addr, mainDatabase))
		if err != nil {
			return nil, err
		}
		c.clients = append(c.clients, &copyClient{conn: conn})
	}
	c.admin, err = b.admin(ctx, mainDatabase)
	return c, err
}

func (c *copyLoad) resume(ctx context.Context) error {
	c.paused.Store(false)
	for _, client := range c.clients {
		c.running.Go(func() {
			for client.err == nil && !c.paused.Load() {
				start := time.Now()
				tag, err := c.line.copy(ctx, client.conn)
				if client.err = err; err == nil && tag.RowsAffected() != bulkRows {
					client.err = fmt.Errorf("got %s, want %d rows", tag, bulkRows)
				}
				client.done = append(client.done, transaction{ended: time.Now().UnixMicro(), latency: time.Since(start).Microseconds()})
			}
		})
	}
	return nil
}

func (c *copyLoad) pause(ctx context.Context) error {
	c.paused.Store(true)
	c.running.Wait()
	return c.admin.Exec(ctx, "TRUNCATE sink").Close()
}

func (c *copyLoad) finish(ctx context.Context) (done []transaction, err error) {
	for _, client := range c.clients {
		done, err = append(done, client.done...), errors.Join(err, client.err, client.conn.Close(ctx))
	}
	return done, errors.Join(err, c.admin.Close(ctx))
}
