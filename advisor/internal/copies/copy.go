package copies

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/parser"
)

var errOverflow = errors.New("the table has far more rows than the catalog says")

// Copy is a temporary copy of a table, with its partitions and all that gives it statistics.
// It has every column, and NULL in those for which there was no room.
type Copy struct {
	Table *facts.Table
	extent
	// Rows were copied, and Pages hold them.
	Rows, Pages float64

	number int
	// selected are the conditions whose rows a sample was given, or proved too many for it.
	selected map[string]bool
}

// Whole reports that no row was left out.
func (c *Copy) Whole() bool { return c.Fraction == 1 }

// Narrow reports that the values of some column were left out.
func (c *Copy) Narrow() bool { return len(c.columns) < len(c.Table.Columns) }

// Faithful reports that ANALYZE draws from the copy as it does from the table. On a
// table of more pages than it samples rows, their place on disk matters too.
func (c *Copy) Faithful() bool {
	m := c.Table.Largest()
	return c.Whole() && m.Pages <= c.Table.SampleSize(m)
}

// SQL is the copy's name.
func (c *Copy) SQL() string { return c.name(c.Table.Members[0]) }

func (c *Copy) name(m *facts.Member) string { return "pg_temp." + c.tableName(m) }

func (c *Copy) tableName(m *facts.Member) string { return fmt.Sprintf("sample_%d_%d", c.number, m.OID) }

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
func (c *Copy) definition() (elements, patterns []string, statements []string) {
	var rest []string
	for _, column := range c.Table.Columns {
		rest = append(rest, column.Name)
	}
	for len(rest) > 0 {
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
		statements = append(statements, fmt.Sprintf("DROP TABLE IF EXISTS %s", pattern),
			fmt.Sprintf("CREATE TEMP TABLE %s AS SELECT %s FROM ONLY %s WITH NO DATA", pattern, c.stored(rest[:stored]), c.Table.SQL()))
		rest = rest[stored:]
	}
	return elements, patterns, statements
}

// tables makes the empty copies.
func (c *Copy) tables() []string {
	elements, patterns, statements := c.definition()
	for i, m := range c.Table.Members {
		create := "CREATE TEMP TABLE " + c.name(m)
		parent := c.name(&facts.Member{Root: m.Root, OID: m.Parent})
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
		statements = append(statements, create)
	}
	for _, pattern := range patterns {
		statements = append(statements, fmt.Sprintf("DROP TABLE %s", pattern))
	}
	return statements
}

// apply runs statements that build on each other.
func (s *Set) apply(ctx context.Context, statements ...string) error {
	for _, sql := range statements {
		if _, err := s.Session.Apply(ctx, vet.Change(s.login, sql)); err != nil {
			return err
		}
	}
	return nil
}

// fill draws rows as ANALYZE does: pages first, if there are too many to read, and
// then single rows of those. Each partition is a transaction of its own, so that its lock is short.
func (s *Set) fill(ctx context.Context, c *Copy) error {
	draw := ""
	if c.pagesRead < 1 {
		draw = fmt.Sprintf(" TABLESAMPLE SYSTEM (%.12f) WHERE random() < %.12f", 100*c.pagesRead, c.Fraction/c.pagesRead)
	} else if !c.Whole() {
		draw = fmt.Sprintf(" TABLESAMPLE BERNOULLI (%.12f)", 100*c.Fraction)
	}
	c.Rows = 0
	for _, m := range c.Table.Leaves() {
		copied, err := s.insert(ctx, c, m, s.login, draw, c.mostRows-c.Rows)
		if c.Rows += copied; err != nil {
			return err
		}
	}
	return nil
}

// insert copies those of a member's rows that some clauses pick, if they are fewer than room.
func (s *Set) insert(ctx context.Context, c *Copy, m *facts.Member, client vet.Client, clauses string, room float64) (float64, error) {
	sql := fmt.Sprintf("INSERT INTO %s SELECT FROM ONLY %s", c.name(m), m.SQL())
	if list := c.stored(c.columns); list != "" {
		sql = fmt.Sprintf("INSERT INTO %s (%s) SELECT %[2]s FROM ONLY %s", c.name(m), list, m.SQL())
	}
	results, err := s.Session.Apply(ctx, vet.Change(client, fmt.Sprintf("%s%s LIMIT %.0f", sql, clauses, room)))
	if err != nil {
		return 0, err
	}
	if copied := float64(results[0].Affected); copied < room-1 {
		return copied, nil
	}
	return 0, errOverflow
}

// Select gives a sample all the table's rows for a client's condition, so that a query finds
// there what it finds in the table. It reports false if they are too many.
func (s *Set) Select(ctx context.Context, c *Copy, client vet.Client, condition string) bool {
	const mostSelected = 20_000
	if done, asked := c.selected[condition]; asked {
		return done
	}
	err := s.Session.Begin(ctx)
	room := float64(mostSelected)
	for _, m := range c.Table.Leaves() {
		if err == nil {
			_, err = s.Session.Apply(ctx, vet.Change(client, "DELETE FROM ONLY "+c.name(m)+" WHERE "+condition))
		}
		if err == nil {
			var copied float64
			copied, err = s.insert(ctx, c, m, client, " WHERE "+condition, room)
			room -= copied
		}
	}
	c.selected[condition] = err == nil && s.Session.Commit(ctx) == nil
	s.Session.Rollback()
	return c.selected[condition]
}

// Selected reports that Select has given the copy a condition's rows.
func (c *Copy) Selected(condition string) bool { return c.selected[condition] }
