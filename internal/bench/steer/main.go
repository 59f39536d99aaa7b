// Command steer measures what steering brings. It starts PostgreSQL and "pgfeedback serve --steer auto"
// on loopback, and prints Markdown:
//
//	go run ./internal/bench/steer                  the time in which a flipped plan recovers
//	go run ./internal/bench/steer -flip FILE       the same for a file laid out as internal/demo/flip.sql
//	go run ./internal/bench/steer -stats DIR       the analytic workload, after one replay
package main

import (
	"context"
	"errors"
	"flag"
	"log"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/testutil/served"
)

type settings struct {
	flip, stats, binary            string
	seed                           uint64
	major, queries, values, passes int
}

func main() {
	log.SetFlags(0)
	var s settings
	flag.StringVar(&s.flip, "flip", "", "file with the parts setup, query, flip and maybe repair (default: the demo's)")
	flag.StringVar(&s.stats, "stats", "", "directory of the STATS data set's CSV files, for the analytic workload")
	flag.StringVar(&s.binary, "binary", "", "pgfeedback to measure (default: build ./cmd/pgfeedback)")
	flag.Uint64Var(&s.seed, "seed", 1, "seed of the analytic workload")
	flag.IntVar(&s.major, "major", 0, "major version of PostgreSQL (default: any)")
	flag.IntVar(&s.queries, "queries", 48, "normalized queries of the analytic workload")
	flag.IntVar(&s.values, "values", 3, "executions of each in a pass, with different values")
	flag.IntVar(&s.passes, "passes", 6, "passes after the replay, in which rules are on trial, before those that are timed")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, s)
	stop()
	if err != nil {
		log.Fatal("steer: ", err)
	}
}

// bench has a session past the proxy and one through it.
type bench struct {
	settings
	server          *pgserver.Server
	product         harness.Product
	http            string
	client          *api.Client
	direct, proxied *pgconn.PgConn
}

func run(ctx context.Context, s settings) (err error) {
	if s.queries < 1 || s.values < 1 || (s.flip != "" && s.stats != "") {
		return errors.New("give -flip or -stats, and positive -queries and -values: see -help")
	}
	dir, err := os.MkdirTemp("", "pgfeedback-steer-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	b := &bench{settings: s}
	if b.product, err = harness.Build(ctx, s.binary, dir); err != nil {
		return err
	}
	if b.server, err = pgserver.Start(ctx, pgserver.Options{Major: s.major, Settings: []string{"autovacuum = off"}}); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.server.Close()) }()
	if err := harness.CreateDatabase(ctx, b.server); err != nil {
		return err
	}
	proxy, err := served.Start(ctx, string(b.product), dir, harness.Upstream(b.server), "--steer", "auto")
	if err != nil {
		return err
	}
	defer proxy.Stop()
	b.http, b.client = proxy.HTTP, api.NewClient(proxy.HTTP, "")
	if b.direct, err = pgconn.Connect(ctx, harness.Direct(b.server).URL()); err != nil {
		return err
	}
	defer b.direct.Close(ctx)
	if b.proxied, err = pgconn.Connect(ctx, harness.Endpoint{Addr: proxy.Addr, Password: b.server.Password}.URL()); err != nil {
		return err
	}
	defer b.proxied.Close(ctx)
	if s.stats != "" {
		return b.analytic(ctx)
	}
	return b.recovery(ctx)
}

// timed returns milliseconds.
func timed(ctx context.Context, conn *pgconn.PgConn, sql string) (float64, error) {
	start := time.Now()
	err := conn.Exec(ctx, sql).Close()
	return 1000 * time.Since(start).Seconds(), err
}

func median(times []float64) float64 { return slices.Sorted(slices.Values(times))[len(times)/2] }
