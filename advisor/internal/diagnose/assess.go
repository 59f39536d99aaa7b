package diagnose

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/observe"
)

// Assessment is a plan with what is known of its nodes' rows.
type Assessment struct {
	Execution *observe.Observation
	Plan      *plan.Plan
	Counts    plan.Counts
	// Blamed is the lowest node that adds error, or nil if none is far off.
	Blamed *plan.Node
	// Count is the misestimate: the blamed node's, that of the first node above it where the
	// error has grown enough to matter, or the rows that a scan read.
	Count plan.Count
	// Suspected says that only the model shows it.
	Suspected bool
	// Complete says that every node was checked. If not, Reason says why.
	Complete bool
	Reason   string

	// guessed are the Counts that the model worked out, and did not recall. They clear no node.
	guessed map[*plan.Node]bool
}

const cancelled = "the check of its plan was cancelled"

// Assess runs nothing. It reads the counts of an analyzed plan, and holds a plain one against
// the execution's own row count and against the model. Its time is linear in the plan's nodes.
func (e *Examiner) Assess(ctx context.Context, o *observe.Observation, p *plan.Plan) *Assessment {
	a := &Assessment{Execution: o, Plan: p, Counts: plan.Counts{}, guessed: map[*plan.Node]bool{}}
	switch {
	case ctx.Err() != nil:
		a.Reason = cancelled
	case p.TooLarge():
		a.Reason = plan.ErrTooLarge.Error()
	case p.LacksEstimates():
		a.Reason = "its plan has no estimates, as with COSTS OFF"
	case p.Analyzed():
		b := e.bind(ctx, a)
		maps.Copy(a.Counts, b.tree.Actuals())
		if b.origin() == nil {
			b.askModel(ctx, b.stopped(ctx))
		}
		b.conclude(ctx)
	default:
		b := e.bind(ctx, a)
		b.takeOwnCount(ctx)
		b.askModel(ctx, b.standalone())
		b.conclude(ctx)
	}
	return a
}

func (b *boundPlan) takeOwnCount(ctx context.Context) {
	n, o := b.result, b.Execution
	if n == nil {
		return
	}
	c := plan.Count{Planner: b.tree.Planned(n), Rows: float64(o.Rows), Loops: 1, Measure: plan.Exact}
	if o.Measure == observe.AtLeast {
		c.Measure = plan.AtLeast
	}
	if o.GenericRows > 0 {
		c.Planner = o.GenericRows
	}
	b.counts[n] = c
	// The model knows an opaque query only by its text, and a node's is not the client's.
	if q := b.questions(ctx, []*plan.Node{n})[n]; q != nil && q.asked.Opaque && o.GenericRows == 0 && time.Since(o.Time) < countLifetime {
		b.teach(q, c, o.Time)
	}
}

// conclude fills in the Assessment from its Counts.
func (b *boundPlan) conclude(ctx context.Context) {
	b.Blamed, b.Count = nil, plan.Count{}
	if o := b.origin(); o != nil {
		b.Blamed, b.Count = o.Node, o.count
	}
	b.Suspected = b.Count.Measure == plan.Estimated
	if b.Plan.Analyzed() {
		b.Reason = b.uncheckedInRun(ctx)
	} else {
		b.Reason = b.uncheckedWithoutRun(ctx)
	}
	if ctx.Err() != nil {
		b.Reason = cancelled
	}
	b.Complete = b.Reason == ""
}

// uncheckedWithoutRun says why a plain plan cannot be called fine, or "".
func (b *boundPlan) uncheckedWithoutRun(ctx context.Context) string {
	open := where(b.tree.Estimates(), func(n *plan.Node) bool {
		c, known := b.counts[n]
		return (!known || c.Measure == plan.AtLeast || b.guessed[n]) && !b.harmless(ctx, n)
	})
	switch {
	case len(open) == 0:
		return ""
	case b.statement == nil:
		return "its plan was not run, and its tables could not be looked up"
	case len(open) == 1 && b.counts[open[0]].Measure == plan.AtLeast:
		return "only a lower bound of its rows is known; --replay runs its plan"
	case len(open) == 1:
		return fmt.Sprintf("the rows of its %s were not counted; --replay counts them", open[0].Label())
	default:
		return fmt.Sprintf("the rows of %d nodes of its plan were not counted; --replay counts them", len(open))
	}
}

