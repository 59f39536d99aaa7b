// Command advice sends slow queries through a proxy, applies the advice of a replay as it is
// printed, and times each query with and without it. With -faults it plants misestimates of
// known causes beside healthy statements instead, and scores the diagnoses. It starts its own
// PostgreSQL on loopback, prints Markdown, and fails if a claim does not hold:
//
//	go run ./internal/bench/advice -major 15
//	go run ./internal/bench/advice -major 19 -cases DIRECTORY
//	go run ./internal/bench/advice -faults -seed 2 -major 18 -sample-rows 20000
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
	faults, builtin   bool
	logins            bool
	cases, only       string
}

func main() {
	log.SetFlags(0)
	var s settings
	major, _ := strconv.Atoi(os.Getenv("PGFEEDBACK_TEST_MAJOR"))
	flag.StringVar(&s.cases, "cases", "", "`directory` of further case files")
	flag.BoolVar(&s.builtin, "builtin", true, "run the built-in cases")
	flag.StringVar(&s.only, "only", "", "run only the cases with this `text` in their names")
	flag.BoolVar(&s.logins, "observer-logins", true, "give the observer the client's login in the cases that define a function")
	flag.BoolVar(&s.faults, "faults", false, "score the causes of planted faults instead")
	flag.Uint64Var(&s.seed, "seed", 1, "with -faults: seed of the names, types, sizes and data")
	flag.IntVar(&s.each, "each", 3, fmt.Sprintf("with -faults: cases of each of the %d kinds of fault", len(faults)))
	flag.IntVar(&s.healthy, "healthy", 200, "with -faults: healthy normalized queries")
	flag.IntVar(&s.major, "major", major, "major version of PostgreSQL (default: any that is installed)")
	flag.IntVar(&s.sampleRows, "sample-rows", advisor.DefaultOptions().SampleRows, "bound on what a verification copies of a table")
	flag.BoolVar(&s.verbose, "v", false, "describe every case, not only those that fall short")
	flag.Parse()
	if flag.NArg() > 0 || s.each < 1 || s.healthy < 0 {
		log.Fatal("advice takes no arguments, at least one case of each kind, and no negative number of healthy normalized queries; see -help")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, s, os.Stdout)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, s settings, out io.Writer) error {
	if s.faults {
		return onStage(ctx, &stage{settings: s}, func(stage *stage) error { return stage.runFaults(ctx, out) })
	}
	cases, err := loadCases(s)
	if err != nil {
		return err
	}
	return runCases(ctx, s, cases, out)
}
