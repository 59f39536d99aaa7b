package main

import (
	"context"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"
)

// leadIn is the start of a turn, which does not count: the previous target's
// last statements end in it, and the clients get up to speed.
const leadIn = 40 * time.Millisecond

// runner is a target in the course of a line.
type runner struct {
	target
	load   load
	turns  []turn
	before cpuTime
}

func (b *bench) measureSpeed(ctx context.Context, names []string) error {
	log.Print("loading data")
	if err := b.loadData(ctx); err != nil {
		return err
	}
	var targets []target
	for _, name := range names {
		t, err := b.startTarget(ctx, name, b.database.Addr())
		if err != nil {
			return err
		}
		defer t.stop()
		targets = append(targets, t)
	}
	order := rand.New(rand.NewPCG(b.seed, 0))
	var results []result
	for _, l := range lines {
		if !slices.Contains(strings.Split(b.lines, ","), l.name) {
			continue
		}
		r, err := b.measureLine(ctx, l, targets, order)
		if err != nil {
			return fmt.Errorf("%s: %w", l.name, err)
		}
		log.Print(r.progress())
		results = append(results, r)
	}
	fmt.Printf("PostgreSQL %d, %d cores, scale %d, %s; %d shuffled rounds with turns of %s.\n\n",
		b.database.Major(), runtime.NumCPU(), b.scale, b.transport(), b.rounds, b.turn)
	printResults(os.Stdout, results)
	return nil
}

func (b *bench) transport() string {
	if b.tls {
		return "TLS on both legs"
	}
	return "no TLS"
}

func (b *bench) measureLine(ctx context.Context, l line, targets []target, order *rand.Rand) (result, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel() // ends the loads after an error
	var runners []*runner
	for _, t := range targets {
		load, err := b.startLoad(ctx, l, t)
		if err != nil {
			return result{}, fmt.Errorf("%s: %w", t.name, err)
		}
		runners = append(runners, &runner{target: t, load: load})
	}
	for round := range b.warmup + b.rounds {
		for _, i := range order.Perm(len(runners)) {
			if err := runners[i].takeTurn(ctx, b.turn, round >= b.warmup); err != nil {
				return result{}, fmt.Errorf("%s: %w", runners[i].name, err)
			}
		}
	}
	return collect(ctx, l, runners)
}

func (r *runner) takeTurn(ctx context.Context, length time.Duration, measured bool) (err error) {
	if measured && len(r.turns) == 0 {
		if r.before, err = r.cpu(); err != nil {
			return err
		}
	}
	resumed := time.Now()
	if err := r.load.resume(ctx); err != nil {
		return err
	}
	time.Sleep(length)
	if measured {
		r.turns = append(r.turns, turn{resumed.UnixMicro(), resumed.Add(leadIn).UnixMicro(), time.Now().UnixMicro()})
	}
	return r.load.pause(ctx)
}

// collect charges a target all the CPU that it used since the warm-up, in the
// other targets' turns too.
func collect(ctx context.Context, l line, runners []*runner) (result, error) {
	time.Sleep(300 * time.Millisecond) // for the learner's last batch
	until := time.Now().UnixMicro()
	all := result{line: l.name, series: make([]series, len(runners))}
	for i, r := range runners {
		after, err := r.cpu()
		if err != nil {
			return result{}, fmt.Errorf("%s: %w", r.name, err)
		}
		all.series[i] = series{target: r.name, cpu: cpuTime{after.relay - r.before.relay, after.learner - r.before.learner}}
	}
	for i, r := range runners {
		done, err := r.load.finish(ctx)
		if err == nil {
			err = all.series[i].tally(done, r.turns, until)
		}
		if err != nil {
			return result{}, fmt.Errorf("%s: %w", r.name, err)
		}
		all.series[i].queries *= l.queries
	}
	return all, nil
}
