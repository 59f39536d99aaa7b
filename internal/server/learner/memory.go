package learner

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// softLimit is where the garbage collector starts to work harder, instead of letting the heap double.
	softLimit = 400 << 20
	// headroom keeps it from working all the time where larger bounds make more than that live.
	headroom = 1.25
)

// limitMemory keeps the Go runtime's memory limit a little above what is live, unless the operator
// has set GOMEMLIMIT.
func limitMemory() (stop func()) {
	if os.Getenv("GOMEMLIMIT") != "" {
		return func() {}
	}
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		for ticks := time.Tick(time.Second); ; {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
				metrics.Read(live)
				debug.SetMemoryLimit(max(softLimit, int64(headroom*float64(live[0].Value.Uint64()))))
			}
		}
	}()
	return stop
}
