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

// The learner works a batch behind the clients, so in short turns its work would fall on
// the next target. On a line where it has much, turns are longer and fewer, and a rest
// follows each. Its budgets also fill while it is paused, so to come near an unbroken
// load a target that learns runs for a while before each turn, and longer before the first.
const (
	learningTurnFactor   = 12
	learningRoundDivisor = 6
	learningRest         = 300 * time.Millisecond
	firstRunUpFactor     = 6
)

// schedule is how a line's time is dealt out.
type schedule struct {
	warmup, rounds    int
	turn, runUp, rest time.Duration
}

func (s settings) scheduleOf(l line) schedule {
	if !l.learns {
		return schedule{warmup: s.warmup, rounds: s.rounds, turn: s.turn}
	}
	return schedule{warmup: 1, rounds: max(s.rounds/learningRoundDivisor, 2), turn: learningTurnFactor * s.turn, runUp: s.runUp, rest: learningRest}
}

func (s schedule) runUpOf(t target, round int) time.Duration {
	switch {
	case !t.learns():
		return 0
	case round == 0:
		return firstRunUpFactor * s.runUp
	}
	return s.runUp
}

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
	plan := b.scheduleOf(l)
	for round := range plan.warmup + plan.rounds {
		for _, i := range order.Perm(len(runners)) {
			r := runners[i]
			if err := r.takeTurn(ctx, plan.runUpOf(r.target, round), plan.turn, round >= plan.warmup); err != nil {
				return result{}, fmt.Errorf("%s: %w", r.name, err)
			}
			time.Sleep(plan.rest)
		}
	}
	return collect(ctx, l, runners)
}

func (r *runner) takeTurn(ctx context.Context, runUp, length time.Duration, measured bool) (err error) {
	if measured && len(r.turns) == 0 {
		if r.before, err = r.cpu(); err != nil {
			return err
		}
	}
	resumed := time.Now()
	if err := r.load.resume(ctx); err != nil {
		return err
	}
	time.Sleep(runUp + length)
	if measured {
		r.turns = append(r.turns, turn{resumed.UnixMicro(), resumed.Add(runUp + leadIn).UnixMicro(), time.Now().UnixMicro()})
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
