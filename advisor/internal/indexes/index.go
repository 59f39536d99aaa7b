// Package indexes proposes indexes for the scans of a plan that do needless work, and
// reasons about indexes as a set. It touches no database: a proposal is a guess until it is tried.
package indexes

import (
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/parser"
)

// The access methods.
const (
	BTree = "btree"
	GIN   = "gin"
	GiST  = "gist"
)

// The operator classes that are no type's default.
const (
	patternClass = "text_pattern_ops"
	trigramClass = "gin_trgm_ops"
	pathClass    = "jsonb_path_ops"
)

// Index is an index that could be made.
type Index struct {
	// Table is nil for a plan that came without a catalog. Relation is its name in any case.
	Table    *facts.Table
	Relation parser.Name
	Method   string
	Keys     []facts.Key
	Include  []string
	// Where are the ANDed conditions of a partial index.
	Where []Condition
	// Given are the conditions that every execution of its query has, which another index may rely on.
	Given []Condition
	// Equal is how many leading keys its query holds to one value each, so that they may change
	// places. In a GIN index those are the scalars, which need btree_gin.
	Equal int
	// Sorted says that its query wants the rows in the order of the other keys.
	Sorted bool
}

// Condition is a part of a partial index's predicate.
type Condition struct {
	SQL string
	// Pins is what it holds to one value, if anything: as a key, that would do as well.
	Pins facts.Key
	// Keeps is the estimated fraction of the rows that meet it.
	Keeps float64
}

// SQL is CREATE INDEX from USING on. It names no table, so it fits a copy too.
func (ix Index) SQL() string {
	sql := "USING " + ix.Method + " (" + joined(ix.Keys, ix.keySQL, ", ") + ")"
	if len(ix.Include) > 0 {
		sql += " INCLUDE (" + joined(ix.Include, parser.QuoteIdentifier, ", ") + ")"
	}
	if len(ix.Where) > 0 {
		sql += " WHERE " + ix.Predicate()
	}
	return sql
}

// String is the table and the index, with no constant of a statement: "tickets (team_id) WHERE state = …".
func (ix Index) String() string {
	return parser.QuoteIdentifier(ix.Relation.Name) + " " + strings.TrimPrefix(plan.ElideValues(ix.SQL()), "USING btree ")
}

// Predicate is the SQL of a partial index's WHERE, or "".
func (ix Index) Predicate() string {
	return joined(ix.Where, func(c Condition) string { return c.SQL }, " AND ")
}

// HasConstants reports whether SQL shows values that came from a statement.
func (ix Index) HasConstants() bool { return plan.HideValues(ix.SQL()) != ix.SQL() }

// Expressions are what the server computes for each row: the predicate's conditions and the
// keys that are no plain column. A row on which one fails cannot be written.
func (ix Index) Expressions() (sql []string) {
	for _, key := range ix.Keys {
		if key.Expression != "" {
			sql = append(sql, key.Expression)
		}
	}
	for _, c := range ix.Where {
		sql = append(sql, c.SQL)
	}
	return sql
}

// Columns are the names of all that the index reads.
func (ix Index) Columns() []string {
	columns := ix.stored()
	for _, sql := range ix.Expressions() {
		columns = union(columns, scope{}.columns(parse(sql)))
	}
	return columns
}

// stored are the columns that an index-only scan can return.
func (ix Index) stored() (columns []string) {
	for _, key := range ix.Keys {
		if key.Column != "" {
			columns = append(columns, key.Column)
		}
	}
	return union(columns, ix.Include)
}

// Extensions are those that the index needs. One without a Schema has to be installed first.
func (ix Index) Extensions() (needed []facts.Extension) {
	if slices.ContainsFunc(ix.Keys, func(key facts.Key) bool { return key.Class == trigramClass }) {
		needed = append(needed, ix.extension(facts.Trigrams))
	}
	if ix.Method == GIN && ix.Equal > 0 {
		needed = append(needed, ix.extension(facts.BtreeGIN))
	}
	return needed
}

func (ix Index) extension(name string) facts.Extension {
	extension := facts.Extension{Name: name}
	if ix.Table != nil {
		known, _ := ix.Table.Server.Extension(name)
		extension.Schema = known.Schema
	}
	return extension
}

func (ix Index) keySQL(key facts.Key) string {
	sql := "(" + key.Expression + ")"
	if key.Column != "" {
		sql = parser.QuoteIdentifier(key.Column)
	}
	if key.Collation != "" {
		sql += " COLLATE " + parser.QuoteIdentifier(key.Collation)
	}
	if schema := ix.extension(facts.Trigrams).Schema; key.Class == trigramClass && schema != "" {
		sql += " " + facts.Qualified(schema, key.Class)
	} else if key.Class != "" {
		sql += " " + key.Class
	}
	if key.Descending {
		sql += " DESC"
	}
	switch {
	case key.NullsFirst == key.Descending:
		return sql
	case key.NullsFirst:
		return sql + " NULLS FIRST"
	default:
		return sql + " NULLS LAST"
	}
}

// existing reads an index that the table has, spelled as a proposal would be.
func existing(table *facts.Table, have facts.Index) Index {
	ix := Index{Table: table, Relation: nameOf(table), Method: have.Method, Keys: slices.Clone(have.Keys), Include: have.Include, Sorted: true}
	own := scope{table: table}
	for i, key := range ix.Keys {
		if term, ok := own.term(parse(key.Expression)); ok {
			ix.Keys[i].Column, ix.Keys[i].Expression = term.Column, term.Expression
		}
	}
	for _, c := range own.conditionsIn(have.Predicate) {
		part := c.asPredicate()
		if part.SQL == "" {
			part.SQL = have.Predicate
		}
		ix.Where = append(ix.Where, part)
	}
	return ix
}

func nameOf(table *facts.Table) parser.Name {
	return parser.Name{Schema: table.Schema, Name: table.Name}
}

func joined[T any](items []T, spell func(T) string, separator string) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = spell(item)
	}
	return strings.Join(texts, separator)
}

// union keeps the order of a and then of b, and changes neither.
func union[T comparable](a, b []T) (all []T) {
	for _, item := range slices.Concat(a, b) {
		if !slices.Contains(all, item) {
			all = append(all, item)
		}
	}
	return all
}

// without returns the items of a that are not in b.
func without[T comparable](a, b []T) []T {
	return those(a, func(item T) bool { return !slices.Contains(b, item) })
}

// those returns the items that pass, in a new slice.
func those[T any](items []T, pass func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return !pass(item) })
}

func every[T any](items []T, pass func(T) bool) bool {
	return !slices.ContainsFunc(items, func(item T) bool { return !pass(item) })
}

// first returns at most n items.
func first[T any](items []T, n int) []T { return slices.Clip(items[:min(len(items), n)]) }
