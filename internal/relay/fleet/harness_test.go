package fleet

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/proxy"
)

const timeout = 60 * time.Second

func testOptions(url string) Options {
	opts := DefaultOptions()
	opts.URL, opts.Timeout, opts.StreamBytes = url, 450*time.Millisecond, 256<<20
	return opts
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(timeout); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func patient(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), timeout)
	t.Cleanup(cancel)
	return ctx
}

// background runs until the returned function is called or the test ends.
func background(t testing.TB, runs ...func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for _, run := range runs {
		running.Go(func() { run(ctx) })
	}
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// connect is for a test that speaks to the broker itself.
func connect(t testing.TB, opts Options) jetstream.JetStream {
	t.Helper()
	conn, err := nats.Connect(opts.URL)
	check(t, err)
	t.Cleanup(conn.Close)
	js, err := jetstream.New(conn)
	check(t, err)
	return js
}

// store is a Sink like the learner's: it ignores a batch that is not past the
// last of its relay. It outlives the Consumers that feed it.
type store struct {
	mu sync.Mutex
	// before and after may fail a delivery that is not, or is already, stored.
	before, after func(*capture.Batch) error
	last          map[string]uint64
	rows          map[string][]int64
	skips         skip.Counts
}

func newStore() *store {
	return &store{last: map[string]uint64{}, rows: map[string][]int64{}, skips: skip.Counts{}}
}

func (s *store) Deliver(_ context.Context, batch *capture.Batch) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.before != nil {
		if err := s.before(batch); err != nil {
			return err
		}
	}
	if batch.Sequence <= s.last[batch.Relay] {
		return nil
	}
	s.last[batch.Relay] = batch.Sequence
	s.skips.Merge(batch.Skips)
	for _, event := range batch.Events {
		s.rows[batch.Relay] = append(s.rows[batch.Relay], event.Statement.Rows)
	}
	if s.after != nil {
		return s.after(batch)
	}
	return nil
}

func (s *store) count(r *relay) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.rows[r.Relay()])
}

func (s *store) skipped(reason skip.Reason) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int(s.skips[reason])
}

// expect wants a relay's first n executions, each once and in order.
func (s *store) expect(t testing.TB, r *relay, n int) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	rows := s.rows[r.Relay()]
	for i, got := range rows {
		if got != int64(i) {
			t.Fatalf("%s: execution %d is number %d", r.Relay(), i, got)
		}
	}
	if len(rows) != n {
		t.Fatalf("%s: %d executions are stored, want %d", r.Relay(), len(rows), n)
	}
}

func startLearner(t testing.TB, opts Options, sink capture.Sink) (consumer *Consumer, stop func()) {
	t.Helper()
	consumer, err := NewConsumer(opts, sink)
	check(t, err)
	return consumer, background(t, consumer.Run)
}

// relay is a Capture with a Publisher, and one session whose row counts number its executions.
type relay struct {
	*capture.Capture
	publisher *Publisher
	tap       proxy.Tap
	sent      int
	stop      func()
}

func startRelay(t testing.TB, opts Options, name string, interval time.Duration) *relay {
	t.Helper()
	publisher, err := NewPublisher(opts)
	check(t, err)
	keepAll := capture.DefaultOptions()
	keepAll.Name, keepAll.Interval, keepAll.SampleRate = name, interval, 1e9
	r := &relay{Capture: capture.New(keepAll, publisher), publisher: publisher}
	r.tap = r.Open(proxy.Startup{User: "app", Database: "shop"})
	r.stop = background(t, r.Run, func(ctx context.Context) { publisher.Run(ctx, r.Capture) })
	return r
}

func (r *relay) execute(n int, padding string) {
	for range n {
		sql := fmt.Appendf(nil, "SELECT * FROM orders WHERE id = %d AND note <> '%s'", r.sent, padding)
		r.tap.Executed(&proxy.Execution{SQL: sql, Tag: []byte("SELECT 1"), Rows: int64(r.sent), Start: time.Now()})
		r.tap.Ready('I')
		r.sent++
	}
}

func (r *relay) publish(t testing.TB) {
	t.Helper()
	check(t, r.Flush(patient(t)))
	check(t, r.publisher.Flush(patient(t)))
}
