// Package remedy describes fixes, and spells them as SQL for the real tables or for
// copies of them. A step leaves out whatever the catalog already has.
package remedy

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

// The statistics targets that are advised. Few rungs keep the fixes of similar shapes equal.
const (
	HighTarget    = 1000
	HighestTarget = 10000
)

// Verb is what a Step does.
type Verb uint8

// The verbs, the least invasive first.
const (
	// Analyze does nothing more; every step on a table ends in an ANALYZE.
	Analyze Verb = iota
	// Autovacuum sets the fraction of changed rows that starts an ANALYZE to Value, and
	// turns autovacuum on for a table that has it off.
	Autovacuum
	// Extend makes statistics of Kinds on Columns and Expressions, with any Target.
	Extend
	// Retarget gives Columns a statistics Target.
	Retarget
	// Override sets the n_distinct of Columns to Value distinct values; 0 resets it.
	Override
	// Narrow takes the MCV list out of the statistics on Columns.
	Narrow
	// CustomPlans makes Role's sessions in Database plan for each execution's values.
	CustomPlans
	// Index makes an index of Method on Keys, partial if there is a Predicate.
	Index
)

// Step is one change.
type Step struct {
	Verb  Verb
	Table *facts.Table
	// Whole puts it on a parent's own statistics, which joins and grouping use, and
	// not on those of the partitions, which filters use.
	Whole       bool
	Columns     []string
	Expressions []Expression
	Kinds       []facts.Kind
	Target      int
	Value       float64

	Role, Database string

	// Keys have their order, if any, in their SQL. Method is empty for a B-tree.
	Keys              []Expression
	Method, Predicate string
}

// Expression is a computation on the columns of one table.
type Expression struct {
	// SQL has the constants that Text shows as $n. Deparsed is the server's spelling.
	SQL, Text, Deparsed string
	// SearchPath is set if SQL needs one.
	SearchPath string
	// From is the statement that has it, which must pass vetting before SQL is run.
	From *probe.Statement
}

// Fix is the steps that together fix a finding.
type Fix []Step

// family tells steps apart by all but their strength.
func (s Step) family() string {
	if s.Table == nil {
		return s.Role
	}
	texts := []string{}
	for _, e := range s.Terms() {
		texts = append(texts, e.SQL)
	}
	return fmt.Sprintf("%d %d %t %q %q %q", s.Table.OID, s.Verb, s.Whole && s.Table.Children, s.Columns, texts, s.Kinds) + s.Method + s.Predicate
}

// Terms are all of the step's SQL that comes from a client's statement.
func (s Step) Terms() []Expression { return slices.Concat(s.Expressions, s.Keys) }

// Family is equal for fixes that differ only in their Strength.
func (f Fix) Family() string {
	families := make([]string, len(f))
	for i, step := range f {
		families[i] = step.family()
	}
	slices.Sort(families)
	return strings.Join(families, "\n")
}

// Strength orders the fixes of one Family.
func (f Fix) Strength() (strength float64) {
	for _, step := range f {
		strength += float64(step.Target)
		if step.Verb == Autovacuum {
			strength -= step.Value
		} else {
			strength += math.Log1p(step.Value)
		}
	}
	return strength
}

// With returns both fixes as one; of two like steps the higher target stays.
func (f Fix) With(other Fix) Fix {
	both := slices.Clone(f)
	for _, step := range other {
		if i := slices.IndexFunc(both, func(s Step) bool { return s.family() == step.family() }); i >= 0 {
			both[i].Target = max(both[i].Target, step.Target)
		} else {
			both = append(both, step)
		}
	}
	return both
}

// Tables lists the tables that the fix analyzes.
func (f Fix) Tables() (tables []*facts.Table) {
	for _, step := range f {
		if step.Table != nil && !slices.Contains(tables, step.Table) {
			tables = append(tables, step.Table)
		}
	}
	return tables
}

// Has reports whether a step has the verb.
func (f Fix) Has(verb Verb) bool {
	return slices.ContainsFunc(f, func(s Step) bool { return s.Verb == verb })
}

// Same reports whether both fixes do the same.
func (f Fix) Same(other Fix) bool {
	return f.Family() == other.Family() && f.Strength() == other.Strength()
}

// Includes reports whether the fix has all of another's steps, at whatever strength.
func (f Fix) Includes(other Fix) bool { return len(f.With(other)) == len(f) }

// Refreshes reports whether the fix does no more for the planner than ANALYZE.
func (f Fix) Refreshes() bool {
	return !slices.ContainsFunc(f, func(s Step) bool { return s.Verb > Autovacuum })
}

// InPlace reports whether the catalog already has all that a step would make.
func (s Step) InPlace() bool { return s.Verb != Analyze && len(s.statements(Real{})) == 0 }

// HasValues reports whether the SQL holds constants of the statement.
func (f Fix) HasValues() bool {
	return slices.ContainsFunc(f, func(s Step) bool {
		return s.forValue() || slices.ContainsFunc(s.Terms(), func(e Expression) bool { return e.SQL != e.Text })
	})
}

// forValue reports an index on the rows with some value.
func (s Step) forValue() bool { return plan.HideValues(s.Predicate) != s.Predicate }

// SearchPath is the one that the fix's expressions need, if any.
func (f Fix) SearchPath() string {
	for _, step := range f {
		for _, e := range step.Terms() {
			if e.SearchPath != "" {
				return e.SearchPath
			}
		}
	}
	return ""
}
