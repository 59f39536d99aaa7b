package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"math"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"
)

// sample is one run of one line on one target. Times are in microseconds.
type sample struct{ perSecond, p99, cpuPerQuery float64 }

// series holds a target's samples of one line, by round.
type series struct {
	target  string
	samples []sample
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
	fmt.Printf("PostgreSQL %d, %d cores, scale %d. Medians of %d shuffled rounds of %d s after %d s of warm-up; ratios are of throughput within a round, with their range.\n\n",
		b.database.Major(), runtime.NumCPU(), b.scale, b.rounds, b.seconds, b.warmup)
	fmt.Println("| line | target | per second | of PgBouncer | of learning off | p99 (ms) | proxy CPU per query (µs) |\n|---|---|--:|--:|--:|--:|--:|")
	order := rand.New(rand.NewPCG(b.seed, 0))
	for _, l := range lines {
		if !slices.Contains(strings.Split(b.lines, ","), l.name) {
			continue
		}
		results, err := b.measureLine(ctx, l, targets, order)
		if err != nil {
			return fmt.Errorf("%s: %w", l.name, err)
		}
		printLine(os.Stdout, l.name, results)
	}
	return nil
}

func (b *bench) measureLine(ctx context.Context, l line, targets []target, order *rand.Rand) ([]series, error) {
	results := make([]series, len(targets))
	for round := range b.rounds {
		for _, i := range order.Perm(len(targets)) {
			s, err := b.measure(ctx, l, targets[i])
			if err != nil {
				return nil, fmt.Errorf("%s: %w", targets[i].name, err)
			}
			log.Printf("%s, round %d, %s: %.0f a second", l.name, round+1, targets[i].name, s.perSecond)
			results[i] = series{targets[i].name, append(results[i].samples, s)}
		}
	}
	return results, nil
}

// measure counts only what ends after the warm-up. A new backend runs at a
// fraction of its speed until it has mapped the shared buffers.
func (b *bench) measure(ctx context.Context, l line, t target) (sample, error) {
	if err := b.tidy(ctx); err != nil {
		return sample{}, err
	}
	runLine := b.runPgbench
	if l.copy != nil {
		runLine = b.runCopy
	}
	from := time.Now().Add(time.Duration(b.warmup) * time.Second)
	to := from.Add(time.Duration(b.seconds) * time.Second)
	before, after := t.cpuAt(from), t.cpuAt(to)
	done, err := runLine(ctx, l, t.addr, b.warmup+b.seconds)
	if err != nil {
		return sample{}, err
	}
	first, last := <-before, <-after
	if err := errors.Join(first.err, last.err); err != nil {
		return sample{}, err
	}
	var latencies []float64
	for _, one := range done {
		if from.UnixMicro() <= one.ended && one.ended < to.UnixMicro() {
			latencies = append(latencies, float64(one.latency))
		}
	}
	if len(latencies) == 0 {
		return sample{}, errors.New("no transaction finished: raise -seconds")
	}
	count := float64(len(latencies))
	cpu := float64((last.used - first.used).Microseconds())
	return sample{count / float64(b.seconds), percentile(latencies, 0.99), cpu / count / float64(l.queries)}, nil
}

// percentile returns the value of nearest rank. It sorts its argument.
func percentile(values []float64, share float64) float64 {
	slices.Sort(values)
	return values[max(int(math.Ceil(share*float64(len(values))))-1, 0)]
}

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

func (s series) median(of func(sample) float64) float64 {
	var values []float64
	for _, sample := range s.samples {
		values = append(values, of(sample))
	}
	return median(values)
}

// ratio compares runs of the same round, which saw much the same machine.
func (s series) ratio(all []series, baseline string) string {
	i := slices.IndexFunc(all, func(other series) bool { return other.target == baseline })
	if i < 0 || s.target == baseline {
		return ""
	}
	var ratios []float64
	for round, sample := range s.samples {
		ratios = append(ratios, sample.perSecond/all[i].samples[round].perSecond)
	}
	return fmt.Sprintf("%.2f (%.2f–%.2f)", median(ratios), slices.Min(ratios), slices.Max(ratios))
}

func printLine(w io.Writer, name string, results []series) {
	for _, s := range results {
		var ofOff, cpu string
		if s.target == learningOn || s.target == extra {
			ofOff = s.ratio(results, learningOff)
		}
		if s.target != direct {
			cpu = fmt.Sprintf("%.1f", s.median(func(x sample) float64 { return x.cpuPerQuery }))
		}
		_, _ = fmt.Fprintf(w, "| %s | %s | %.0f | %s | %s | %.2f | %s |\n", name, s.target,
			s.median(func(x sample) float64 { return x.perSecond }), s.ratio(results, pgbouncer), ofOff,
			s.median(func(x sample) float64 { return x.p99 / 1000 }), cpu)
	}
}
