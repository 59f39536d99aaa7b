package observe

import (
	"errors"
	"log/slog"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
)

// Options configure an Observer. Start from DefaultOptions.
type Options struct {
	// Upstream is the observer's libpq URL or keyword string. Without it the
	// Observer only reads what is stored.
	Upstream string
	// Logins has URLs of application roles, with commas between them. Such a role's
	// statements are planned as itself. Only the user and its credentials are taken from each.
	Logins string
	// DataDir holds the store; it is created if need be.
	DataDir string

	// Connections bounds the side connections over all databases.
	Connections int
	// Budget is the fraction of one server core for EXPLAINs and catalog reads.
	Budget float64
	// Timeout bounds each statement on a side connection.
	Timeout time.Duration

	// MaxObservations bounds the moving window. MaxBytes bounds its files, of which
	// two thirds are room for compaction.
	MaxObservations int
	MaxBytes        int64
	// HideValues keeps statements' values out of the store; the model gets text
	// values as keyed hashes.
	HideValues bool

	// Model tunes what is learned for each database.
	Model  model.Options
	Logger *slog.Logger
}

// DefaultOptions returns the defaults for a server and a data directory.
func DefaultOptions(upstream, dataDir string) Options {
	side := catalog.DefaultOptions(upstream)
	return Options{
		Upstream: upstream, DataDir: dataDir,
		Connections: side.Connections, Budget: side.Budget, Timeout: side.Timeout,
		MaxObservations: 200_000, MaxBytes: 128 << 20,
		Model: model.DefaultOptions(), Logger: slog.Default(),
	}
}

// Validate reports the first option that is out of range.
func (o Options) Validate() error {
	switch {
	case o.DataDir == "":
		return errors.New("a data directory is needed")
	case o.MaxObservations < 1 || o.MaxBytes < 1:
		return errors.New("the window's bounds must be positive")
	case o.Logger == nil:
		return errors.New("a logger is needed")
	}
	return o.Model.Validate()
}
