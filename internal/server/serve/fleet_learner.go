package serve

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/fleet"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/learner"
	"github.com/pgfeedback/pgfeedback/observe"
)

// outageTimeout times the fleet's timeout is how long --wait bears an outage;
// by default enough for NATS to elect a leader twice.
const outageTimeout = 10

// consume feeds the learner from its stream until ctx ends. Only serve's child
// calls it: a command that opens a stopped store must leave the stream alone.
func consume(ctx context.Context, l *learner.Learner, answer func(http.Handler)) error {
	consumer, err := fleet.NewConsumer(l.Settings.FleetOptions(), intake{l.Observer})
	if err != nil {
		return err
	}
	l.Observer.DescribeFleet(consumer.Status)
	routes := Routes(l)
	mux := http.NewServeMux()
	clusterRoutes(mux, l)
	rulesRoute(mux, l)
	mux.Handle("/", routes)
	mux.HandleFunc("POST "+api.WaitPath, func(w http.ResponseWriter, r *http.Request) {
		if err := catchUp(r.Context(), consumer, l.Settings.Fleet.Timeout); err != nil {
			api.WriteError(w, unavailable(fmt.Errorf("not everything that was relayed is stored: %w", err)))
			return
		}
		routes.ServeHTTP(w, r)
	})
	answer(mux)
	consumer.Run(ctx)
	return nil
}

// catchUp waits for a backlog of any length, but not for ever for a broker that is down.
func catchUp(ctx context.Context, consumer *fleet.Consumer, timeout time.Duration) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- consumer.CatchUp(ctx) }()
	ticker := time.NewTicker(timeout)
	defer ticker.Stop()
	for outage := 0; ; {
		select {
		case err := <-done:
			return err
		case <-ticker.C:
		}
		if problem := consumer.Status().Problem; problem == "" {
			outage = 0
		} else if outage++; outage == outageTimeout {
			return fmt.Errorf("no batch has arrived for %v: %s", outageTimeout*timeout, problem)
		}
	}
}

// fleetSamples has no label for each relay: their names are not a closed set, and
// each has its own /metrics.
func fleetSamples(out samples, status *observe.Fleet) {
	var alive, dropped float64
	for _, relay := range status.Relays {
		if relay.Alive {
			alive++
		}
		dropped += float64(relay.Dropped)
	}
	const relaysHelp = "Relays that were heard from in the last hour."
	brokerSample(out, status.Problem)
	out.gauge("fleet_relays", relaysHelp, alive, "state", "alive")
	out.gauge("fleet_relays", relaysHelp, float64(len(status.Relays))-alive, "state", "gone")
	out.gauge("fleet_dropped_executions", "Executions that those relays lost to a full queue or buffer.", dropped)
	out.gauge("fleet_lag_batches", "Batches in the stream that are not yet stored.", float64(status.LagBatches))
	out.gauge("fleet_lag_seconds", "Age of the oldest such batch.", status.LagSeconds)
	out.counter("fleet_expired_batches", "Batches that passed the stream's limits unread.", float64(status.ExpiredBatches))
	out.counter("fleet_unreadable_batches", "Batches that were damaged or of another format.", float64(status.UnreadableBatches))
}
