// Package capture is the part of learning that runs on the relay path. It
// follows each session's state with a lexer, samples hot statements, and hands
// self-contained batches to a Sink from one goroutine of its own.
//
// A tap belongs to one session and is not safe for concurrent use. Taps share
// the sampler, the queue and the interner, each behind a lock that is held for
// a few memory accesses and never across I/O.
package capture

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
)

// Heartbeat is the longest that Run goes without delivering a batch.
const Heartbeat = 3 * time.Second

// Options configure a Capture.
type Options struct {
	// Name tells people which relay this is; the default is the host's name.
	Name string
	// QueueBytes bounds the memory of the events that wait for the Sink.
	QueueBytes int
	// SampleRate is how many executions a second are kept, over all hot shapes,
	// under overload, besides slow ones. Overload begins once traffic has run SampleBurst executions
	// ahead of ten times that rate; until then everything is kept.
	SampleRate  float64
	SampleBurst int
	// Interval is how long events are gathered into a batch.
	Interval time.Duration
	Logger   *slog.Logger
}

// DefaultOptions keep everything up to 1,000 statements a second.
func DefaultOptions() Options {
	return Options{QueueBytes: 32 << 20, SampleRate: 100, SampleBurst: 20_000, Interval: 250 * time.Millisecond}
}

// Validate names the first option that is out of range.
func (o Options) Validate() error {
	switch {
	case o.QueueBytes < 64<<10:
		return fmt.Errorf("queue size is %d bytes: it must be at least 65536", o.QueueBytes)
	case !(o.SampleRate > 0):
		return fmt.Errorf("sample rate is %v: it must be above 0", o.SampleRate)
	case o.SampleBurst < 0:
		return fmt.Errorf("sample burst is %d: it must not be negative", o.SampleBurst)
	case o.Interval < time.Millisecond:
		return fmt.Errorf("batch interval is %v: it must be at least 1ms", o.Interval)
	}
	return nil
}

// Capture is a proxy.Observer that feeds a Sink.
type Capture struct {
	opts  Options
	sink  Sink
	relay string

	sampler  *sampler
	queue    queue
	interner interner
	seen     atomic.Uint64
	skips    map[skip.Reason]*atomic.Uint64
	failure  atomic.Pointer[string]
	flushes  atomic.Int32

	// turn admits one delivery at a time, and guards the fields below.
	turn     chan struct{}
	sequence uint64
	// reported is how much of skips has been delivered.
	reported skip.Counts
	// interrupted is a batch whose delivery was cancelled, to be delivered again.
	interrupted *Batch
}

// New returns a Capture; opts must be valid. Nothing is delivered without Run or Flush.
func New(opts Options, sink Sink) *Capture {
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	if opts.Name == "" {
		opts.Name, _ = os.Hostname()
	}
	c := &Capture{
		opts: opts, sink: sink, relay: opts.Name + "/" + rand.Text()[:12],
		sampler: newSampler(opts.SampleRate, opts.SampleBurst), queue: queue{limit: opts.QueueBytes},
		skips: map[skip.Reason]*atomic.Uint64{}, turn: make(chan struct{}, 1), reported: skip.Counts{},
	}
	for _, reason := range []skip.Reason{
		skip.Utility, skip.Write, skip.Failed, skip.Sampled, skip.QueueFull, skip.TooLarge,
		skip.UnknownText, skip.UnknownSession, skip.MovedCursor, skip.Uncommitted, skip.Undelivered,
	} {
		c.skips[reason] = new(atomic.Uint64)
	}
	return c
}

// Relay is the Batch.Relay of this run: its name, a slash and a random part.
func (c *Capture) Relay() string { return c.relay }

// Stats are a Capture's totals since it was made.
type Stats struct {
	// Seen counts executions.
	Seen uint64
	// Queued events, of QueuedBytes, are waiting for the Sink now.
	Queued, QueuedBytes int
	Skips               skip.Counts
	// LastError is why the latest delivery failed; empty if it succeeded.
	LastError string
}

// Stats is safe to call at any time.
func (c *Capture) Stats() Stats {
	stats := Stats{Seen: c.seen.Load(), Skips: c.skipsSince(nil)}
	stats.Queued, stats.QueuedBytes = c.queue.size()
	if failure := c.failure.Load(); failure != nil {
		stats.LastError = *failure
	}
	return stats
}

func (c *Capture) skipsSince(earlier skip.Counts) skip.Counts {
	counts := skip.Counts{}
	for reason, total := range c.skips {
		if n := total.Load() - earlier[reason]; n > 0 {
			counts[reason] = n
		}
	}
	return counts
}

// Run delivers batches until ctx ends. What is queued then is left for Flush.
func (c *Capture) Run(ctx context.Context) {
	ticker := time.NewTicker(min(c.opts.Interval, Heartbeat))
	defer ticker.Stop()
	var last time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if queued, _ := c.queue.size(); queued > 0 || time.Since(last) >= Heartbeat {
			last = time.Now()
			_ = c.drain(ctx) // logged and counted already
		}
	}
}

// Flush delivers everything captured so far, in at least one batch, with
// Awaited set. Open cursors are not yet captured, nor what open transactions
// have changed or withhold.
func (c *Capture) Flush(ctx context.Context) error {
	c.flushes.Add(1)
	defer c.flushes.Add(-1)
	return c.drain(ctx)
}

// drain stops at the events that come meanwhile, so it ends under any load.
func (c *Capture) drain(ctx context.Context) error {
	end := c.queue.end()
	var first error
	for done := false; !done; {
		select {
		case <-ctx.Done():
		case c.turn <- struct{}{}:
			var err error
			done, err = c.deliverNext(ctx, end)
			<-c.turn
			if first == nil {
				first = err
			}
		}
		if !done && ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return first
}

func (c *Capture) deliverNext(ctx context.Context, end uint64) (done bool, err error) {
	batch := c.interrupted
	if c.interrupted = nil; batch == nil {
		c.sequence++
		batch = &Batch{Relay: c.relay, Sequence: c.sequence, Skips: c.skipsSince(c.reported)}
		batch.Events, done = c.queue.take(end)
	}
	batch.Awaited = c.flushes.Load() > 0
	statements, skips := uint64(0), skip.Counts{}
	skips.Merge(batch.Skips) // the Sink may add to the batch's own
	for _, event := range batch.Events {
		if event.Counted() {
			statements++
		}
	}
	switch err = c.deliver(ctx, batch); {
	case err == nil:
		c.reported.Merge(skips)
	case ctx.Err() != nil:
		// The Sink knows by the Sequence whether it has the batch already.
		batch.Skips, c.interrupted = skips, batch
		return false, err
	default:
		c.skips[skip.Undelivered].Add(statements)
	}
	c.noteOutcome(err)
	return done, err
}

var errSinkPanic = errors.New("the learner panicked")

func (c *Capture) deliver(ctx context.Context, batch *Batch) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			if err = fmt.Errorf("%w: %v", errSinkPanic, cause); c.failure.Load() == nil {
				c.opts.Logger.Error("the learner panicked", "cause", cause, "stack", string(debug.Stack()))
			}
		}
	}()
	return c.sink.Deliver(ctx, batch)
}

// noteOutcome logs only when deliveries begin or cease to fail.
func (c *Capture) noteOutcome(err error) {
	if err == nil {
		if c.failure.Swap(nil) != nil {
			c.opts.Logger.Info("executions are delivered again")
		}
	} else if c.failure.Swap(new(err.Error())) == nil {
		c.opts.Logger.Warn("executions are dropped and counted; clients are not affected", "error", err)
	}
}
