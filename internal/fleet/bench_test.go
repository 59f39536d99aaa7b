package fleet

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/capture"
	"github.com/pgfeedback/pgfeedback/internal/fleet/natstest"
)

func BenchmarkCodec(b *testing.B) {
	const statements = 1000
	batch := sampleBatch(statements)
	for b.Loop() {
		message := encode(batch)
		_, err := decode(message)
		check(b, err)
		b.ReportMetric(float64(len(message))/statements, "bytes/execution")
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*statements), "ns/execution")
}

type countingSink chan struct{}

func (s countingSink) Deliver(context.Context, *capture.Batch) error {
	s <- struct{}{}
	return nil
}

// BenchmarkIntake times a learner with a free Sink as it works off a backlog.
// The brokers share the process.
func BenchmarkIntake(b *testing.B) {
	for _, c := range []struct{ nodes, statements int }{{1, 25}, {1, 1000}, {3, 25}, {3, 1000}} {
		b.Run(fmt.Sprintf("nodes=%d/batch=%d", c.nodes, c.statements), func(b *testing.B) {
			opts, sink := DefaultOptions(), make(countingSink)
			opts.URL, opts.Replicas, opts.BufferBytes = natstest.Start(b, c.nodes).URL(), c.nodes, 1<<30
			learner, stop := startLearner(b, opts, sink)
			eventually(b, "the stream exists", func() bool { return learner.attachment() != nil })
			publisher, batch := must(NewPublisher(opts)), sampleBatch(c.statements)
			background(b, func(ctx context.Context) { publisher.Run(ctx, capture.New(capture.DefaultOptions(), publisher)) })
			for range b.N {
				check(b, publisher.Deliver(b.Context(), batch))
			}
			check(b, publisher.Flush(patient(b)))
			start := time.Now()
			for range b.N {
				<-sink
			}
			b.ReportMetric(float64(b.N)/time.Since(start).Seconds(), "batches/s")
			b.ReportMetric(float64(b.N*c.statements)/time.Since(start).Seconds(), "executions/s")
			b.ReportMetric(0, "ns/op")
			stop()
		})
	}
}
