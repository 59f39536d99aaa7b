package serve

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/learner"
)

// The relay's orders for the observer's connections, which the learner's process has.
const (
	leavePath  = "/internal/leave"
	pausePath  = "/internal/pause"
	reloadPath = "/internal/reload"
)

const (
	// asideTimeout is beyond the time that the observer gives its work to finish.
	asideTimeout = 250 * time.Millisecond
	orderTimeout = 2 * time.Second
	// maxOpenOrders bounds the orders that wait for a learner.
	maxOpenOrders = 64
	// crowdMemory spans several receipts. It has to end: a stream of new clients
	// keeps the observer out, so it would never see that there is room again.
	crowdMemory = 3 * capture.Heartbeat
)

var errStalled = errors.New("the learner does not answer")

// receipt is the learner's reply to a batch.
type receipt struct {
	// Crowded are the databases near a connection limit.
	Crowded []string
}

// clusterRoutes is the learner's side.
func clusterRoutes(mux *http.ServeMux, l *learner.Learner) {
	handle := func(path string, order func(*catalog.Cluster, context.Context, string) error) {
		mux.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
			cluster, err := l.Observer.Cluster()
			if err == nil {
				err = order(cluster, r.Context(), r.URL.Query().Get("database"))
			}
			if err != nil {
				api.WriteError(w, err)
			}
		})
	}
	handle(leavePath, (*catalog.Cluster).Leave)
	handle(pausePath, (*catalog.Cluster).Pause)
	handle(reloadPath, func(cluster *catalog.Cluster, _ context.Context, _ string) error { return cluster.Reload() })
}

func newReceipt(l *learner.Learner) receipt {
	cluster, err := l.Observer.Cluster()
	if err != nil {
		return receipt{}
	}
	return receipt{Crowded: cluster.Crowded()}
}

// Leave makes the supervisor a capture.Leaver. The connections of a learner that
// does not answer are ended from here.
func (s *supervisor) Leave(ctx context.Context, database string) error {
	err := s.standAside(ctx, leavePath, database)
	if !errors.Is(err, errStalled) {
		return err
	}
	s.crowds.forget(database)
	return catalog.Evict(ctx, s.side, database)
}

// Pause makes the supervisor a capture.Pauser. The locks of a learner that does
// not answer are left to the server's timeouts.
func (s *supervisor) Pause(ctx context.Context, database string) error {
	return s.standAside(ctx, pausePath, database)
}

// Crowded reports whether the learner has lately found the database near a connection limit.
func (s *supervisor) Crowded(database string) bool { return s.crowds.has(database) }

// standAside runs while a client waits. After a learner has let one wait in vain,
// no other waits for it until it has answered something.
func (s *supervisor) standAside(ctx context.Context, path, database string) error {
	if !s.running() {
		return nil
	}
	wait := asideTimeout
	if s.stalled.Load() {
		wait = 0
	}
	answer := make(chan error, 1)
	select {
	case s.openOrders <- struct{}{}:
		// A learner that is only slow must still stay out, so the order outlives the wait.
		go func() { answer <- s.orderAside(context.WithoutCancel(ctx), path, database) }()
	default:
	}
	select {
	case err := <-answer:
		return err
	case <-time.After(wait):
		s.stalled.Store(true)
		return errStalled
	}
}

func (s *supervisor) orderAside(ctx context.Context, path, database string) error {
	defer func() { <-s.openOrders }()
	ctx, cancel := context.WithTimeout(ctx, orderTimeout)
	defer cancel()
	err := s.order(ctx, path, url.Values{"database": {database}})
	if err == nil {
		s.stalled.Store(false)
	}
	return err
}

func (s *supervisor) reload(ctx context.Context) error {
	if s.process.Load() == nil {
		return nil // the next one reads the files as it starts
	}
	return s.order(ctx, reloadPath, nil)
}

func (s *supervisor) order(ctx context.Context, path string, query url.Values) error {
	reply, err := s.client.Open(ctx, http.MethodPost, path, query, nil)
	if err != nil {
		return err
	}
	return reply.Close()
}

func (s *supervisor) takeReceipt(reply io.ReadCloser) error {
	s.stalled.Store(false)
	var latest receipt
	if json.NewDecoder(reply).Decode(&latest) == nil {
		s.crowds.note(latest.Crowded)
	}
	return reply.Close()
}

// crowds has when each database was last reported near a connection limit.
type crowds struct {
	mu       sync.Mutex
	reported map[string]time.Time
}

func (c *crowds) note(databases []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.reported == nil {
		c.reported = map[string]time.Time{}
	}
	maps.DeleteFunc(c.reported, func(_ string, at time.Time) bool { return time.Since(at) > crowdMemory })
	for _, database := range databases {
		c.reported[database] = time.Now()
	}
}

func (c *crowds) forget(database string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.reported, database)
}

func (c *crowds) has(database string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Since(c.reported[database]) <= crowdMemory
}
