// Package doctor checks a set-up without changing it, and says how to fix what fails.
package doctor

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/server/config"
)

// Level is how a check came out.
type Level string

// The levels. Only Fail keeps pgfeedback from doing its job.
const (
	OK   Level = "ok"
	Warn Level = "warn"
	Fail Level = "fail"
)

// Check is one result.
type Check struct {
	Name   string `json:"name"`
	Level  Level  `json:"level"`
	Detail string `json:"detail"`
	Remedy string `json:"remedy,omitempty"`
	// SQL is what a DBA can run to fix it.
	SQL []string `json:"sql,omitempty"`
}

// Checks are results in the order in which they were made.
type Checks []Check

// Failed reports whether any check failed.
func (c Checks) Failed() bool {
	return slices.ContainsFunc(c, func(check Check) bool { return check.Level == Fail })
}

type examination struct {
	settings *config.Settings
	checks   Checks
	// running says that a pgfeedback answers at the HTTP address already.
	running bool
}

func (e *examination) ok(name, format string, args ...any) {
	e.checks = append(e.checks, Check{Name: name, Level: OK, Detail: fmt.Sprintf(format, args...)})
}

func (e *examination) add(level Level, name, detail, remedy string, sql ...string) {
	e.checks = append(e.checks, Check{Name: name, Level: level, Detail: detail, Remedy: remedy, SQL: sql})
}

// Examine runs every check that the settings' role calls for. configErr is what
// loading the settings returned.
func Examine(ctx context.Context, settings *config.Settings, configErr error) Checks {
	e := &examination{settings: settings}
	if configErr != nil {
		e.add(Fail, "config", configErr.Error(), "fix that and run doctor again; config.yaml shows every setting")
		return e.checks
	}
	e.ok("config", "the settings are valid")
	e.addresses(ctx)
	if settings.Role != config.Learner {
		e.clientTLS()
	}
	reachable := e.upstream(ctx)
	if reachable && settings.Role != config.Learner {
		e.failover(ctx)
		e.clientPath(ctx)
	}
	if reachable && settings.Role != config.Relay && settings.Learning {
		e.observer(ctx)
	}
	if settings.Role != config.Relay && settings.Learning {
		e.store()
		if e.running {
			e.uncheckedTime(ctx)
		}
	}
	if settings.Role != config.Standalone {
		e.fleet(ctx)
	}
	return e.checks
}
