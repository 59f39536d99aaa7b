package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// observerArrival is how long the observer is given to follow a client into a database.
const observerArrival = 500 * time.Millisecond

// dropCase is a way by which DROP DATABASE reaches the server.
type dropCase struct {
	name   string
	target target
	// stopped is the learner that is stopped meanwhile, or 0.
	stopped int
	times   []time.Duration
}

// measureDrop times DROP DATABASE just after a client has used the database.
func (b *bench) measureDrop(ctx context.Context) error {
	t, err := b.startTarget(ctx, learningOn, b.database.Addr())
	if err != nil {
		return err
	}
	defer t.stop()
	time.Sleep(settleTime)
	processes := family(strconv.Itoa(t.pid))
	if len(processes) != 2 {
		return errors.New("the learner has not started")
	}
	learner, err := strconv.Atoi(filepath.Base(processes[1]))
	if err != nil {
		return err
	}
	cases := []*dropCase{
		{name: direct, target: target{addr: b.database.Addr()}},
		{name: "through the proxy", target: t},
		{name: "its learner just stopped", target: t, stopped: learner},
	}
	for round := range b.rounds {
		for i, c := range cases {
			if err := b.dropOnce(ctx, c, fmt.Sprintf("dropped_%d_%d", round, i)); err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
		}
	}
	fmt.Printf("| `DROP DATABASE`, %d times | median (ms) | longest (ms) |\n|---|--:|--:|\n", b.rounds)
	for _, c := range cases {
		slices.Sort(c.times)
		fmt.Printf("| %s | %d | %d |\n", c.name, c.times[len(c.times)/2].Milliseconds(), slices.Max(c.times).Milliseconds())
	}
	return nil
}

func (b *bench) dropOnce(ctx context.Context, c *dropCase, database string) error {
	admin, err := pgconn.Connect(ctx, b.url(c.target.addr, mainDatabase))
	if err != nil {
		return err
	}
	defer func() { _ = admin.Close(ctx) }()
	if err := admin.Exec(ctx, "CREATE DATABASE "+database).Close(); err != nil {
		return err
	}
	client, err := pgconn.Connect(ctx, b.url(c.target.addr, database))
	if err != nil {
		return err
	}
	err = errors.Join(client.Exec(ctx, "CREATE TABLE t (n int)").Close(), client.Exec(ctx, "SELECT * FROM t WHERE n > 0").Close(), client.Close(ctx))
	if err != nil {
		return err
	}
	time.Sleep(observerArrival)
	if c.stopped != 0 {
		if err := syscall.Kill(c.stopped, syscall.SIGSTOP); err != nil {
			return err
		}
		defer func() { _ = syscall.Kill(c.stopped, syscall.SIGCONT) }()
	}
	start := time.Now()
	err = admin.Exec(ctx, "DROP DATABASE "+database).Close()
	c.times = append(c.times, time.Since(start))
	return err
}
