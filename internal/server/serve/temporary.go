package serve

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/internal/server/learner"
)

// cancelGrace is how long an interrupted request gets to cancel its statement on the server.
const cancelGrace = 5 * time.Second

// OpenTemporary serves a new store to this process alone. The function closes and removes it.
func OpenTemporary(ctx context.Context, settings config.Settings) (*api.Client, func() error, error) {
	dir, err := os.MkdirTemp("", "pgfeedback-check-")
	if err != nil {
		return nil, nil, fmt.Errorf("%w: set TMPDIR to a directory that can be written", err)
	}
	settings.Observe.DataDir = dir
	// The settings may be a server's, and what it writes to pg_stats could never be undone from here.
	settings.Teach.Continuous = nil
	client, closeStore, err := openPrivate(ctx, &settings)
	if err != nil {
		return nil, nil, errors.Join(err, os.RemoveAll(dir))
	}
	return client, func() error { return errors.Join(closeStore(), os.RemoveAll(dir)) }, nil
}

// openPrivate runs a learner in this process, behind an address and a token that nobody else knows.
func openPrivate(ctx context.Context, settings *config.Settings) (*api.Client, func() error, error) {
	// The settings may be a server's, and only that alerts.
	settings.AlertWebhook = ""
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
	client := api.NewClient(listener.Addr().String(), token)
	return client, func() error {
		client.Close()
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), cancelGrace)
		defer cancel()
		_ = server.Shutdown(grace)
		return errors.Join(server.Close(), l.Close())
	}, nil
}
