package fleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
)

// ErrBufferFull is Deliver's refusal of a batch, which the Capture then counts.
var ErrBufferFull = errors.New("the buffer for NATS is full")

// These headers are the same in every format, so that a learner can count what it cannot read.
const (
	relayHeader      = "Pgfeedback-Relay"
	sequenceHeader   = "Pgfeedback-Sequence"
	executionsHeader = "Pgfeedback-Executions"
)

const (
	// headerRoom is kept free in a message for its headers.
	headerRoom = 1024
	// parcelBytes is what a parcel costs besides its data.
	parcelBytes = 128
	// messageExceedsMaximum is JSStreamMessageExceedsMaximumErr of
	// https://github.com/nats-io/nats-server/blob/main/server/errors.json.
	messageExceedsMaximum jetstream.ErrorCode = 10054
)

// Source is the relay that a Publisher speaks for: a *capture.Capture.
type Source interface {
	Relay() string
	Stats() capture.Stats
	Flush(context.Context) error
}

// Publisher is the capture.Sink of a relay. It numbers its messages afresh,
// since one batch may make several.
type Publisher struct {
	*link
	wake chan struct{}

	mu      sync.Mutex
	parcels []*parcel
	bytes   int
	// accepted and published count batches.
	accepted, published uint64
	// progress is closed and replaced when published grows.
	progress chan struct{}

	sequence uint64
}

// parcel is an encoded batch, or a part of one.
type parcel struct {
	data       []byte
	relay      string
	executions uint64
	// sequence is given at the first attempt, and kept for the others.
	sequence  uint64
	endsBatch bool
}

func parcelOf(batch *capture.Batch, endsBatch bool) *parcel {
	p := &parcel{data: slices.Clone(capture.Encode(batch)), relay: batch.Relay, executions: batch.Skips.Total(), endsBatch: endsBatch}
	for _, event := range batch.Events {
		if event.Counted() {
			p.executions++
		}
	}
	return p
}

func (p *parcel) bytes() int { return parcelBytes + len(p.data) }

// NewPublisher checks the options and their files. It connects in Run.
func NewPublisher(opts Options) (*Publisher, error) {
	l, err := newLink(opts, "relay")
	if err != nil {
		return nil, err
	}
	return &Publisher{link: l, wake: make(chan struct{}, 1), progress: make(chan struct{})}, nil
}

// Deliver buffers a batch and returns at once.
func (p *Publisher) Deliver(_ context.Context, batch *capture.Batch) error {
	parcel := parcelOf(batch, true)
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case len(p.parcels) == 0: // however large, one batch gets its chance
	case len(batch.Events) == 0 && len(batch.Skips) == 0 && !batch.Awaited:
		return nil // what is waiting will do for a heartbeat
	case p.bytes+parcel.bytes() > p.opts.BufferBytes:
		return ErrBufferFull
	}
	p.parcels = append(p.parcels, parcel)
	p.bytes += parcel.bytes()
	p.accepted++
	select {
	case p.wake <- struct{}{}:
	default:
	}
	return nil
}

// Flush waits, while Run runs, until the stream has all that was delivered so far.
func (p *Publisher) Flush(ctx context.Context) error {
	p.mu.Lock()
	for end := p.accepted; p.published < end; p.mu.Lock() {
		progress := p.progress
		p.mu.Unlock()
		select {
		case <-progress:
		case <-ctx.Done():
			return p.explain("publish the buffered batches", ctx.Err())
		}
	}
	p.mu.Unlock()
	return nil
}

// FlushWhileMoving is Flush, but gives up once the broker has taken nothing for
// twice the timeout: a relay that is told to stop must not wait out an outage.
func (p *Publisher) FlushWhileMoving(ctx context.Context) error {
	for {
		before := p.Status().Published
		attempt, cancel := context.WithTimeout(ctx, 2*p.opts.Timeout)
		err := p.Flush(attempt)
		cancel()
		if err == nil || ctx.Err() != nil || p.Status().Published == before {
			return err
		}
	}
}

// PublisherStatus is a relay's view of the transport.
type PublisherStatus struct {
	BufferedBytes int
	// Published counts the batches that the broker has acknowledged.
	Published uint64
	// Problem is why batches do not flow; empty if they do.
	Problem string
}

// Status does not wait for the broker.
func (p *Publisher) Status() PublisherStatus {
	p.mu.Lock()
	defer p.mu.Unlock()
	return PublisherStatus{BufferedBytes: p.bytes, Published: p.published, Problem: p.lastProblem()}
}

