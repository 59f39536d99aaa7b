package diagnose

import (
	"context"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

const (
	// maxParts bounds the nodes of one plan that are stated as queries, the lowest first.
	maxParts = 256
	// countLifetime is how long an execution's count is passed on to the model as news.
	countLifetime = 10 * time.Minute
)

// question is a node in the model's terms.
type question struct {
	asked model.Query
	*part
}

// standalone lists the nodes that may have a query of their own, each before those above it.
func (r *reading) standalone() []*plan.Node {
	nodes := slices.DeleteFunc(r.tree.Estimates(), func(n *plan.Node) bool {
		return r.tree.Parameterized(n) || (!r.tree.IsTable(n) && !n.IsJoin() && !n.IsGrouping())
	})
	slices.Reverse(nodes)
	return nodes[:min(len(nodes), maxParts)]
}

// questions translates those nodes that can be. The server works out computed constants, in one round trip.
func (r *reading) questions(ctx context.Context, nodes []*plan.Node) map[*plan.Node]*question {
	questions := map[*plan.Node]*question{}
	pending := map[*plan.Node]*probe.Evaluations{}
	var statements []vet.Statement
	for _, n := range nodes {
		p, err := r.part(ctx, r.query(ctx, n).SQL)
		if err != nil {
			continue
		}
		evaluations := &probe.Evaluations{}
		questions[n] = &question{asked: p.statement.Query(evaluations, r.Observer.Mask()), part: p}
		if len(evaluations.Pending) > 0 {
			pending[n] = evaluations
			statements = append(statements, p.statement.Evaluate(evaluations)...)
		}
	}
	if len(statements) == 0 {
		return questions
	}
	results, err := r.statement.DB.Do(ctx, statements...)
	for _, n := range nodes {
		if evaluations := pending[n]; evaluations != nil && err == nil {
			evaluations.Settle(results[:len(evaluations.Pending)])
			results = results[len(evaluations.Pending):]
			questions[n].asked = questions[n].statement.Query(evaluations, r.Observer.Mask())
		}
	}
	return questions
}

func (r *reading) model(q *question) *model.Model {
	return r.Observer.Model(q.Database, q.statement.Tables...)
}

// askModel gives each of the nodes that has no count what the model knows of it. Beside a count
// that shows a misestimate, only other counts may move the blame.
func (r *reading) askModel(ctx context.Context, nodes []*plan.Node) {
	countsOnly := r.evidence() != nil
	nodes = slices.DeleteFunc(nodes, func(n *plan.Node) bool {
		return r.Counts[n].Measure == plan.Exact || n.HasHaving() || r.harmless(ctx, n)
	})
	for n, q := range r.questions(ctx, nodes) {
		planned := r.tree.Planned(n)
		answer := r.model(q).Ask(q.asked, max(planned, 1))
		rows, recalled := answer.Count()
		switch {
		case recalled:
		case answer.Basis == model.Supported && !countsOnly:
			rows = float64(answer.Guess)
		case answer.AtLeast() >= r.Threshold.QError*planned:
			rows = answer.AtLeast()
		default:
			continue
		}
		own, bounded := r.Counts[n]
		if !bounded || (rows > own.Rows && !r.misestimated(n)) {
			r.Counts[n] = plan.Count{Planner: planned, Rows: rows, Loops: 1, Measure: plan.Estimated}
			r.guessed[n] = !recalled
		}
	}
}

// Learn makes an observation for the model of every node that ran to its end.
func (e *Examiner) Learn(ctx context.Context, a *Assessment) {
	r := e.read(ctx, a)
	at := time.Now()
	if a.Execution.Plan != nil {
		at = a.Execution.Time
	}
	nodes := slices.DeleteFunc(r.standalone(), func(n *plan.Node) bool {
		// The execution's own count may be old, and the model has had it.
		return a.Counts[n].Measure != plan.Exact || (!a.Plan.Analyzed() && n == r.result())
	})
	questions := r.questions(ctx, nodes)
	for _, n := range nodes {
		if q := questions[n]; q != nil {
			r.teach(q, r.tree.BeforeHaving(n, a.Counts[n]), at)
		}
	}
}

// teach passes over what the model knows, which would only flatter its record.
func (r *reading) teach(q *question, c plan.Count, at time.Time) {
	truth := truthOf(c)
	learner := r.model(q)
	answer := learner.Ask(q.asked, 0)
	known, recalled := answer.Count()
	if (recalled && (truth.AtLeast || known == truth.Rows)) || (truth.AtLeast && answer.AtLeast() >= truth.Rows) {
		return
	}
	feedback := model.Feedback{Query: q.asked, Rows: truth.Rows, AtLeast: truth.AtLeast, Duration: q.Duration, At: at}
	if !q.generic {
		feedback.Planner = c.Planner / max(c.Loops, 1)
	}
	learner.Learn(feedback)
}
