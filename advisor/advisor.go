// Package advisor finds the queries that the planner misestimates, names the cause,
// and verifies and times the fix.
//
// An Advisor follows an Observer and keeps a bounded ledger with a record for each
// normalized query: its calls and total time, its slowest executions, its worst and a
// few good ones. Plans are held against row counts and the model, and findings are
// diagnosed, with plain EXPLAINs, in the background and for each Report. Only a Report
// with Verify reads table data, and only one with Replay runs a client's query again.
//
// The ledger lives in the Observer's store (store.Advice) as one JSON record a shape,
// under "shape/" and its ID, with its timeline under "timeline/" and its ID, and
// under "head" the last observation taken in, from which it catches up after a crash.
// An Advisor is safe for concurrent use.
package advisor

import (
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

const (
	tickInterval = time.Second
	// saveInterval can be long, as after a crash the ledger takes the stored observations in again.
	saveInterval = 30 * time.Second
)

// ErrNoFinding says that an ID names no finding.
var ErrNoFinding = errors.New("no such finding")

// Advisor turns observations into findings.
type Advisor struct {
	opts     Options
	observer *observe.Observer

	mu        sync.Mutex
	ledger    *ledger
	held      heldTrials
	closed    bool
	followers []func(PlanRegression)
	// logged are the plans of the import that is about to be stored.
	logged map[*observe.Observation]*loggedPlan

	// saving admits one write at a time and guards savedCursor.
	saving      sync.Mutex
	savedCursor uint64
	// verifying has a token while a Report is proving fixes.
	verifying chan struct{}

	// watching has a token during a pass over the queries' timelines, and guards lastLook.
	watching chan struct{}
	lastLook time.Time

	stop    context.CancelFunc
	stopped chan struct{}
}

// Open loads the ledger from the observer's store and follows the observer from
// where the ledger left off. Close the Advisor before the Observer.
func Open(observer *observe.Observer, opts Options) (*Advisor, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	opts = opts.withReplayDefaults()
	a := &Advisor{opts: opts, observer: observer, ledger: newLedger(opts), verifying: make(chan struct{}, 1), stopped: make(chan struct{})}
	a.watching = make(chan struct{}, 1)
	if err := a.load(); err != nil {
		return nil, err
	}
	if err := a.catchUp(math.MaxUint64); err != nil {
		return nil, err
	}
	observer.FollowExecutions(a.see)
	observer.PreviewImports(a.preview)
	ctx, stop := context.WithCancel(context.Background())
	a.stop = stop
	go a.maintain(ctx)
	return a, nil
}

// preview does the slow part of an import, so that relayed traffic does not wait for it.
func (a *Advisor) preview(ctx context.Context, observations []observe.Observation) {
	logged := a.assessLogged(ctx, observations, true)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.logged = logged
}

func (a *Advisor) see(observations []observe.Observation) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed || len(observations) == 0 {
		return
	}
	// A batch may have slipped in between Open's catching up and its following.
	if observations[0].Sequence > a.ledger.cursor+1 {
		if err := a.catchUp(observations[0].Sequence); err != nil {
			a.opts.Logger.Warn("the advisor missed observations", "error", err)
		}
	}
	for i := range observations {
		a.ledger.take(&observations[i], a.logged[&observations[i]])
		delete(a.logged, &observations[i])
	}
}

func (a *Advisor) maintain(ctx context.Context) {
	defer close(a.stopped)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	watcher.Go(func() { a.watchInBackground(ctx) })
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for saved, failing := time.Now(), false; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		a.examineInBackground(ctx)
		if time.Since(saved) < saveInterval {
			continue
		}
		err := a.write()
		if err != nil && !failing {
			a.opts.Logger.Warn("findings cannot be saved", "error", err)
		}
		saved, failing = time.Now(), err != nil
	}
}

// Close diagnoses what is new, if that is quick, and saves the ledger.
func (a *Advisor) Close() error {
	a.mu.Lock()
	wasClosed := a.closed
	a.closed = true
	a.mu.Unlock()
	if wasClosed {
		return nil
	}
	a.stop()
	<-a.stopped
	a.diagnoseBeforeClose()
	return a.Save()
}

// Forget drops the shapes of a database or a table, and saves the ledger.
func (a *Advisor) Forget(selection observe.Selection) error {
	a.mu.Lock()
	a.ledger.forget(selection)
	a.mu.Unlock()
	return a.Save()
}

// Mute takes a finding out of the default report, or puts it back. The ID may be
// cut short to its first four or more digits.
func (a *Advisor) Mute(id string, muted bool) error {
	a.mu.Lock()
	r, err := a.ledger.finding(id)
	if err == nil && r.Muted != muted {
		a.ledger.change(r, func() {
			r.Muted = muted
			r.note(Event{Time: time.Now(), State: r.state()})
		})
	}
	a.mu.Unlock()
	if err != nil {
		return err
	}
	return a.Save()
}

// Counts returns the number of findings in each state. It is cheap.
func (a *Advisor) Counts() Counts {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.ledger.counts
}
