// Package observe turns the executions that a proxy saw into stored observations,
// and feeds them to the model of their database.
//
// Executions arrive in batches. For each batch the Observer resolves names as the
// client's session would, works out what each count measures, asks the planner for
// its estimate, scores and then trains the model, and appends the result to a
// moving window in the store. An execution whose count is unclear is skipped, counted
// by reason, and kept for its time alone. One that the budget has no EXPLAIN for waits
// in a backlog, the costliest first.
//
// An Observer is safe for concurrent use; batches are taken one at a time.
//
// # Stored format
//
//	store.Observations  LAST/COUNT    a JSON array of Observation; LAST is the last one's
//	                                  Sequence in 16 hexadecimal digits
//	store.Meta          head          JSON: the last Sequence that counts, and the Coverage
//	                    relay/ID      JSON: the last batch stored from that run of a relay
//	                    mask          JSON: the key that hashes hidden values
//	store.Models        DB\x00tTABLE  JSON: a table's OID and columns
//	                    DB\x00mKEY    an entry of that database's model
package observe

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/proxy"
)

const (
	// refitInterval and refitSlice give background fitting a tenth of a core at most.
	refitInterval = time.Second
	refitSlice    = 100 * time.Millisecond
	saveInterval  = 10 * time.Second
)

// ErrNoUpstream is returned by what needs the database when Options.Upstream is empty.
var ErrNoUpstream = errors.New("this needs the database: give --upstream, or ask a running server with --http")

// Observer learns from executions.
type Observer struct {
	opts    Options
	store   *store.Store
	cluster *catalog.Cluster // nil without an upstream
	window  *window
	models  *models
	shapes  *shapeCache
	trouble *trouble
	fleet   fleetHook

	// importing admits one import at a time, and guards what follows. It is taken before mu.
	importing sync.Mutex
	imports   importMemory
	previews  []func(context.Context, []Observation)

	// mu admits one batch at a time, and guards what follows.
	mu        sync.Mutex
	followers []func([]Observation)
	plans     *planMemory
	pace      pace
	backlog   backlog
	// resting says that the backlog waits for levelResume.
	resting bool
	// nextRefresh is when the catalog's part of the budget allows for reading again what is cached.
	nextRefresh time.Time
	// waiting is the number of new queries in the backlog.
	waiting atomic.Int64

	stop    context.CancelFunc
	stopped chan struct{}
}

// Open opens the store and starts fitting in the background. It does not need
// the database to be up.
func Open(opts Options) (_ *Observer, err error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	o := &Observer{
		opts: opts, shapes: newShapeCache(), plans: newPlanMemory(), backlog: backlog{},
		trouble: newTrouble(opts.Logger), stopped: make(chan struct{}),
	}
	if opts.Upstream != "" {
		side := catalog.Options{URL: opts.Upstream, Logins: catalog.SplitLogins(opts.Logins), Connections: opts.Connections, Budget: opts.Budget, Timeout: opts.Timeout}
		if o.cluster, err = catalog.Open(side); err != nil {
			return nil, fmt.Errorf("upstream: %w", err)
		}
	}
	if o.store, err = store.Open(opts.DataDir, opts.Logger); err != nil {
		return nil, err
	}
	if o.window, err = openWindow(o.store, opts, o.trouble); err == nil {
		o.models, err = openModels(o.store, opts, o.trouble)
	}
	if err != nil {
		return nil, errors.Join(err, o.store.Close())
	}
	ctx, stop := context.WithCancel(context.Background())
	o.stop = stop
	go o.maintain(ctx)
	return o, nil
}

// Close saves what was learned and releases the store and the connections.
func (o *Observer) Close() error {
	o.stop()
	<-o.stopped
	o.importing.Lock()
	defer o.importing.Unlock()
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.cluster != nil {
		o.cluster.Close()
	}
	return errors.Join(o.save(), o.store.Close())
}

