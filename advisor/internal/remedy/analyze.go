package remedy

import (
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
)

// Analyze does nothing more: every step on a table ends in an ANALYZE. Whole says that it
// is for a parent's own statistics.
type Analyze struct {
	Table *facts.Table
	Whole bool
}

// Traits implements Step.
func (s Analyze) Traits() Traits {
	return Traits{Key: fmt.Sprint("analyze ", s.Table.OID), Table: s.Table}
}

// SQL implements Step.
func (Analyze) SQL(Place) []string { return nil }

// Undo implements Step.
func (Analyze) Undo() []string { return nil }

// Words implements Step.
func (s Analyze) Words() Words {
	notes := slices.Concat(serverNeglects(s.Table),
		when(s.Table.Largest().Options.Off(autovacuumEnabled), "Autovacuum is off for this table, so this will recur."))
	if s.Whole {
		notes = append(notes, upkeep(s.Table, true)...)
	}
	return Words{Summary: "analyze " + s.Table.String(), Notes: notes}
}

func serverNeglects(table *facts.Table) []string {
	return when(!table.Server.Autovacuum, "Autovacuum is off on this server, so this will recur.")
}
