package remedy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// Summary says in a line what the fix does.
func (f Fix) Summary() string {
	var parts []string
	for _, step := range f {
		analyzedAnyway := slices.ContainsFunc(f, func(s Step) bool { return s.Table == step.Table && s.Verb > Analyze })
		if step.Verb != Analyze || !analyzedAnyway {
			parts = append(parts, step.summary())
		}
	}
	line := strings.Join(parts, "; ")
	return strings.ToUpper(line[:1]) + line[1:]
}

func (s Step) summary() string {
	switch s.Verb {
	case Analyze:
		return fmt.Sprintf("analyze %s", s.Table)
	case Autovacuum:
		return fmt.Sprintf("analyze %s, and have autovacuum do so sooner", s.Table)
	case Retarget:
		return fmt.Sprintf("set the statistics target of %s to %d", s.subject(), s.Target)
	case Override:
		if s.Value == 0 {
			return "remove the n_distinct override of " + s.subject()
		}
		return fmt.Sprintf("tell the planner that %s has about %s distinct values", s.subject(), decimal(s.Value))
	case Narrow:
		return fmt.Sprintf("replace the MCV list on %s by dependencies alone", s.subject())
	case CustomPlans:
		return fmt.Sprintf("plan the prepared statements of role %s for their values", s.Role)
	case Index:
		if s.Predicate != "" {
			return fmt.Sprintf("create an index on %s where %s", s.subject(), plan.HideValues(s.Predicate))
		}
		return "create an index on " + s.subject()
	}
	if _, exists := s.Existing(s.Table.Largest()); exists {
		return fmt.Sprintf("raise the target of the statistics on %s to %d", s.subject(), s.Target)
	}
	if s.indexes() {
		return fmt.Sprintf("index %s, which gives it statistics", s.subject())
	}
	return "create statistics on " + s.subject()
}

func (s Step) indexes() bool { return len(s.Expressions) > 0 && s.Table.Server.Major() < 14 }

func (s Step) subject() string {
	terms := slices.Clone(s.Columns)
	for _, e := range s.Terms() {
		terms = append(terms, e.Text)
	}
	return Subject(s.Table, terms...)
}

// Subject names columns or expressions of a table for a reader.
func Subject(table *facts.Table, terms ...string) string {
	if len(terms) == 0 {
		return table.String()
	}
	return fmt.Sprintf("%s (%s)", table, strings.Join(terms, ", "))
}

// Notes are what a DBA should know before running the fix.
func (f Fix) Notes() (notes []string) {
	note := func(applies bool, text string) {
		if applies && !slices.Contains(notes, text) {
			notes = append(notes, text)
		}
	}
	for _, s := range f {
		if s.Verb == CustomPlans {
			note(true, "It holds for new sessions that do not set plan_cache_mode themselves, and costs them a planning for each execution.")
			continue
		}
		note(s.Verb == Extend && s.indexes(), "Before PostgreSQL 14 only an index gives an expression statistics: it must be immutable, its values must fit a B-tree, and writes pay for it.")
		note(s.Verb == Index, "An index takes space, and writes pay for it. If CONCURRENTLY fails it leaves an invalid index: drop that before trying again.")
		note(s.forValue(), "It serves only statements with the values that it names, and no generic plan; an index on all rows did less.")
		note(s.Target == HighestTarget, "At this target ANALYZE reads up to 3 million rows, and planning takes longer.")
		note(s.Table.Children && !s.Whole && s.Verb != Analyze && s.Verb != Retarget, "Partitions made later need the same.")
		note(s.Table.Children && s.Whole, "Autovacuum does not keep a parent's own statistics up to date: schedule this ANALYZE.")
		note(s.Verb <= Autovacuum && !s.Table.Server.Autovacuum, "Autovacuum is off on this server, so this will recur.")
		off := s.Table.Largest().Options.Off(autovacuumEnabled)
		note(off && s.Verb == Analyze, "Autovacuum is off for this table, so this will recur.")
		note(off && s.Verb == Autovacuum, "Autovacuum is off for this table, and this turns it on. If it is off on purpose, schedule the ANALYZE instead.")
		note(s.Table.Server.Standby, "This server is a standby: run it on the primary.")
	}
	note(f.SearchPath() != "", "Run it with search_path = "+f.SearchPath()+".")
	return notes
}
