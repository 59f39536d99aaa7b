package remedy

import (
	"fmt"
	"math"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/parser"
)

// NDistinct tells the planner how many distinct Values a column has; 0 leaves that to
// ANALYZE again. Whole puts it on a parent, and not on the partitions.
type NDistinct struct {
	Table  *facts.Table
	Whole  bool
	Column string
	Values float64
}

// Distinct is the number of values that the statistics give a column.
func Distinct(table *facts.Table, column *catalog.Column) float64 {
	if column.Stats.Distinct < 0 {
		return -column.Stats.Distinct * table.Sum((*facts.Member).Rows)
	}
	return column.Stats.Distinct
}

// Option names the attribute option that is set.
func (s NDistinct) Option() string {
	if s.Whole && s.Table.Children {
		return "n_distinct_inherited"
	}
	return "n_distinct"
}

// Fraction is Values as a fraction of the rows, which keeps pace with the table, or 0 for
// values so few that they are more likely a fixed set.
func (s NDistinct) Fraction() float64 {
	const fixedSet = 1000
	rows := max(s.Table.Sum((*facts.Member).Rows), 1)
	if s.Values < min(fixedSet, rows/10) {
		return 0
	}
	return min(s.Values/rows, 1)
}

// Traits implements Step.
func (s NDistinct) Traits() Traits {
	return Traits{
		Key: fmt.Sprintf("%s %d %q", s.Option(), s.Table.OID, s.Column), Strength: math.Log1p(s.Values), Burden: OverridesEstimate,
		Table: s.Table, Doubtful: hasVirtual(s.Table, []string{s.Column}),
	}
}

func (s NDistinct) value() string {
	if fraction := s.Fraction(); fraction > 0 {
		return decimal(-fraction)
	}
	return decimal(s.Values)
}

// alter ends a statement for each member that has another value.
func (s NDistinct) alter(at Place, end func(facts.Options) string) (sql []string) {
	for _, m := range members(s.Table, s.Whole) {
		if options := m.Setting(s.Column).Options; decimal(options.Number(s.Option(), 0)) != s.value() {
			sql = append(sql, "ALTER TABLE "+at.Table(m)+" ALTER COLUMN "+parser.QuoteIdentifier(s.Column)+end(options))
		}
	}
	return sql
}

// SQL implements Step.
func (s NDistinct) SQL(at Place) []string {
	return s.alter(at, func(facts.Options) string {
		if s.Values == 0 {
			return restore(nil, s.Option())
		}
		return " SET (" + s.Option() + " = " + s.value() + ")"
	})
}

// Undo implements Step.
func (s NDistinct) Undo() []string {
	return s.alter(Real{}, func(earlier facts.Options) string { return restore(earlier, s.Option()) })
}

// Words implements Step.
func (s NDistinct) Words() Words {
	summary := fmt.Sprintf("tell the planner that %s has about %s distinct values", Subject(s.Table, s.Column), decimal(s.Values))
	if s.Values == 0 {
		summary = "remove the n_distinct override of " + Subject(s.Table, s.Column)
	}
	return Words{Summary: summary, Notes: upkeep(s.Table, s.Whole)}
}
