package remedy

import (
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Undo returns the statements that put the catalog back as it was read. The statistics
// from before an ANALYZE cannot be had again.
func (f Fix) Undo() (sql []string) {
	var analyzed Fix
	for _, step := range slices.Backward(f) {
		undo := step.undo()
		sql = append(sql, undo...)
		if len(undo) > 0 && (step.Verb == Retarget || step.Verb == Override || step.Verb == Narrow) {
			analyzed = append(analyzed, step)
		}
	}
	return append(sql, analyzed.Analyzes(Real{})...)
}

func (s Step) undo() (sql []string) {
	switch {
	case s.Verb == Analyze || s.InPlace():
		return nil
	case s.Verb == CustomPlans:
		return []string{fmt.Sprintf("ALTER ROLE %s IN DATABASE %s RESET plan_cache_mode", parser.QuoteIdentifier(s.Role), parser.QuoteIdentifier(s.Database))}
	case s.Verb == Retarget:
		root := s.Table.Members[0]
		for _, column := range s.Columns {
			sql = append(sql, fmt.Sprintf("ALTER TABLE %s ALTER COLUMN %s SET STATISTICS %d", root.SQL(), parser.QuoteIdentifier(column), root.Setting(column).Target))
		}
		return sql
	}
	for _, m := range s.members() {
		sql = append(sql, s.undoOn(m)...)
	}
	return sql
}

func (s Step) undoOn(m *facts.Member) (sql []string) {
	switch {
	case s.IndexName(m) != "":
		return []string{"DROP INDEX CONCURRENTLY IF EXISTS " + facts.Qualified(m.Schema, s.IndexName(m))}
	case s.Verb == Autovacuum:
		for _, option := range []string{autovacuumEnabled, analyzeScale} {
			if option == analyzeScale || m.Options.Off(option) {
				sql = append(sql, "ALTER TABLE "+m.SQL()+restore(m.Options, option))
			}
		}
	case s.Verb == Override:
		column := s.Columns[0]
		sql = append(sql, "ALTER TABLE "+m.SQL()+" ALTER COLUMN "+parser.QuoteIdentifier(column)+restore(m.Setting(column).Options, s.DistinctOption()))
	case s.Verb == Narrow:
		for _, old := range s.narrowed(m) {
			sql = append(sql, Create(Real{}, m, old), "DROP STATISTICS IF EXISTS "+facts.Qualified(m.Schema, s.replacement(m, old).Name))
		}
	default:
		if object, exists := s.Existing(m); exists {
			return []string{fmt.Sprintf("ALTER STATISTICS %s SET STATISTICS %d", facts.Qualified(object.Schema, object.Name), object.Target)}
		}
		sql = append(sql, "DROP STATISTICS IF EXISTS "+facts.Qualified(m.Schema, s.name(m)))
	}
	return sql
}

func restore(options facts.Options, name string) string {
	if text := options.Text(name); text != "" {
		return " SET (" + name + " = " + parser.QuoteLiteral(text) + ")"
	}
	return " RESET (" + name + ")"
}
