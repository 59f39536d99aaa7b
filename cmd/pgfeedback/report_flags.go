package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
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
