package diagnose

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// off is the factor from which a part of a statement counts as misestimated.
const off = 2

// mostRows keeps counts within an int64.
const mostRows = 1e18

// study is one small query taken apart, with the planner's present estimate for each part.
type study struct {
	*Examiner
	*part
	// Threshold is the Examiner's, or less for a node whose error matters only further up.
	Threshold judge.Threshold
	truth     claim
	// whole is the client's statement, and siblings are all of its recorded executions.
	whole    *probe.Statement
	siblings []*observe.Observation

	// added is the factor of error that a join or grouping adds to that of its inputs, or 0.
	added float64
	// settled are the aliases of the tables whose rows were counted, and joinedAt reports
	// whether the error may be that of the join of two.
	settled  map[string]bool
	joinedAt func(left, right string) bool
	// inputsCounted says that all the node's inputs were counted, and joinAlone that it is a
	// join of which at most the lookups for each outer row were not.
	inputsCounted, joinAlone bool

	// estimate is for the whole, and input for the rows before grouping.
	estimate, input float64
	tables          []*facts.Table
	sources         []*source
	edges           []*edge
	keys            []*key
	// partial says that sources and edges are not all of the statement.
	partial bool

	questions []lookup
}

// lookup is a statement for the server, with what to do with its result.
type lookup struct {
	statement vet.Statement
	// key is equal for equal statements.
	key  string
	take func(catalog.Result)
}

func (r *reading) newStudy(p *part, siblings []*observe.Observation) *study {
	return &study{
		Examiner: r.Examiner, part: p, Threshold: r.Threshold, whole: r.statement, siblings: siblings,
		truth: claim{Truth: judge.TruthOf(p.Observation), sure: true, about: p.Measure == observe.Estimated},
	}
}

func (st *study) prepare(ctx context.Context) error {
	for _, table := range st.statement.Tables {
		if table.Stored() {
			read, err := st.Facts.Table(ctx, st.statement.DB, table)
			if err != nil {
				return err
			}
			st.tables = append(st.tables, read)
		}
	}
	st.takeApart()
	return st.ask(ctx)
}

// explain notes a statement whose plan is wanted, if it can be planned alone.
func (st *study) explain(client vet.Client, sql string, take func(*plan.Node)) {
	statement := vet.Explain(client, sql, vet.ExplainOptions{Verbose: true})
	st.questions = append(st.questions, lookup{statement, fmt.Sprint(client.Schemas, sql), func(result catalog.Result) {
		if p, err := result.Explained(); err == nil {
			take(p.Root)
		}
	}})
}

// plan notes a statement whose estimate is wanted. It stays 0 if it cannot be planned alone.
func (st *study) plan(sql string, estimate *float64) {
	st.explain(st.statement.Client(), sql, func(n *plan.Node) { *estimate = max(n.Rows, 1) })
}

// ask puts the whole and all questions to the server, each text once.
func (st *study) ask(ctx context.Context) error {
	statements := []vet.Statement{st.statement.Estimate()}
	places := map[string]int{}
	for _, q := range st.questions {
		if places[q.key] == 0 {
			places[q.key] = len(statements)
			statements = append(statements, q.statement)
		}
	}
	results, err := st.statement.DB.Do(ctx, statements...)
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(results, func(r catalog.Result) bool { return catalog.TimedOut(r.Err) }); i >= 0 {
		return results[i].Err
	}
	whole, err := results[0].Explained()
	if err != nil {
		return err
	}
	st.estimate = max(whole.Root.Rows, 1)
	for _, q := range st.questions {
		q.take(results[places[q.key]])
	}
	return nil
}

// right reports that the planner estimates it well by now.
func (st *study) right() bool {
	return st.Threshold.Right(st.estimate, st.truth.Truth) && st.genericPlan() == nil
}

// faults lists what may be wrong.
func (st *study) faults() (faults []*Fault) {
	generic := st.genericPlan()
	switch {
	case generic != nil && st.truth.QError(st.estimate) <= off:
	case st.statement.Grouped():
		faults = st.groupFaults()
	default:
		faults = st.rowFaults(st.estimate, st.truth)
	}
	for _, table := range st.tables {
		faults = append(faults, st.unseenChange(table))
	}
	faults = slices.DeleteFunc(faults, func(f *Fault) bool { return f == nil })
	misestimated := !st.truth.sure || !st.Threshold.Right(st.estimate, st.truth.Truth)
	for _, f := range faults {
		if st.truth.about && f.Cause != Missing {
			f.strength = min(f.strength, likely)
		}
		if !misestimated && generic != nil {
			f.strength = possible
		}
	}
	if generic == nil {
		return faults
	}
	// Where the plan for the values is as wrong, the statistics are the first thing to fix.
	if st.truth.QError(st.estimate)*off > st.truth.QError(st.GenericRows) {
		generic.strength = possible
		generic.weight = 0
	}
	return append(faults, generic)
}

func (st *study) genericPlan() *Fault {
	o := st.Observation
	if o.GenericRows == 0 || !st.Threshold.Misestimated(o.GenericRows, st.truth.Truth) {
		return nil
	}
	f := &Fault{
		Cause: Generic, Blame: "the prepared statement's generic plan", strength: established, weight: genericWeight,
		Evidence: fmt.Sprintf("The server ran its generic plan, which expects %s whatever the values. For these values it would expect %s.",
			rows(o.GenericRows), count(st.estimate)),
	}
	if st.statement.Path.PlanCacheMode == probe.CustomPlan {
		f.Instead = "The role already starts with plan_cache_mode = force_custom_plan: reconnect its older sessions, or stop the application from overriding it"
		return f
	}
	f.Fixes = ladder(remedy.RoleSetting{Role: o.Replay.Session.User, Database: o.Database, Setting: remedy.CustomPlans})
	return f
}

// fixed explains an error that was gone before it could be studied.
func (st *study) fixed() *Fault {
	f := &Fault{Cause: Unknown, Evidence: fmt.Sprintf("The planner now expects %s, so what misled it is gone.", rows(st.estimate))}
	for _, table := range st.tables {
		m := table.Largest()
		if table.Analyzed.After(st.Time) && len(m.Extended)+len(m.Settings) == 0 {
			f.Cause, f.Blame = Stale, table.String()
			f.Evidence = fmt.Sprintf("%s was analyzed after this execution, and the planner now expects %s.", table, rows(st.estimate))
		}
	}
	return f
}

// changed is the rows written since the last ANALYZE, less those that the misestimated
// statements wrote themselves after they were planned.
func (st *study) changed(table *facts.Table) float64 {
	changed := table.Sum((*facts.Member).Changed)
	if shape := st.whole.Shape; (shape.Command == parser.Update || shape.Command == parser.Delete) && len(shape.From) > 0 && st.whole.Source(0).OID == table.OID {
		for _, o := range st.siblings {
			if o.Time.After(table.Analyzed.Add(-time.Millisecond)) {
				changed -= float64(o.Rows)
			}
		}
	}
	return max(changed, 0)
}

func count(n float64) string { return humanize.Comma(int64(math.Round(min(n, mostRows)))) }

func rows(n float64) string {
	if math.Round(n) == 1 {
		return "1 row"
	}
	return count(n) + " rows"
}
