package main

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/api"
	"github.com/pgfeedback/pgfeedback/internal/fleet/natstest"
	"github.com/pgfeedback/pgfeedback/internal/pgserver"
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
	port, err := pgserver.FreePort()
	if err != nil {
		return nil, err
	}
	addr := fmt.Sprintf("127.0.0.1:%d", port)
	cmd := exec.Command(b.binary, "serve", "--role", "learner", "--nats", broker,
		"--upstream", b.url(upstream, mainDatabase), "--http", addr, "--data-dir", filepath.Join(b.dir, "learner"))
	var output strings.Builder
	cmd.Dir, cmd.Stderr = b.dir, &output
	pgserver.Account{}.Adopt(cmd)
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("start the learner: %w", err)
	}
	stop = func() {
		_ = cmd.Process.Kill() // its child follows
		_ = cmd.Wait()
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	client := api.NewClient(addr, "")
	defer client.Close()
	for client.Wait(ctx) != nil {
		if time.Sleep(100 * time.Millisecond); ctx.Err() != nil {
			stop()
			return nil, fmt.Errorf("start the learner: %w\n%s", ctx.Err(), &output)
		}
	}
	return stop, nil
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
