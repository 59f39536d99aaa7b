package serve

import (
	"context"
	"sync"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/server/api"
)

const (
	// statusTimeout is when a learner that does not answer counts as down.
	statusTimeout = 4 * time.Second
	// probeWait is well within the second that Kubernetes gives a probe by default.
	probeWait = 100 * time.Millisecond
)

// statusCache asks the learner one question at a time, and remembers the last
// answer for those who cannot wait.
type statusCache struct {
	ask func(context.Context) (api.Status, error)

	mu     sync.Mutex
	status *api.Status
	err    error
	// answered is nil unless a question is open.
	answered chan struct{}
}

// get returns the answer that comes within wait, or else the one before. Both
// results are nil before the first.
func (c *statusCache) get(wait time.Duration) (*api.Status, error) {
	c.mu.Lock()
	if c.answered == nil {
		c.answered = make(chan struct{})
		go c.renew()
	}
	answered := c.answered
	if c.err != nil {
		wait = min(wait, probeWait)
	}
	c.mu.Unlock()
	select {
	case <-answered:
	case <-time.After(wait):
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.status, c.err
}

func (c *statusCache) renew() {
	ctx, cancel := context.WithTimeout(context.Background(), statusTimeout)
	defer cancel()
	status, err := c.ask(ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.status = &status
	c.err = err
	if err != nil {
		c.status = nil
	}
	close(c.answered)
	c.answered = nil
}
