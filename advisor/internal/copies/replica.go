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
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	// A copy with less than leastSpread of the table's pages is spread over as many, as far
	// as leastFillfactor, the lowest that the server takes, allows.
	leastSpread     = 0.8
	leastFillfactor = 10
)

// ErrTooLarge says that a table does not fit the bounds of a copy.
var ErrTooLarge = errors.New("is too large to copy")

// Replica returns a copy that is planned and read like the table: all rows and columns in
// their order, on as many pages, with its indexes and visibility. It has no statistics yet.
func (s *Set) Replica(ctx context.Context, table *facts.Table) (*Copy, error) {
	return s.get(ctx, table, func(c *Copy) error {
		c.columns = neededColumns(table, Use{AllColumns: true})
		c.Fraction = s.Fraction(table, c.columns)
		err := errOverflow
		if c.Whole() {
			s.progress(fmt.Sprintf("copying %s with its indexes", table))
			err = s.load(ctx, c)
		}
		if errors.Is(err, errOverflow) {
			return fmt.Errorf("%s %w", table, ErrTooLarge)
		}
		for _, m := range table.Leaves() {
			if err == nil {
				err = s.matchStorage(ctx, c, m)
			}
		}
		if err == nil {
			_, err = s.Session.Apply(ctx, slices.Concat(c.notNull(), c.indexes(), c.statistics())...)
		}
		return err
	})
}

// matchStorage keeps a fresh copy from looking better than a table with dead rows does,
// and worse than a vacuumed one: the planner's costs follow from both.
func (s *Set) matchStorage(ctx context.Context, c *Copy, m *facts.Member) error {
	type storage struct {
		Pages   float64 `json:"pages"`
		Visible float64 `json:"visible"`
	}
	name := Place{}.Table(m)
	found, err := catalog.Query[storage](ctx, s.Session, `SELECT json_build_object(
		'pages', pg_relation_size($1::text::regclass) / current_setting('block_size')::int,
		'visible', (SELECT relallvisible FROM pg_class WHERE oid = $2::oid))`, name, m.OID)
	if err != nil {
		return err
	}
	var statements []vet.Statement
	if found.Pages > 0 && found.Pages < leastSpread*m.Pages {
		fillfactor := max(100*found.Pages/m.Pages, leastFillfactor)
		statements = append(statements, change("TRUNCATE ONLY %s", name), change("ALTER TABLE %s SET (fillfactor = %.0f)", name, fillfactor),
			c.insert(m, fmt.Sprintf(" LIMIT %.0f", 2*s.maxRows)))
	}
	if found.Visible > m.Pages/2 {
		statements = append(statements, change("VACUUM %s", name))
	}
	_, err = s.Session.Apply(ctx, statements...)
	return err
}

func (c *Copy) notNull() []vet.Statement {
	var actions []string
	for _, column := range c.Table.Columns {
		if column.NotNull && column.Virtual == "" {
			actions = append(actions, "ALTER "+parser.QuoteIdentifier(column.Name)+" SET NOT NULL")
		}
	}
	if len(actions) == 0 {
		return nil
	}
	return []vet.Statement{change("ALTER TABLE %s %s", c.SQL(), strings.Join(actions, ", "))}
}

// indexes makes the partitions' first, so that a parent's takes them over under their names.
// A primary key stays one, since GROUP BY may rely on it.
func (c *Copy) indexes() (statements []vet.Statement) {
	for _, m := range slices.Backward(c.Table.Members) {
		for _, index := range m.Indexes {
			name := objectName(m, m.Schema, index.Name)
			switch {
			case index.Primary && index.Method == "btree":
				keys := strings.Join(Keys(index), ", ")
				statements = append(statements, change("ALTER TABLE %s ADD CONSTRAINT %s PRIMARY KEY (%s)", Place{}.Table(m), name, keys))
			case index.Unique && index.Method == "btree":
				statements = append(statements, change("CREATE UNIQUE INDEX %s ON %s %s", name, Place{}.Table(m), index.Tail))
			default:
				statements = append(statements, change("CREATE INDEX %s ON %s %s", name, Place{}.Table(m), index.Tail))
			}
		}
	}
	return statements
}

// Rename gives a plan on copies the names that it will have on the tables, once the fix is applied.
func Rename(p *plan.Plan, copies []*Copy, fix remedy.Fix) {
	members := map[string]*facts.Member{}
	indexes := map[string]string{}
	for _, c := range copies {
		for _, m := range c.Table.Members {
			members[tableName(m)] = m
			for _, index := range m.Indexes {
				indexes[objectName(m, m.Schema, index.Name)] = index.Name
			}
			for _, step := range fix {
				if index, ok := step.(remedy.Index); ok {
					indexes[objectName(m, m.Schema, index.Name(m))] = index.Name(m)
				}
			}
		}
	}
	for node := range p.Root.All() {
		if m := members[node.Relation]; m != nil {
			node.Schema = m.Schema
			node.Relation = m.Name
		}
		if name, copied := indexes[node.Index]; copied {
			node.Index = name
		}
	}
}
