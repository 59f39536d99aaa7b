package rewrite

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Schema is what the catalog guarantees of the names in one statement.
type Schema struct {
	// Tables has each under the name that the statement uses, and under its qualified one.
	Tables    map[parser.Name]*Table
	Functions map[string]catalog.Function
	// VolatileOperators are the names of those that call a volatile function.
	VolatileOperators []string `json:"volatile_operators"`
	// Overloaded says that a user has defined a comparison, or a function that the rules
	// reason about, for the server's own types. Then nothing is proven.
	Overloaded bool `json:"overloaded"`
}

// Table is a table or a view.
type Table struct {
	Columns []Column `json:"columns"`
	// Keys are the sets of columns that are unique at all times, the primary key first.
	Keys []Key `json:"keys"`
	// Volatile and Arbitrary are of the views and policies behind it: they call a volatile
	// function; they may choose among rows, as LIMIT does.
	Volatile  bool `json:"volatile"`
	Arbitrary bool `json:"arbitrary"`
}

// Key is a unique index.
type Key struct {
	Columns []string `json:"columns"`
	Primary bool     `json:"primary"`
}

// Column is a column, or what is known of an expression.
type Column struct {
	Name string `json:"name"`
	// Type is the one under a domain.
	Type    value.Type `json:"type"`
	NotNull bool       `json:"not_null"`
	// Collation is 0 for the database's own, and for a type without one.
	Collation        uint32 `json:"collation"`
	Nondeterministic bool   `json:"nondeterministic"`
	// Indexed says that an index may have it.
	Indexed bool `json:"indexed"`
}

// A family is a set of types whose comparisons are strict, and agree on one total order.
// It is named by its widest type; 0 is for a type of which that is not known.
type family uint32

func familyOf(t value.Type) family {
	switch t.OID {
	case pgtype.Int2OID, pgtype.Int4OID:
		return pgtype.Int8OID
	case pgtype.VarcharOID:
		return pgtype.TextOID
	case pgtype.Int8OID, pgtype.TextOID, pgtype.BPCharOID, pgtype.NumericOID, pgtype.Float4OID, pgtype.Float8OID,
		pgtype.BoolOID, pgtype.UUIDOID, pgtype.ByteaOID, pgtype.InetOID,
		pgtype.DateOID, pgtype.TimeOID, pgtype.TimestampOID, pgtype.TimestamptzOID, pgtype.IntervalOID:
		return family(t.OID)
	}
	if t.Enum {
		return family(t.OID)
	}
	return 0
}

func (c Column) ordered() bool { return familyOf(c.Type) != 0 }

// comparesLike reports that two columns, and any mix of them, have the same equality.
func (c Column) comparesLike(other Column) bool {
	return c.ordered() && familyOf(c.Type) == familyOf(other.Type) && c.Collation == other.Collation
}

// equalIsIdentical is false where equal values can be told apart, as 1.0 and 1.00 can.
func (c Column) equalIsIdentical() bool {
	loose := []family{0, pgtype.NumericOID, pgtype.Float4OID, pgtype.Float8OID, pgtype.BPCharOID, pgtype.IntervalOID}
	return !c.Nondeterministic && !slices.Contains(loose, familyOf(c.Type))
}

// tablesSQL believes no constraint that some rows escape: those of inheritors and foreign
// tables, or those that are older than a NOT VALID one. Stored trees are searched as text,
// since pg_depend has no rows for built-in functions.
const tablesSQL = `SELECT json_agg(json_build_object(
	'columns', (SELECT json_agg(json_build_object('name', attname,
			'type', json_build_object('oid', t.oid::int8, 'enum', t.typtype = 'e', 'sql', CASE WHEN t.typtype = 'e'
				THEN format('%s.%I', t.typnamespace::regnamespace, t.typname) ELSE format_type(t.oid, -1) END),
			'not_null', attnotnull AND enforced AND NOT EXISTS (SELECT FROM pg_constraint
				WHERE conrelid = c.oid AND contype = 'n' AND NOT convalidated AND attnum = ANY (conkey)),
			'collation', CASE WHEN l.collprovider <> 'd' THEN l.oid::int8 END, 'nondeterministic', NOT l.collisdeterministic,
			'indexed', c.relkind = 'v' OR EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND attnum = ANY (indkey)) OR c.relhassubclass
		) ORDER BY attnum)
		FROM pg_attribute JOIN pg_type d ON d.oid = atttypid JOIN pg_type t ON t.oid = coalesce(nullif(d.typbasetype, 0), d.oid)
			LEFT JOIN pg_collation l ON l.oid = attcollation
		WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped),
	'keys', (SELECT json_agg(json_build_object('columns', k.names, 'primary', indisprimary) ORDER BY NOT indisprimary, indnkeyatts, indexrelid)
		FROM pg_index, LATERAL (SELECT array_agg(attname ORDER BY n) FROM generate_series(0, indnkeyatts - 1) n
			JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[n] AND attcollation = indcollation[n]
			JOIN pg_opclass o ON o.oid = indclass[n] AND opcdefault) k(names)
		WHERE indrelid = c.oid AND enforced AND indisunique AND indisvalid AND indimmediate AND NOT indisexclusion
			AND indpred IS NULL AND cardinality(k.names) = indnkeyatts),
	'volatile', trees ~ 'TABLESAMPLECLAUSE' OR EXISTS (SELECT FROM regexp_matches(trees, 'funcid (\d+)', 'g') m
		JOIN pg_proc p ON p.oid = m[1]::oid WHERE provolatile = 'v'),
	'arbitrary', trees ~ ':limit(Count|Offset) \{|:has(DistinctOn|WindowFuncs|ForUpdate) true' OR EXISTS (
		SELECT FROM regexp_matches(trees, 'aggfnoid (\d+)', 'g') m JOIN pg_proc p ON p.oid = m[1]::oid WHERE proname <> ALL ($2::name[]))
	) ORDER BY w.n)
FROM unnest($1::oid[]) WITH ORDINALITY w(oid, n) JOIN pg_class c ON c.oid = w.oid,
	LATERAL (SELECT CASE c.relkind
		WHEN 'p' THEN NOT EXISTS (SELECT FROM pg_partition_tree(c.oid) JOIN pg_foreign_table ON ftrelid = relid)
		ELSE c.relkind IN ('r', 'm') AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid) END) e(enforced),
	LATERAL (WITH RECURSIVE stored(oid, tree) AS NOT MATERIALIZED (
			SELECT ev_class, ev_action::text FROM pg_rewrite JOIN pg_class v ON v.oid = ev_class AND v.relkind = 'v'
			UNION ALL SELECT polrelid, polqual::text FROM pg_policy
		), reached(oid) AS (
			SELECT c.oid UNION SELECT m[1]::oid FROM reached JOIN stored USING (oid), regexp_matches(tree, ':relid (\d+)', 'g') m
		) SELECT string_agg(tree, ' ') FROM reached JOIN stored USING (oid)) s(trees)`

