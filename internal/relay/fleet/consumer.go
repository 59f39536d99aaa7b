package fleet

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
)

const (
	durableName = "learner"
	// fetchMessages is how many one pull asks for; they still come one at a time.
	fetchMessages = 1000
	// duplicateWindow spares the learner most repeats; its Sink rejects the rest.
	duplicateWindow = 2 * time.Minute
	// maxDeliveries is how often a batch may go unanswered before it is taken for
	// what kills the learner.
	maxDeliveries = 8
	// awaitedBatches is how much of a backlog is explained beyond the observer's
	// budget for somebody who waits; the rest would be a load on the database.
	awaitedBatches = 64
)

// Consumer feeds a cluster's stream to the learner's Sink.
type Consumer struct {
	*link
	sink   capture.Sink
	roster roster
	// waiting counts the calls of CatchUp.
	waiting atomic.Int32

	mu sync.Mutex
	// attached is nil unless the stream and its consumer are in place.
	attached   jetstream.JetStream
	attachedAt time.Time
	// consumed is the stream's sequence number of the last message dealt with.
	consumed uint64
	// pending counts the messages from the current one on, which was stored at oldest.
	pending             uint64
	oldest              time.Time
	expired, unreadable uint64
	lastUnreadable      string
}

// NewConsumer checks the options and their files. It connects in Run.
func NewConsumer(opts Options, sink capture.Sink) (*Consumer, error) {
	l, err := newLink(opts, "learner")
	if err != nil {
		return nil, err
	}
	return &Consumer{link: l, sink: sink, roster: roster{timeout: 2 * opts.Timeout}}, nil
}

// Run consumes until ctx ends, and outlasts any failure of broker or Sink.
func (c *Consumer) Run(ctx context.Context) {
	c.keepConnected(ctx, func(conn *nats.Conn) error {
		js, err := jetstream.New(conn, jetstream.WithDefaultTimeout(c.opts.Timeout))
		if err != nil {
			return err
		}
		if _, err := conn.Subscribe(c.opts.subject("relays"), func(m *nats.Msg) { c.roster.hear(m.Data) }); err != nil {
			return err
		}
		for ctx.Err() == nil && !conn.IsClosed() {
			if err := c.consume(ctx, js); ctx.Err() == nil {
				c.report(err)
				sleep(ctx, c.opts.beat()/4)
			}
		}
		return c.check(conn)
	})
}

func (c *Consumer) locked(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
}

func (c *Consumer) consume(ctx context.Context, js jetstream.JetStream) error {
	durable, err := c.attach(ctx, js)
	if err != nil {
		return err
	}
	info := durable.CachedInfo()
	c.locked(func() {
		c.attached, c.attachedAt, c.pending = js, time.Now(), info.NumPending+uint64(info.NumAckPending)
		c.consumed = info.Delivered.Stream - min(info.Delivered.Stream, uint64(info.NumAckPending))
	})
	defer c.locked(func() { c.attached = nil })
	for c.report(nil); ctx.Err() == nil; {
		if err := c.pull(ctx, durable); err != nil {
			return fmt.Errorf("read the stream %s: %w", c.opts.stream(), err)
		}
	}
	return nil
}

func (c *Consumer) attach(ctx context.Context, js jetstream.JetStream) (jetstream.Consumer, error) {
	if err := c.check(js.Conn()); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, 2*c.opts.Timeout)
	defer cancel()
	if err := c.ensureStream(ctx, js); err != nil {
		return nil, fmt.Errorf("set up the stream %s, of %d bytes and %d replicas, which needs JetStream: %w",
			c.opts.stream(), c.opts.StreamBytes, c.opts.Replicas, err)
	}
	// With one message out at a time, no redelivery can come after a later message.
	durable, err := js.CreateOrUpdateConsumer(ctx, c.opts.stream(), jetstream.ConsumerConfig{
		Durable: durableName, AckPolicy: jetstream.AckExplicitPolicy, MaxAckPending: 1, AckWait: c.opts.Timeout,
	})
	if err != nil {
		return nil, fmt.Errorf("set up the consumer of the stream %s: %w", c.opts.stream(), err)
	}
	return durable, nil
}

// ensureStream creates the stream, or changes its limits and nothing else.
func (c *Consumer) ensureStream(ctx context.Context, js jetstream.JetStream) error {
	config := jetstream.StreamConfig{Name: c.opts.stream(), Subjects: []string{c.opts.subject("batches")}, Storage: jetstream.FileStorage}
	store := js.CreateStream
	if stream, err := js.Stream(ctx, config.Name); err == nil {
		config, store = stream.CachedInfo().Config, js.UpdateStream
	} else if !errors.Is(err, jetstream.ErrStreamNotFound) {
		return err
	}
	if config.MaxBytes == c.opts.StreamBytes && config.MaxAge == c.opts.StreamAge && config.Replicas == c.opts.Replicas {
		return nil
	}
	config.MaxBytes, config.MaxAge, config.Replicas = c.opts.StreamBytes, c.opts.StreamAge, c.opts.Replicas
	config.Duplicates = min(duplicateWindow, c.opts.StreamAge)
	_, err := store(ctx, config)
	return err
}

