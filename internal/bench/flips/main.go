// Command flips measures how regressions are noticed. Each of some queries runs once a second
// through the proxy, at the default settings, while its plan flips or something harmless happens
// to it. Then the server is loaded, and then restarted. It starts PostgreSQL on loopback, takes
// about three minutes, and prints Markdown:
//
//	go run ./internal/bench/flips -seed 1
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/signal"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/proxy"
)

const (
	database    = "postgres"
	otherTables = 200
	// Events begin within spread after warmUp. recovery is left for the ends of their alerts, and for each disturbance of the whole server.
	warmUp, spread, recovery = 25 * time.Second, 15 * time.Second, 15 * time.Second
)

type bench struct {
	seed         uint64
	rows, others int
	lasts        time.Duration
	verbose      bool

	server   *pgserver.Server
	proxyURL string
	trials   []*trial
	// strays are the alerts on the other queries.
	strays []advisor.PlanRegression
	// restarting excuses the clients' errors; failure is the first of any others.
	restarting atomic.Bool
	failure    atomic.Pointer[error]
}

func main() {
	log.SetFlags(0)
	b := &bench{}
	flag.Uint64Var(&b.seed, "seed", 1, "seed of the values and of the times of the events")
	flag.IntVar(&b.rows, "rows", 150_000, "rows of the larger tables")
	flag.IntVar(&b.others, "others", 5000, "other normalized queries, which share 100 executions a second")
	flag.DurationVar(&b.lasts, "lasts", 40*time.Second, "how long each event lasts")
	flag.BoolVar(&b.verbose, "v", false, "also print what each alert says")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := b.run(ctx)
	stop()
	if err != nil {
		log.Fatal("flips: ", err)
	}
}

func (b *bench) noteError(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil && !b.restarting.Load() {
		b.failure.CompareAndSwap(nil, &err)
	}
}

func (b *bench) run(ctx context.Context) (err error) {
	if b.server, err = pgserver.Start(ctx, pgserver.Options{Settings: []string{"shared_buffers = 256MB"}}); err != nil {
		return err
	}
	defer func() { _ = b.server.Close() }()
	if err := b.load(ctx); err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "pgfeedback-bench-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if err := b.observe(ctx, dir); err != nil {
		return err
	}
	if failure := b.failure.Load(); failure != nil {
		return fmt.Errorf("a client failed: %w", *failure)
	}
	b.print()
	return nil
}

func (b *bench) load(ctx context.Context) error {
	for i, s := range scenarios {
		t := &trial{scenario: s, bench: b, table: fmt.Sprintf("case%c", 'a'+i)}
		if err := t.administer(ctx, t.setup); err != nil {
			return err
		}
		b.trials = append(b.trials, t)
	}
	statements := []string{"CREATE ROLE observer LOGIN PASSWORD 'observer' IN ROLE pg_monitor", "SET synchronous_commit = off"}
	for i := range min(b.others, otherTables) {
		statements = append(statements, fmt.Sprintf("CREATE TABLE other%[1]d AS SELECT i AS id, i %% 10 AS kind FROM generate_series(1, 100) i; ANALYZE other%[1]d", i))
	}
	statements = append(statements, "GRANT SELECT ON ALL TABLES IN SCHEMA public TO observer")
	return pgserver.Execute(ctx, b.server.URL(database), statements...)
}

// observe puts pgfeedback before the server, and asks it for nothing: no report, and no replay.
func (b *bench) observe(parent context.Context, dir string) (err error) {
	logger := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError}))
	observing, advising := observe.DefaultOptions(pgserver.URL(b.server.Addr(), "observer", "observer", database), dir), advisor.DefaultOptions()
	observing.Logger, advising.Logger = logger, logger
	observer, err := observe.Open(observing)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, observer.Close()) }()
	a, err := advisor.Open(observer, advising)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, a.Close()) }()
	a.FollowRegressions(b.takeAlert)
	ctx, cancel := context.WithCancel(parent)
	defer cancel()
	tap, _ := observer.Attach(ctx)
	relay, err := proxy.New(proxy.Options{Upstream: b.server.URL(database), Observer: tap})
	if err != nil {
		return err
	}
	listener, err := proxy.Listen("127.0.0.1:0")
	if err != nil {
		return err
	}
	go func() { _ = relay.Serve(listener) }()
	defer func() { cancel(); _ = relay.Shutdown(ctx) }()
	b.proxyURL = pgserver.URL(listener.Addr().String(), pgserver.Superuser, b.server.Password, database)
	return errors.Join(b.play(ctx), parent.Err())
}

