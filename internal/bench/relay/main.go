// Command relay measures what pgfeedback costs an application, against a direct
// connection and PgBouncer. It needs Linux, PostgreSQL, pgbench and PgBouncer,
// starts everything itself on loopback, and prints Markdown:
//
//	go run ./internal/bench/relay
//	go run ./internal/bench/relay -lines select-16-prepared,rows -rounds 3 -seconds 2
//	go run ./internal/bench/relay -memory
//	go run ./internal/bench/relay -extra '--role relay --nats nats://127.0.0.1:4222'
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
	"slices"
	"strings"
	"syscall"
)

type settings struct {
	lines, targets  string
	extra, binary   string
	rounds, seconds int
	warmup, scale   int
	seed            uint64
	memory          bool
	connections     int
	megabytes       int
}

func main() {
	log.SetFlags(0)
	var s settings
	flag.StringVar(&s.lines, "lines", strings.Join(lineNames(), ","), "workloads to run")
	flag.StringVar(&s.targets, "targets", "direct,pgbouncer,off,on", "what to connect to; off and on are pgfeedback's learning")
	flag.StringVar(&s.extra, "extra", "", "arguments of serve, split at spaces, for a further target")
	flag.StringVar(&s.binary, "binary", "", "pgfeedback to measure (default: build ./cmd/pgfeedback)")
	flag.IntVar(&s.rounds, "rounds", 7, "runs of each line on each target")
	flag.IntVar(&s.seconds, "seconds", 3, "measured length of a run")
	flag.IntVar(&s.warmup, "warmup", 2, "seconds before each run is measured")
	flag.IntVar(&s.scale, "scale", 2, "pgbench's scale factor")
	flag.Uint64Var(&s.seed, "seed", 1, "seed of the order of targets")
	flag.BoolVar(&s.memory, "memory", false, "measure memory instead of speed")
	flag.IntVar(&s.connections, "connections", 5000, "idle connections, for -memory")
	flag.IntVar(&s.megabytes, "megabytes", 1000, "size of the result and of the COPY, for -memory")
	flag.Parse()
	if err := run(s); err != nil {
		log.Fatal("relay: ", err)
	}
}

func run(s settings) error {
	if flag.NArg() > 0 || min(s.rounds, s.seconds, s.warmup, s.scale, s.connections, s.megabytes) < 1 {
		return errors.New("there are only flags, and their numbers must be positive: see -help")
	}
	if _, err := choose("line", s.lines, lineNames()); err != nil {
		return err
	}
	targets, err := choose("target", s.targets, []string{direct, pgbouncer, learningOff, learningOn})
	if err != nil {
		return err
	}
	if s.extra != "" {
		targets = append(targets, extra)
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
	b := &bench{settings: s, dir: dir}
	if err := b.startDatabase(ctx); err != nil {
		return err
	}
	defer func() { _ = b.database.Close() }()
	if s.memory {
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