func (c *Consumer) pull(ctx context.Context, durable jetstream.Consumer) error {
	messages, err := durable.Fetch(fetchMessages, jetstream.FetchMaxWait(c.opts.Timeout))
	if err != nil {
		return err
	}
	for idle := true; ; idle = false {
		select {
		case <-ctx.Done():
			return nil
		case message, ok := <-messages.Messages():
			if ok {
				err = c.handle(ctx, message)
			} else if err = messages.Error(); err == nil && idle {
				_, err = c.refresh(ctx) // silence may mean that the consumer is gone
			}
			if !ok || err != nil {
				return err
			}
		}
	}
}

// refresh asks the broker how far the learner is behind.
func (c *Consumer) refresh(ctx context.Context) (*jetstream.ConsumerInfo, error) {
	js := c.attachment()
	if js == nil {
		return nil, errDetached
	}
	ctx, cancel := context.WithTimeout(ctx, c.opts.Timeout)
	defer cancel()
	durable, err := js.Consumer(ctx, c.opts.stream(), durableName)
	if err != nil {
		return nil, err
	}
	info := durable.CachedInfo()
	c.locked(func() { c.pending = info.NumPending + uint64(info.NumAckPending) })
	return info, nil
}

var errDetached = errors.New("the stream is not available")

func (c *Consumer) attachment() (js jetstream.JetStream) {
	c.locked(func() { js = c.attached })
	return js
}

// handle acknowledges a message once the Sink has it, however many tries that takes.
func (c *Consumer) handle(ctx context.Context, message jetstream.Msg) error {
	meta, err := message.Metadata()
	if err != nil {
		return err
	}
	c.begin(meta)
	stop := c.keepAlive(ctx, message)
	defer stop()
	for {
		if err = c.deliver(ctx, message, meta); err == nil {
			break
		}
		if ctx.Err() == nil {
			c.report(fmt.Errorf("store a batch: %w", err))
		}
		if !sleep(ctx, c.opts.beat()) {
			return message.Nak()
		}
	}
	c.report(nil)
	c.locked(func() { c.consumed, c.pending = max(c.consumed, meta.Sequence.Stream), meta.NumPending })
	return message.Ack()
}

func (c *Consumer) begin(meta *jetstream.MsgMetadata) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pending, c.oldest = meta.NumPending+1, meta.Timestamp
	if next := meta.Sequence.Stream; next > c.consumed+1 {
		lost := next - c.consumed - 1
		c.expired, c.consumed = c.expired+lost, next-1
		c.opts.Logger.Warn("batches passed the stream's limits before they were read; raise its size or age", "batches", lost)
	}
}

// keepAlive holds off the redelivery of a message that the Sink is slow with.
func (c *Consumer) keepAlive(ctx context.Context, message jetstream.Msg) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	timer := time.AfterFunc(c.opts.beat(), func() {
		for alive := true; alive; alive = sleep(ctx, c.opts.beat()) {
			_ = message.InProgress() // at worst the message comes again
			_, _ = c.refresh(ctx)
		}
	})
	return func() {
		timer.Stop()
		cancel()
	}
}

func (c *Consumer) deliver(ctx context.Context, message jetstream.Msg, meta *jetstream.MsgMetadata) error {
	if meta.NumDelivered > maxDeliveries {
		c.opts.Logger.Error("no learner has survived this batch; it is dropped and counted",
			"relay", message.Headers().Get(relayHeader), "stream_sequence", meta.Sequence.Stream)
		return c.deliverLoss(ctx, message, skip.LearnerPanic)
	}
	batch, err := capture.Decode(message.Data())
	if err != nil {
		c.noteUnreadable(err, message, meta)
		return c.deliverLoss(ctx, message, skip.Unreadable)
	}
	batch.Awaited = batch.Awaited || (c.waiting.Load() > 0 && meta.NumPending < awaitedBatches)
	if err = c.guard(ctx, batch); errors.Is(err, errSinkPanic) {
		// Tried again it would panic again, and hold up every relay.
		c.opts.Logger.Error("a batch is dropped and counted", "error", err)
		return c.deliverLoss(ctx, message, skip.LearnerPanic)
	}
	return err
}

func (c *Consumer) noteUnreadable(cause error, message jetstream.Msg, meta *jetstream.MsgMetadata) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.unreadable++; c.lastUnreadable != cause.Error() {
		c.lastUnreadable = cause.Error()
		c.opts.Logger.Error("a batch cannot be read; it is counted, and stays in the stream until it expires",
			"relay", message.Headers().Get(relayHeader), "stream_sequence", meta.Sequence.Stream, "error", cause)
	}
}

// deliverLoss tells the Sink how many executions a message held.
func (c *Consumer) deliverLoss(ctx context.Context, message jetstream.Msg, reason skip.Reason) error {
	headers := message.Headers()
	sequence, _ := strconv.ParseUint(headers.Get(sequenceHeader), 10, 64)
	executions, _ := strconv.ParseUint(headers.Get(executionsHeader), 10, 64)
	if sequence == 0 || executions == 0 {
		return nil
	}
	return c.guard(ctx, &capture.Batch{Relay: headers.Get(relayHeader), Sequence: sequence, Skips: skip.Counts{reason: executions}})
}

var errSinkPanic = errors.New("the learner panicked")

func (c *Consumer) guard(ctx context.Context, batch *capture.Batch) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", errSinkPanic, cause)
		}
	}()
	return c.sink.Deliver(ctx, batch)
}
