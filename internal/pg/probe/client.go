package probe

import (
	"errors"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/parser"
)

// The reasons for which a statement is not planned.
var (
	ErrClientCode   = vet.ErrClientCode
	ErrSessionState = vet.ErrSessionState
	ErrUnreadable   = vet.ErrUnreadable
	ErrUndecodable  = errors.New("one of its values could not be decoded")
	ErrNoForm       = errors.New("it has no form that can be planned")
)

// Setting is a run-time parameter with its value.
type Setting = vet.Setting

// Client is the session as far as it decides what the statement means and how it is
// planned: its role's and its database's defaults, and then what it set itself.
func (s *Statement) Client() vet.Client {
	client := vet.Client{User: s.Session.User, Role: s.Path.Role, Schemas: s.Path.Schemas, Settings: s.Path.Defaults}
	formats := []Setting{
		{Name: "TimeZone", Value: s.Session.TimeZone},
		{Name: "DateStyle", Value: s.Session.DateStyle},
		{Name: "IntervalStyle", Value: s.Session.IntervalStyle},
	}
	formats = slices.DeleteFunc(formats, func(format Setting) bool { return format.Value == "" })
	return client.With(append(formats, s.Settings...)...)
}

// OwnLogin reports whether the statement is planned as its own role, so that its
// functions and row-level security work.
func (s *Statement) OwnLogin() bool {
	return s.DB.HasLogin(vet.Client{User: s.Session.User, Role: s.Path.Role})
}

// renderable says why a template cannot be filled in.
func (s *Statement) renderable(template parser.Template) error {
	if template.Empty() {
		return ErrNoForm
	}
	if slices.ContainsFunc(template.Params(), func(n int) bool { return undecodable(s.Value(n)) }) {
		return ErrUndecodable
	}
	return nil
}

func undecodable(v value.Value) bool {
	return v.Form == value.Unknown || slices.ContainsFunc(v.Items, undecodable)
}

func (s *Statement) drawsAtRandom() bool {
	return slices.ContainsFunc(s.Shape.ProbeUses.Functions, func(name parser.Name) bool { return vet.DrawsAtRandom(name.Name) })
}

// comparable says why the planner's estimate for Probe could not be compared with the
// client's count. Only the role's own login, under the recorded settings, sees what it saw.
func (s *Statement) comparable() error {
	readsSession := s.Shape.ProbeUses.Session ||
		slices.ContainsFunc(s.Shape.Probe.Relations(), func(i int) bool { return s.Tables[i].ReadsSession })
	if s.drawsAtRandom() || (readsSession && !s.OwnLogin()) {
		return ErrSessionState
	}
	return s.renderable(s.Shape.Probe)
}

// Estimate is the plain EXPLAIN of Probe, whose top row count is the planner's estimate
// of what the client counted.
func (s *Statement) Estimate() vet.Statement {
	if err := s.comparable(); err != nil {
		return vet.Refused(err)
	}
	return vet.Explain(s.Client(), s.SQL(), vet.ExplainOptions{})
}
