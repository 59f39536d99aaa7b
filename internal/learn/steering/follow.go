package steering

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/steer"
)

// This file runs outside the learner's process, and so works while that is down.

const (
	askInterval = 500 * time.Millisecond
	askTimeout  = 3 * time.Second
	// lease is how long a relay steers without hearing from its learner.
	lease = 30 * time.Second
	// maxExecutions, of all rules, fit into one message of NATS.
	maxExecutions = 6000
)

// Brake passes requests on. Once it is pulled it lets no rule through until the Keeper has withdrawn them all.
type Brake struct {
	next Exchange
	// file, unless empty, exists while the Keeper has not heard of a pull, so that a restart remembers it.
	file string

	mu sync.Mutex
	// pulls are counted, and heard is how many of them the Keeper has taken.
	pulls, heard int
}

// NewBrake returns one that is pulled if the file exists.
func NewBrake(next Exchange, file string) *Brake {
	b := &Brake{next: next, file: file}
	if _, err := os.Stat(file); err == nil {
		b.pulls = 1
	}
	return b
}

// Pull holds even if it fails, but then not over a restart.
func (b *Brake) Pull() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pulls++
	if b.file == "" {
		return nil
	}
	return os.WriteFile(b.file, nil, 0o600)
}

// Tell tries once to have the Keeper hear of a pull, and reports whether it has.
func (b *Brake) Tell(ctx context.Context) bool {
	if b.pending() {
		_, _ = b.Exchange(ctx, Request{})
	}
	return !b.pending()
}

func (b *Brake) pending() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.pulls > b.heard
}

// Exchange asks the Keeper, and answers for it while it has not heard of a pull.
func (b *Brake) Exchange(ctx context.Context, request Request) (Reply, error) {
	b.mu.Lock()
	pulls, pending := b.pulls, b.pulls > b.heard
	b.mu.Unlock()
	mustArrive := request.UndoAll
	request.UndoAll = request.UndoAll || pending
	if pending {
		// A hung learner must leave time to answer for it.
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, askTimeout/3)
		defer cancel()
	}
	reply, err := b.next(ctx, request)

	b.mu.Lock()
	defer b.mu.Unlock()
	if err == nil && pulls > b.heard {
		if b.heard = pulls; b.heard == b.pulls && b.file != "" {
			_ = os.Remove(b.file) // if it stays, the next start withdraws the rules once more
		}
	}
	if b.pulls > b.heard && (err == nil || !mustArrive) {
		return Reply{}, nil
	}
	return reply, err
}

// Relay is what a Follower needs of a *steer.Steerer.
type Relay interface {
	Set(rules []steer.Rule, expires time.Time)
	Take() []steer.Result
}

// Follower keeps a relay's rules those of the Keeper.
type Follower struct {
	relay  Relay
	ask    Exchange
	logger *slog.Logger

	// asking admits one exchange at a time.
	asking sync.Mutex

	mu      sync.Mutex
	current Reply
	heard   time.Time
	// stops are counted, so that a reply which was under way brings no rule back.
	stops  int
	warned bool
}

// NewFollower does nothing until Run or Sync.
func NewFollower(relay Relay, ask Exchange, logger *slog.Logger) *Follower {
	return &Follower{relay: relay, ask: ask, logger: logger, heard: time.Now()}
}

// Run follows until ctx ends.
func (f *Follower) Run(ctx context.Context) { repeat(ctx, askInterval, func() { f.Sync(ctx) }) }

// Stop ends all steering in the relay now. Pull the Brake first, or the next reply starts it again.
func (f *Follower) Stop() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.stops++
	f.current = Reply{}
	f.relay.Set(nil, time.Time{})
}

// Sync makes one exchange. If that fails, its results are lost; a relay repeats that it has stopped a rule.
func (f *Follower) Sync(ctx context.Context) {
	f.asking.Lock()
	defer f.asking.Unlock()
	f.mu.Lock()
	request, stops := Request{Version: f.current.Version}, f.stops
	f.mu.Unlock()
	request.Results = thin(f.relay.Take())
	limited, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	reply, err := f.ask(limited, request)

	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case err == nil && stops == f.stops:
		if reply.Version != f.current.Version {
			f.current = reply
		}
		if f.warned {
			f.logger.Info("steering rules arrive again")
		}
		f.heard, f.warned = time.Now(), false
		f.relay.Set(f.current.Rules, f.heard.Add(lease))
	case err != nil && !f.warned && time.Since(f.heard) > lease && !errors.Is(ctx.Err(), context.Canceled):
		f.warned = true
		f.logger.Warn("no query is steered, as the learner does not answer", "expired_rules", len(f.current.Rules), "error", err)
	}
}

// thin cuts the samples short. A relay stops a rule by itself for what must not be missed in them.
func thin(results []steer.Result) []steer.Result {
	for i, result := range results {
		results[i].Executions = result.Executions[:min(len(result.Executions), maxExecutions/len(results))]
	}
	return results
}
