// Package alert tells an operator of what cannot wait for a report: in the log, and by a
// webhook that takes Slack's JSON.
package alert

import (
	"context"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

const (
	// queueLength is well above the queries that one dropped index slows.
	queueLength = 1000
	// closeGrace is how long a stopping process goes on posting.
	closeGrace = 3 * time.Second
	// shownQuery is where a query is abridged.
	shownQuery = 400
)

// Event is something that began or ended. It must hold none of a client's values.
type Event struct {
	// Kind names it for programs, such as "regression_started", and Title for people.
	Kind, Title string
	// ID, Database and Query are those of its normalized query.
	ID, Database, Query string
	// Details are a sentence or two each.
	Details []string
	// Warn raises the level of its line in the log.
	Warn bool
}

// Counts are the events that were meant for the webhook, by what became of them.
type Counts struct {
	Delivered uint64 `json:"delivered"`
	// Lost were refused, ran out of attempts or found the queue full.
	Lost uint64 `json:"lost"`
}

// Sender logs events, and posts them in their order. It is safe for concurrent use.
type Sender struct {
	webhook string
	logger  *slog.Logger
	client  *http.Client
	// firstDelay is the wait before the second attempt.
	firstDelay time.Duration

	queue           chan Event
	delivered, lost atomic.Uint64
	// close lets the queue run out.
	close   func()
	abandon context.CancelFunc
	stopped chan struct{}
}

// NewSender only logs if the webhook is empty. The logger may be nil.
func NewSender(webhook string, logger *slog.Logger) *Sender {
	if logger == nil {
		logger = slog.New(slog.DiscardHandler)
	}
	ctx, abandon := context.WithCancel(context.Background())
	closing := make(chan struct{})
	s := &Sender{
		webhook: webhook, logger: logger, client: newClient(), firstDelay: firstDelay, queue: make(chan Event, queueLength),
		close: sync.OnceFunc(func() { close(closing) }), abandon: abandon, stopped: make(chan struct{}),
	}
	go s.run(ctx, closing)
	return s
}

// Send does not wait for the webhook.
func (s *Sender) Send(e Event) {
	e.Query = phrase.Abridge(e.Query, shownQuery)
	level := slog.LevelInfo
	if e.Warn {
		level = slog.LevelWarn
	}
	s.logger.Log(context.Background(), level, e.Title,
		"event", e.Kind, "id", e.ID, "database", e.Database, "query", e.Query, "details", phrase.Join(e.Details...))
	if s.webhook == "" {
		return
	}
	select {
	case s.queue <- e:
	default:
		s.lose(e, "too many alerts are waiting for the webhook")
	}
}

// Counts covers the time since NewSender.
func (s *Sender) Counts() Counts { return Counts{Delivered: s.delivered.Load(), Lost: s.lost.Load()} }

// Close gives the events that are waiting a few seconds.
func (s *Sender) Close() {
	s.close()
	defer time.AfterFunc(closeGrace, s.abandon).Stop()
	<-s.stopped
	s.abandon()
	s.client.CloseIdleConnections()
}

func (s *Sender) run(ctx context.Context, closing <-chan struct{}) {
	defer close(s.stopped)
	for {
		select {
		case e := <-s.queue:
			s.deliver(ctx, e)
		case <-closing:
			if len(s.queue) == 0 {
				return
			}
		}
	}
}

func (s *Sender) lose(e Event, reason string) {
	s.logger.Error("an alert was not delivered: check alert.webhook", "alert", e.Kind, "id", e.ID, "reason", reason)
	s.lost.Add(1)
}
