//go:build full

package main

import (
	"context"
	"fmt"
	"maps"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/testutil/natstest"
)

// load is one client that sends numbered statements through a relay.
type load struct {
	// sent and err may be read once done is closed.
	sent int
	err  error
	done chan struct{}
}

func startLoad(ctx context.Context, relay *server, name string) *load {
	const rowsOfPairs = 20_000
	l, conn := &load{done: make(chan struct{})}, relay.connect()
	go func() {
		defer close(l.done)
		for ; ctx.Err() == nil && l.err == nil && l.sent < rowsOfPairs; time.Sleep(25 * time.Millisecond) {
			l.sent++
			results, err := conn.PgConn().Exec(context.WithoutCancel(ctx), numbered(name, l.sent)).ReadAll()
			if l.err = err; err == nil && string(results[0].Rows[0][0]) != strconv.Itoa(l.sent) {
				l.err = fmt.Errorf("statement %d returned %s", l.sent, results[0].Rows[0][0])
			}
		}
	}()
	relay.t.Cleanup(func() { <-l.done })
	return l
}

// awaitGrowth returns once a counter has grown.
func (s *server) awaitGrowth(metric string, by int, when string) {
	s.t.Helper()
	before, start := 0, time.Now()
	defer func() { s.t.Logf("%s grew %s within %v", metric, when, time.Since(start).Round(time.Millisecond)) }()
	eventually(s.t, metric+" to grow "+when, func() bool {
		time.Sleep(250 * time.Millisecond)
		now := s.sample(metric)
		if before == 0 {
			before = now
		}
		return now >= before+by
	})
}

func (s *server) killLearnerChild() {
	s.t.Helper()
	pid, _ := strconv.Atoi(s.awaitLog(`learner started" pid=(\d+)`)[1])
	if err := syscall.Kill(pid, syscall.SIGKILL); err != nil {
		s.t.Fatal(err)
	}
}

// inStream counts each relay's statements in the stream, and returns each run's last batch.
func (f testFleet) inStream() (statements map[string]int, last map[string]uint64) {
	statements, last = map[string]int{}, map[string]uint64{}
	for _, message := range f.messages() {
		batch, err := capture.Decode(message.Data())
		if err != nil {
			f.t.Fatal(err)
		}
		if batch.Sequence <= last[batch.Relay] {
			continue
		}
		last[batch.Relay] = batch.Sequence
		for _, event := range batch.Events {
			statements[numberedBy.FindStringSubmatch(event.Statement.SQL)[1]]++
		}
	}
	return statements, last
}

func TestFleetOutlivesABrokerTheLearnerAndARelay(t *testing.T) {
	t.Parallel()
	brokers, err := natstest.StartProcesses(t.Context(), t.TempDir(), 3)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(brokers.Close)
	f := testFleet{t, pairsDatabase(t), brokers.URL()}
	learner := f.startLearner("--fleet-replicas", "3")
	ctx, stopLoad := context.WithCancel(t.Context())
	defer stopLoad()
	relays, loads := map[string]*server{}, map[string]*load{}
	for _, name := range []string{"east", "west", "doomed"} {
		relays[name] = f.startRelay(name, "--fleet-batch-interval", "200ms")
		loads[name] = startLoad(ctx, relays[name], name)
	}
	const observed, acknowledged = "observations_total", "broker_batches_total"
	learner.awaitGrowth(observed, 60, "at first")

	if err := brokers.KillLeader(t.Context(), testStream); err != nil {
		t.Fatal(err)
	}
	for _, relay := range relays {
		relay.awaitGrowth(acknowledged, 3, "without the stream's leader")
	}
	learner.awaitGrowth(observed, 60, "without the stream's leader")

	learner.killLearnerChild()
	learner.awaitLog(`(?s)learner died.*learner started`)
	learner.awaitGrowth(observed, 60, "in a restarted child")
	learner.killLearnerChild()
	learner.end(syscall.SIGKILL)
	relays["east"].awaitGrowth(acknowledged, 3, "without a learner")
	learner.start(t)

	doomed := learner.awaitRelay("doomed", true)
	doomedBatches := relays["doomed"].sample(acknowledged)
	relays["doomed"].end(syscall.SIGKILL)
	learner.awaitRelay("doomed", false)
	learner.awaitGrowth(observed, 60, "from two relays")

	stopLoad()
	for _, name := range []string{"east", "west"} {
		learner.awaitRelay(name, true)
		<-loads[name].done
	}
	counts := countNumbered(t, learner.take())
	for _, name := range []string{"east", "west"} {
		if l := loads[name]; l.err != nil || counts[name] != l.sent {
			t.Errorf("%s: %d of %d statements are observed; its client's error is %v", name, counts[name], l.sent, l.err)
		}
	}
	published, last := f.inStream()
	if !maps.Equal(counts, published) || counts["doomed"] == 0 || int(last[doomed.ID]) < doomedBatches {
		t.Errorf("observed %v, and the stream has %v; the killed relay had %d batches acknowledged, and it has %v", counts, published, doomedBatches, last)
	}
	t.Logf("observed once each: %v", counts)
}
