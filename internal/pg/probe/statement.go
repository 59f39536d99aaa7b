// Package probe ties a parsed statement to the catalog and to one execution's
// values, so that it can be planned again safely and put to the model.
package probe

import (
	"context"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Session is the client's state that gives names and values their meaning. Its
// JSON form is stored.
type Session struct {
	catalog.Scope
	TimeZone      string `json:"time_zone,omitempty"`
	DateStyle     string `json:"date_style,omitempty"`
	IntervalStyle string `json:"interval_style,omitempty"`
}

// Statement is one execution, with its names resolved.
type Statement struct {
	DB      *catalog.Database
	Shape   *parser.Shape
	Session Session
	Path    *catalog.Path
	// Tables parallels Shape.Relations.
	Tables []*catalog.Table
	// Values[n-1] is $n.
	Values []value.Value
	// The first Params of the values were the client's parameters, and the rest its literals.
	// Generic says that the server ran it with a generic plan.
	Params  int
	Generic bool
	// Settings are those that the client's session had made.
	Settings []Setting
	// Start and TransactionStart are what the clock functions returned.
	Start, TransactionStart time.Time
}

// Resolve looks a shape's relations up as the session would, in a catalog read
// no earlier than since. The caller adds the values and times.
func Resolve(ctx context.Context, db *catalog.Database, shape *parser.Shape, session Session, since time.Time) (*Statement, error) {
	path, err := db.Path(ctx, session.Scope, since)
	if err != nil {
		return nil, err
	}
	s := &Statement{DB: db, Shape: shape, Session: session, Path: path, Tables: make([]*catalog.Table, len(shape.Relations))}
	for i, name := range shape.Relations {
		if s.Tables[i], err = db.Resolve(ctx, path, name, since); err != nil {
			return nil, err
		}
	}
	s.Shape = shape.WithoutCasts(s.relabels)
	return s, nil
}

// TableNames lists the distinct tables, qualified, in order of appearance.
func (s *Statement) TableNames() []string {
	names := make([]string, 0, len(s.Tables))
	for _, table := range s.Tables {
		if name := table.String(); !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// Source returns the table behind Shape.From[i].
func (s *Statement) Source(i int) *catalog.Table { return s.Tables[s.Shape.From[i].Relation] }

// Column finds which of Shape.From a reference means, and the column there. The
// column is nil if there is none, or if it could be of several.
func (s *Statement) Column(ref parser.Column) (source int, column *catalog.Column) {
	if ref.Source != parser.Unqualified {
		return ref.Source, s.Source(ref.Source).Column(ref.Name)
	}
	for i := range s.Shape.From {
		if found := s.Source(i).Column(ref.Name); found != nil {
			if column != nil {
				return 0, nil
			}
			source, column = i, found
		}
	}
	return source, column
}

func (s *Statement) hasColumn(name string) bool {
	return slices.ContainsFunc(s.Tables, func(t *catalog.Table) bool { return t.Column(name) != nil })
}

// Value returns $n.
func (s *Statement) Value(n int) value.Value {
	if n < 1 || n > len(s.Values) {
		return value.Value{Form: value.Unknown}
	}
	return s.Values[n-1]
}

// Binding fills templates with the real tables and this execution's values.
func (s *Statement) Binding() parser.Binding {
	return parser.Binding{
		Relation:        func(i int) string { return s.Tables[i].SQL() },
		HasCtid:         func(i int) bool { return s.Tables[i].Stored() },
		Param:           func(n int) string { return s.Value(n).SQL() },
		TransactionTime: timeSQL(s.TransactionStart),
		StatementTime:   timeSQL(s.Start),
	}
}

func timeSQL(t time.Time) string {
	return t.UTC().Format("('2006-01-02 15:04:05.999999") + "+00'::pg_catalog.timestamptz)"
}

// SQL is the statement whose planned rows are the planner's estimate.
func (s *Statement) SQL() string { return s.Shape.Probe.Render(s.Binding()) }

// Grouped reports that the statement's size is a number of groups, also where a LIMIT
// has made a lower bound of it.
func (s *Statement) Grouped() bool { return s.Shape.Count.Meaning == parser.GroupCount }
