// Package rig runs a real proxy and Observer inside a test.
package rig

import (
	"context"
	"log/slog"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// Rig is a proxy in front of a test's database, and the Observer that it feeds.
type Rig struct {
	DB       *pgtest.Database
	Options  observe.Options
	Observer *observe.Observer
	// Addr is where the proxy listens; it changes with a Restart.
	Addr string

	t     testing.TB
	flush func(context.Context) error
	stop  func()
	taken uint64
}

// Start begins with an empty store and an observer that has the documented privileges.
func Start(t testing.TB, db *pgtest.Database, adjust ...func(*observe.Options)) *Rig {
	t.Helper()
	r := &Rig{DB: db, t: t, Options: observe.DefaultOptions(db.URLAs(db.NewObserver(), db.Server.Addr()), t.TempDir())}
	r.Options.Logger = slog.New(slog.NewTextHandler(t.Output(), nil))
	// A busy test machine must not use up the budget.
	r.Options.Budget = 1
	for _, change := range adjust {
		change(&r.Options)
	}
	r.open()
	t.Cleanup(func() { r.stop() })
	return r
}

func (r *Rig) open() {
	r.t.Helper()
	var err error
	r.Observer, err = observe.Open(r.Options)
	r.check(err)
	ctx, cancel := context.WithCancel(context.Background())
	var tap proxy.Observer
	tap, r.flush = r.Observer.Attach(ctx)
	server, err := proxy.New(proxy.Options{Upstream: r.DB.URL(), Observer: tap})
	r.check(err)
	listener, err := proxy.Listen("127.0.0.1:0")
	r.check(err)
	r.Addr = listener.Addr().String()
	go func() { _ = server.Serve(listener) }()
	r.stop = func() {
		cancel()
		_ = server.Shutdown(ctx)
		r.check(r.Observer.Close())
	}
}

func (r *Rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// Restart closes everything and opens the same store under r.Options.
func (r *Rig) Restart() {
	r.t.Helper()
	r.Wait()
	r.stop()
	r.open()
}

// Connect opens a superuser's connection through the proxy.
func (r *Rig) Connect() *pgtest.Conn {
	r.t.Helper()
	return pgtest.Connect(r.t, r.DB.URLVia(r.Addr))
}

// Wait returns once all that was relayed is stored and fitted.
func (r *Rig) Wait() {
	r.t.Helper()
	r.check(r.flush(r.t.Context()))
}

// Executions waits, and returns all that is stored, the uncounted and the late too.
func (r *Rig) Executions() []observe.Observation {
	r.t.Helper()
	r.Wait()
	var all []observe.Observation
	for observation, err := range r.Observer.Executions(0) {
		r.check(err)
		all = append(all, observation)
	}
	return all
}

// Take waits, and returns the observations that no earlier Take has returned.
func (r *Rig) Take() []observe.Observation {
	r.t.Helper()
	r.Wait()
	var taken []observe.Observation
	for observation, err := range r.Observer.Observations(r.taken) {
		r.check(err)
		taken, r.taken = append(taken, observation), observation.Sequence
	}
	return taken
}
