package remedy

import (
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
)

// DropMCV takes the MCV list out of the statistics on Columns, where it keeps the planner
// from using their dependencies.
type DropMCV struct {
	Table   *facts.Table
	Columns []string
}

// Traits implements Step.
func (s DropMCV) Traits() Traits {
	return Traits{Key: fmt.Sprintf("mcv %d %q", s.Table.OID, s.Columns), Burden: AddsStatistics, Table: s.Table}
}

// swap makes the one object before it drops the other, so that a script that stops half way loses nothing.
func (s DropMCV) swap(at Place, back bool) (sql []string) {
	for _, m := range s.Table.Leaves() {
		for _, old := range m.Extended {
			if !slices.Contains(old.Kinds, facts.CommonValues) || len(old.Expressions) > 0 || !includes(old.Columns, s.Columns) {
				continue
			}
			without := Statistics{Columns: old.Columns, Kinds: []facts.Kind{facts.Dependencies}}
			if slices.Contains(old.Kinds, facts.Combinations) {
				without.Kinds = append(without.Kinds, facts.Combinations)
			}
			made, dropped := without.object(m), old
			if back {
				made, dropped = dropped, made
			}
			sql = append(append(sql, Create(at, m, made)...), dropStatistics(at, m, dropped))
		}
	}
	return sql
}

// SQL implements Step.
func (s DropMCV) SQL(at Place) []string { return s.swap(at, false) }

// Undo implements Step.
func (s DropMCV) Undo() []string { return s.swap(Real{}, true) }

// Words implements Step.
func (s DropMCV) Words() Words {
	return Words{
		Summary: fmt.Sprintf("replace the MCV list on %s by dependencies alone", Subject(s.Table, s.Columns...)),
		Notes:   append(upkeep(s.Table, false), needsCreate(s.Table)),
	}
}
