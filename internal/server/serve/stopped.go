package serve

import (
	"context"
	"fmt"

	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
)

// OpenStopped serves a stopped server's store to this process alone, so that the
// commands have one way to ask. The function closes it again.
func OpenStopped(ctx context.Context, settings *config.Settings) (*api.Client, func() error, error) {
	if !store.Exists(settings.Observe.DataDir) {
		return nil, nil, fmt.Errorf("%s: %w", settings.Observe.DataDir, store.ErrMissing)
	}
	return openPrivate(ctx, settings)
}
