package remedy

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Place is where a fix is applied.
type Place interface {
	// Table and Object, for statistics and indexes, return quoted, qualified names.
	Table(*facts.Member) string
	Object(on *facts.Member, schema, name string) string
	// CreateIndex begins the statement, up to the bare name: an index is made in its table's schema.
	CreateIndex(on *facts.Member, name string) string
}

// Real is the user's database.
type Real struct{}

// Table implements Place.
func (Real) Table(m *facts.Member) string { return m.SQL() }

// Object implements Place.
func (Real) Object(_ *facts.Member, schema, name string) string { return facts.Qualified(schema, name) }

// CreateIndex implements Place.
func (Real) CreateIndex(_ *facts.Member, name string) string {
	return "CREATE INDEX CONCURRENTLY IF NOT EXISTS " + parser.QuoteIdentifier(name)
}

// Sandbox is a clone of the user's database, where a fix is applied within a transaction.
type Sandbox struct{ Real }

// CreateIndex implements Place.
func (Sandbox) CreateIndex(_ *facts.Member, name string) string {
	return "CREATE INDEX IF NOT EXISTS " + parser.QuoteIdentifier(name)
}

// members are a parent, whose own statistics joins and grouping use, or else its
// partitions, whose statistics filters use.
func members(table *facts.Table, whole bool) []*facts.Member {
	if whole {
		return table.Members[:1]
	}
	return table.Leaves()
}

// upkeep says what a step on the members of a parent leaves to the DBA.
func upkeep(table *facts.Table, whole bool) []string {
	if whole {
		return when(table.Children, "Autovacuum does not analyze a parent table: schedule this ANALYZE.")
	}
	return when(table.Children, "Partitions made later need the same.")
}

var unnameable = regexp.MustCompile(`[^a-z0-9]+`)

// objectName is readable, and ends in a hash of the definition so that IF NOT EXISTS
// never mistakes another object for this one.
func objectName(m *facts.Member, terms []string, definition string) string {
	const maxWords = 54
	readable := unnameable.ReplaceAllString(strings.ToLower(strings.Join(slices.Concat([]string{m.Name}, terms), " ")), "_")
	readable = strings.TrimRight(readable[:min(len(readable), maxWords)], "_")
	return strings.TrimLeft(fmt.Sprintf("%s_%08x", readable, xxhash.Sum64String(strconv.Quote(m.Name)+" "+definition)>>32), "_")
}

func dropIndex(m *facts.Member, name string) string {
	return "DROP INDEX CONCURRENTLY IF EXISTS " + facts.Qualified(m.Schema, name)
}

// restore ends an ALTER that gives an option its earlier value.
func restore(options facts.Options, name string) string {
	if text := options.Text(name); text != "" {
		return " SET (" + name + " = " + parser.QuoteLiteral(text) + ")"
	}
	return " RESET (" + name + ")"
}

// decimal keeps two significant digits.
func decimal(x float64) string {
	short, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'g', 2, 64), 64)
	return strconv.FormatFloat(short, 'f', -1, 64)
}

// Subject names columns or expressions of a table for a reader.
func Subject(table *facts.Table, terms ...string) string {
	if len(terms) == 0 {
		return table.String()
	}
	return fmt.Sprintf("%s (%s)", table, strings.Join(terms, ", "))
}
