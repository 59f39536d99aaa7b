// Package propose turns a plan and what is known of it into fixes that are worth a trial. It
// touches no database. The fixes for a misestimate come with its diagnosis; these are for time.
package propose

import (
	"fmt"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/indexes"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/advisor/internal/rewrite"
	"github.com/pgfeedback/pgfeedback/advisor/internal/slow"
	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/observe"
)

// Cause is why a query is slow, in the advisor's words.
type Cause string

// The causes.
const (
	MissingIndex Cause = "missing_index"
	QueryShape   Cause = "query_shape"
	JIT          Cause = "jit"
	Spill        Cause = "disk_spill"
	DeadRows     Cause = "dead_rows"
	Planning     Cause = "planning_time"
	PlanChoice   Cause = "plan_choice"
	GenericPlan        = Cause(diagnose.Generic)
	Stale              = Cause(diagnose.Stale)
)

// Candidate is a fix, with what it would show to be the matter if it helps.
type Candidate struct {
	Fix   remedy.Fix
	Cause Cause
	// Why is a sentence without any value of the statement.
	Why string
	// Share is how much of the time it might save, or 0 if there is no telling.
	Share float64
	// Fault is set for a fix that the diagnosis thought of.
	Fault *diagnose.Fault
	// Beside are those of its steps that are there for other queries.
	Beside remedy.Fix
}

// Of makes a Candidate of a diagnosis's.
func Of(c diagnose.Candidate) Candidate {
	return Candidate{Fix: c.Fix, Cause: Cause(c.Fault.Cause), Why: c.Fault.Evidence, Fault: c.Fault}
}

// Query is what proposals are drawn from, besides a plan.
type Query struct {
	Statement *probe.Statement
	Tables    []*facts.Table
	// Executions have different values.
	Executions []*observe.Observation
	// Role is the application's. It is empty for a statement that came without one.
	Role string
}

// TableOf returns the table that a scan reads, itself or by a partition, or nil.
func (q Query) TableOf(scan *plan.Node) *facts.Table {
	for _, table := range q.Tables {
		if slices.ContainsFunc(table.Members, func(m *facts.Member) bool { return m.Schema == scan.Schema && m.Name == scan.Relation }) {
			return table
		}
	}
	return nil
}

// Indexes are for a plan that may have the indexes of a fix in it already. The likeliest is first.
func (q Query) Indexes(in indexes.Input, made remedy.Fix) (candidates []Candidate) {
	in.Table, in.Made = q.TableOf, made.IndexesByName()
	in.Fixed, in.Varying = q.literals()
	for _, p := range indexes.Propose(in) {
		c := Candidate{Cause: MissingIndex, Why: p.Why, Share: p.Share}
		for _, index := range p.Indexes {
			if index.Table != nil {
				c.Fix = append(c.Fix, remedy.NewIndex(index, q.Statement))
			}
		}
		if len(c.Fix) == len(p.Indexes) {
			candidates = append(candidates, c)
		}
	}
	return candidates
}

// literals returns the values that every execution has in its text, and those that vary. A parameter
// that never does is neither: an ORM binds even a JSON key, which an index's expression may have.
// Nor does one execution show a number to be fixed.
func (q Query) literals() (fixed, varying []string) {
	var texts func(v value.Value) []string
	texts = func(v value.Value) []string {
		all := []string{v.Text}
		for _, item := range v.Items {
			all = append(all, texts(item)...)
		}
		return all
	}
	for _, o := range q.Executions {
		for n, v := range o.Replay.Values {
			differs := func(other *observe.Observation) bool {
				return n >= len(other.Replay.Values) || !slices.Equal(texts(other.Replay.Values[n]), texts(v))
			}
			if slices.ContainsFunc(q.Executions, differs) {
				varying = append(varying, texts(v)...)
			} else if n >= o.Replay.Params && (len(q.Executions) > 1 || !strings.ContainsAny(v.Text, "0123456789")) {
				fixed = append(fixed, texts(v)...)
			}
		}
	}
	return fixed, varying
}

// Rewrites are the other spellings that the schema proves equivalent.
func (q Query) Rewrites(schema *rewrite.Schema) (candidates []Candidate) {
	var values [][]value.Value
	for _, o := range q.Executions {
		values = append(values, o.Replay.Values)
	}
	for _, r := range rewrite.Propose(q.Executions[0].Query, schema, values) {
		candidates = append(candidates, Candidate{Fix: remedy.Fix{remedy.Rewrite{Rewrite: r, Schema: schema}}, Cause: QueryShape, Why: r.Why})
	}
	return candidates
}

// ForRole makes a setting the default of the application's role, or else a matter of the one query.
func (q Query) ForRole(setting probe.Setting) remedy.Fix {
	if q.Role == "" || len(q.Tables) == 0 || remedy.Settings(q.Statement.Settings).Has(setting.Name) {
		return remedy.Fix{remedy.Settings{setting}}
	}
	step := remedy.RoleSetting{Role: q.Role, Database: q.Statement.DB.Name, Setting: setting}
	for _, set := range q.Tables[0].Server.RoleSettings {
		if set.Role == q.Role {
			step.Earlier = set.Options.Text(setting.Name)
		}
	}
	return remedy.Fix{step}
}

// Overheads are for the time that a plan which was run spends on other things than its rows.
func (q Query) Overheads(p *plan.Plan) (candidates []Candidate) {
	if q.Statement.Generic {
		candidates = append(candidates, Candidate{
			Fix: q.ForRole(remedy.CustomPlans), Cause: GenericPlan, Why: "The server runs the prepared statement's generic plan, which is made without its values.",
		})
	}
	for _, found := range slow.Explain(p, q.TableOf) {
		c := Candidate{Why: found.Sentence, Share: found.Share}
		switch found.Cause {
		case slow.JIT:
			c.Cause, c.Fix = JIT, q.ForRole(remedy.NoJIT)
		case slow.Spill:
			c.Cause, c.Fix = Spill, remedy.Fix{remedy.Settings{{Name: "work_mem", Value: fmt.Sprint(min(found.WorkMemMB, mostWorkMemMB), "MB")}}}
		case slow.Planning:
			c.Cause, c.Fix = Planning, remedy.Fix{remedy.Settings{writtenOrder}}
		default:
			continue
		}
		candidates = append(candidates, c)
	}
	return candidates
}

// Vacuum is for a plan that spends much of its time on dead rows. It returns no fix otherwise.
func (q Query) Vacuum(p *plan.Plan) Candidate {
	for _, found := range slow.Explain(p, q.TableOf) {
		if found.Cause == slow.DeadRows && found.Table != nil {
			return Candidate{Fix: remedy.Fix{remedy.Vacuum{Table: found.Table}}, Cause: DeadRows, Why: found.Sentence, Share: found.Share}
		}
	}
	return Candidate{}
}

// Updated lists the columns of a table that a statement sets.
func Updated(query string, table *facts.Table) (columns []string) {
	if !strings.Contains(strings.ToLower(query), "update") {
		return nil
	}
	tree, err := pg.Parse(query)
	if err != nil || len(tree.Stmts) != 1 {
		return nil
	}
	parsetree.Walk(tree.Stmts[0].Stmt, func(m proto.Message) bool {
		if update, ok := m.(*pg.UpdateStmt); ok && update.Relation.Relname == table.Name {
			for _, target := range update.TargetList {
				columns = append(columns, target.GetResTarget().Name)
			}
		}
		return true
	})
	return columns
}
