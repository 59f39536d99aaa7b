package timing

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	// maxSteps bounds a fix of our own making, and maxDiagnosed the diagnosis's of one weight.
	maxSteps     = 12
	maxDiagnosed = 3
	// maxDimensions is STATS_MAX_DIMENSIONS, the most columns that a statistics object takes.
	maxDimensions = 8
	// movedFactor is by how much an estimate must change for that to be more than ANALYZE's sampling.
	movedFactor = 1.3
)

// weight orders fixes by how much they ask of the DBA and the server.
type weight uint8

const (
	analyzes weight = iota
	raisesTarget
	raisesTargetFully
	overrides
	extends
)

func weightOf(fix remedy.Fix) weight {
	return weight(fix.Only(func(t remedy.Traits) bool { return t.Table != nil }).Burden())
}

// statistics yields the fixes that change estimates, the lightest first. At each weight the
// diagnosis's come before one of that kind for all of the plan's columns, which reduce cuts
// down if it works.
func (s *search) statistics(ctx context.Context) iter.Seq[diagnose.Candidate] {
	return func(yield func(diagnose.Candidate) bool) {
		for w := analyzes; w <= extends; w++ {
			promising := w == analyzes || s.pin != nil || s.before.ms >= worthSearchingMS
			diagnosed := slices.DeleteFunc(slices.Clone(s.Candidates), func(c diagnose.Candidate) bool {
				return weightOf(c.Fix) != w || (!promising && !c.Fix.Same(s.Advised))
			})
			if w == analyzes && s.target.statement.Generic {
				step := remedy.RoleSetting{Setting: remedy.CustomPlans, Role: s.target.statement.Session.User, Database: s.target.Database}
				diagnosed = append(diagnosed, diagnose.Candidate{Fix: remedy.Fix{step}})
			}
			for _, candidate := range diagnosed[:min(len(diagnosed), maxDiagnosed)] {
				if !yield(candidate) {
					return
				}
			}
			if promising && !s.late(ctx) && !yield(diagnose.Candidate{Fix: s.broadFix(ctx, w)}) {
				return
			}
		}
	}
}

// scansOf are the scans of a table and of its partitions.
func scansOf(p *plan.Plan, table *facts.Table) (scans []*plan.Node) {
	for n := range p.Root.All() {
		if n.IsScan() && memberOf(n, table) != nil {
			scans = append(scans, n)
		}
	}
	return scans
}

func memberOf(scan *plan.Node, table *facts.Table) *facts.Member {
	for _, m := range table.Members {
		if m.Schema == scan.Schema && m.Name == scan.Relation {
			return m
		}
	}
	return nil
}

// broadFix analyzes all tables that can be, and changes what is of one weight. It is empty if there is nothing of that weight.
func (s *search) broadFix(ctx context.Context, w weight) (fix remedy.Fix) {
	tree := plan.Link(s.shown())
	var steps remedy.Fix
	for _, table := range s.tables {
		scans := scansOf(tree.Plan, table)
		analyze := remedy.Fix{remedy.Analyze{Table: table}}
		if len(scans) == 0 {
			continue
		}
		if _, err := s.prepareChange(ctx, diagnose.Candidate{Fix: analyze}); err != nil {
			s.noteUntried(err)
			continue
		}
		fix = fix.With(analyze...)
		for _, scan := range scans {
			for _, step := range s.stepsFor(ctx, w, table, tree, scan) {
				if one := (remedy.Fix{step}); len(steps) < maxSteps && !remedy.InPlace(step) && !one.Doubtful() {
					steps = steps.With(step)
				}
			}
		}
	}
	if w > analyzes && len(steps) == 0 {
		return nil
	}
	return withoutRepeats(fix.With(steps...))
}

