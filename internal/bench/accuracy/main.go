// Command accuracy scores pgfeedback's estimates on queries that it has not seen,
// against PostgreSQL's and a nearest-neighbour learner's. It starts PostgreSQL and
// "pgfeedback serve" on loopback, trains through the proxy, and prints Markdown:
//
//	go run ./internal/bench/accuracy -stats DIR -plot docs/images
//	go run ./internal/bench/accuracy -only 'shop_(stale|joins)' -seed 2
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"

	"github.com/pgfeedback/pgfeedback/internal/model/workload"
	"github.com/pgfeedback/pgfeedback/internal/pgserver"
)

type settings struct {
	stats, only, binary, plot, keep string
	seed                            uint64
	tests, orders                   int
}

func main() {
	log.SetFlags(0)
	var s settings
	flag.StringVar(&s.stats, "stats", "", "directory of the STATS data set's CSV files, gzipped or not (default: only generated data)")
	flag.StringVar(&s.only, "only", "", "regular expression for the scenarios to run")
	flag.StringVar(&s.binary, "binary", "", "pgfeedback to measure (default: build ./cmd/pgfeedback)")
	flag.StringVar(&s.plot, "plot", "", "directory for the learning curves")
	flag.StringVar(&s.keep, "keep", "", "directory of results; a scenario that has one there is not run again")
	flag.Uint64Var(&s.seed, "seed", 1, "seed of the generated data and of all queries")
	flag.IntVar(&s.tests, "tests", 500, "unseen queries to score on")
	flag.IntVar(&s.orders, "orders", 60_000, "size of the generated shop")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, s)
	if stop(); err != nil {
		log.Fatal("accuracy: ", err)
	}
}

func run(ctx context.Context, s settings) error {
	if flag.NArg() > 0 || s.tests < 20 || s.orders < 5000 {
		return errors.New("there are only flags; use at least 20 tests and 5000 orders: see -help")
	}
	scenarios, err := s.scenarios()
	if err != nil {
		return err
	}
	b := &bench{settings: s}
	defer b.close()
	var results []result
	for _, scenario := range scenarios {
		r, err := b.result(ctx, &scenario)
		if err != nil {
			return fmt.Errorf("%s: %w", scenario.Name, err)
		}
		results = append(results, r)
	}
	fmt.Print(table(results))
	if s.plot == "" {
		return nil
	}
	return plot(s.plot, results)
}

func (s settings) scenarios() ([]workload.Scenario, error) {
	only, err := regexp.Compile(s.only)
	if err != nil {
		return nil, fmt.Errorf("-only: %w", err)
	}
	scenarios := workload.ShopScenarios(workload.Shop(s.seed, s.orders))
	if s.stats != "" {
		db, err := workload.ReadStats(os.DirFS(s.stats))
		if err != nil {
			return nil, fmt.Errorf("-stats %s: %w; docs/accuracy.md says where to get the data", s.stats, err)
		}
		scenarios = append(workload.StatsScenarios(db), scenarios...)
	}
	scenarios = slices.DeleteFunc(scenarios, func(s workload.Scenario) bool { return !only.MatchString(s.Name) })
	if len(scenarios) == 0 {
		return nil, fmt.Errorf("-only %q matches no scenario; those named stats_… need -stats", s.only)
	}
	return scenarios, nil
}

// bench holds what the scenarios share. It is started when the first has to run.
type bench struct {
	settings
	dir    string
	server *pgserver.Server
}

func (b *bench) start(ctx context.Context) (err error) {
	if b.server != nil {
		return nil
	}
	if b.dir, err = os.MkdirTemp("", "pgfeedback-accuracy-"); err != nil {
		return err
	}
	if b.binary == "" {
		b.binary = filepath.Join(b.dir, "pgfeedback")
		log.Print("building pgfeedback")
		build := exec.CommandContext(ctx, "go", "build", "-o", b.binary, "github.com/pgfeedback/pgfeedback/cmd/pgfeedback")
		if out, err := build.CombinedOutput(); err != nil {
			return fmt.Errorf("build pgfeedback: %w\n%s", err, out)
		}
	}
	b.server, err = pgserver.Start(ctx, pgserver.Options{Progress: os.Stderr, Settings: []string{
		"autovacuum = off", "jit = off", "max_parallel_workers_per_gather = 0", "work_mem = 64MB",
	}})
	return err
}

func (b *bench) close() {
	if b.server != nil {
		_ = b.server.Close()
	}
	_ = os.RemoveAll(b.dir)
}
