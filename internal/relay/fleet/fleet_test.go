package fleet

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/internal/testutil/natstest"
)

// onRequest is an interval so long that only a flush delivers.
const onRequest = time.Hour

func TestCatchUpFlushesTheRelaysAndStatusListsThem(t *testing.T) {
	t.Parallel()
	opts, db := testOptions(natstest.Start(t, 1).URL()), newStore()
	east, west := startRelay(t, opts, "east", onRequest), startRelay(t, opts, "west", onRequest)
	east.execute(5000, "")
	west.execute(3, "")
	learner, _ := startLearner(t, opts, db)
	check(t, learner.CatchUp(patient(t)))
	db.expect(t, east, 5000)
	db.expect(t, west, 3)

	west.stop()
	eventually(t, "west is seen to have stopped", func() bool { return !learner.Status().Relays[1].Alive })
	east.execute(1, "")
	check(t, learner.CatchUp(patient(t)))
	db.expect(t, east, 5001)
	status := learner.Status()
	if got := status.Relays[0]; got.Name != "east" || !got.Alive || got.Executions != 5001 || got.Dropped != 0 || status.Problem != "" {
		t.Errorf("status is %+v", status)
	}
}

type slowSource struct {
	*capture.Capture
	delay time.Duration
}

func (s slowSource) Flush(ctx context.Context) error {
	sleep(ctx, s.delay)
	return errors.New("out of order")
}

func TestCatchUpWaitsForASlowRelayAndReportsItsFailure(t *testing.T) {
	t.Parallel()
	opts := testOptions(natstest.Start(t, 1).URL())
	learner, _ := startLearner(t, opts, newStore())
	publisher := must(NewPublisher(opts))
	source := slowSource{capture.New(capture.DefaultOptions(), publisher), 2 * opts.Timeout}
	background(t, func(ctx context.Context) { publisher.Run(ctx, source) })
	eventually(t, "the relay is listed", func() bool { return len(learner.Status().Relays) == 1 })
	if err := learner.CatchUp(patient(t)); err == nil || !strings.Contains(err.Error(), "out of order") {
		t.Errorf("got %v", err)
	}
}

func TestRelayThatFallsSilentIsDeadAndNotWaitedFor(t *testing.T) {
	t.Parallel()
	learner, _ := startLearner(t, testOptions(natstest.Start(t, 1).URL()), newStore())
	learner.roster.hear([]byte(`{"relay":"killed/x","seen":5}`))
	if !learner.Status().Relays[0].Alive {
		t.Fatal("the relay is not alive at first")
	}
	check(t, learner.CatchUp(patient(t)))
	if got := learner.Status().Relays[0]; got.Alive || got.Executions != 5 {
		t.Errorf("got %+v", got)
	}
}

func TestClustersDoNotMix(t *testing.T) {
	t.Parallel()
	shop := testOptions(natstest.Start(t, 1).URL())
	billing, db := shop, newStore()
	billing.Cluster = "billing"
	startLearner(t, billing, newStore())
	learner, _ := startLearner(t, shop, db)
	ours, theirs := startRelay(t, shop, "a", onRequest), startRelay(t, billing, "b", onRequest)
	ours.execute(2, "")
	theirs.execute(2, "")
	theirs.publish(t)
	check(t, learner.CatchUp(patient(t)))
	db.expect(t, ours, 2)
	db.expect(t, theirs, 0)
}

func TestBatchesAreSplitToFitTheBroker(t *testing.T) {
	t.Parallel()
	opts, db := testOptions(natstest.Start(t, 1, func(o *server.Options) { o.MaxPayload = 16 << 10 }).URL()), newStore()
	learner, _ := startLearner(t, opts, db)
	r := startRelay(t, opts, "a", onRequest)
	r.execute(1000, strings.Repeat("x", 100))
	r.execute(1, strings.Repeat("x", 20_000))
	check(t, learner.CatchUp(patient(t)))
	if db.expect(t, r, 1000); db.skipped(skip.TooLarge) != 1 {
		t.Errorf("skips are %v, want one too large", db.skips)
	}
}

func TestBatchesAreSplitToFitTheStream(t *testing.T) {
	t.Parallel()
	opts := testOptions(natstest.Start(t, 1).URL())
	_, err := connect(t, opts).CreateStream(patient(t), jetstream.StreamConfig{Name: opts.stream(), Subjects: []string{opts.subject("batches")}, MaxMsgSize: 16 << 10})
	check(t, err)

	db := newStore()
	learner, _ := startLearner(t, opts, db)
	r := startRelay(t, opts, "a", onRequest)
	r.execute(1000, strings.Repeat("x", 100))
	r.execute(1, strings.Repeat("x", 20_000))
	r.publish(t)
	check(t, learner.CatchUp(patient(t)))
	db.expect(t, r, 1000)
	if db.skipped(skip.TooLarge) != 1 {
		t.Errorf("skips are %v, want one too large", db.skips)
	}
}

