package probe

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// The reasons for which a statement is not planned.
var (
	ErrClientCode   = errors.New("planning it could run a client's code as the observer")
	ErrSessionState = errors.New("its estimate depends on the client's session or on another server")
	ErrUnreadable   = errors.New("the observer may not read one of its tables")
	ErrUndecodable  = errors.New("one of its values could not be decoded")
)

// Vet decides whether the observer may plan the statement's Probe, or any part
// of it, by hazards read no earlier than since. It returns the settings to do it under.
func (s *Statement) Vet(ctx context.Context, since time.Time) (catalog.Settings, error) {
	return s.vet(ctx, s.Shape.Probe, s.Shape.ProbeUses, since)
}

// VetWhole is Vet for Shape.Whole.
func (s *Statement) VetWhole(ctx context.Context, since time.Time) (catalog.Settings, error) {
	return s.vet(ctx, s.Shape.Whole, s.Shape.WholeUses, since)
}

func (s *Statement) vet(ctx context.Context, template parser.Template, uses parser.Uses, since time.Time) (catalog.Settings, error) {
	settings := catalog.Settings{TimeZone: s.Session.TimeZone, DateStyle: s.Session.DateStyle, IntervalStyle: s.Session.IntervalStyle}
	if uses.Session {
		return settings, ErrSessionState
	}
	hazards, err := s.DB.Hazards(ctx, since)
	if err != nil {
		return settings, err
	}
	if err := s.vetObjects(template, hazards); err != nil {
		return settings, err
	}
	if err := s.vetFunctions(ctx, uses, hazards, since); err != nil {
		return settings, err
	}
	if name, found := s.reached(hazards.Types, uses.Types); found {
		return settings, fmt.Errorf("%w: type %s", ErrClientCode, name)
	}
	operator, overloaded := s.reached(hazards.Operators, uses.Operators)
	needsPath := s.needsPath(uses, hazards)
	// With only pg_catalog on the path a client's operator is out of reach, and
	// plain comparisons still mean what they meant.
	if overloaded && (needsPath || !s.onlyComparisons(uses)) {
		return settings, fmt.Errorf("%w: operator %s", ErrClientCode, operator)
	}
	if needsPath {
		settings.SearchPath = s.Path.SQL()
	}
	return settings, nil
}

func (s *Statement) vetObjects(template parser.Template, hazards *catalog.Hazards) error {
	for _, i := range template.Relations() {
		switch table := s.Tables[i]; {
		case table.RunsQueries || slices.Contains(hazards.Relations, table.OID):
			return fmt.Errorf("%w: the definition of %s calls a function", ErrClientCode, table)
		case table.Remote || table.ReadsSession:
			return ErrSessionState
		case !table.Readable:
			return fmt.Errorf("%w: %s", ErrUnreadable, table)
		}
	}
	for _, n := range template.Params() {
		switch v := s.Value(n); {
		case v.Form == value.Unknown:
			return ErrUndecodable
		case v.OID != 0 && slices.Contains(hazards.TypeOIDs, v.OID):
			return fmt.Errorf("%w: type %s", ErrClientCode, v.Type)
		}
	}
	return nil
}

func (s *Statement) vetFunctions(ctx context.Context, uses parser.Uses, hazards *catalog.Hazards, since time.Time) error {
	// A call may be a cast, and t.f is the call f(t) when t has no such column.
	for _, names := range []catalog.Names{hazards.Functions, hazards.Types} {
		if name, found := s.reached(names, uses.Functions); found {
			return fmt.Errorf("%w: function %s", ErrClientCode, name)
		}
		for _, field := range uses.Fields {
			if names.Reach(parser.Name{Name: field}, s.Path) && (s.needsPath(uses, hazards) || !s.hasColumn(field)) {
				return fmt.Errorf("%w: function %s", ErrClientCode, field)
			}
		}
	}
	for _, name := range uses.Functions {
		if catalog.RunsQueries(name.Name) {
			return fmt.Errorf("%w: function %s", ErrClientCode, name.Name)
		}
		function, err := s.DB.Function(ctx, name.Name, since)
		if err != nil {
			return err
		}
		if function.Volatile || readsSession(name.Name) {
			return ErrSessionState
		}
	}
	return nil
}

func readsSession(function string) bool {
	return strings.HasPrefix(function, "current_") || strings.HasPrefix(function, "txid_") ||
		strings.HasPrefix(function, "has_") || strings.HasPrefix(function, "inet_client_") ||
		strings.HasPrefix(function, "pg_") && function != "pg_collation_for"
}

func (s *Statement) hasColumn(name string) bool {
	return slices.ContainsFunc(s.Tables, func(t *catalog.Table) bool { return t.Column(name) != nil })
}

func (s *Statement) reached(names catalog.Names, written []parser.Name) (string, bool) {
	for _, name := range written {
		if names.Reach(name, s.Path) {
			return name.Name, true
		}
	}
	return "", false
}

// needsPath reports whether the statement names something outside pg_catalog
// without its schema: a user's type, or an extension's function or operator.
func (s *Statement) needsPath(uses parser.Uses, hazards *catalog.Hazards) bool {
	if _, found := s.reached(hazards.Extensions, uses.Functions); found {
		return true
	}
	if _, found := s.reached(hazards.Extensions, uses.Operators); found {
		return true
	}
	return slices.ContainsFunc(uses.Types, func(name parser.Name) bool {
		_, builtin := value.BuiltinNamed(name)
		return name.Schema == "" && !builtin
	})
}

// onlyComparisons reports whether every operator is unqualified and compares a
// column of a well-known class with plain values or another column.
func (s *Statement) onlyComparisons(uses parser.Uses) bool {
	if !s.Shape.Plain || slices.ContainsFunc(uses.Operators, func(name parser.Name) bool { return name.Schema != "" }) {
		return false
	}
	for _, conjunct := range s.Shape.Conjuncts {
		if conjunct.Predicate == nil && conjunct.Join == nil {
			return false
		}
		computed := func(operand parser.Operand) bool { return operand.Param == 0 && operand.Keyword == "" }
		if conjunct.Predicate != nil && slices.ContainsFunc(conjunct.Predicate.Operands, computed) {
			return false
		}
		for _, ref := range conjunct.Columns {
			if _, column := s.Column(ref); column == nil || column.Type.Class() == value.Other {
				return false
			}
		}
	}
	return true
}
