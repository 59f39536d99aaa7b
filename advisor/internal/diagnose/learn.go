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
	// maxNodeQueries bounds the nodes of one plan that are stated as queries, the lowest first.
	maxNodeQueries = 256
	// countLifetime is how long an execution's count is passed on to the model as news.
	countLifetime = 10 * time.Minute
)

// question is a node in the model's terms.
type question struct {
	asked model.Query
	*nodeQuery
}

// standalone lists the nodes that may have a query of their own, each before those above it.
func (b *boundPlan) standalone() []*plan.Node {
	nodes := where(b.tree.Estimates(), func(n *plan.Node) bool {
		return !b.tree.Parameterized(n) && (b.tree.IsTable(n) || n.IsJoin() || n.IsGrouping())
	})
	slices.Reverse(nodes)
	return nodes[:min(len(nodes), maxNodeQueries)]
}

// questions translates those nodes that can be. The server works out computed constants, in one round trip.
func (b *boundPlan) questions(ctx context.Context, nodes []*plan.Node) map[*plan.Node]*question {
	questions := map[*plan.Node]*question{}
	pending := map[*plan.Node]*probe.Evaluations{}
	var statements []vet.Statement
	for _, n := range nodes {
		p, err := b.nodeQuery(ctx, b.sqlOf(ctx, n).SQL)
		if err != nil {
			continue
		}
		evaluations := &probe.Evaluations{}
		questions[n] = &question{asked: p.statement.Query(evaluations, b.Observer.Mask()), nodeQuery: p}
		if len(evaluations.Pending) > 0 {
			pending[n] = evaluations
			statements = append(statements, p.statement.Evaluate(evaluations)...)
		}
	}
	if len(statements) == 0 {
		return questions
	}
	results, err := b.statement.DB.Do(ctx, statements...)
	for _, n := range nodes {
		if evaluations := pending[n]; evaluations != nil && err == nil {
			evaluations.Settle(results[:len(evaluations.Pending)])
			results = results[len(evaluations.Pending):]
			questions[n].asked = questions[n].statement.Query(evaluations, b.Observer.Mask())
		}
	}
	return questions
}

func (b *boundPlan) model(q *question) *model.Model {
	return b.Observer.Model(q.Database, q.statement.Tables...)
}

// askModel gives each of the nodes that has no count what the model knows of it. Beside a count
// that shows a misestimate, only other counts may move the blame.
func (b *boundPlan) askModel(ctx context.Context, nodes []*plan.Node) {
	countsOnly := b.lowestCounted() != nil
	nodes = slices.DeleteFunc(nodes, func(n *plan.Node) bool {
		return b.counts[n].Measure == plan.Exact || n.HasHaving() || b.harmless(ctx, n)
	})
	for n, q := range b.questions(ctx, nodes) {
		planned := b.tree.Planned(n)
		answer := b.model(q).Ask(q.asked, max(planned, 1))
		rows, recalled := answer.Count()
		switch {
		case recalled:
		case answer.Basis == model.Supported && !countsOnly:
			rows = float64(answer.Guess)
		case answer.AtLeast() >= b.threshold.QError*planned:
			rows = answer.AtLeast()
		default:
			continue
		}
		own, bounded := b.counts[n]
		if !bounded || (rows > own.Rows && !b.misestimated(n)) {
			b.counts[n] = plan.Count{Planner: planned, Rows: rows, Loops: 1, Measure: plan.Estimated}
			b.guessed[n] = !recalled
		}
	}
}

// Learn makes an observation for the model of every node that ran to its end.
func (e *Examiner) Learn(ctx context.Context, a *Assessment) {
	b := e.bind(ctx, a)
	at := time.Now()
	if a.Execution.Plan != nil {
		at = a.Execution.Time
	}
	nodes := slices.DeleteFunc(b.standalone(), func(n *plan.Node) bool {
		// The execution's own count may be old, and the model has had it.
		return a.Counts[n].Measure != plan.Exact || (!a.Plan.Analyzed() && n == b.result)
	})
	questions := b.questions(ctx, nodes)
	for _, n := range nodes {
		if q := questions[n]; q != nil {
			b.teach(q, b.tree.BeforeHaving(n, a.Counts[n]), at)
		}
	}
}

// teach passes over what the model knows, which would only flatter its record.
func (b *boundPlan) teach(q *question, c plan.Count, at time.Time) {
	truth := rowCountOf(c)
	learner := b.model(q)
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
