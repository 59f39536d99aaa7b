package serve

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"

	"github.com/pgfeedback/pgfeedback/internal/api"
	"github.com/pgfeedback/pgfeedback/internal/config"
	"github.com/pgfeedback/pgfeedback/internal/learner"
	"github.com/pgfeedback/pgfeedback/internal/store"
)

// OpenStopped serves a stopped server's store to this process alone, so that the
// commands have one way to ask. The function closes it again.
func OpenStopped(ctx context.Context, settings *config.Settings) (*api.Client, func() error, error) {
	if !store.Exists(settings.Observe.DataDir) {
		return nil, nil, fmt.Errorf("%s: %w", settings.Observe.DataDir, store.ErrMissing)
	}
	l, err := learner.Open(ctx, settings)
	if err != nil {
		return nil, nil, err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, nil, errors.Join(err, l.Close())
	}
	token := rand.Text()
	server := newHTTPServer(requireToken(token, Routes(l)), settings.Observe.Logger)
	go func() { _ = server.Serve(listener) }()
	return api.NewClient(listener.Addr().String(), token), func() error { return errors.Join(server.Close(), l.Close()) }, nil
}
