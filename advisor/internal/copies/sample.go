package copies

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Use is what statements ask of a table.
type Use struct {
	// SQL is their text, and AllColumns says that they may read columns that it does not name.
	SQL        string
	AllColumns bool
	// Ranged are the columns that they compare by order.
	Ranged []string
}

// Sample returns a copy that is estimated like the table: as many rows as the bounds
// allow, of the columns that are used.
func (s *Set) Sample(ctx context.Context, table *facts.Table, uses func() Use) (*Copy, error) {
	return s.get(ctx, table, func(c *Copy) error {
		use := uses()
		c.columns = neededColumns(table, use)
		c.Fraction = s.Fraction(table, c.columns)
		if c.Whole() {
			s.progress(fmt.Sprintf("copying %s", table))
		} else {
			s.progress(fmt.Sprintf("sampling %.2g%% of %s", 100*c.Fraction, table))
		}
		// A table that proves larger than thought is tried again with a third as much.
		const attempts = 6
		err := s.load(ctx, c)
		for attempt := 1; attempt < attempts && errors.Is(err, errOverflow); attempt++ {
			c.Fraction /= 3
			err = s.load(ctx, c)
		}
		if err == nil {
			_, err = s.Session.Apply(ctx, slices.Concat(c.ballast(), c.statistics(), c.estimatingIndexes(use))...)
		}
		return err
	})
}

// neededColumns are those that the statements or the table's own definitions name.
func neededColumns(table *facts.Table, use Use) (columns []string) {
	texts := []string{use.SQL}
	for _, m := range table.Members {
		texts = append(texts, m.Key)
		for _, x := range m.Extended {
			texts = append(texts, x.Expressions...)
			for _, column := range x.Columns {
				texts = append(texts, parser.QuoteIdentifier(column))
			}
		}
	}
	for _, column := range table.Columns {
		texts = append(texts, column.Virtual)
	}
	text := strings.Join(texts, " ")
	for _, column := range table.Columns {
		if use.AllColumns || names(text, column.Name) {
			columns = append(columns, column.Name)
		}
	}
	return columns
}

// names reports whether SQL has the name in it as a word, quoted or not.
func names(sql, name string) bool {
	name = strings.ReplaceAll(name, `"`, `""`)
	inWord := func(i int) bool {
		return i >= 0 && i < len(sql) && (sql[i] == '_' || ('a' <= sql[i] && sql[i] <= 'z') || ('0' <= sql[i] && sql[i] <= '9'))
	}
	for from := 0; ; from++ {
		at := strings.Index(sql[from:], name)
		if at < 0 {
			return false
		}
		from += at
		if !inWord(from-1) && !inWord(from+len(name)) {
			return true
		}
	}
}

// statistics gives the copy the table's targets, overrides and extended statistics.
func (c *Copy) statistics() (statements []vet.Statement) {
	for _, m := range c.Table.Members {
		for _, setting := range m.Settings {
			if !slices.Contains(c.columns, setting.Column) || c.Table.Column(setting.Column).Virtual != "" {
				continue
			}
			alter := fmt.Sprintf("ALTER TABLE ONLY %s ALTER COLUMN %s SET", Place{}.Table(m), parser.QuoteIdentifier(setting.Column))
			statements = append(statements, change("%s STATISTICS %d", alter, setting.Target))
			for _, option := range []string{"n_distinct", "n_distinct_inherited"} {
				statements = append(statements, change("%s (%s = %g)", alter, option, setting.Options.Number(option, 0)))
			}
		}
		for _, x := range m.Extended {
			if slices.ContainsFunc(x.Columns, func(column string) bool { return !slices.Contains(c.columns, column) }) {
				continue // on a column that only this inheritor has
			}
			for _, sql := range remedy.Create(Place{}, m, x) {
				statements = append(statements, change("%s", sql))
			}
		}
	}
	return statements
}

// ballast stands in for the columns that were left out, whose targets also decide how
// many rows ANALYZE reads.
func (c *Copy) ballast() []vet.Statement {
	target := 0
	for _, column := range c.Table.Columns {
		if !slices.Contains(c.columns, column.Name) {
			target = max(target, c.Table.Target(c.Table.Largest(), column.Name))
		}
	}
	if target == 0 {
		return nil
	}
	return []vet.Statement{
		change("ALTER TABLE %s ADD pgfeedback_ballast bool", c.SQL()),
		change("ALTER TABLE %s ALTER pgfeedback_ballast SET STATISTICS %d", c.SQL(), target),
	}
}

// estimatingIndexes are those that the planner takes statistics or a ranged column's ends from.
func (c *Copy) estimatingIndexes(use Use) (statements []vet.Statement) {
	var made []string
	for _, m := range c.Table.Members {
		for _, indexed := range m.Indexed {
			create := c.estimatingIndex(m, indexed, use)
			if create != "" && m.Kind != catalog.Partitioned && !slices.Contains(made, create) {
				made = append(made, create)
				statements = append(statements, change("%s", create))
			}
		}
	}
	return statements
}

func (c *Copy) estimatingIndex(m *facts.Member, indexed facts.Indexed, use Use) string {
	create := "CREATE INDEX ON " + Place{}.Table(m)
	unused := func(column catalog.Column) bool {
		return names(indexed.Expression, column.Name) && !names(use.SQL, column.Name)
	}
	switch {
	case indexed.Expression == "" && slices.Contains(use.Ranged, indexed.Column):
		return create + " (" + parser.QuoteIdentifier(indexed.Column) + ")"
	case indexed.Expression == "" || slices.ContainsFunc(c.Table.Columns, unused):
		return ""
	case c.Table.Server.Major() >= 14:
		// Statistics alone do for the planner, and for any type.
		return remedy.Create(Place{}, m, facts.Extended{Schema: m.Schema, Name: m.Name + indexed.Expression, Expressions: []string{indexed.Expression}})[0]
	case indexed.Ordered:
		return create + " ((" + indexed.Expression + "))"
	}
	return ""
}
