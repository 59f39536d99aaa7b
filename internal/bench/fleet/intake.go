package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"sync"
	"syscall"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/fleet"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/internal/server/learner"
	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	relays = 100
	// spacing dates the backlog's executions as if 50,000 ran each second.
	spacing = 20 * time.Microsecond
	// timeout ends a run that is stuck.
	timeout = 10 * time.Minute
)

// reading is the state of the learner after a batch.
type reading struct {
	at       time.Time
	cpu      time.Duration
	coverage observe.Coverage
	learned  int
}

// meter is the learner's Sink. It holds the first batch back until the stream is
// filled, and takes a reading after the warm-up and after the last batch.
type meter struct {
	observer    *observe.Observer
	filled      chan struct{}
	first, last uint64
	readings    chan reading
	learned     int
}

func (m *meter) countLearned(observations []observe.Observation) {
	for i := range observations {
		if observations[i].Source != "" {
			m.learned++
		}
	}
}

func (m *meter) Deliver(ctx context.Context, batch *capture.Batch) error {
	select {
	case <-m.filled:
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := m.observer.Deliver(ctx, batch); err != nil {
		return err
	}
	if batch.Sequence == m.first || batch.Sequence == m.last {
		var usage syscall.Rusage
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
			return err
		}
		select {
		case m.readings <- reading{time.Now(), time.Duration(usage.Utime.Nano() + usage.Stime.Nano()), m.observer.Status().Coverage, m.learned}:
		case <-ctx.Done():
		}
	}
	return nil
}

// measure times a new learner as it works off a backlog, and prints a row.
func (b *bench) measure(ctx context.Context, name string, size int) (err error) {
	settings := config.Default()
	settings.Observe.Upstream, settings.Observe.DataDir = b.upstream, filepath.Join(b.dir, "store"+name)
	settings.Fleet.URL, settings.Fleet.Cluster, settings.Fleet.Replicas = b.brokers, name, b.nodes
	settings.UseLog(io.Discard)
	l, err := learner.Open(ctx, settings)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, l.Close()) }()
	warm, timed := b.warmup/size+1, b.executions/size
	m := &meter{observer: l.Observer, filled: make(chan struct{}), first: uint64(warm), last: uint64(warm + timed), readings: make(chan reading)}
	l.Observer.Follow(m.countLearned)
	consumer, err := fleet.NewConsumer(settings.FleetOptions(), m)
	if err != nil {
		return err
	}
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	running.Go(func() { consumer.Run(ctx) })
	log.Printf("filling the stream with batches of %d", size)
	bytes, err := b.fill(ctx, settings.FleetOptions(), warm+timed, size)
	if err != nil {
		return err
	}
	from, to, err := b.watch(ctx, m)
	if err == nil {
		printRow(size, timed, float64(bytes)/float64((warm+timed)*size), from, to)
	}
	return err
}

// fill publishes the backlog in the names of many relays, and returns its size.
func (b *bench) fill(ctx context.Context, opts fleet.Options, batches, size int) (bytes int, err error) {
	opts.BufferBytes = int(opts.StreamBytes / 2)
	publisher, err := fleet.NewPublisher(opts)
	if err != nil {
		return 0, err
	}
	clock, next := time.Now(), 0
	for i := range batches {
		batch := &capture.Batch{Relay: fmt.Sprintf("relay%d/run", i%relays)}
		for statements := 0; statements < size; next++ {
			event := b.recorded[next%len(b.recorded)]
			if event.Statement != nil {
				statements, clock, event.Statement = statements+1, clock.Add(spacing), new(*event.Statement)
				event.Statement.Start, event.Statement.TransactionStart = clock, clock
			}
			batch.Events = append(batch.Events, event)
		}
		if err := publisher.Deliver(ctx, batch); err != nil {
			return 0, fmt.Errorf("%w: lower -executions", err)
		}
	}
	bytes = publisher.Status().BufferedBytes
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go publisher.Run(ctx, capture.New(capture.DefaultOptions(), publisher))
	return bytes, publisher.Flush(ctx)
}

// watch lets the learner begin, on one core, and returns the two readings.
func (b *bench) watch(ctx context.Context, m *meter) (from, to reading, err error) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	runtime.GC()
	close(m.filled)
	next := func() (r reading) {
		select {
		case r = <-m.readings:
		case <-ctx.Done():
		}
		return r
	}
	if from = next(); b.profile != "" {
		file, err := os.Create(b.profile)
		if err != nil {
			return from, to, err
		}
		defer file.Close()
		if err := pprof.StartCPUProfile(file); err != nil {
			return from, to, err
		}
		defer pprof.StopCPUProfile()
	}
	to = next()
	return from, to, ctx.Err()
}

func printRow(size, batches int, bytesEach float64, from, to reading) {
	executions, seconds := float64(size*batches), to.at.Sub(from.at).Seconds()
	observed := float64(to.coverage.Observed - from.coverage.Observed)
	explained := observed - float64(to.coverage.Unexplained.Total()-from.coverage.Unexplained.Total())
	fmt.Printf("| %d | %.0f | %.0f | %.1f | %.1f%% | %.0f%% | %.2f%% | %.0f |\n", size, executions/seconds, float64(batches)/seconds,
		float64((to.cpu-from.cpu).Microseconds())/executions, 100*observed/executions,
		100*float64(to.learned-from.learned)/executions, 100*explained/executions, bytesEach)
}
