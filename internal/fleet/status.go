package fleet

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"sync"
	"time"
)

// Status is the learner's view of the fleet.
type Status struct {
	// Problem is why batches do not flow; empty if they do.
	Problem string
	Relays  []Relay
	// LagBatches are in the stream and not yet stored; Lag is the age of the oldest.
	LagBatches uint64
	Lag        time.Duration
	// Expired batches passed the stream's limits unread. Unreadable ones were of
	// another format or damaged, the last as UnreadableCause says. Both count from
	// the learner's start.
	Expired, Unreadable uint64
	UnreadableCause     string
}

// Relay is one run of a relay process.
type Relay struct {
	// ID is the Batch.Relay; Name is the part that people chose.
	ID, Name string
	Alive    bool
	LastSeen time.Time
	// Seen counts executions, and Dropped those lost to a full queue or buffer.
	Seen, Dropped uint64
	BufferedBytes int
}

// Status does not wait for the broker.
func (c *Consumer) Status() Status {
	status := Status{Problem: c.lastProblem(), Relays: c.roster.list()}
	c.mu.Lock()
	defer c.mu.Unlock()
	status.LagBatches, status.Expired, status.Unreadable, status.UnreadableCause = c.pending, c.expired, c.unreadable, c.lastUnreadable
	if c.pending > 0 && !c.oldest.IsZero() {
		status.Lag = max(0, time.Since(c.oldest))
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
	patience time.Duration
	mu       sync.Mutex
	relays   map[string]Relay
}

func (r *roster) hear(data []byte) (said announcement, ok bool) {
	if json.Unmarshal(data, &said) != nil || said.Relay == "" || len(said.Relay) > maxRelayName {
		return said, false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.relays == nil {
		r.relays = map[string]Relay{}
	}
	if len(r.relays) >= maxRelays {
		r.forget(r.patience)
	}
	name := said.Relay
	if slash := strings.LastIndexByte(name, '/'); slash > 0 {
		name = name[:slash]
	}
	if _, known := r.relays[said.Relay]; known || len(r.relays) < maxRelays {
		r.relays[said.Relay] = Relay{
			ID: said.Relay, Name: name, Alive: !said.Stopped, LastSeen: time.Now(),
			Seen: said.Seen, Dropped: said.Dropped, BufferedBytes: said.BufferedBytes,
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

func (r *roster) list() (relays []Relay) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.forget(deadRelayAge)
	for _, relay := range r.relays {
		relay.Alive = relay.Alive && time.Since(relay.LastSeen) <= r.patience
		relays = append(relays, relay)
	}
	slices.SortFunc(relays, func(a, b Relay) int { return cmp.Compare(a.ID, b.ID) })
	return relays
}