// Run publishes, announces the relay and answers the learner's requests to
// flush, until ctx ends. To stop without loss, flush the source and then the
// Publisher before ending ctx.
func (p *Publisher) Run(ctx context.Context, source Source) {
	p.keepConnected(ctx, func(conn *nats.Conn) error {
		js, err := jetstream.New(conn)
		if err != nil {
			return err
		}
		ctx, cancel := context.WithCancel(ctx)
		var announcing sync.WaitGroup
		defer announcing.Wait()
		defer cancel()
		announcing.Go(func() { p.announce(ctx, conn, source) })
		return p.publishAll(ctx, js)
	})
}

func (p *Publisher) publishAll(ctx context.Context, js jetstream.JetStream) error {
	for ctx.Err() == nil && !js.Conn().IsClosed() {
		head := p.head()
		if head == nil {
			select {
			case <-p.wake:
			case <-ctx.Done():
			}
			continue
		}
		if err := p.publish(ctx, js, head); ctx.Err() == nil {
			p.report(err)
			if err != nil {
				sleep(ctx, p.opts.beat()/4)
			}
		}
	}
	return p.check(js.Conn())
}

func (p *Publisher) head() *parcel {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.parcels) == 0 {
		return nil
	}
	return p.parcels[0]
}

// replaceHead puts its parts in the place of the first parcel; none if it is published.
func (p *Publisher) replaceHead(parts ...*parcel) {
	p.mu.Lock()
	defer p.mu.Unlock()
	head := p.parcels[0]
	p.parcels[0] = nil
	p.bytes -= head.bytes()
	p.parcels = slices.Insert(p.parcels[1:], 0, parts...)
	for _, part := range parts {
		p.bytes += part.bytes()
	}
	if len(parts) == 0 && head.endsBatch {
		p.published++
		close(p.progress)
		p.progress = make(chan struct{})
	}
}

func (p *Publisher) publish(ctx context.Context, js jetstream.JetStream, head *parcel) error {
	if err := p.check(js.Conn()); err != nil {
		return err
	}
	// A parcel that has been tried may be in the stream, so it must stay whole.
	if room := int(js.Conn().MaxPayload()) - headerRoom; head.sequence == 0 && len(head.data) > room {
		return p.splitHead(head, "the broker's max_payload")
	}
	if head.sequence == 0 {
		p.sequence++
		head.sequence = p.sequence
		capture.SetSequence(head.data, head.sequence)
	}
	sequence := strconv.FormatUint(head.sequence, 10)
	message := &nats.Msg{Subject: p.opts.subject("batches"), Data: head.data, Header: nats.Header{
		relayHeader: {head.relay}, sequenceHeader: {sequence}, executionsHeader: {strconv.FormatUint(head.executions, 10)},
	}}
	ctx, cancel := context.WithTimeout(ctx, p.opts.Timeout)
	defer cancel()
	_, err := js.PublishMsg(ctx, message, jetstream.WithMsgID(head.relay+"#"+sequence), jetstream.WithRetryAttempts(0))
	refusal, refused := errors.AsType[*jetstream.APIError](err)
	switch {
	case refused && refusal.ErrorCode == messageExceedsMaximum:
		// It is not in the stream, so its parts can take its place.
		return p.splitHead(head, "the max_msg_size of the stream "+p.opts.stream())
	case errors.Is(err, jetstream.ErrNoStreamResponse):
		return fmt.Errorf("the stream %s does not answer; the learner creates it when it starts: %w", p.opts.stream(), err)
	case err != nil:
		return fmt.Errorf("publish to the stream %s: %w", p.opts.stream(), err)
	}
	p.replaceHead()
	return nil
}

func (p *Publisher) splitHead(head *parcel, limit string) error {
	parts, err := split(head)
	if err != nil {
		return fmt.Errorf("fit a batch into %s: %w", limit, err)
	}
	parts[0].sequence = head.sequence
	capture.SetSequence(parts[0].data, head.sequence)
	p.replaceHead(parts...)
	return nil
}

// split halves a parcel. An event that is too large by itself becomes a skip.
func split(whole *parcel) ([]*parcel, error) {
	batch, err := capture.Decode(whole.data)
	if err != nil {
		return nil, err
	}
	switch events := batch.Events; len(events) {
	case 0:
		return nil, errors.New("even an empty one is too large: raise the limit to 64 kB or more")
	case 1:
		batch.Events = nil
		if events[0].Counted() {
			batch.Skips[skip.TooLarge]++
		}
		return []*parcel{parcelOf(batch, whole.endsBatch)}, nil
	default:
		first := &capture.Batch{Relay: batch.Relay, Awaited: batch.Awaited, Events: events[:len(events)/2]}
		batch.Events = events[len(events)/2:]
		return []*parcel{parcelOf(first, false), parcelOf(batch, whole.endsBatch)}, nil
	}
}