func (s *search) stepsFor(ctx context.Context, w weight, table *facts.Table, tree *plan.Tree, scan *plan.Node) (steps remedy.Fix) {
	if w == extends {
		return s.extensions(table, tree, scan)
	}
	rows := table.Sum((*facts.Member).Rows)
	for _, name := range tree.Columns(scan) {
		column := table.Column(name)
		if column == nil || column.Unique || column.Type.Base == pgtype.BoolOID {
			continue
		}
		step := remedy.Target{Table: table, Columns: []string{name}}
		switch {
		case w == raisesTarget && rows > float64(table.Server.StatisticsTarget):
			step.Target = remedy.HighTarget
		case w == raisesTargetFully && rows > remedy.HighTarget:
			step.Target = remedy.HighestTarget
		case w == overrides && column.Stats != nil && rows > table.SampleSize(table.Largest()):
			counted := s.countDistinct(ctx, table, name)
			if counted > 0 && (judge.Truth{Rows: counted}).QError(remedy.Distinct(table, column)) > judge.Right {
				steps = append(steps, remedy.NDistinct{Table: table, Whole: true, Column: name, Values: counted})
			}
			continue
		default:
			continue
		}
		steps = append(steps, step)
	}
	return steps
}

// countDistinct counts on the copy or in the sandbox. It returns 0 if it cannot.
func (s *search) countDistinct(ctx context.Context, table *facts.Table, column string) float64 {
	from := copies.Place{}.Table(table.Members[0])
	if s.sandboxed {
		from = table.SQL()
	}
	sql := fmt.Sprintf("SELECT count(*) FROM (SELECT FROM %s WHERE %s IS NOT NULL GROUP BY %[2]s) AS v", from, parser.QuoteIdentifier(column))
	results, err := s.open.Session.Apply(ctx, vet.Select(vet.Client{}, sql).Within(s.Timeout))
	if err != nil {
		return 0
	}
	counted, _ := results[0].Number()
	return counted
}

// extensions are statistics on the columns that a scan filters on together, on each of its
// expressions, and on the columns that it is grouped by.
func (s *search) extensions(table *facts.Table, tree *plan.Tree, scan *plan.Node) (steps remedy.Fix) {
	var filtered []string
	for _, c := range scan.Comparisons() {
		switch {
		case c.Column == "" && table.Server.Major() >= 14:
			expression := s.expression(c.SQL)
			expression.Deparsed = c.SQL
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

// expression wraps SQL that the server deparsed from the target.
func (s *search) expression(sql string) remedy.Expression {
	return remedy.Expression{SQL: sql, Text: plan.HideValues(sql), From: s.target.statement}
}

// plainly leaves the planner so little choice that plans on tables and on copies have the same
// nodes, each with the estimate for all of its rows.
var plainly = append([]probe.Setting{
	off("enable_nestloop"), off("enable_mergejoin"), off("enable_indexscan"), off("enable_bitmapscan"), noJIT,
}, serial...)

// movesEstimates reports that a fix, applied to copies, changes what the planner expects of
// a scan, a join or a grouping. If it does not, another plan is the copy's doing and not the fix's.
func (s *search) movesEstimates(ctx context.Context, c *change) (bool, error) {
	before, err := s.plan(ctx, s.target, &change{settings: plainly})
	if err != nil {
		return false, err
	}
	plain := *c
	plain.settings = plainly
	after, err := s.plan(ctx, s.target, &plain)
	if err != nil {
		return false, err
	}
	was := estimatesOf(before.plan)
	for key, rows := range estimatesOf(after.plan) {
		if old, both := was[key]; both && (judge.Truth{Rows: old}).QError(rows) >= movedFactor {
			return true, nil
		}
	}
	return false, nil
}

// estimatesOf keys the estimates by the tables that their nodes cover.
func estimatesOf(p *plan.Plan) map[string]float64 {
	estimates := map[string]float64{}
	for n := range p.Root.All() {
		if (!n.IsScan() && !n.IsJoin() && !n.IsGrouping()) || n.PartialMode == "Partial" {
			continue
		}
		var aliases []string
		for below := range n.All() {
			if below.Alias != "" {
				aliases = append(aliases, below.Alias)
			}
		}
		slices.Sort(aliases)
		estimates[fmt.Sprint(n.IsGrouping(), strings.Join(aliases, "\x00"))] = n.Rows
	}
	return estimates
}
