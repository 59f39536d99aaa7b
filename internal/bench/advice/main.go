// Command advice plants misestimates of known causes beside healthy statements, runs
// each once through a proxy, and scores the advisor: is the cause right, does each
// verified fix hold when it is applied for real, is any healthy statement flagged? It
// starts its own PostgreSQL on loopback, prints Markdown, and fails if a target is missed:
//
//	go run ./internal/bench/advice
//	go run ./internal/bench/advice -seed 2 -major 18 -sample-rows 20000
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"strconv"

	"github.com/pgfeedback/pgfeedback/advisor"
)

type settings struct {
	seed              uint64
	each, healthy     int
	major, sampleRows int
	verbose           bool
}

func main() {
	log.SetFlags(0)
	var s settings
	major, _ := strconv.Atoi(os.Getenv("PGFEEDBACK_TEST_MAJOR"))
	flag.Uint64Var(&s.seed, "seed", 1, "seed of the names, types, sizes and data")
	flag.IntVar(&s.each, "each", 3, fmt.Sprintf("cases of each of the %d kinds of fault", len(faults)))
	flag.IntVar(&s.healthy, "healthy", 200, "healthy shapes")
	flag.IntVar(&s.major, "major", major, "major version of PostgreSQL (default: any that is installed)")
	flag.IntVar(&s.sampleRows, "sample-rows", advisor.DefaultOptions().SampleRows, "bound on what a proof copies of a table")
	flag.BoolVar(&s.verbose, "v", false, "describe every case, not only those that fall short")
	flag.Parse()
	if flag.NArg() > 0 || s.each < 1 || s.healthy < 0 {
		log.Fatal("advice takes no arguments, at least one case of each kind, and no negative number of healthy shapes; see -help")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, s, os.Stdout)
	if stop(); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, s settings, out io.Writer) error {
	b, err := open(ctx, s)
	defer b.close()
	if err != nil {
		return err
	}
	for _, step := range []func(context.Context) error{b.plant, b.play, b.advise, b.apply} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return b.score(out)
}
