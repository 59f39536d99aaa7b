package propose

import (
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

const (
	// maxSteps bounds a fix for all of a plan's columns.
	maxSteps = 12
	// maxDimensions is STATS_MAX_DIMENSIONS, the most columns that a statistics object takes.
	maxDimensions = 8
)

// Statistics analyzes all of a plan's tables, and makes every change of one burden that bears
// on its columns. It is for errors that no diagnosis explains, and is cut down if it works.
// It has no fix if there is nothing of that burden. A number of distinct values is yet to be counted.
func (q Query) Statistics(p *plan.Plan, burden remedy.Burden) Candidate {
	tree := plan.Link(p)
	var steps, analyzes remedy.Fix
	for scan := range p.Root.All() {
		table := q.TableOf(scan)
		if table == nil || !scan.IsScan() {
			continue
		}
		analyzes = analyzes.With(remedy.Analyze{Table: table})
		for _, step := range append(forColumns(table, tree.Columns(scan)), q.extended(table, tree, scan)...) {
			if t := step.Traits(); t.Burden == burden && len(steps) < maxSteps && !t.Doubtful && !remedy.InPlace(step) {
				steps = steps.With(step)
			}
		}
	}
	if burden == remedy.Refreshes {
		return Candidate{Fix: analyzes, Cause: Stale, Why: "Fresh statistics give other estimates, and a faster plan."}
	}
	if len(steps) == 0 {
		return Candidate{}
	}
	unchanged := analyzes.Only(func(t remedy.Traits) bool { return !slices.Contains(steps.Tables(), t.Table) })
	return Candidate{Fix: steps.With(unchanged...), Cause: PlanChoice, Why: "With finer statistics the planner picks a faster plan."}
}

func forColumns(table *facts.Table, names []string) (steps remedy.Fix) {
	rows := table.Sum((*facts.Member).Rows)
	for _, name := range names {
		column := table.Column(name)
		if column == nil || column.Unique || column.Type.Base == pgtype.BoolOID {
			continue
		}
		if rows > float64(table.Server.StatisticsTarget) {
			steps = append(steps, remedy.Target{Table: table, Columns: []string{name}, Target: remedy.HighTarget})
		}
		if rows > remedy.HighTarget {
			steps = append(steps, remedy.Target{Table: table, Columns: []string{name}, Target: remedy.HighestTarget})
		}
		if column.Stats != nil && rows > table.SampleSize(table.Largest()) {
			steps = append(steps, remedy.NDistinct{Table: table, Whole: true, Column: name, Values: 1})
		}
	}
	return steps
}

// extended are statistics on the columns that a scan filters on together, on each of its
// expressions, and on the columns that it is grouped by.
func (q Query) extended(table *facts.Table, tree *plan.Tree, scan *plan.Node) (steps remedy.Fix) {
	var filtered []string
	for _, c := range scan.Comparisons() {
		switch {
		case c.Column == "" && table.Server.Major() >= 14:
			expression := remedy.Expression{SQL: c.SQL, Text: plan.ElideValues(c.SQL), Deparsed: c.SQL, From: q.Statement}
			steps = append(steps, remedy.Statistics{Table: table, Expressions: []remedy.Expression{expression}})
		case c.Joined || c.Test == plan.Containment || table.Column(c.Column) == nil || table.Column(c.Column).Unique:
		case !slices.Contains(filtered, c.Column):
			filtered = append(filtered, c.Column)
		}
	}
	extend := func(columns []string, whole bool, kinds ...facts.Kind) {
		if len(columns) > 1 && len(columns) <= maxDimensions {
			slices.Sort(columns)
			steps = append(steps, remedy.Statistics{Table: table, Whole: whole, Columns: columns, Kinds: kinds})
		}
	}
	extend(filtered, false, facts.Dependencies, facts.CommonValues)
	extend(tree.GroupColumns(scan), true, facts.Combinations)
	return steps
}
