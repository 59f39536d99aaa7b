package copies

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	// bytesPerRow, times the bound on rows, bounds the bytes that a copy writes.
	bytesPerRow = 1 << 10
	// leastPages are read if the bound on rows does not allow more: four times what ANALYZE reads.
	leastPages = 120_000
	maxMembers = 500
)

var errOverflow = errors.New("the table has far more rows than the catalog says")

// Copy is a temporary copy of a table, with its partitions and all that gives it statistics.
type Copy struct {
	Table *facts.Table
	// Fraction is the part of the rows that was taken, and Rows their number.
	Fraction, Rows float64

	columns []string
}

// Whole reports that no row was left out.
func (c *Copy) Whole() bool { return c.Fraction == 1 }

// Faithful reports that ANALYZE draws from the copy as it does from the table. On a
// table of more pages than it samples rows, their place on disk matters too.
func (c *Copy) Faithful() bool {
	m := c.Table.Largest()
	return c.Whole() && m.Pages <= c.Table.SampleSize(m)
}

// SQL is the copy's name.
func (c *Copy) SQL() string { return Place{}.Table(c.Table.Members[0]) }

// Place is the remedy.Place of the copies. A partition has a copy for each table that
// it was copied with.
type Place struct{}

// Table implements remedy.Place.
func (Place) Table(m *facts.Member) string { return "pg_temp." + tableName(m) }

// Object implements remedy.Place.
func (Place) Object(m *facts.Member, schema, name string) string {
	return "pg_temp." + objectName(m, schema, name)
}

// CreateIndex implements remedy.Place.
func (Place) CreateIndex(m *facts.Member, name string) string {
	return "CREATE INDEX IF NOT EXISTS " + objectName(m, m.Schema, name)
}

func tableName(m *facts.Member) string { return fmt.Sprintf("sample_%d_%d", m.Root, m.OID) }

func objectName(m *facts.Member, schema, name string) string {
	return fmt.Sprintf("object_%d_%x", m.Root, xxhash.Sum64String(facts.Qualified(schema, name)))
}

// copyable says why a table cannot be copied.
func copyable(table *facts.Table) error {
	switch {
	case table.RowSecurity:
		return fmt.Errorf("%s has row-level security", table)
	case len(table.Members) > maxMembers:
		return fmt.Errorf("%s has more than %d partitions", table, maxMembers)
	case slices.ContainsFunc(table.Members, func(m *facts.Member) bool { return m.CallsOut }):
		return fmt.Errorf("the definition of %s could run a client's code", table)
	}
	return nil
}

// Fraction is the part of a table that fits the bounds, if the columns are copied.
func (s *Set) Fraction(table *facts.Table, columns []string) float64 {
	rows := table.Sum(func(m *facts.Member) float64 {
		// Dead rows inflate the one, and counters that came late the other.
		if m.Live > 0 && m.Live >= m.Rows()/4 {
			return min(m.Rows(), m.Live)
		}
		return m.Rows()
	})
	fraction := min(s.maxRows/max(rows, 1), 1)
	wide := func(name string) bool {
		class := table.Column(name).Type.Class()
		return class == value.Text || class == value.Other
	}
	if slices.ContainsFunc(columns, wide) {
		bytes := table.Sum(func(m *facts.Member) float64 { return m.Bytes })
		fraction = min(fraction, s.maxRows*bytesPerRow/max(bytes, 1))
	}
	return min(fraction, s.fractionOfPages(table))
}

func (s *Set) fractionOfPages(table *facts.Table) float64 {
	return min(max(s.maxRows/8, leastPages)/max(table.Pages, 1), 1)
}

// stored spells those of the columns that hold values.
func (c *Copy) stored(columns []string) string {
	var quoted []string
	for _, column := range columns {
		if c.Table.Column(column).Virtual == "" {
			quoted = append(quoted, parser.QuoteIdentifier(column))
		}
	}
	return strings.Join(quoted, ", ")
}

