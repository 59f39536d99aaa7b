package catalog

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

const (
	// idleTimeout is below the five seconds that DROP DATABASE waits for others to leave.
	idleTimeout = 3 * time.Second
	// crowdedIdleTimeout, near a connection limit, only bridges the gap between two reads.
	crowdedIdleTimeout = 10 * time.Millisecond
	// connectCost is about what a server spends on a new backend and its first look at the
	// catalog. Most of a slower connect is waiting.
	connectCost = 12 * time.Millisecond
	// maxVisits bounds the attempts at work that keeps being interrupted.
	maxVisits = 5
)

// pool keeps the idle connections, of all databases and logins.
type pool struct {
	// slots has a token for each connection that may be in use.
	slots chan struct{}

	mu     sync.Mutex
	idle   []*link
	closed bool
}

type visitOptions struct {
	login string
	// requested work, which a DBA asked for, is not charged to the budget.
	requested bool
	// aside takes no slot, and like a Session is not stopped by Pause.
	aside bool
}

// visit does read-only work in a transaction that has been begun, and that the work ends.
func (d *Database) visit(ctx context.Context, opts visitOptions, work func(context.Context, *link) ([]Result, error)) (results []Result, err error) {
	for range maxVisits {
		var again bool
		results, again, err = d.visitOnce(ctx, opts, work)
		if !again || ctx.Err() != nil {
			break
		}
	}
	if _, lost := errors.AsType[*ConnectError](err); err != nil && !lost {
		err = &ConnectError{Database: d.Name, Err: err}
	}
	return results, err
}

func (d *Database) visitOnce(ctx context.Context, opts visitOptions, work func(context.Context, *link) ([]Result, error)) (_ []Result, again bool, _ error) {
	c := d.cluster
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stay, err := c.presence.enter(ctx, d.Name, opts.aside, cancel)
	if err != nil {
		return nil, false, err
	}
	defer c.presence.exit(stay)
	interrupted := func() bool { return errors.Is(context.Cause(ctx), ErrLeft) }
	if !opts.aside {
		select {
		case c.pool.slots <- struct{}{}:
			defer func() { <-c.pool.slots }()
		case <-ctx.Done():
			return nil, interrupted(), context.Cause(ctx)
		}
	}
	l, reused, err := c.acquire(ctx, d.Name, opts.login)
	if err != nil {
		return nil, interrupted(), err
	}
	defer c.pool.release(l)
	l.charge = nil
	if !opts.requested {
		l.charge = c.Budget.charge
	}
	l.begin(beginReadOnly, limits{statement: c.opts.Timeout, lock: lockTimeout})
	if !opts.aside {
		defer (&watcher{cluster: c, link: l, background: !opts.requested}).start(ctx)()
	}
	results, err := work(ctx, l)
	// A connection that was idle may have ended with a server restart.
	return results, err != nil && (interrupted() || (reused && !errors.Is(err, context.DeadlineExceeded))), err
}

// acquire returns a connection and whether it has been used before.
func (c *Cluster) acquire(ctx context.Context, database, login string) (*link, bool, error) {
	l := c.pool.take(database, login)
	if l != nil && l.database == database && l.login == login {
		if time.Since(l.greeted) < greetingLifetime || (!l.wantsPrimary && c.greet(ctx, l) == nil) {
			return l, true, nil
		}
	}
	if l != nil {
		l.close()
	}
	config := c.logins.Load().of(login)
	if config == nil {
		return nil, false, errors.New("the login was removed")
	}
	l, err := c.dial(ctx, config, database)
	if err != nil {
		return nil, false, err
	}
	l.login = login
	c.Budget.spend(connectCost)
	return l, false, nil
}

// take removes an idle connection that fits or, if there is none and the pool is full,
// the oldest of the others, to make room.
func (p *pool) take(database, login string) *link {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.idle, func(l *link) bool { return l.database == database && l.login == login })
	// The last used is taken first, so that the others expire.
	for j := len(p.idle) - 1; j > i && i >= 0; j-- {
		if p.idle[j].database == database && p.idle[j].login == login {
			i = j
		}
	}
	if i < 0 && (len(p.idle) == 0 || len(p.idle)+len(p.slots) <= cap(p.slots)) {
		return nil
	}
	i = max(i, 0)
	l := p.idle[i]
	l.expiry.Stop()
	p.idle = slices.Delete(p.idle, i, i+1)
	return l
}

func (p *pool) release(l *link) {
	p.mu.Lock()
	if p.closed || l.conn.IsClosed() || l.conn.IsBusy() || l.conn.TxStatus() != 'I' {
		p.mu.Unlock()
		l.close()
		return
	}
	defer p.mu.Unlock()
	timeout := idleTimeout
	if l.crowded {
		timeout = crowdedIdleTimeout
	}
	p.idle = append(p.idle, l)
	l.expiry = time.AfterFunc(timeout, func() { p.closeIdle(func(other *link) bool { return other == l }) })
}

func (p *pool) closeIdle(which func(*link) bool) {
	var closing sync.WaitGroup
	defer closing.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = slices.DeleteFunc(p.idle, func(l *link) bool {
		if !which(l) {
			return false
		}
		l.expiry.Stop()
		closing.Go(l.close)
		return true
	})
}

func (p *pool) close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.closeIdle(func(*link) bool { return true })
}
