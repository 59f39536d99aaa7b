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

const (
	// A copy with less than leastSpread of the table's pages is spread over as many, as far
	// as leastFillfactor, the lowest that the server takes, allows.
	leastSpread     = 0.8
	leastFillfactor = 10
)

// furnish gives a filled copy what the planner knows of the table besides its rows.
func (s *Set) furnish(ctx context.Context, c *Copy) error {
	for _, m := range c.Table.Leaves() {
		if err := s.matchStorage(ctx, c, m); err != nil {
			return err
		}
	}
	for _, index := range c.indexes(s.opts.Used(c.Table)) {
		// One on a client's function is left out: a plan that needs it is then no faster here.
		if err := s.apply(ctx, index); err != nil && !errors.Is(err, vet.ErrClientCode) {
			return err
		}
	}
	return s.apply(ctx, slices.Concat(c.notNull(), c.statistics(), remedy.Fix{remedy.Analyze{Table: c.Table}}.Analyzes(Copies{c}))...)
}

// matchStorage keeps a fresh copy from looking better than a table with dead rows does,
// and worse than a vacuumed one: the planner's costs follow from both.
func (s *Set) matchStorage(ctx context.Context, c *Copy, m *facts.Member) error {
	pages, err := catalog.Query[float64](ctx, s.Session, `SELECT to_json(pg_relation_size($1::text::regclass) / current_setting('block_size')::int)`, c.name(m))
	if err == nil && s.opts.Timed && c.Whole() && !c.Narrow() && pages > 0 && pages < leastSpread*m.Pages {
		fillfactor := max(100*pages/m.Pages, leastFillfactor)
		pages *= 100 / fillfactor
		err = s.apply(ctx, fmt.Sprintf("TRUNCATE ONLY %s", c.name(m)), fmt.Sprintf("ALTER TABLE %s SET (fillfactor = %.0f)", c.name(m), fillfactor))
		if err == nil {
			_, err = s.insert(ctx, c, m, s.login, "", c.mostRows)
		}
	}
	if err == nil && s.opts.Timed && m.AllVisible > m.Pages/2 {
		err = s.apply(ctx, fmt.Sprintf("VACUUM %s", c.name(m)))
	}
	c.Pages += pages
	return err
}

func (c *Copy) notNull() []string {
	var actions []string
	for _, column := range c.Table.Columns {
		if column.NotNull && column.Virtual == "" && slices.Contains(c.columns, column.Name) {
			actions = append(actions, "ALTER "+parser.QuoteIdentifier(column.Name)+" SET NOT NULL")
		}
	}
	if len(actions) == 0 {
		return nil
	}
	return []string{fmt.Sprintf("ALTER TABLE %s %s", c.SQL(), strings.Join(actions, ", "))}
}

// indexes makes the partitions' first, so that a parent's takes them over under their names.
// A primary key stays one, since GROUP BY may rely on it.
func (c *Copy) indexes(used Names) (statements []string) {
	for _, m := range slices.Backward(c.Table.Members) {
		for _, index := range indexesFor(m, used) {
			name := c.objectName(m.Schema, index.Name)
			switch {
			case index.Primary && index.Method == "btree":
				var keys []string
				for _, key := range index.Keys {
					keys = append(keys, parser.QuoteIdentifier(key.Column))
				}
				statements = append(statements, fmt.Sprintf("ALTER TABLE %s ADD CONSTRAINT %s PRIMARY KEY (%s)", c.name(m), name, strings.Join(keys, ", ")))
			case index.Unique && index.Method == "btree":
				statements = append(statements, fmt.Sprintf("CREATE UNIQUE INDEX %s ON %s %s", name, c.name(m), index.Tail))
			default:
				statements = append(statements, fmt.Sprintf("CREATE INDEX %s ON %s %s", name, c.name(m), index.Tail))
			}
		}
	}
	return statements
}

// statistics gives the copy the table's targets, overrides and extended statistics.
func (c *Copy) statistics() (statements []string) {
	absent := func(column string) bool { return c.Table.Column(column) == nil } // only an inheritor has it
	for _, m := range c.Table.Members {
		for _, setting := range m.Settings {
			if absent(setting.Column) || c.Table.Column(setting.Column).Virtual != "" {
				continue
			}
			alter := fmt.Sprintf("ALTER TABLE ONLY %s ALTER COLUMN %s SET", c.name(m), parser.QuoteIdentifier(setting.Column))
			statements = append(statements, fmt.Sprintf("%s STATISTICS %d", alter, setting.Target))
			for _, option := range []string{"n_distinct", "n_distinct_inherited"} {
				statements = append(statements, fmt.Sprintf("%s (%s = %g)", alter, option, setting.Options.Number(option, 0)))
			}
		}
		for _, x := range m.Extended {
			if slices.ContainsFunc(x.Columns, absent) {
				continue
			}
			statements = append(statements, remedy.Create(Copies{c}, m, x)...)
		}
	}
	return statements
}