// uncheckedInRun says why a plan that was run cannot be called fine, or "".
func (b *boundPlan) uncheckedInRun(ctx context.Context) string {
	for _, n := range b.stopped(ctx) {
		if b.tree.MayBeStopped() {
			return "its client may have stopped before the last row, as SELECT INTO does; --replay runs it to the end"
		}
		if b.mayHaveManyMore(ctx, n) {
			return "a LIMIT stopped its " + n.Label() + ", which may have far more rows than planned; --replay counts them"
		}
	}
	for n := range b.Plan.Root.All() {
		dead, c := n.DeadEntries(), b.counts[n]
		if c.Measure == plan.Exact && dead >= b.threshold.QError*max(c.Rows, b.threshold.Rows) && n.Inputs()[0].Type == "BitmapOr" {
			return fmt.Sprintf("%s index entries of dead rows hide the counts below its BitmapOr; VACUUM %s removes them", count(dead), n.Relation)
		}
	}
	return ""
}

// stopped lists the nodes of a plan that was run, of which a LIMIT or the client left only a lower bound.
func (b *boundPlan) stopped(ctx context.Context) []*plan.Node {
	return where(b.standalone(), func(n *plan.Node) bool {
		c, known := b.counts[n]
		return known && c.Measure != plan.Exact && c.Loops <= 1 && b.tree.UnderLimit(n) && !b.harmless(ctx, n)
	})
}

// mayHaveManyMore reports a stopped node that had already passed its estimate, or a sequential
// scan whose rows came so densely that the whole table would have far too many.
func (b *boundPlan) mayHaveManyMore(ctx context.Context, n *plan.Node) bool {
	// leastSample is the number of rows from which their density says something.
	const leastSample = 10
	c := b.counts[n]
	if c.Measure != plan.AtLeast || b.misestimated(n) {
		return false
	}
	if table := b.table(ctx, n); table != nil && n.Type == "Seq Scan" && n.ActualRows >= leastSample {
		projected := table.PlannerRows * n.ActualRows / (n.ActualRows + n.Removed)
		if b.threshold.Misestimated(c.Planner, judge.Truth{Rows: projected, AtLeast: true}) {
			return true
		}
	}
	return c.Rows > c.Planner
}

// harmless reports a node that the catalog alone shows not to be far off.
func (b *boundPlan) harmless(ctx context.Context, n *plan.Node) bool {
	planned := b.tree.Planned(n)
	if max(planned, b.mostRows(ctx, n)) < b.threshold.Rows {
		return true
	}
	table := b.table(ctx, n)
	whole := table != nil && n.Type == "Seq Scan" && n.Filter == ""
	return whole && table.LiveRows > 0 && !b.threshold.Misestimated(planned, judge.Truth{Rows: table.LiveRows})
}

// mostRows bounds the rows of one loop of a node.
func (b *boundPlan) mostRows(ctx context.Context, n *plan.Node) float64 {
	n = n.Producer()
	if c := b.counts[n]; c.Measure == plan.Exact {
		return c.Rows
	}
	switch table := b.table(ctx, n); {
	case table != nil && !table.Children:
		unique := func(name string) bool { return table.Column(name) != nil && table.Column(name).Unique }
		if slices.ContainsFunc(n.Equated(), unique) {
			return 1
		}
		if table.LiveRows > 0 || table.Pages == 0 {
			return max(table.LiveRows, table.PlannerRows)
		}
	case n.IsJoin():
		return n.MostJoined(b.mostRows(ctx, n.Inputs()[0]), b.mostRows(ctx, n.Inputs()[1]))
	case n.IsGrouping():
		return b.mostRows(ctx, n.Inputs()[0])
	}
	return math.Inf(1)
}
