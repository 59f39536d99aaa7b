package catalog

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"
)

const (
	// absence is how long Leave keeps us out: long enough for the client's command to reach
	// the server and lock the database, after which a new connection waits for it there.
	absence = time.Second
	// pause is how long Pause keeps us quiet.
	pause = 250 * time.Millisecond
	// grace lets ordinary work finish, since a cancellation goes to the server's log.
	grace = 100 * time.Millisecond
)

// ErrLeft is the error of work that was ended because a client needs the database to itself.
var ErrLeft = errors.New("pgfeedback left the database, which a client is dropping, altering or copying")

// presence knows what is going on in each database, so that it can be stopped.
type presence struct {
	mu    sync.Mutex
	stays map[*stay]bool
	// closed has the time until which a database is not entered.
	closed  map[string]time.Time
	crowded map[string]bool
}

// stay is one use of a connection, from before it is made until it is idle or closed.
type stay struct {
	database string
	session  bool
	cancel   context.CancelCauseFunc
	ended    chan struct{}
}

func newPresence() *presence {
	return &presence{stays: map[*stay]bool{}, closed: map[string]time.Time{}, crowded: map[string]bool{}}
}

// enter waits until the database may be entered. It calls cancel when the stay must end.
func (p *presence) enter(ctx context.Context, database string, session bool, cancel context.CancelCauseFunc) (*stay, error) {
	for {
		p.mu.Lock()
		wait := time.Until(p.closed[database])
		if wait <= 0 {
			s := &stay{database: database, session: session, cancel: cancel, ended: make(chan struct{})}
			p.stays[s] = true
			p.mu.Unlock()
			return s, nil
		}
		p.mu.Unlock()
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (p *presence) exit(s *stay) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.stays, s)
	close(s.ended)
}

// close keeps new work out for a while, and returns the work that is under way.
func (p *presence) close(database string, d time.Duration) (stays []*stay) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(p.closed, func(_ string, until time.Time) bool { return until.Before(now) })
	if until := now.Add(d); until.After(p.closed[database]) {
		p.closed[database] = until
	}
	for s := range p.stays {
		if s.database == database {
			stays = append(stays, s)
		}
	}
	return stays
}

// clear ends the work in a database, and keeps new work out for d from then on.
func (p *presence) clear(ctx context.Context, database string, d time.Duration, sessions bool) error {
	stays := slices.DeleteFunc(p.close(database, d), func(s *stay) bool { return s.session && !sessions })
	for _, s := range stays {
		if s.session {
			s.cancel(ErrLeft)
		} else {
			// The timer outlives a caller that gives up.
			time.AfterFunc(grace, func() { s.cancel(ErrLeft) })
		}
	}
	defer p.close(database, d)
	for _, s := range stays {
		select {
		case <-s.ended:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (p *presence) setCrowded(database string, crowded bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !crowded {
		delete(p.crowded, database)
	} else if len(p.crowded) < MaxDatabases {
		p.crowded[database] = true
	}
}

// Leave ends all our connections to a database and returns once their backends are gone.
// New work then waits for a second. Work of the pool starts again after that; a Session ends.
func (c *Cluster) Leave(ctx context.Context, database string) error {
	err := c.presence.clear(ctx, database, absence, true)
	c.pool.closeIdle(func(l *link) bool { return l.database == database })
	c.presence.setCrowded(database, false)
	return err
}

// Pause returns once the pool holds no lock and no snapshot in a database, and keeps it
// so for a moment. A Session goes on.
func (c *Cluster) Pause(ctx context.Context, database string) error {
	return c.presence.clear(ctx, database, pause, false)
}

// Crowded lists the databases that were near a connection limit when they were last entered.
func (c *Cluster) Crowded() []string {
	c.presence.mu.Lock()
	defer c.presence.mu.Unlock()
	return slices.Sorted(maps.Keys(c.presence.crowded))
}
