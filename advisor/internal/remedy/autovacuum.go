package remedy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
)

// Options of a table.
const (
	autovacuumEnabled = "autovacuum_enabled"
	analyzeScale      = "autovacuum_analyze_scale_factor"
)

// Autovacuum sets the fraction of changed rows that starts an ANALYZE, and turns autovacuum
// on for a table that has it off.
type Autovacuum struct {
	Table *facts.Table
	Scale float64
}

// Traits implements Step.
func (s Autovacuum) Traits() Traits {
	return Traits{Key: fmt.Sprint("autovacuum ", s.Table.OID), Strength: -s.Scale, Table: s.Table}
}

type option struct{ name, value string }

func (s Autovacuum) options(m *facts.Member) (options []option) {
	if m.Changed() == 0 {
		return nil
	}
	if m.Options.Off(autovacuumEnabled) {
		options = append(options, option{autovacuumEnabled, "on"})
	}
	if m.Options.Number(analyzeScale, s.Table.Server.AnalyzeScale) > s.Scale {
		options = append(options, option{analyzeScale, decimal(s.Scale)})
	}
	return options
}

// SQL implements Step.
func (s Autovacuum) SQL(at Place) (sql []string) {
	for _, m := range s.Table.Leaves() {
		var settings []string
		for _, o := range s.options(m) {
			settings = append(settings, o.name+" = "+o.value)
		}
		if len(settings) > 0 {
			sql = append(sql, fmt.Sprintf("ALTER TABLE %s SET (%s)", at.Table(m), strings.Join(settings, ", ")))
		}
	}
	return sql
}

// Undo implements Step.
func (s Autovacuum) Undo() (sql []string) {
	for _, m := range s.Table.Leaves() {
		for _, o := range s.options(m) {
			sql = append(sql, "ALTER TABLE "+m.SQL()+restore(m.Options, o.name))
		}
	}
	return sql
}

// Words implements Step.
func (s Autovacuum) Words() Words {
	return Words{
		Summary: fmt.Sprintf("analyze %s, and have autovacuum do so sooner", s.Table),
		Notes: slices.Concat(serverNeglects(s.Table), upkeep(s.Table, false), when(s.Table.Largest().Options.Off(autovacuumEnabled),
			"Autovacuum is off for this table, and this turns it on. If it is off on purpose, schedule the ANALYZE instead.")),
	}
}