const overloadsSQL = `WITH own AS (SELECT oid FROM pg_type WHERE oid < 16384 OR typtype IN ('d', 'e'))
SELECT json_build_object(
	'volatile_operators', (SELECT json_agg(oprname) FROM pg_operator o JOIN pg_proc p ON p.oid = oprcode WHERE o.oid >= 16384 AND provolatile = 'v'),
	'overloaded', EXISTS (SELECT FROM pg_operator WHERE oid >= 16384 AND oprname IN ('=', '<>', '<', '<=', '>', '>=', '+', '||')
			AND oprleft IN (TABLE own) AND oprright IN (TABLE own) AND oprnamespace::regnamespace::text = ANY ($1::text[])
			AND NOT EXISTS (SELECT FROM pg_type WHERE oid = oprleft AND typcategory = 'A'))
		OR EXISTS (SELECT FROM pg_proc WHERE oid >= 16384 AND proname IN ('count', 'sum', 'avg', 'lower', 'upper', 'unnest')
			AND pronargs = 1 AND proargtypes[0] IN (TABLE own) AND pronamespace::regnamespace::text = ANY ($1::text[]))
		OR EXISTS (SELECT FROM pg_proc p LEFT JOIN pg_aggregate ON aggfnoid = p.oid WHERE p.oid >= 16384 AND proname IN ('min', 'max')
			AND pronargs = 1 AND proargtypes[0] IN (TABLE own) AND pronamespace::regnamespace::text = ANY ($1::text[])
			AND coalesce(aggsortop, 0) = 0))`

// ReadSchema reads what Propose needs for a statement, whose names mean what they did in its session.
func ReadSchema(ctx context.Context, s *probe.Statement, since time.Time) (*Schema, error) {
	var path []string
	for _, name := range s.Path.Schemas {
		path = append(path, parser.QuoteIdentifier(name))
	}
	schema, err := catalog.Query[Schema](ctx, s.DB, overloadsSQL, path)
	if err != nil {
		return nil, fmt.Errorf("read operators: %w", err)
	}
	if schema.Tables, err = readTables(ctx, s); err != nil {
		return nil, fmt.Errorf("read constraints: %w", err)
	}
	tree, err := pg.Parse(s.Shape.Text)
	if err != nil {
		return nil, err
	}
	schema.Functions = map[string]catalog.Function{}
	for _, call := range all[*pg.FuncCall](tree.Stmts[0]) {
		name := parsetree.LastName(call.Funcname)
		if schema.Functions[name], err = s.DB.Function(ctx, name, since); err != nil {
			return nil, fmt.Errorf("read function %q: %w", name, err)
		}
	}
	return &schema, nil
}

func readTables(ctx context.Context, s *probe.Statement) (map[parser.Name]*Table, error) {
	var oids []uint32
	for _, table := range s.Tables {
		oids = append(oids, table.OID)
	}
	tables, err := catalog.Query[[]*Table](ctx, s.DB, tablesSQL, oids, orderlessAggregates)
	if err != nil {
		return nil, err
	}
	if len(tables) != len(oids) {
		return nil, catalog.ErrNoTable
	}
	named := map[parser.Name]*Table{}
	for i, table := range tables {
		named[s.Shape.Relations[i]] = table
		named[parser.Name{Schema: s.Tables[i].Schema, Name: s.Tables[i].Name}] = table
	}
	return named, nil
}
