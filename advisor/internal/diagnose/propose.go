package diagnose

import (
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

// flaw is what is at fault, in the detail that its fixes need.
type flaw interface{ propose(*evidence) proposal }

type proposal struct {
	// fixes are the least invasive first. likeliest is the one to advise untried, if that is not the first.
	fixes     []remedy.Fix
	likeliest remedy.Fix
	instead   advice
	teachable bool
}

func (f *Fault) propose(e *evidence) {
	f.proposed = f.flaw.propose(e)
	f.Instead, f.Teachable = string(f.proposed.instead), f.proposed.teachable
}

// advice is the fix to give without a trial, if any.
func (f *Fault) advice() remedy.Fix {
	switch p := f.proposed; {
	case p.instead != "" || len(p.fixes) == 0:
		return nil
	case p.likeliest != nil:
		return p.likeliest
	default:
		return p.fixes[0]
	}
}

// candidates puts the fixes of ranked faults in the order of their trials.
func candidates(faults []*Fault) (all []Candidate) {
	const maxCandidates = 24
	offer := func(fault *Fault, fix remedy.Fix) {
		same := func(c Candidate) bool { return slices.Equal(c.Fix.SQL(remedy.Real{}), fix.SQL(remedy.Real{})) }
		if len(all) < maxCandidates && !slices.ContainsFunc(all, same) {
			all = append(all, Candidate{fault, fix})
		}
	}
	// ANALYZE alone is the least that can be done, so it goes first whatever is suspected.
	for _, f := range faults {
		if fixes := f.proposed.fixes; len(fixes) > 0 && fixes[0].Refreshes() {
			offer(f, fixes[0])
		}
	}
	for _, f := range faults {
		for _, fix := range f.proposed.fixes {
			offer(f, fix)
			if faults[0].support == shown {
				offer(faults[0], withShown(fix, f, faults))
			}
		}
	}
	return all
}

func withShown(fix remedy.Fix, own *Fault, faults []*Fault) remedy.Fix {
	for _, f := range faults {
		if f != own && f.support == shown {
			fix = fix.With(f.advice()...)
		}
	}
	return fix
}

// each makes a fix of each step that would change anything.
func each(steps ...remedy.Step) (fixes []remedy.Fix) {
	for _, step := range steps {
		if !remedy.InPlace(step) {
			fixes = append(fixes, remedy.Fix{step})
		}
	}
	return fixes
}

// advice is a flaw that no statistic mends. None may change a query's result, as dropping a filter would.
type advice string

func (a advice) propose(*evidence) proposal { return proposal{instead: a} }

const (
	noStatistic = "No statistic helps: "

	sendFewerKeys       advice = noStatistic + "send each key once, and only those that can exist"
	compareWithConstant advice = noStatistic + "compare an expression of the columns with a constant, and create statistics on that"
	declareForeignKey   advice = noStatistic + "declare the join's columns as one foreign key, which the planner does take into account"
	passKeys            advice = noStatistic + "look the keys up first and pass them as values, so that the planner can use their frequencies"
	keepInOneTable      advice = noStatistic + "none spans two tables, so keep both columns in one"
	indexKeyAndFilter   advice = noStatistic + "index the filter's columns together with the join's key"
	noneForGroups       advice = noStatistic + "none describes the groups that a filter or a join leaves"
	indexDocuments      advice = "Create a GIN index on the column, which finds the rows whatever the estimate"
	indexFilterAndOrder advice = "Index the filter's columns followed by those of ORDER BY, or keep the planner from this index"
	indexFilter         advice = "Index the filter's columns, or keep the planner from a sequential scan"
	tryCustomPlans      advice = "Try plan_cache_mode = force_custom_plan for the application's role"
	noneKnown           advice = "No statistic is known to help"
	countEachNode       advice = noneKnown + ": report --replay counts each node"
	nameUpstream        advice = "Name the database with --upstream to look for a fix"
)

// guess is a construct whose rows the planner takes from a constant.
type guess plan.Default

var rewrites = map[plan.DefaultKind]advice{
	plan.Subplan:         "write the subquery as an ANDed EXISTS or IN, or as a UNION in place of OR, so that it is planned as a join",
	plan.LateValue:       "compute the value first and pass it as a parameter",
	plan.Having:          "put the groups in a temporary table and analyze it, or keep the aggregate in a column",
	plan.Function:        "pass the function's rows as an array, or put them in a temporary table and analyze it",
	plan.Derived:         "join and filter on the tables' own columns, or put that result in a temporary table and analyze it",
	plan.Recursion:       "run the recursion first and pass its keys, or from PostgreSQL 15 adjust recursive_worktable_factor",
	plan.SetOperation:    "write it with EXISTS or NOT EXISTS",
	plan.WindowCondition: "pick the rows with DISTINCT ON, or in a temporary table",
	plan.Inequality:      "put the join's result in a temporary table and analyze it",
	plan.Unmatched:       "write a test for a missing match as NOT EXISTS",
	plan.UnknownLimit:    "write the limit as a constant",
	plan.OneTime:         "decide the condition in the application",
	plan.Foreign:         "run ANALYZE on the foreign table, or turn use_remote_estimate on",
}

func (g guess) propose(e *evidence) proposal {
	rewrite := rewrites[g.Kind]
	if g.Kind == plan.Function && g.Node.CallsUsersFunction() {
		rewrite = "declare the function's usual size with ALTER FUNCTION … ROWS"
	}
	if e.NoCatalog {
		// Only the catalog shows that the tables' statistics are in order.
		return proposal{instead: advice(strings.ToUpper(string(rewrite[:1]))) + rewrite[1:] + ". With --upstream the statistics are checked too"}
	}
	return proposal{instead: noStatistic + rewrite}
}

// customPlans is the flaw of a generic plan.
type customPlans struct{}

func (customPlans) propose(e *evidence) proposal {
	s := e.Session
	if s.PlanCacheMode == probe.CustomPlan {
		return proposal{instead: "The role already starts with plan_cache_mode = force_custom_plan: reconnect its older sessions, or stop the application from overriding it"}
	}
	step := remedy.RoleSetting{Role: s.Role, Database: s.Database, Setting: remedy.CustomPlans}
	for _, t := range e.allTables() {
		for _, set := range where(t.Server.RoleSettings, func(set facts.RoleSetting) bool { return set.Role == s.Role }) {
			step.Earlier = set.Options.Text(step.Setting.Name)
		}
	}
	return proposal{fixes: each(step)}
}

// unanalyzed is a table, or with whole a parent itself, that lacks an ANALYZE.
type unanalyzed struct {
	table *table
	whole bool
}

func (u unanalyzed) propose(*evidence) proposal {
	return proposal{fixes: each(remedy.Analyze{Table: u.table.Table, Whole: u.whole})}
}

// outdated is a table whose statistics are stale.
type outdated struct {
	table     *table
	teachable bool
}

// propose has autovacuum come sooner where a small fraction of changes can outdate the
// statistics again. That depends on the table alone, so that all queries get the same.
func (o outdated) propose(*evidence) proposal {
	const leastRows, mostFraction = 10_000, 0.6
	t := o.table.Table
	size := t.Sum((*facts.Member).Rows)
	fraction := t.Sum((*facts.Member).Changed) / max(size, 1)
	sooner := remedy.Autovacuum{Table: t}
	for _, sooner.Scale = range []float64{0.02, 0.01, 0.005, 0.002, 0.001} {
		if sooner.Scale <= fraction/2 {
			break
		}
	}
	p := proposal{fixes: each(sooner), teachable: o.teachable && t.CanTeach()}
	if size < leastRows || fraction > mostFraction || t.Kind == catalog.Materialized || len(p.fixes) == 0 {
		p.fixes = each(remedy.Analyze{Table: t})
	}
	return p
}

func (t *table) target(target int, columns ...string) remedy.Step {
	return remedy.Target{Table: t.Table, Columns: columns, Target: target}
}

func (t *table) higherTargets(column string) []remedy.Fix {
	return each(t.target(remedy.HighTarget, column), t.target(remedy.HighestTarget, column))
}

// skipped is a column whose target is 0.
type skipped column

func (c skipped) propose(*evidence) proposal {
	return proposal{fixes: each(c.Source.Table.target(max(c.Source.Table.Server.StatisticsTarget, 100), c.Name))}
}

// coarseColumn has too short a list, or too few steps in its histogram.
type coarseColumn columnError

func (c coarseColumn) propose(*evidence) proposal {
	// margin keeps a target clear of the least that does: each ANALYZE draws another sample, and
	// near that least one in twenty tips the plan back.
	const margin = 3
	t := c.stats.table
	p := proposal{fixes: t.higherTargets(c.Name), teachable: t.CanTeach()}
	// The list must have room for all values as frequent, and the histogram a step as small.
	room, usual := c.stats.size/max(c.Rows, c.Estimate), t.Server.StatisticsTarget
	switch {
	case len(p.fixes) == 0:
		p.instead = noStatistic + "the column's target is the highest there is"
	case (c.Method != byList && room > remedy.HighTarget) || room > 5*remedy.HighTarget:
		p.likeliest = p.fixes[len(p.fixes)-1]
	case margin*c.stats.size/max(c.Rows, 1) <= float64(usual):
		p.fixes = append(each(t.target(usual, c.Name)), p.fixes...)
	}
	return p
}

// coarseColumns are in one condition.
type coarseColumns struct {
	table *table
	names []string
}

func (c coarseColumns) propose(*evidence) proposal {
	return proposal{fixes: each(c.table.target(remedy.HighTarget, c.names...))}
}

// miscounted is a column that feedback implies to have so many values; a trial counts them.
type miscounted struct {
	columnStats
	implied float64
	whole   bool
}

func (m miscounted) propose(*evidence) proposal {
	reset := remedy.NDistinct{Table: m.table.Table, Whole: m.whole, Column: m.Name}
	set := reset
	set.Values = max(m.implied, 1)
	p := proposal{fixes: each(reset, set), teachable: !m.whole && m.table.CanTeach()}
	if m.override == 0 {
		p.fixes = each(set)
		for _, higher := range m.table.higherTargets(m.Name) {
			p.fixes = append(p.fixes, remedy.Fix{set}.With(higher...))
		}
	}
	return p
}
