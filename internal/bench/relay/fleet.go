package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/testutil/natstest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/served"
)

// fleetRelay is the target that runs as --role relay.
const fleetRelay = "fleet"

// startFleet runs a broker and a learner for one relay. They share the machine's
// cores with it, but only the relay's CPU time is the target's.
func (b *bench) startFleet(ctx context.Context, upstream string) (target, error) {
	broker, err := natstest.StartProcesses(ctx, b.dir, 1)
	if err != nil {
		return target{}, err
	}
	stopLearner, err := b.startLearner(ctx, upstream, broker.URL())
	if err != nil {
		broker.Close()
		return target{}, err
	}
	relay, err := b.serve(ctx, fleetRelay, b.binary, upstream, "--role", "relay", "--nats", broker.URL())
	if err != nil {
		stopLearner()
		broker.Close()
		return target{}, err
	}
	stopRelay := relay.stop
	relay.stop = func() {
		stopRelay()
		stopLearner()
		broker.Close()
	}
	return relay, nil
}

// startLearner returns once the learner reads its stream, so that the relay is
// not timed while it only buffers.
func (b *bench) startLearner(ctx context.Context, upstream, broker string) (stop func(), err error) {
	s, err := served.Start(ctx, b.binary, b.dir, b.url(upstream, mainDatabase), "--role", "learner", "--nats", broker)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	client := api.NewClient(s.HTTP, "")
	defer client.Close()
	for client.Wait(ctx) != nil {
		if time.Sleep(100 * time.Millisecond); ctx.Err() != nil {
			s.Stop()
			return nil, fmt.Errorf("start the learner: %w", ctx.Err())
		}
	}
	return s.Stop, nil
}

// fleetCells compares the relay with a standalone pgfeedback, if both ran.
func (r result) fleetCells() []cell {
	index := func(name string) int {
		return slices.IndexFunc(r.series, func(s series) bool { return s.target == name })
	}
	relay, standalone := index(fleetRelay), index(learningOn)
	if relay < 0 || standalone < 0 {
		return nil
	}
	return []cell{{fleetRelay + " / " + learningOn, r.series[relay].ratioTo(r.series[standalone])}}
}