func (b *bench) play(ctx context.Context) error {
	if b.others > 0 {
		go b.sendOthers(ctx)
	}
	var events sync.WaitGroup
	failures := make([]error, len(b.trials))
	for i, t := range b.trials {
		random := rand.New(rand.NewPCG(b.seed, uint64(i)))
		delay := warmUp + time.Duration(random.Int64N(int64(spread)))
		go t.send(ctx, random)
		events.Go(func() {
			sleep(ctx, delay)
			failures[i] = t.disturb(ctx)
		})
	}
	events.Wait()
	sleep(ctx, recovery)

	const spinners = 8
	spin := fmt.Sprintf("DO $$BEGIN WHILE clock_timestamp() < now() + '%f s' LOOP END LOOP; END$$", recovery.Seconds())
	for range spinners {
		events.Go(func() { b.noteError(ctx, pgserver.Execute(ctx, b.server.URL(database), spin)) })
	}
	events.Wait()
	b.restarting.Store(true)
	b.server.Stop()
	failures = append(failures, b.server.Resume(ctx))
	sleep(ctx, recovery)
	return errors.Join(failures...)
}

func (b *bench) takeAlert(alert advisor.PlanRegression) {
	if i := slices.IndexFunc(b.trials, func(t *trial) bool { return slices.Contains(alert.Tables, "public."+t.table) }); i >= 0 {
		b.trials[i].alerts = append(b.trials[i].alerts, alert)
	} else if alert.State == advisor.RegressionOpen {
		b.strays = append(b.strays, alert)
	}
}

func (b *bench) print() {
	fmt.Print("| event | alert after | trigger | ms before | ms after | way back | ended |\n|---|--:|---|--:|--:|---|---|\n")
	var delays []time.Duration
	var flips, rightTriggers int
	falseAlarms := b.strays
	for _, t := range b.trials {
		opened := slices.DeleteFunc(slices.Clone(t.alerts), func(r advisor.PlanRegression) bool { return r.State != advisor.RegressionOpen })
		if t.trigger != "" {
			flips++
		}
		if t.trigger == "" || len(opened) == 0 || opened[0].Noticed.Before(t.began) {
			falseAlarms = append(falseAlarms, opened...)
			fmt.Printf("| %s | %d alerts | | | | | |\n", t.name, len(opened))
			continue
		}
		r := opened[0]
		falseAlarms, delays = append(falseAlarms, opened[1:]...), append(delays, r.Noticed.Sub(t.began))
		if r.Trigger == t.trigger {
			rightTriggers++
		}
		fmt.Printf("| %s | %.0f s | %s | %.2f | %.1f | %s | %t |\n", t.name, r.Noticed.Sub(t.began).Seconds(), r.Trigger, r.BeforeMS, r.AfterMS, r.WayBack.Summary, len(t.alerts) > 1)
		if b.verbose {
			log.Printf("%s: %s %s %s", t.name, r.Why, strings.Join(r.Changes, " "), r.WayBack.SQL)
		}
	}
	slices.Sort(delays)
	fmt.Printf("\n%d of %d flips were found, %d with the right trigger; there were %d false alarms.\n", len(delays), flips, rightTriggers, len(falseAlarms))
	if len(delays) > 0 {
		fmt.Printf("The median time to the alert was %.1f s, and the longest %.1f s.\n", delays[len(delays)/2].Seconds(), delays[len(delays)-1].Seconds())
	}
	for _, r := range falseAlarms {
		fmt.Printf("False alarm: %s, from %.2f to %.2f ms. %s %s\n", r.Query, r.BeforeMS, r.AfterMS, r.Why, strings.Join(r.Changes, " "))
	}
}
