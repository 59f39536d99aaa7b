package observe

import (
	"fmt"
	"sync/atomic"
	"time"
)

// Fleet is a learner's view of the relays that feed it through a broker.
type Fleet struct {
	// Cluster names the PostgreSQL cluster, and so the stream.
	Cluster string `json:"cluster"`
	// Relays are sorted by name. One that is gone stays listed for an hour.
	Relays []Relay `json:"relays"`
	// LagBatches are in the stream and not yet stored; LagSeconds is the age of the oldest.
	LagBatches uint64  `json:"lag_batches"`
	LagSeconds float64 `json:"lag_seconds"`
	// ExpiredBatches passed the stream's limits unread. UnreadableBatches were of
	// another format or damaged, the last as UnreadableCause says. Both count from
	// the learner's start. A batch that expires after the broker has handed it to a
	// learner that stopped is not counted.
	ExpiredBatches    uint64 `json:"expired_batches"`
	UnreadableBatches uint64 `json:"unreadable_batches"`
	UnreadableCause   string `json:"unreadable_cause,omitempty"`
	// Problem is why batches do not flow; empty if they do.
	Problem string `json:"problem,omitempty"`
}

// Relay is one run of a relay process, as it last described itself. Its texts
// come over the network: escape them.
type Relay struct {
	// Name is what people chose, by default the host's name. ID tells its runs apart.
	Name     string    `json:"name"`
	ID       string    `json:"id"`
	Alive    bool      `json:"alive"`
	LastSeen time.Time `json:"last_seen"`
	// Executions were seen in this run; Dropped of them were lost to a full queue or buffer.
	Executions uint64 `json:"executions"`
	Dropped    uint64 `json:"dropped"`
	// BufferedBytes wait for the broker.
	BufferedBytes int `json:"buffered_bytes"`
}

// DescribeFleet makes Status include what describe returns, which must not block.
func (o *Observer) DescribeFleet(describe func() Fleet) { o.fleet.describe.Store(&describe) }

type fleetHook struct{ describe atomic.Pointer[func() Fleet] }

func (h *fleetHook) addTo(status *Status) {
	describe := h.describe.Load()
	if describe == nil {
		return
	}
	fleet := (*describe)()
	status.Fleet = &fleet
	if fleet.Problem != "" {
		status.Problems = append(status.Problems, Problem{Kind: "broker", Message: "the relays' batches do not arrive: " + fleet.Problem})
	}
	if fleet.UnreadableBatches > 0 {
		message := fmt.Sprintf("%d batches could not be read: %s", fleet.UnreadableBatches, fleet.UnreadableCause)
		status.Problems = append(status.Problems, Problem{Kind: "unreadable_batch", Message: message})
	}
}