// Attach returns what a proxy.Server needs to feed this Observer until ctx ends,
// and a function that returns once all that was relayed is stored and fitted.
func (o *Observer) Attach(ctx context.Context) (proxy.Observer, func(context.Context) error) {
	opts := capture.DefaultOptions()
	opts.Logger = o.opts.Logger
	tap := capture.New(opts, o)
	go tap.Run(ctx)
	return tap, func(ctx context.Context) error {
		if err := tap.Flush(ctx); err != nil {
			return err
		}
		return o.Settle()
	}
}

// Settle finishes fitting what has been delivered and makes the result durable.
func (o *Observer) Settle() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.models.refit(0)
	return o.save()
}

func (o *Observer) save() error {
	err := errors.Join(o.models.save(), o.store.Sync())
	if err == nil {
		err = o.window.confirm()
	}
	o.trouble.storeResult(err)
	return err
}

func (o *Observer) maintain(ctx context.Context) {
	defer close(o.stopped)
	ticker := time.NewTicker(refitInterval)
	defer ticker.Stop()
	o.checkUpstream(ctx)
	for saved := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		_ = o.guard(func() error {
			o.models.refit(refitSlice)
			if time.Since(saved) < saveInterval {
				return nil
			}
			saved = time.Now()
			o.recheck(ctx)
			o.store.Collect()
			o.mu.Lock()
			defer o.mu.Unlock()
			return o.save()
		})
	}
}

// Observations yields the window's observations after a sequence number, oldest
// first. An error ends the series.
func (o *Observer) Observations(after uint64) iter.Seq2[Observation, error] {
	return func(yield func(Observation, error) bool) {
		for observation, err := range o.window.after(after) {
			if observation.isCount() && !yield(observation, err) {
				return
			}
		}
	}
}

// Follow calls see with each batch of new observations, once they are stored and
// before the next batch is taken. They still have their values; see Storable.
func (o *Observer) Follow(see func([]Observation)) {
	o.FollowExecutions(func(all []Observation) {
		see(slices.DeleteFunc(slices.Clone(all), func(observation Observation) bool { return !observation.isCount() }))
	})
}

// Executions is Observations with the Uncounted and the Late ones.
func (o *Observer) Executions(after uint64) iter.Seq2[Observation, error] {
	return o.window.after(after)
}

// FollowExecutions is Follow with the Uncounted and the Late ones.
func (o *Observer) FollowExecutions(see func([]Observation)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.followers = append(o.followers, see)
}

// Store returns the store, in which the other packages have buckets of their own.
//
// Deprecated: it serves the rest of pgfeedback, and its types are internal.
func (o *Observer) Store() *store.Store { return o.store }

// Cluster returns the side connections, or ErrNoUpstream.
//
// Deprecated: it serves the rest of pgfeedback, and its types are internal.
func (o *Observer) Cluster() (*catalog.Cluster, error) {
	if o.cluster == nil {
		return nil, ErrNoUpstream
	}
	return o.cluster, nil
}

// Mask returns the key that hashes text values for the model; nil unless values are hidden.
//
// Deprecated: it serves the rest of pgfeedback, and its types are internal.
func (o *Observer) Mask() probe.Mask { return o.models.mask }

// Bind resolves an observation again, in a catalog read no earlier than since.
//
// Deprecated: it serves the rest of pgfeedback, and its types are internal.
func (o *Observer) Bind(ctx context.Context, observation Observation, since time.Time) (*probe.Statement, error) {
	if o.cluster == nil {
		return nil, ErrNoUpstream
	}
	shape, err := o.shapes.get(observation.Query)
	if err != nil {
		return nil, err
	}
	statement, err := probe.Resolve(ctx, o.cluster.Database(observation.Database), shape, observation.Replay.Session, since)
	if err != nil {
		return nil, err
	}
	statement.Values = observation.Replay.Values
	statement.Params = observation.Replay.Params
	fixed := observation.Replay.DefaultMode && statement.Path.PlanCacheMode == probe.CustomPlan
	statement.Generic = observation.Replay.Generic && !fixed
	statement.Settings = probeSettings(observation.Replay.Settings)
	statement.Start, statement.TransactionStart = observation.Time, observation.Time.Add(-observation.Replay.TransactionAge)
	return statement, nil
}
