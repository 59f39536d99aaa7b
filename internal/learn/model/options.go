package model

import (
	"errors"
	"fmt"
	"time"

	"github.com/pgfeedback/pgfeedback/synopsis/kinds"
)

// Options tune a Model.
type Options struct {
	// Kind is the synopsis that a column is compacted into; "" is spline-greedy-merge.
	Kind string
	// Budget is how many numbers a column's synopsis may store.
	Budget int
	// Window is how many observations are kept for each column and statement shape;
	// a column set, join graph or grouping keeps twice as many.
	Window int
	// HalfLife is the age at which an observation counts half as much as a new one.
	HalfLife time.Duration
	// CostWeight and ErrorWeight say how much more slow and badly estimated
	// executions count; at 0 they count like any other.
	CostWeight, ErrorWeight float64
	// MaxBytes bounds the memory; what was least recently used goes first.
	MaxBytes int64
}

// DefaultOptions returns the options that the accuracy benchmark runs with.
func DefaultOptions() Options {
	return Options{
		Kind:        "spline-greedy-merge",
		Budget:      1024,
		Window:      512,
		HalfLife:    24 * time.Hour,
		CostWeight:  0.25,
		ErrorWeight: 0.25,
		MaxBytes:    192 << 20,
	}
}

// Validate reports the first option that is out of range.
func (o Options) Validate() error {
	if o.Kind != "" {
		if _, err := kinds.Parse(o.Kind); err != nil {
			return err
		}
	}
	switch {
	case o.Budget < 16 || o.Budget > 1<<16:
		return fmt.Errorf("budget is %d: use 16 to 65536 stored numbers", o.Budget)
	case o.Window < 8 || o.Window > 4096:
		return fmt.Errorf("window is %d: use 8 to 4096 observations", o.Window)
	case o.HalfLife <= 0:
		return fmt.Errorf("half-life is %s: use a positive duration such as 24h", o.HalfLife)
	case !(o.CostWeight >= 0 && o.CostWeight <= 10 && o.ErrorWeight >= 0 && o.ErrorWeight <= 10):
		return errors.New("cost weight and error weight must be between 0 and 10")
	case o.MaxBytes < 1<<20:
		return fmt.Errorf("memory bound is %d bytes: use at least 1 MiB", o.MaxBytes)
	}
	return nil
}
