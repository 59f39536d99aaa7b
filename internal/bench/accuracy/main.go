// Command accuracy scores pgfeedback's estimates on queries that it has not seen,
// against PostgreSQL's, a nearest-neighbour learner's and those of König and
// Weikum's method. It starts PostgreSQL on loopback, and prints Markdown:
//
//	go run ./internal/bench/accuracy -stats DIR -travel DIR -plot docs/images
//	go run ./internal/bench/accuracy -only 'shop_(stale|joins)' -seeds 2 -proxy
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"log"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

type settings struct {
	stats, travel, only, seeds, binary, plot, keep string
	tests, orders, worst                           int
	rivals, proxy                                  bool
}

func main() {
	log.SetFlags(0)
	var s settings
	flag.StringVar(&s.stats, "stats", "", "directory of the STATS data set's CSV files, gzipped or not (default: only generated data)")
	flag.StringVar(&s.travel, "travel", "", "directory of the Vega data sets")
	flag.StringVar(&s.only, "only", "", "regular expression for the scenarios to run")
	flag.StringVar(&s.seeds, "seeds", "11,12", "seeds of the generated data and of all queries; their errors are pooled")
	flag.BoolVar(&s.rivals, "rivals", true, "also score the other estimators")
	flag.BoolVar(&s.proxy, "proxy", false, `also train "pgfeedback serve" through its proxy, and score "pgfeedback estimate"`)
	flag.StringVar(&s.binary, "binary", "", "pgfeedback for -proxy (default: build ./cmd/pgfeedback)")
	flag.StringVar(&s.plot, "plot", "", "directory for the pictures")
	flag.StringVar(&s.keep, "keep", "", "directory that keeps PostgreSQL's answers, so that later runs need no server")
	flag.IntVar(&s.tests, "tests", 500, "unseen queries for each seed")
	flag.IntVar(&s.orders, "orders", 60_000, "size of the generated shop")
	flag.IntVar(&s.worst, "worst", 0, "list so many of the model's worst estimates in each scenario")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, s)
	stop()
	if err != nil {
		log.Fatal("accuracy: ", err)
	}
}

func run(ctx context.Context, s settings) error {
	if flag.NArg() > 0 || s.tests < 20 || s.orders < 5000 {
		return errors.New("there are only flags; use at least 20 tests and 5000 orders: see -help")
	}
	b := &bench{settings: s}
	defer b.close()
	if err := b.readData(); err != nil {
		return err
	}
	var results []*result
	for text := range strings.SplitSeq(s.seeds, ",") {
		seed, err := strconv.ParseUint(text, 10, 64)
		if err != nil {
			return fmt.Errorf("-seeds %q: use whole numbers with commas between them", s.seeds)
		}
		scenarios, err := b.scenarios(seed)
		if err != nil {
			return err
		}
		for i := range scenarios {
			if i == len(results) {
				results = append(results, newResult(&scenarios[i]))
			}
			if err := errors.Join(b.run(ctx, &scenarios[i], seed, results[i]), ctx.Err()); err != nil {
				return fmt.Errorf("%s: %w", scenarios[i].Name, err)
			}
		}
	}
	fmt.Print(report(results, s.worst))
	if s.plot == "" {
		return nil
	}
	return plot(s.plot, results)
}

// bench holds what the scenarios share. Each part is made when first needed.
type bench struct {
	settings
	// published are the scenarios on real data, which no seed changes.
	published []workload.Scenario
	dir       string
	server    *pgserver.Server
}

func (b *bench) readData() error {
	for _, data := range []struct {
		dir       string
		read      func(fs.FS) (workload.Database, error)
		scenarios func(workload.Database) []workload.Scenario
	}{{b.travel, workload.ReadTravel, workload.TravelScenarios}, {b.stats, workload.ReadStats, workload.StatsScenarios}} {
		if data.dir == "" {
			continue
		}
		db, err := data.read(os.DirFS(data.dir))
		if err != nil {
			return fmt.Errorf("%s: %w; docs/accuracy.md says where to get the data", data.dir, err)
		}
		b.published = append(b.published, data.scenarios(db)...)
	}
	return nil
}

func (b *bench) scenarios(seed uint64) ([]workload.Scenario, error) {
	only, err := regexp.Compile(b.only)
	if err != nil {
		return nil, fmt.Errorf("-only: %w", err)
	}
	scenarios := slices.Concat(b.published, workload.ShopScenarios(workload.Shop(seed, b.orders)))
	scenarios = slices.DeleteFunc(scenarios, func(s workload.Scenario) bool { return !only.MatchString(s.Name) })
	if len(scenarios) == 0 {
		return nil, fmt.Errorf("-only %q matches no scenario; stats_… needs -stats, and travel_… -travel", b.only)
	}
	return scenarios, nil
}

func (b *bench) start(ctx context.Context) (err error) {
	if b.server != nil {
		return nil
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
