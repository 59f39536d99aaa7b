package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/api"
)

// momentValue is a flag for a time, or for a span back from now.
type momentValue time.Time

func (*momentValue) Type() string { return "WHEN" }

func (m *momentValue) String() string {
	if time.Time(*m).IsZero() {
		return ""
	}
	return time.Time(*m).Format(time.RFC3339)
}

func (m *momentValue) Set(text string) error {
	span, err := time.ParseDuration(text)
	if days, isDays := strings.CutSuffix(text, "d"); isDays {
		span, err = time.ParseDuration(days + "h")
		span *= 24
	}
	if err == nil && span >= 0 {
		*m = momentValue(time.Now().Add(-span))
		return nil
	}
	for _, layout := range []string{time.RFC3339, time.DateTime, "2006-01-02 15:04", time.DateOnly} {
		if moment, err := time.ParseInLocation(layout, text, time.Local); err == nil {
			*m = momentValue(moment)
			return nil
		}
	}
	return errors.New("use a span like 90m, 24h or 7d, a date like 2026-01-31, or a time like 2026-01-31T12:00:00Z")
}

// statesValue is a flag for states, with commas.
type statesValue []advisor.State

func (*statesValue) Type() string { return "STATES" }

func (s *statesValue) String() string { return strings.Trim(fmt.Sprint(*s), "[]") }

func (s *statesValue) Set(text string) error {
	states, err := api.ParseStates(strings.Split(text, ","))
	*s = append(*s, states...)
	return err
}

// gate is the conditions of --fail-on, of which one is enough.
type gate []string

const (
	gateAny      = "any"
	gateVerified = "verified"
)

func (*gate) Type() string { return "WHAT" }

func (g *gate) String() string { return strings.Join(*g, ",") }

func (g *gate) Set(text string) error {
	*g = strings.Split(text, ",")
	for _, condition := range *g {
		qError, err := strconv.ParseFloat(condition, 64)
		named := slices.Contains([]string{gateAny, gateVerified, string(advisor.StateOpen), string(advisor.StateReturned)}, condition)
		if isQError := err == nil && qError >= 1; !named && !isQError && !slices.Contains(advisor.Causes(), advisor.Cause(condition)) {
			return fmt.Errorf("%q is no condition: use any, open, returned, verified, a q-error like 100, or one of %v", condition, advisor.Causes())
		}
	}
	return nil
}

// args lets the value follow a space, which a flag that may also stand alone cannot do by itself.
func (g *gate) args(cmd *cobra.Command, args []string) error {
	if len(args) == 1 && g.String() == gateAny {
		return g.Set(args[0])
	}
	return cobra.NoArgs(cmd, args)
}

func (g *gate) catches(findings []advisor.Finding) (caught int) {
	for _, f := range findings {
		if slices.ContainsFunc(*g, func(condition string) bool { return meets(f, condition) }) {
			caught++
		}
	}
	return caught
}

func meets(f advisor.Finding, condition string) bool {
	if qError, err := strconv.ParseFloat(condition, 64); err == nil {
		return f.QError >= qError
	}
	return condition == gateAny || condition == string(f.State) || condition == string(f.Cause) || condition == gateVerified && f.Fix.Verified
}
