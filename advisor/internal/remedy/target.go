package remedy

import (
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/parser"
)

// The statistics targets that are advised. Few of them keep the fixes of similar queries equal.
const (
	HighTarget    = 1000
	HighestTarget = 10000
)

// Target gives columns a higher statistics target.
type Target struct {
	Table   *facts.Table
	Columns []string
	Target  int
}

// Targeted is a step with a statistics target.
type Targeted interface {
	WithTarget(target int) Step
}

// WithTarget implements Targeted.
func (s Target) WithTarget(target int) Step {
	s.Target = target
	return s
}

// Traits implements Step.
func (s Target) Traits() Traits {
	t := Traits{
		Key: fmt.Sprintf("target %d %q", s.Table.OID, s.Columns), Strength: float64(s.Target), Burden: RaisesTarget,
		Table: s.Table, Target: s.Target, Doubtful: hasVirtual(s.Table, s.Columns),
	}
	if s.Target > HighTarget {
		t.Burden = RaisesTargetFully
	}
	return t
}

// hasVirtual reports a generated column that is not stored, and so has no statistics.
func hasVirtual(table *facts.Table, columns []string) bool {
	return slices.ContainsFunc(columns, func(name string) bool { return table.Column(name) != nil && table.Column(name).Virtual != "" })
}

// set gives the whole tree the target of its root, and then each member that is to differ its own.
func (s Target) set(at Place, target func(m *facts.Member, column string) int) (sql []string) {
	root := s.Table.Members[0]
	for _, column := range s.Columns {
		if !slices.ContainsFunc(s.Table.Members, func(m *facts.Member) bool { return s.Table.Target(m, column) < s.Target }) {
			continue
		}
		alter := " ALTER COLUMN " + parser.QuoteIdentifier(column) + " SET STATISTICS "
		sql = append(sql, fmt.Sprint("ALTER TABLE ", at.Table(root), alter, target(root, column)))
		for _, m := range s.Table.Members {
			if own := target(m, column); own != target(root, column) {
				sql = append(sql, fmt.Sprint("ALTER TABLE ONLY ", at.Table(m), alter, own))
			}
		}
	}
	return sql
}

// SQL implements Step.
func (s Target) SQL(at Place) []string {
	return s.set(at, func(m *facts.Member, column string) int { return max(m.Setting(column).Target, s.Target) })
}

// Undo implements Step.
func (s Target) Undo() []string {
	return s.set(Real{}, func(m *facts.Member, column string) int { return m.Setting(column).Target })
}

// Words implements Step.
func (s Target) Words() Words {
	return Words{
		Summary: fmt.Sprintf("set the statistics target of %s to %d", Subject(s.Table, s.Columns...), s.Target),
		Notes:   upkeep(s.Table, false),
	}
}
