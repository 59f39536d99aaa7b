package copies

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// maxViewDepth ends the descent into views that refer to each other.
const maxViewDepth = 16

// Source is a relation that a statement reads, with all that lies below it if it is a view.
type Source struct {
	Table *catalog.Table
	// definition is nil for a table, and for a view that must stay as it is.
	definition *parser.Shape
	literals   []parser.Literal
	below      Sources
	// Closed says why nothing below a view can be replaced by a copy.
	Closed error
}

// Sources parallel a statement's relations.
type Sources []*Source

// SourcesOf follows a statement's views down to their tables.
func SourcesOf(ctx context.Context, statement *probe.Statement, since time.Time) (sources Sources) {
	for _, table := range statement.Tables {
		sources = append(sources, sourceOf(ctx, statement, table, since, 0))
	}
	return sources
}

func sourceOf(ctx context.Context, statement *probe.Statement, table *catalog.Table, since time.Time, depth int) *Source {
	source := &Source{Table: table}
	if table.Kind == catalog.View {
		source.Closed = source.open(ctx, statement, since, depth)
	}
	return source
}

func (s *Source) open(ctx context.Context, statement *probe.Statement, since time.Time, depth int) error {
	type view struct {
		SQL     string `json:"sql"`
		Barrier bool   `json:"barrier"`
	}
	read, err := catalog.Query[view](ctx, statement.DB, `SELECT json_build_object('sql', rtrim(pg_get_viewdef(oid), ';'),
		'barrier', (SELECT option_value::bool FROM pg_options_to_table(reloptions) WHERE option_name = 'security_barrier'))
		FROM pg_class WHERE oid = $1::oid`, s.Table.OID)
	if err != nil {
		return err
	}
	unclear := fmt.Errorf("no copy can be put into the view %s", s.Table)
	normalized, err := parser.Normalize(read.SQL, parser.Options{})
	if err != nil || depth == maxViewDepth {
		return unclear
	}
	shape, err := parser.Parse(normalized.Text)
	if err != nil || shape.ReadOnly.Empty() {
		return unclear
	}
	for _, name := range shape.Relations {
		table, err := statement.DB.Resolve(ctx, statement.Path, name, since)
		if err != nil {
			return err
		}
		s.below = append(s.below, sourceOf(ctx, statement, table, since, depth+1))
	}
	// Written out, the one would lose its fence and the other its owner's policies.
	if read.Barrier || s.Table.RowSecurity {
		return unclear
	}
	s.definition = shape
	s.literals = normalized.Literals
	return nil
}

// Tables lists the stored tables that are read, each once.
func (sources Sources) Tables() (tables []*catalog.Table) {
	for _, s := range sources {
		for _, table := range append(s.below.Tables(), s.Table) {
			if table.Stored() && !slices.ContainsFunc(tables, func(t *catalog.Table) bool { return t.OID == table.OID }) {
				tables = append(tables, table)
			}
		}
	}
	return tables
}

// Replaceable says why a copy of the table would not be read wherever the table is.
func (sources Sources) Replaceable(table *catalog.Table) error {
	for _, s := range sources {
		if s.Closed != nil && slices.ContainsFunc(s.below.Tables(), func(t *catalog.Table) bool { return t.OID == table.OID }) {
			return s.Closed
		}
		if err := s.below.Replaceable(table); err != nil {
			return err
		}
	}
	return nil
}

// Swap returns what stands for each of a statement's relations: a copy, a view written
// out over copies, or "" for the relation itself.
func (sources Sources) Swap(copies Copies) func(*catalog.Table) string {
	return func(table *catalog.Table) string {
		if i := slices.IndexFunc(sources, func(s *Source) bool { return s.Table.OID == table.OID }); i >= 0 {
			return sources[i].over(copies)
		}
		return ""
	}
}

func (s *Source) over(copies Copies) string {
	if c := copies.Of(s.Table.OID); c != nil {
		return c.SQL()
	}
	if s.definition == nil || !slices.ContainsFunc(s.below.Tables(), func(t *catalog.Table) bool { return copies.Of(t.OID) != nil }) {
		return ""
	}
	return "(" + s.definition.ReadOnly.Render(parser.Binding{
		Relation: func(i int) string {
			if swapped := s.below[i].over(copies); swapped != "" {
				return swapped
			}
			return s.below[i].Table.SQL()
		},
		Param:           func(n int) string { return value.FromLiteral(s.literals[n-1]).SQL() },
		TransactionTime: "pg_catalog.now()",
		StatementTime:   "pg_catalog.statement_timestamp()",
	}) + ")"
}
