package fleet

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

// Status does not wait for the broker.
func (c *Consumer) Status() observe.Fleet {
	status := observe.Fleet{Cluster: c.opts.Cluster, Problem: c.lastProblem(), Relays: c.roster.list()}
	c.mu.Lock()
	defer c.mu.Unlock()
	status.LagBatches, status.ExpiredBatches = c.pending, c.expired
	status.UnreadableBatches, status.UnreadableCause = c.unreadable, c.lastUnreadable
	if c.pending > 0 && !c.oldest.IsZero() {
		status.LagSeconds = max(0, time.Since(c.oldest).Seconds())
	}
	return status
}

const (
	maxRelays    = 10_000
	maxRelayName = 512
	// deadRelayAge is how long a relay that is gone stays in the Status.
	deadRelayAge = time.Hour
)

// roster holds what the relays have said of themselves.
type roster struct {
	timeout time.Duration
	mu      sync.Mutex
	relays  map[string]observe.Relay
}

func (r *roster) hear(data []byte) (said announcement, ok bool) {
	if json.Unmarshal(data, &said) != nil || said.Relay == "" || len(said.Relay) > maxRelayName {
		return said, false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.relays == nil {
		r.relays = map[string]observe.Relay{}
	}
	if len(r.relays) >= maxRelays {
		r.forget(r.timeout)
	}
	name := said.Relay
	if slash := strings.LastIndexByte(name, '/'); slash > 0 {
		name = name[:slash]
	}
	if _, known := r.relays[said.Relay]; known || len(r.relays) < maxRelays {
		r.relays[said.Relay] = observe.Relay{
			ID: said.Relay, Name: name, Alive: !said.Stopped, LastSeen: time.Now(),
			Executions: said.Seen, Dropped: said.Dropped, BufferedBytes: said.BufferedBytes,
		}
	}
	return said, true
}

func (r *roster) forget(silence time.Duration) {
	for id, relay := range r.relays {
		if time.Since(relay.LastSeen) > silence {
			delete(r.relays, id)
		}
	}
}

func (r *roster) list() []observe.Relay {
	relays := []observe.Relay{}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.forget(deadRelayAge)
	for _, relay := range r.relays {
		relay.Alive = relay.Alive && time.Since(relay.LastSeen) <= r.timeout
		relays = append(relays, relay)
	}
	slices.SortFunc(relays, func(a, b observe.Relay) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID)) })
	return relays
}
