package advisor

import (
	"cmp"
	"errors"
	"log/slog"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
)

// Options configure an Advisor. Start from DefaultOptions.
type Options struct {
	// An execution is misestimated when the planner and the truth differ by a factor
	// of MinQError and also by MinRows.
	MinQError, MinRows float64
	// MaxShapes bounds the ledger. Healthy shapes are dropped before findings.
	MaxShapes int
	// SampleRows bounds what a verification copies of one table.
	SampleRows int
	// CopyBytes bounds what a replay copies of one table. Zero stands for 1 kB for each of SampleRows.
	CopyBytes int64
	// VerifyTimeout bounds all the verifications of one Report.
	VerifyTimeout time.Duration
	// ReplayQueries is how many of the costliest queries a Report with Replay runs again; zero
	// takes those that have 99% of the time, and at least 50. ReplayTimeout bounds each execution, and
	// ReplayTotalTimeout all of them with the timing of fixes; zero stands for the default.
	ReplayQueries                     int
	ReplayTimeout, ReplayTotalTimeout time.Duration
	// Sandbox is the libpq URL of a disposable clone, in which fixes are applied to the real tables.
	Sandbox string
	Logger  *slog.Logger
}

// DefaultOptions returns the defaults.
func DefaultOptions() Options {
	return Options{
		MinQError: 10, MinRows: 100, MaxShapes: 10_000, SampleRows: 1_000_000, VerifyTimeout: 5 * time.Minute,
		ReplayTimeout: 30 * time.Second, ReplayTotalTimeout: 10 * time.Minute, Logger: slog.Default(),
	}
}

// Validate reports the first option that is out of range.
func (o Options) Validate() error {
	switch {
	case !(o.MinQError > 1):
		return errors.New("the advisor's least q-error must be above 1")
	case !(o.MinRows >= 1):
		return errors.New("the advisor's least difference in rows must be 1 or more")
	case o.MaxShapes < 1 || o.SampleRows < 1 || o.VerifyTimeout <= 0:
		return errors.New("the advisor's bounds on normalized queries, sample rows and the time to verify must be positive")
	case o.CopyBytes < 0 || o.ReplayQueries < 0 || o.ReplayTimeout < 0 || o.ReplayTotalTimeout < 0:
		return errors.New("the advisor's bounds on a replay must not be negative")
	case o.Logger == nil:
		return errors.New("a logger is needed")
	}
	return nil
}

func (o Options) withReplayDefaults() Options {
	defaults := DefaultOptions()
	o.ReplayTimeout = cmp.Or(o.ReplayTimeout, defaults.ReplayTimeout)
	o.ReplayTotalTimeout = cmp.Or(o.ReplayTotalTimeout, defaults.ReplayTotalTimeout)
	return o
}

func (o Options) threshold() judge.Threshold {
	return judge.Threshold{QError: o.MinQError, Rows: o.MinRows}
}
