package fleet

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/nats-io/nats.go"
)

// This file carries a relay's request for the steering rules, on pgfeedback.C.steer, and the reply.
// It has a connection of its own, which exists only where steering is on.

const (
	steerLeaf   = "steer"
	errorHeader = "Pgfeedback-Error"
	// maxAnswering bounds the requests that are served at once; a relay soon asks again.
	maxAnswering = 64
)

// Asker is a relay's end.
type Asker struct {
	*link
	conn atomic.Pointer[nats.Conn]
}

// NewAsker checks the options and their files. It connects in Run.
func NewAsker(opts Options) (*Asker, error) {
	opts.Logger = nil // the Publisher says what is wrong with the broker
	l, err := newLink(opts, "relay")
	return &Asker{link: l}, err
}

// Run stays connected until ctx ends.
func (a *Asker) Run(ctx context.Context) {
	a.keepConnected(ctx, func(conn *nats.Conn) error {
		a.conn.Store(conn)
		return a.hold(ctx, conn)
	})
}

// hold returns when ctx ends or the library gives the connection up.
func (l *link) hold(ctx context.Context, conn *nats.Conn) error {
	for !conn.IsClosed() && ctx.Err() == nil {
		sleep(ctx, l.opts.beat())
	}
	return l.check(conn)
}

// Ask returns the learner's reply.
func (a *Asker) Ask(ctx context.Context, request []byte) ([]byte, error) {
	conn := a.conn.Load()
	if conn == nil {
		return nil, errors.New("not connected to NATS")
	}
	if err := a.check(conn); err != nil {
		return nil, err
	}
	reply, err := conn.RequestWithContext(ctx, a.opts.subject(steerLeaf), request)
	if err != nil {
		return nil, fmt.Errorf("ask on %s, which needs a learner with --steer and NATS's permission: %w", a.opts.subject(steerLeaf), err)
	}
	if failure := reply.Header.Get(errorHeader); failure != "" {
		return nil, errors.New(string(reply.Data))
	}
	return reply.Data, nil
}

// Answerer is the learner's end.
type Answerer struct{ *link }

// NewAnswerer checks the options and their files. It connects in Run.
func NewAnswerer(opts Options) (*Answerer, error) {
	l, err := newLink(opts, "learner")
	if err != nil {
		return nil, err
	}
	logger := l.opts.Logger
	l.opts.Logger = slog.New(slog.DiscardHandler) // the Consumer says what is wrong with the broker
	l.nats.AsyncErrorCB = func(_ *nats.Conn, _ *nats.Subscription, err error) {
		if l.problem.Swap(new(err.Error())) == nil {
			logger.Warn("steering rules may not reach the relays", "error", err)
		}
	}
	return &Answerer{l}, nil
}

// Run replies to each request until ctx ends.
func (a *Answerer) Run(ctx context.Context, answer func(context.Context, []byte) ([]byte, error)) {
	slots := make(chan struct{}, maxAnswering)
	a.keepConnected(ctx, func(conn *nats.Conn) error {
		// In a queue, so that only one of two learners answers during a take-over.
		_, err := conn.QueueSubscribe(a.opts.subject(steerLeaf), durableName, func(request *nats.Msg) {
			if len(slots) == cap(slots) {
				return
			}
			slots <- struct{}{}
			go func() {
				defer func() { <-slots }()
				_ = request.RespondMsg(replyOf(answer(ctx, request.Data)))
			}()
		})
		if err != nil {
			return err
		}
		return a.hold(ctx, conn)
	})
}

func replyOf(data []byte, err error) *nats.Msg {
	if err != nil {
		return &nats.Msg{Header: nats.Header{errorHeader: {"true"}}, Data: []byte(err.Error())}
	}
	return &nats.Msg{Data: data}
}
