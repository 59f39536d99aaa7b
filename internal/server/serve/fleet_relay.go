package serve

import (
	"context"
	"sync"

	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/fleet"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/observe"
)

// uplink is a relay's way to the learner of its fleet.
type uplink struct {
	*fleet.Publisher
	limit   int
	running sync.WaitGroup
}

func newUplink(settings *config.Settings) (*uplink, error) {
	publisher, err := fleet.NewPublisher(settings.FleetOptions())
	if err != nil {
		return nil, err
	}
	return &uplink{Publisher: publisher, limit: settings.Fleet.BufferBytes}, nil
}

// start does not wait for the broker.
func (u *uplink) start(ctx context.Context, source *capture.Capture) {
	u.running.Go(func() { u.Run(ctx, source) })
}

// flush empties the buffer first, to make room for what the source holds.
func (u *uplink) flush(ctx context.Context, source *capture.Capture) error {
	if err := u.FlushWhileMoving(ctx); err != nil {
		return err
	}
	if err := source.Flush(ctx); err != nil {
		return err
	}
	return u.FlushWhileMoving(ctx)
}

func (u *uplink) problems(source *capture.Capture) (problems []observe.Problem) {
	if problem := u.Status().Problem; problem != "" {
		problems = append(problems, observe.Problem{Kind: "broker", Message: "batches wait in this relay's buffer: " + problem})
	}
	if source.Stats().LastError != "" {
		problems = append(problems, observe.Problem{
			Kind: "buffer_full", Message: "executions are dropped and counted, as the buffer for NATS is full: fix the broker, or raise fleet.buffer_size",
		})
	}
	return problems
}

func (u *uplink) samples(out samples) {
	status := u.Status()
	brokerSample(out, status.Problem)
	out.gauge("broker_buffer_bytes", "Size of the batches that wait for the broker.", float64(status.BufferedBytes))
	out.gauge("broker_buffer_limit_bytes", "Size of the buffer, beyond which batches are dropped.", float64(u.limit))
	out.counter("broker_batches", "Batches that the broker has acknowledged.", float64(status.Published))
}

func brokerSample(out samples, problem string) {
	up := 0.0
	if problem == "" {
		up = 1
	}
	out.gauge("broker_up", "Whether batches flow through NATS.", up)
}