// definition spells the copy's columns in their order. Stored ones take their types and
// collations from empty tables, which the statements make. A virtual one stays virtual,
// because the planner estimates its expression and not the column.
func (c *Copy) definition() (elements, patterns []string, statements []vet.Statement) {
	for rest := c.columns; len(rest) > 0; {
		stored := slices.IndexFunc(rest, func(name string) bool { return c.Table.Column(name).Virtual != "" })
		if stored == 0 {
			column := c.Table.Column(rest[0])
			elements = append(elements, fmt.Sprintf("%s %s GENERATED ALWAYS AS (%s) VIRTUAL", parser.QuoteIdentifier(column.Name), column.Type.SQL, column.Virtual))
			rest = rest[1:]
			continue
		}
		if stored < 0 {
			stored = len(rest)
		}
		pattern := fmt.Sprintf("pg_temp.pattern_%d", len(patterns))
		patterns = append(patterns, pattern)
		elements = append(elements, "LIKE "+pattern)
		// A copy that failed half way may have left one.
		statements = append(statements, change("DROP TABLE IF EXISTS %s", pattern),
			change("CREATE TEMP TABLE %s AS SELECT %s FROM ONLY %s WITH NO DATA", pattern, c.stored(rest[:stored]), c.Table.SQL()))
		rest = rest[stored:]
	}
	return elements, patterns, statements
}

// tables makes the empty copies.
func (c *Copy) tables() []vet.Statement {
	elements, patterns, statements := c.definition()
	for i, m := range c.Table.Members {
		create := "CREATE TEMP TABLE " + Place{}.Table(m)
		parent := Place{}.Table(&facts.Member{Root: m.Root, OID: m.Parent})
		switch {
		case i == 0:
			create += " (" + strings.Join(elements, ", ") + ")"
		case m.Bound != "":
			create += " PARTITION OF " + parent + " " + m.Bound
		default:
			create += " () INHERITS (" + parent + ")"
		}
		if m.Key != "" {
			create += " PARTITION BY " + m.Key
		}
		statements = append(statements, change("%s", create))
	}
	for _, pattern := range patterns {
		statements = append(statements, change("DROP TABLE %s", pattern))
	}
	return statements
}

func change(format string, args ...any) vet.Statement {
	return vet.Change(vet.Client{}, fmt.Sprintf(format, args...))
}

// fill draws rows as ANALYZE does: pages first, if there are too many to read, and
// then single rows of those. Each partition is a transaction of its own, so that its lock is short.
func (s *Set) fill(ctx context.Context, c *Copy) error {
	const slack = 1.25
	draw := ""
	if pages := s.fractionOfPages(c.Table); pages < 1 {
		draw = fmt.Sprintf(" TABLESAMPLE SYSTEM (%.12f) WHERE random() < %.12f", 100*pages, c.Fraction/pages)
	} else if !c.Whole() {
		draw = fmt.Sprintf(" TABLESAMPLE BERNOULLI (%.12f)", 100*c.Fraction)
	}
	c.Rows = 0
	for _, m := range c.Table.Leaves() {
		room := slack*s.maxRows + 100 - c.Rows
		results, err := s.Session.Apply(ctx, c.insert(m, fmt.Sprintf("%s LIMIT %.0f", draw, room)))
		if err != nil {
			return err
		}
		copied := float64(results[0].Affected)
		c.Rows += copied
		if copied >= room-1 {
			return errOverflow
		}
	}
	return nil
}

func (c *Copy) insert(m *facts.Member, clauses string) vet.Statement {
	list := c.stored(c.columns)
	if list == "" {
		return change("INSERT INTO %s SELECT FROM ONLY %s%s", Place{}.Table(m), m.SQL(), clauses)
	}
	return change("INSERT INTO %s (%s) SELECT %[2]s FROM ONLY %s%s", Place{}.Table(m), list, m.SQL(), clauses)
}

// load makes the tables and fills them.
func (s *Set) load(ctx context.Context, c *Copy) error {
	_, err := s.Session.Apply(ctx, c.tables()...)
	if err == nil {
		err = s.fill(ctx, c)
	}
	if err != nil {
		s.drop(ctx, c)
	}
	return err
}