func TestRelayBuffersThenDropsAndCountsWhileTheBrokerIsDown(t *testing.T) {
	t.Parallel()
	broker, db := natstest.Start(t, 1), newStore()
	opts := testOptions(broker.URL())
	opts.BufferBytes = 64 << 10
	broker.Kill(0)
	r := startRelay(t, opts, "a", onRequest)
	kept := 0
	for range 20 {
		r.execute(100, "")
		if err := r.Flush(t.Context()); err == nil {
			kept += 100
		} else if !errors.Is(err, ErrBufferFull) {
			t.Fatal(err)
		}
	}
	if buffered := r.publisher.Status().BufferedBytes; kept == 0 || kept == r.sent || buffered > opts.BufferBytes {
		t.Fatalf("kept %d of %d in %d bytes", kept, r.sent, buffered)
	}
	eventually(t, "the relay says what is wrong", func() bool { return strings.Contains(r.publisher.Status().Problem, "not connected") })

	learner, _ := startLearner(t, opts, db)
	broker.Restart(0)
	check(t, r.publisher.Flush(patient(t)))
	eventually(t, "the relay is listed", func() bool { return len(learner.Status().Relays) == 1 })
	check(t, learner.CatchUp(patient(t)))
	db.expect(t, r, kept)
	if counted, shown := db.skipped(skip.Undelivered), int(learner.Status().Relays[0].Dropped); counted != r.sent-kept || shown != counted {
		t.Errorf("%d drops are counted and %d shown, want %d", counted, shown, r.sent-kept)
	}
}

func TestNothingIsAcknowledgedUntilItIsStored(t *testing.T) {
	t.Parallel()
	opts, db := testOptions(natstest.Start(t, 1).URL()), newStore()
	db.before = func(*capture.Batch) error { return errors.New("disk full") }
	learner, stop := startLearner(t, opts, db)
	r := startRelay(t, opts, "a", onRequest)
	for range 3 {
		r.execute(10, "")
		r.publish(t)
	}
	eventually(t, "the lag and its cause show", func() bool {
		status := learner.Status()
		return status.LagBatches >= 3 && status.LagSeconds > 0 && strings.Contains(status.Problem, "disk full")
	})
	hurried, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := learner.CatchUp(hurried); err == nil || !strings.Contains(err.Error(), "disk full") {
		t.Errorf("CatchUp gives %v", err)
	}
	stop()

	// The next learner stores each batch, but fails before it can say so.
	db.before, db.after = nil, func(*capture.Batch) error { return errors.New("interrupted") }
	learner, _ = startLearner(t, opts, db)
	check(t, learner.CatchUp(patient(t)))
	db.expect(t, r, 30)
}

func TestBatchThatPanicsTheLearnerIsCountedAndPassed(t *testing.T) {
	t.Parallel()
	opts, db := testOptions(natstest.Start(t, 1).URL()), newStore()
	db.before = func(batch *capture.Batch) error {
		if len(batch.Events) == 7 {
			panic("bug")
		}
		return nil
	}
	learner, _ := startLearner(t, opts, db)
	r := startRelay(t, opts, "a", onRequest)
	r.execute(7, "")
	r.publish(t)
	r.execute(2, "")
	check(t, learner.CatchUp(patient(t)))
	if db.count(r) != 2 || db.skipped(skip.LearnerPanic) != 7 {
		t.Errorf("stored %d, skipped %v", db.count(r), db.skips)
	}
}

func TestUnknownFormatIsCountedAndShown(t *testing.T) {
	t.Parallel()
	opts, db := testOptions(natstest.Start(t, 1).URL()), newStore()
	learner, _ := startLearner(t, opts, db)
	check(t, learner.CatchUp(patient(t)))
	_, err := connect(t, opts).Conn().RequestMsg(&nats.Msg{Subject: opts.subject("batches"), Data: []byte{capture.Format + 100, 0, 0}, Header: nats.Header{
		relayHeader: {"newer/x"}, sequenceHeader: {"1"}, executionsHeader: {"42"},
	}}, timeout)
	check(t, err)
	check(t, learner.CatchUp(patient(t)))
	if status := learner.Status(); status.UnreadableBatches != 1 || !strings.Contains(status.UnreadableCause, "upgrade the learner") || db.skipped(skip.Unreadable) != 42 {
		t.Errorf("status is %+v, skips are %v", status, db.skips)
	}
}

