// Command relay measures what pgfeedback costs an application, against a direct
// connection and PgBouncer. It needs Linux, PostgreSQL, pgbench and PgBouncer,
// starts everything itself on loopback, and prints Markdown:
//
//	go run ./internal/bench/relay
//	go run ./internal/bench/relay -lines select-16-prepared,rows -rounds 10 -tls
//	go run ./internal/bench/relay -memory
//	go run ./internal/bench/relay -soak 20m
//	go run ./internal/bench/relay -drop -rounds 9
//	go run ./internal/bench/relay -others ./pgfeedback-before
//	go run ./internal/bench/relay -extra '--role relay --nats nats://127.0.0.1:4222'
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

type settings struct {
	lines, targets        string
	extra, binary, others string
	rounds, warmup, scale int
	turn, runUp           time.Duration
	seed                  uint64
	tls, memory, drop     bool
	connections           int
	megabytes             int
	soakTime              time.Duration
	churn                 int
}

func main() {
	log.SetFlags(0)
	var s settings
	flag.StringVar(&s.lines, "lines", strings.Join(lineNames(), ","), "workloads to run")
	flag.StringVar(&s.targets, "targets", "direct,pgbouncer,off,on", "what to connect to; off and on are pgfeedback's learning; fleet is a relay with a broker and a learner")
	flag.StringVar(&s.extra, "extra", "", "arguments of serve, split at spaces, for a further target")
	flag.StringVar(&s.binary, "binary", "", "pgfeedback to measure (default: build ./cmd/pgfeedback)")
	flag.StringVar(&s.others, "others", "", "paths of other builds, as further targets with learning on")
	flag.IntVar(&s.rounds, "rounds", 48, "turns of each target on each line")
	flag.IntVar(&s.warmup, "warmup", 8, "rounds before those that are measured")
	flag.DurationVar(&s.turn, "turn", 250*time.Millisecond, "length of a turn")
	flag.DurationVar(&s.runUp, "run-up", 3*time.Second, "unmeasured load before a learning target's turn on the line joins; 0 measures bursts after a cold start")
	flag.BoolVar(&s.tls, "tls", false, "use TLS on every connection")
	flag.IntVar(&s.scale, "scale", 2, "pgbench's scale factor")
	flag.Uint64Var(&s.seed, "seed", 1, "seed of the order of targets")
	flag.BoolVar(&s.memory, "memory", false, "measure memory instead of speed")
	flag.IntVar(&s.connections, "connections", 5000, "idle connections, for -memory")
	flag.IntVar(&s.megabytes, "megabytes", 1000, "size of the result and of the COPY, for -memory")
	flag.DurationVar(&s.soakTime, "soak", 0, "instead, open and end sessions for so long, and show memory and descriptors; -extra applies")
	flag.IntVar(&s.churn, "churn", 5, "new sessions a second, for -soak")
	flag.BoolVar(&s.drop, "drop", false, "instead, time DROP DATABASE")
	flag.Parse()
	if err := run(s); err != nil {
		log.Fatal("relay: ", err)
	}
}

func run(s settings) error {
	if flag.NArg() > 0 || min(s.rounds-1, s.warmup, s.scale, s.connections, s.megabytes, s.churn) < 1 || s.turn < 2*leadIn {
		return fmt.Errorf("there are only flags, with positive numbers, two rounds or more and turns of at least %s: see -help", 2*leadIn)
	}
	if _, err := choose("line", s.lines, lineNames()); err != nil {
		return err
	}
	targets, err := choose("target", s.targets, []string{direct, pgbouncer, learningOff, learningOn, fleetRelay})
	if err != nil {
		return err
	}
	if s.extra != "" {
		targets = append(targets, extra)
	}
	for path := range strings.FieldsFuncSeq(s.others, func(c rune) bool { return c == ',' }) {
		if path, err = filepath.Abs(path); err != nil {
			return err
		}
		targets = append(targets, path)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	dir, err := os.MkdirTemp("", "pgfeedback-bench-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if s.binary == "" {
		s.binary = filepath.Join(dir, "pgfeedback")
		log.Print("building pgfeedback")
		build := exec.CommandContext(ctx, "go", "build", "-o", s.binary, "github.com/pgfeedback/pgfeedback/cmd/pgfeedback")
		if out, err := build.CombinedOutput(); err != nil {
			return fmt.Errorf("build pgfeedback: %w\n%s", err, out)
		}
	}
	if s.binary, err = filepath.Abs(s.binary); err != nil {
		return err
	}
	b := &bench{settings: s, dir: dir}
	if err := b.startDatabase(ctx, len(targets)); err != nil {
		return err
	}
	defer func() { _ = b.database.Close() }()
	switch {
	case s.soakTime > 0:
		return b.soak(ctx)
	case s.drop:
		return b.measureDrop(ctx)
	case s.memory:
		return b.measureMemory(ctx, targets)
	}
	return b.measureSpeed(ctx, targets)
}

// choose splits a list and checks it against the known names.
func choose(what, list string, known []string) ([]string, error) {
	names := strings.Split(list, ",")
	for i, name := range names {
		if !slices.Contains(known, name) || slices.Contains(names[:i], name) {
			return nil, fmt.Errorf("%s %q is unknown or repeated: choose from %s", what, name, strings.Join(known, ", "))
		}
	}
	return names, nil
}
