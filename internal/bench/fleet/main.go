// Command fleet measures a learner's intake: from NATS through the decoder, the
// observer, the model and the advisor to the synced store, with the default
// settings. It starts PostgreSQL and NATS itself on loopback, and prints Markdown:
//
//	go run ./internal/bench/fleet
//	go run ./internal/bench/fleet -nodes 3 -batches 100
//	go run ./internal/bench/fleet -batches 1000 -cpuprofile cpu.out
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"runtime"
	"strconv"
	"strings"
	"syscall"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/testutil/natstest"
)

type bench struct {
	nodes, distinct    int
	warmup, executions int
	profile            string

	dir, upstream, brokers string
	recorded               []capture.Event
}

func main() {
	log.SetFlags(0)
	var b bench
	batches := flag.String("batches", "100,1000", "executions in a batch; a run for each")
	flag.IntVar(&b.nodes, "nodes", 1, "NATS servers, each with a replica of the stream")
	flag.IntVar(&b.distinct, "distinct", 20_000, "statements that really run; the backlog repeats them")
	flag.IntVar(&b.warmup, "warmup", 200_000, "executions before the clock starts, to fill the window and use up the observer's saved budget")
	flag.IntVar(&b.executions, "executions", 500_000, "executions that are timed")
	flag.StringVar(&b.profile, "cpuprofile", "", "file for a profile of the last run")
	flag.Parse()
	if err := b.run(*batches); err != nil {
		log.Fatal("fleet: ", err)
	}
}

func (b *bench) batchSizes(list string) (sizes []int, err error) {
	if flag.NArg() > 0 || min(b.nodes, b.distinct, b.warmup, b.executions) < 1 {
		return nil, errors.New("there are only flags, and their numbers must be positive: see -help")
	}
	for text := range strings.SplitSeq(list, ",") {
		size, err := strconv.Atoi(text)
		if err != nil || size < 1 || size > b.executions {
			return nil, fmt.Errorf("a batch of %q: use a number from 1 to that of -executions", text)
		}
		sizes = append(sizes, size)
	}
	return sizes, nil
}

func (b *bench) run(batches string) error {
	sizes, err := b.batchSizes(batches)
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if b.dir, err = os.MkdirTemp("", "pgfeedback-bench-"); err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(b.dir) }()
	database, err := pgserver.Start(ctx, pgserver.Options{Settings: []string{"autovacuum = off"}})
	if err != nil {
		return err
	}
	defer func() { _ = database.Close() }()
	brokers, err := natstest.StartProcesses(ctx, b.dir, b.nodes)
	if err != nil {
		return err
	}
	defer brokers.Close()
	b.upstream, b.brokers = database.URL("postgres"), brokers.URL()
	log.Print("recording the workload")
	if b.recorded, err = record(ctx, database, b.distinct); err != nil {
		return fmt.Errorf("record the workload: %w", err)
	}
	fmt.Printf("PostgreSQL %d, %d cores, of which the learner has one; NATS servers: %d. %d executions of %d normalized queries after %d of warm-up.\n\n",
		database.Major(), runtime.NumCPU(), b.nodes, b.executions, len(templates)*variants, b.warmup)
	fmt.Println("| batch | executions a second | batches a second | learner CPU per execution (µs) | observed | taught | explained | bytes per execution |\n|--:|--:|--:|--:|--:|--:|--:|--:|")
	for run, size := range sizes {
		if err := b.measure(ctx, strconv.Itoa(run), size); err != nil {
			return fmt.Errorf("batches of %d: %w", size, err)
		}
	}
	return nil
}
