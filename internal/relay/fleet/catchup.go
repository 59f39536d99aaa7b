package fleet

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
)

// pollInterval paces a CatchUp, which somebody is waiting for.
const pollInterval = 20 * time.Millisecond

// CatchUp returns once the Sink has everything that the live relays had relayed
// when it was called. A relay that falls silent meanwhile is not waited for.
func (c *Consumer) CatchUp(ctx context.Context) error {
	c.waiting.Add(1)
	defer c.waiting.Add(-1)
	call := rollCall{Consumer: c, flushed: map[string]bool{}}
	defer func() { _ = call.answers.Unsubscribe() }()
	if !c.poll(ctx, func() bool { return call.ask(ctx) }) {
		return c.explain("wait for the relays to flush", ctx.Err())
	}
	var end uint64
	found := func() bool {
		var err error
		end, err = c.streamEnd(ctx)
		return err == nil
	}
	if !c.poll(ctx, found) || !c.poll(ctx, func() bool { return c.hasConsumed(ctx, end) }) {
		return c.explain("wait for the learner to catch up", ctx.Err())
	}
	return errors.Join(call.failures...)
}

func (c *Consumer) poll(ctx context.Context, done func() bool) bool {
	for !done() {
		if !sleep(ctx, pollInterval) {
			return false
		}
	}
	return true
}

func (c *Consumer) streamEnd(ctx context.Context) (uint64, error) {
	js := c.attachment()
	if js == nil {
		return 0, errDetached
	}
	ctx, cancel := context.WithTimeout(ctx, c.opts.Timeout)
	defer cancel()
	stream, err := js.Stream(ctx, c.opts.stream())
	if err != nil {
		return 0, err
	}
	if state := stream.CachedInfo().State; state.Msgs > 0 {
		return state.LastSeq, nil
	}
	return 0, nil
}

func (c *Consumer) hasConsumed(ctx context.Context, end uint64) (done bool) {
	if c.locked(func() { done = c.consumed >= end }); done {
		return true
	}
	// The last messages may have expired, or the stream been replaced.
	now, err := c.streamEnd(ctx)
	return err == nil && now < end
}

// rollCall asks the relays to flush.
type rollCall struct {
	*Consumer
	// answers outlasts a round, since a flush may take longer than one.
	answers  *nats.Subscription
	flushed  map[string]bool
	failures []error
}

// ask makes one request, and reports whether all live relays have flushed. It
// is repeated if they have not within the timeout, since core NATS can lose it.
func (r *rollCall) ask(ctx context.Context) bool {
	js := r.attachment()
	if js == nil {
		return false
	}
	if !r.answers.IsValid() {
		r.answers, _ = js.Conn().SubscribeSync(js.Conn().NewInbox())
	}
	if r.answers == nil || js.Conn().PublishRequest(r.opts.subject("flush"), r.answers.Subject, nil) != nil {
		return false
	}
	for asked := time.Now(); ctx.Err() == nil && time.Since(asked) < r.opts.Timeout; {
		answer, err := r.answers.NextMsg(pollInterval)
		switch {
		case err == nil:
			r.note(answer.Data)
		case !errors.Is(err, nats.ErrTimeout) && !errors.Is(err, nats.ErrNoResponders):
			return false
		case r.isComplete(asked):
			return js.Conn().IsConnected()
		}
	}
	return false
}

func (r *rollCall) note(data []byte) {
	if said, ok := r.roster.hear(data); ok && said.Flushed && !r.flushed[said.Relay] {
		if r.flushed[said.Relay] = true; said.FlushError != "" {
			r.failures = append(r.failures, fmt.Errorf("relay %q could not flush: %q", said.Relay, said.FlushError))
		}
	}
}

// isComplete gives relays that are not on the roster yet a moment to answer,
// and after the learner has attached, the time to reconnect too.
func (r *rollCall) isComplete(asked time.Time) bool {
	var attachedAt time.Time
	r.locked(func() { attachedAt = r.attachedAt })
	if time.Since(asked) < r.opts.beat()/8 || time.Since(attachedAt) < 2*r.opts.beat() {
		return false
	}
	for _, relay := range r.roster.list() {
		if relay.Alive && !r.flushed[relay.ID] {
			return false
		}
	}
	return true
}
