package diagnose

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/probe"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// off is the factor from which a part of a statement counts as misjudged.
const off = 2

// study is one execution taken apart, with the planner's present estimate for each part.
type study struct {
	*Examiner
	execution *observe.Observation
	// siblings are all the recorded executions of the shape.
	siblings  []*observe.Observation
	statement *probe.Statement
	settings  catalog.Settings
	truth     judge.Truth

	// estimate is for the whole, and input for the rows before grouping.
	estimate, input float64
	tables          []*facts.Table
	sources         []*source
	edges           []*edge
	keys            []*key
	// partial says that sources and edges are not all of the statement.
	partial bool

	questions []question
}

// question is a statement for the server, with what to do with its result.
type question struct {
	sql  string
	take func(catalog.Result)
}

func (e *Examiner) study(ctx context.Context, o *observe.Observation, siblings []*observe.Observation) (*study, error) {
	statement, err := e.Observer.Bind(ctx, *o, e.Since)
	if err != nil {
		return nil, err
	}
	st := &study{Examiner: e, execution: o, siblings: siblings, statement: statement, truth: judge.TruthOf(o)}
	for _, table := range statement.Tables {
		if table.Stored() {
			read, err := e.Facts.Table(ctx, statement.DB, table)
			if err != nil {
				return nil, err
			}
			st.tables = append(st.tables, read)
		}
	}
	if st.settings, err = judge.Vet(ctx, statement); err != nil {
		return nil, err
	}
	st.takeApart()
	return st, st.ask(ctx)
}

// plan notes a statement whose estimate is wanted. It stays 0 if it cannot be planned alone.
func (st *study) plan(sql string, estimate *float64) {
	st.questions = append(st.questions, question{catalog.Explain(sql), func(result catalog.Result) {
		if plan, err := result.Plan(); err == nil {
			*estimate = max(plan.Rows, 1)
		}
	}})
}

// ask puts the whole and all questions to the server, each text once.
func (st *study) ask(ctx context.Context) error {
	statements := []string{catalog.Explain(st.statement.SQL())}
	for _, q := range st.questions {
		if !slices.Contains(statements, q.sql) {
			statements = append(statements, q.sql)
		}
	}
	results, err := st.statement.DB.Run(ctx, st.settings, statements...)
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(results, func(r catalog.Result) bool { return catalog.TimedOut(r.Err) }); i >= 0 {
		return results[i].Err
	}
	whole, err := results[0].Plan()
	st.estimate = max(whole.Rows, 1)
	for _, q := range st.questions {
		q.take(results[slices.Index(statements, q.sql)])
	}
	return err
}

// faults lists what is wrong, the likeliest first; none if the estimate is right by now.
func (st *study) faults() []*Fault {
	misjudged := !st.Threshold.Right(st.estimate, st.truth)
	generic := st.genericPlan()
	if !misjudged && generic == nil {
		return nil
	}
	var faults []*Fault
	switch {
	case st.truth.QError(st.estimate) <= off:
	case st.statement.Grouped():
		faults = st.groupFaults()
	default:
		faults = st.rowFaults(st.estimate, claim{st.truth, true})
	}
	for _, table := range st.tables {
		faults = append(faults, st.unseenChange(table))
	}
	faults = slices.DeleteFunc(faults, func(f *Fault) bool { return f == nil })
	for _, f := range faults {
		if !misjudged {
			f.strength = possible
		}
	}
	slices.SortStableFunc(faults, func(a, b *Fault) int {
		return cmp.Or(cmp.Compare(b.strength, a.strength), cmp.Compare(b.weight, a.weight))
	})
	if generic != nil {
		// Where the plan for the values is as wrong, the statistics are the first thing to mend.
		first := 0
		if misjudged && len(faults) > 0 && faults[0].strength > possible && st.truth.QError(st.estimate)*off > judge.QError(st.execution) {
			first = 1
		}
		return slices.Insert(faults, first, generic)
	}
	if len(faults) == 0 || faults[0].strength == possible {
		faults = slices.Insert(faults, 0, st.unknown())
	}
	return faults
}

func (st *study) genericPlan() *Fault {
	o := st.execution
	if o.GenericRows == 0 || !st.Threshold.Misjudged(o.GenericRows, st.truth) {
		return nil
	}
	f := &Fault{
		Cause: Generic, Blame: "the prepared statement's generic plan", strength: established,
		Evidence: fmt.Sprintf("The server ran its generic plan, which expects %s whatever the values. For these values it would expect %s and choose another plan.",
			rows(o.GenericRows), count(st.estimate)),
	}
	if st.statement.Path.PlanCacheMode == probe.CustomPlan {
		f.Instead = "The role already starts with plan_cache_mode = force_custom_plan: reconnect its older sessions, or stop the application from overriding it"
		return f
	}
	f.Fixes = ladder(remedy.Step{Verb: remedy.CustomPlans, Role: o.Replay.Session.User, Database: o.Database})
	return f
}

func (st *study) unknown() *Fault {
	f := &Fault{
		Cause: Unknown, strength: likely, Instead: "No statistic is known to help: compare the nodes of EXPLAIN ANALYZE to see where the error starts",
		Evidence: "The statistics are present and recent, and no predicate, column set or join accounts for the error.",
	}
	if st.partial {
		f.Evidence = "No table that it reads directly accounts for the error, which may start in a view, a subquery, an outer join or a condition across tables."
	}
	return f
}

// mended explains an error that was gone before it could be studied.
func (st *study) mended() *Fault {
	f := &Fault{Cause: Unknown, Evidence: fmt.Sprintf("The planner now expects %s, so what misled it is gone.", rows(st.estimate))}
	for _, table := range st.tables {
		m := table.Largest()
		if table.Analyzed.After(st.execution.Time) && len(m.Extended)+len(m.Settings) == 0 {
			f.Cause, f.Blame = Stale, table.String()
			f.Evidence = fmt.Sprintf("%s was analyzed after this execution, and the planner now expects %s.", table, rows(st.estimate))
		}
	}
	return f
}

// changed is the rows written since the last ANALYZE, less those that the misjudged
// statements wrote themselves after they were planned.
func (st *study) changed(table *facts.Table) float64 {
	changed := table.Sum((*facts.Member).Changed)
	if st.statement.Shape.Command != parser.Select && st.statement.Source(0).OID == table.OID {
		for _, o := range st.siblings {
			if o.Time.After(table.Analyzed.Add(-time.Millisecond)) {
				changed -= float64(o.Rows)
			}
		}
	}
	return max(changed, 0)
}

func count(n float64) string { return humanize.Comma(int64(math.Round(min(n, 1e18)))) }

func rows(n float64) string {
	if math.Round(n) == 1 {
		return "1 row"
	}
	return count(n) + " rows"
}

func spoken(truth judge.Truth) string {
	if truth.AtLeast {
		return "at least " + count(truth.Rows)
	}
	return count(truth.Rows)
}
