package fleet

import (
	"context"
	"errors"
	"sync"
	"testing"
)

func TestARelayAsksItsLearnerWithTheDocumentedPrivileges(t *testing.T) {
	t.Parallel()
	asRelay, asLearner := startDocumentedBroker(t)
	asker, answerer := must(NewAsker(asRelay)), must(NewAnswerer(asLearner))
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() { asker.Run(t.Context()) })
	running.Go(func() {
		answerer.Run(t.Context(), func(_ context.Context, request []byte) ([]byte, error) {
			if string(request) != "ping" {
				return nil, errors.New("the learner is down")
			}
			return []byte("pong"), nil
		})
	})
	eventually(t, "an answer", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), asRelay.Timeout)
		defer cancel()
		reply, err := asker.Ask(ctx, []byte("ping"))
		return err == nil && string(reply) == "pong"
	})
	if reply, err := asker.Ask(patient(t), nil); err == nil || err.Error() != "the learner is down" {
		t.Errorf("got %q, %v", reply, err)
	}
}
