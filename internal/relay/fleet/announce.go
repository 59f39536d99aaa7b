package fleet

import (
	"context"
	"encoding/json"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
)

// announcement is what a relay says of itself: at every beat, and twice in
// answer to a request to flush, when it starts and when it is done.
type announcement struct {
	Relay         string `json:"relay"`
	Seen          uint64 `json:"seen"`
	Dropped       uint64 `json:"dropped"`
	BufferedBytes int    `json:"buffered_bytes"`
	Stopped       bool   `json:"stopped,omitempty"`
	Flushed       bool   `json:"flushed,omitempty"`
	FlushError    string `json:"flush_error,omitempty"`
}

const (
	// maxFlushes bounds the requests that are served at once; the learner repeats the others.
	maxFlushes = 16
	// flushTimeout times the timeout is how long a relay tries to flush.
	flushTimeout = 20
)

type announcer struct {
	*Publisher
	conn   *nats.Conn
	source Source
}

func (p *Publisher) announce(ctx context.Context, conn *nats.Conn, source Source) {
	a := announcer{p, conn, source}
	requests := make(chan *nats.Msg, maxFlushes)
	if _, err := conn.ChanSubscribe(p.opts.subject("flush"), requests); err != nil {
		p.report(err)
	}
	var flushing sync.WaitGroup
	defer flushing.Wait()
	slots := make(chan struct{}, maxFlushes)
	ticker := time.NewTicker(p.opts.beat())
	defer ticker.Stop()
	for a.say(p.opts.subject("relays"), announcement{}); ; {
		select {
		case <-ctx.Done():
			a.say(p.opts.subject("relays"), announcement{Stopped: true})
			return
		case <-ticker.C:
			a.say(p.opts.subject("relays"), announcement{})
		case request := <-requests:
			if len(slots) < cap(slots) {
				slots <- struct{}{}
				flushing.Go(func() {
					a.flush(ctx, request.Reply)
					<-slots
				})
			}
		}
	}
}

func (a announcer) flush(ctx context.Context, reply string) {
	a.say(reply, announcement{})
	ctx, cancel := context.WithTimeout(ctx, flushTimeout*a.opts.Timeout)
	defer cancel()
	// Emptied first, the buffer has room for what the source holds.
	err := a.Flush(ctx)
	if err == nil {
		err = a.source.Flush(ctx)
	}
	if err == nil {
		err = a.Flush(ctx)
	}
	done := announcement{Flushed: true}
	if err != nil {
		done.FlushError = err.Error()
	}
	a.say(reply, done)
}

// say ignores failure: there is another announcement at the next beat.
func (a announcer) say(subject string, message announcement) {
	stats := a.source.Stats()
	message.Relay, message.Seen = a.source.Relay(), stats.Seen
	message.Dropped, message.BufferedBytes = stats.Skips[skip.QueueFull]+stats.Skips[skip.Undelivered], a.Status().BufferedBytes
	if data, err := json.Marshal(message); err == nil {
		_ = a.conn.Publish(subject, data)
	}
}
