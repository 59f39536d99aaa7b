// Command plans scores what pgfeedback finds against auto_explain's record of every plan that
// an application ran. It starts PostgreSQL and "pgfeedback serve" on loopback, drives a
// workload through the proxy, asks for a report without and with --replay, applies the script,
// drives the workload again, and prints Markdown:
//
//	go run ./internal/bench/plans -stats DIR
//	go run ./internal/bench/plans -load 'psql -f schema.sql' -drive './application' -- --advisor-replay-queries 100
//
// The commands find their server in PGHOST, PGPORT, PGDATABASE, PGUSER and PGPASSWORD. What
// follows "--" goes to "pgfeedback serve".
package main

import (
	"context"
	"errors"
	"flag"
	"log"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/bench/analytic"
)

type settings struct {
	stats, load, drive, binary, keep string
	seed                             uint64
	major, queries, values           int
	watch                            time.Duration
	serve                            []string
}

func main() {
	log.SetFlags(0)
	var s settings
	flag.StringVar(&s.stats, "stats", "", "directory of the STATS data set's CSV files, for the analytic workload")
	flag.StringVar(&s.load, "load", "", "shell command that fills the empty database, in place of -stats")
	flag.StringVar(&s.drive, "drive", "", "shell command that runs the application")
	flag.StringVar(&s.binary, "binary", "", "pgfeedback to measure (default: build ./cmd/pgfeedback)")
	flag.StringVar(&s.keep, "keep", "", "directory for the two reports, the script and the server's plans")
	flag.Uint64Var(&s.seed, "seed", 1, "seed of the analytic workload")
	flag.IntVar(&s.major, "major", 0, "major version of PostgreSQL (default: any)")
	flag.IntVar(&s.queries, "queries", 48, "normalized queries of the analytic workload")
	flag.IntVar(&s.values, "values", 3, "executions of each, with different values")
	flag.DurationVar(&s.watch, "watch", 0, "only drive the workload for so long, with autovacuum on, and list the regressions")
	flag.Parse()
	s.serve = flag.Args()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, s)
	stop()
	if err != nil {
		log.Fatal("plans: ", err)
	}
}

func (s settings) application() (application, error) {
	switch {
	case s.stats != "" && s.load+s.drive == "" && s.queries > 0 && s.values > 0:
		return analytic.New(s.stats, s.seed, s.queries, s.values)
	case s.stats == "" && s.load != "" && s.drive != "":
		return external{s.load, s.drive}, nil
	default:
		return nil, errors.New("give either -stats with positive -queries and -values, or both -load and -drive: see -help")
	}
}