func TestBatchesThatExpireUnreadAreCounted(t *testing.T) {
	t.Parallel()
	// NATS takes a batch for acknowledged if it expires after it was handed out.
	for name, handedOut := range map[string]int{"none was handed out": 0, "one was handed to a learner that stopped": 1} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			opts, db := testOptions(natstest.Start(t, 1).URL()), newStore()
			opts.StreamBytes = 1 << 20
			js := connect(t, opts)
			// This learner never runs, so it leaves no pull open that could take a batch.
			durable, err := must(NewConsumer(opts, db)).attach(patient(t), js)
			check(t, err)
			r := startRelay(t, opts, "a", onRequest)
			for i := range 30 {
				r.execute(1, strings.Repeat("x", 100_000))
				r.publish(t)
				if i < handedOut {
					_, err := durable.Next(jetstream.FetchMaxWait(timeout))
					check(t, err)
				}
			}
			eventually(t, "the broker has given up what it handed out", func() bool {
				info, err := durable.Info(patient(t))
				return err == nil && info.NumAckPending == 0
			})
			r.stop()
			learner, _ := startLearner(t, opts, db)
			check(t, learner.CatchUp(patient(t)))
			if stored, expired := db.count(r), int(learner.Status().ExpiredBatches); stored != 10 || expired != 20-handedOut {
				t.Errorf("%d batches are stored and %d counted as expired, of 30", stored, expired)
			}
		})
	}
}

func TestEveryExecutionArrivesOnceThroughFailures(t *testing.T) {
	t.Parallel()
	brokers, db := natstest.Start(t, 3), newStore()
	opts := testOptions(brokers.URL())
	opts.Replicas = 3
	_, stopLearner := startLearner(t, opts, db)
	var relays []*relay
	var loads []func(context.Context)
	for _, name := range []string{"a", "b", "c"} {
		r := startRelay(t, opts, name, 20*time.Millisecond)
		relays = append(relays, r)
		loads = append(loads, func(ctx context.Context) {
			for sleep(ctx, 5*time.Millisecond) {
				r.execute(3, "")
			}
		})
	}
	stopLoad := background(t, loads...)
	progress := func(what string) {
		before := db.count(relays[0])
		eventually(t, "batches flow "+what, func() bool { return db.count(relays[0]) > before+150 })
	}
	progress("at first")
	brokers.Kill(brokers.Leader(opts.stream()))
	progress("without the leader")
	stopLearner()
	relays[2].stop()
	learner, _ := startLearner(t, opts, db)
	progress("to a new learner")
	stopLoad()

	for _, r := range relays[:2] {
		r.publish(t)
	}
	check(t, learner.CatchUp(patient(t)))
	db.expect(t, relays[0], relays[0].sent)
	db.expect(t, relays[1], relays[1].sent)
	db.expect(t, relays[2], db.count(relays[2]))
	if stored, acknowledged := db.last[relays[2].Relay()], relays[2].publisher.published; stored < acknowledged {
		t.Errorf("the stopped relay had %d batches acknowledged, and %d are stored", acknowledged, stored)
	}
}

func TestBatchThatNoLearnerSurvivesIsCountedAndPassed(t *testing.T) {
	t.Parallel()
	opts, db := testOptions(natstest.Start(t, 1).URL()), newStore()
	var attempts atomic.Int32
	db.before = func(batch *capture.Batch) error {
		if len(batch.Events) != 7 {
			return nil
		}
		attempts.Add(1)
		return errors.New("dying")
	}
	learner, stop := startLearner(t, opts, db)
	r := startRelay(t, opts, "a", onRequest)
	r.execute(7, "")
	r.publish(t)
	for range maxDeliveries {
		before := attempts.Load()
		eventually(t, "the learner has the batch", func() bool { return attempts.Load() > before || db.skipped(skip.LearnerPanic) > 0 })
		stop()
		learner, stop = startLearner(t, opts, db)
	}
	r.execute(2, "")
	check(t, learner.CatchUp(patient(t)))
	if db.count(r) != 2 || db.skipped(skip.LearnerPanic) != 7 {
		t.Errorf("stored %d, skipped %v", db.count(r), db.skips)
	}
}

func TestWaitingLiftsTheBudgetOnlyForTheEndOfABacklog(t *testing.T) {
	t.Parallel()
	opts, db := testOptions(natstest.Start(t, 1).URL()), newStore()
	learner, stop := startLearner(t, opts, db)
	check(t, learner.CatchUp(patient(t)))
	stop()
	publisher := must(NewPublisher(opts))
	background(t, func(ctx context.Context) { publisher.Run(ctx, capture.New(capture.DefaultOptions(), publisher)) })
	for range 2 * awaitedBatches {
		check(t, publisher.Deliver(t.Context(), &capture.Batch{Relay: "a/b", Skips: skip.Counts{skip.Write: 1}}))
	}
	check(t, publisher.Flush(patient(t)))
	awaited := map[uint64]bool{}
	db.before = func(batch *capture.Batch) error {
		awaited[batch.Sequence] = batch.Awaited
		return nil
	}
	learner = must(NewConsumer(opts, db))
	learner.waiting.Add(1)
	background(t, learner.Run)
	eventually(t, "all are stored", func() bool { return db.skipped(skip.Write) == 2*awaitedBatches })
	if awaited[1] || !awaited[2*awaitedBatches] {
		t.Errorf("awaited: %v", awaited)
	}
}
