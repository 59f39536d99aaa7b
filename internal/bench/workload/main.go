// Command workload measures what the advice does for a whole application. It records a Django
// application through "pgfeedback serve", applies the script of a replay as it is printed, and
// times other values than were recorded, by turns with a copy that has no advice. It starts
// PostgreSQL on loopback, with autovacuum and JIT on, and prints Markdown:
//
//	go run ./internal/bench/workload -keep DIR
//	go run ./internal/bench/workload -keep DIR -advice hypopg
//	go run ./internal/bench/workload -app ledger -keep OTHER
//
// What follows "--" goes to "pgfeedback serve", or to "pgfeedback check".
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"
)

type settings struct {
	app, advice    string
	binary, python string
	keep, out      string
	scale          float64
	major, rounds  int
	cached, hold   bool
	trigrams       bool
	flags          []string
}

// defaultRounds give each application's queries enough values, at full size in a minute and in some minutes.
var defaultRounds = map[string]int{"shop": 8, "clinic": 5, "ledger": 3}

func main() {
	log.SetFlags(log.Ltime)
	var s settings
	flag.StringVar(&s.app, "app", "shop", "shop or clinic (tables of 2 to 3 million rows), or ledger (one of 30 million)")
	flag.StringVar(&s.advice, "advice", "proxy", "where the script comes from: proxy, statements (pg_stat_statements), hypopg, expert, or none (to see the noise)")
	flag.StringVar(&s.binary, "binary", "", "pgfeedback to measure (default: build ./cmd/pgfeedback)")
	flag.StringVar(&s.python, "python", defaultPython(), "a Python with Django 4.2 or later and psycopg 3")
	flag.StringVar(&s.keep, "keep", "", "`directory` that keeps the loaded cluster for later runs")
	flag.StringVar(&s.out, "out", "", "`directory` for the script and the report")
	flag.Float64Var(&s.scale, "scale", 1, "factor on the tables' sizes")
	flag.IntVar(&s.major, "major", 0, "major version of PostgreSQL (default: any)")
	flag.IntVar(&s.rounds, "rounds", 0, "rounds of requests to record and to time (default: 8 for shop, 5 for clinic, 3 for ledger)")
	flag.BoolVar(&s.cached, "cached", false, "with -keep: reuse the proxy's recording, and the times before (only on a quiet machine)")
	flag.BoolVar(&s.hold, "hold", false, "only record, print how to replay, and keep PostgreSQL running until interrupted")
	flag.BoolVar(&s.trigrams, "trigrams", false, "install pg_trgm beforehand")
	flag.Parse()
	s.flags = flag.Args()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, s, os.Stdout)
	stop()
	if err != nil {
		log.Fatal("workload: ", err)
	}
}

// defaultPython is where .ci/install puts it.
func defaultPython() string {
	return cmp.Or(os.Getenv("PGFEEDBACK_DJANGO_DIR"), "/opt/pgfeedback/django") + "/bin/python"
}

func (s settings) validate() error {
	switch {
	case defaultRounds[s.app] == 0:
		return fmt.Errorf("-app %s: choose shop, clinic or ledger", s.app)
	case advisors[s.advice] == nil:
		return fmt.Errorf("-advice %s: choose proxy, statements, hypopg, expert or none", s.advice)
	case s.scale <= 0 || s.rounds < 0:
		return errors.New("-scale and -rounds must be positive")
	case s.cached && s.keep == "":
		return errors.New("-cached needs -keep")
	}
	if _, err := os.Stat(s.python); err != nil {
		return fmt.Errorf("%w: run .ci/install, or give the path of a Python with -python", err)
	}
	return nil
}
