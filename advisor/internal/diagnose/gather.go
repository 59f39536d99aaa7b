package diagnose

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// gatherer collects the evidence on one execution.
type gatherer struct {
	*boundPlan
	found *evidence
	// executions are all that are recorded of its normalized query.
	executions []*observe.Observation
}

func (b *boundPlan) gather(ctx context.Context, executions []*observe.Observation) (*evidence, error) {
	if b.unbound != nil && !errors.Is(b.unbound, observe.ErrNoUpstream) {
		return nil, b.unbound
	}
	e := &evidence{countedPlan: b.countedPlan, NoCatalog: b.statement == nil}
	g, o := &gatherer{b, e, executions}, b.origin()
	if o == nil && (!b.countsResult() || b.statement.Shape.Probe.Empty()) {
		e.fixed = &Fault{Cause: Unknown, Evidence: "No node of its plan is far off any more."}
	}
	if e.fixed != nil || e.NoCatalog {
		return e, nil
	}
	e.Session = session{Role: b.Execution.Replay.Session.User, Database: b.Execution.Database, PlanCacheMode: b.statement.Path.PlanCacheMode}
	if o == nil {
		// The planner has changed its mind since, or no node yields what the client counted.
		return e, g.counted(ctx, &nodeQuery{Observation: b.Execution, statement: b.statement})
	}
	if err := g.tablesBelow(ctx, o.Node); err != nil {
		return nil, err
	}
	err := g.node(ctx, o)
	if _, lost := errors.AsType[*catalog.ConnectError](err); lost || catalog.TimedOut(err) || ctx.Err() != nil {
		return nil, cmp.Or(err, ctx.Err())
	}
	if err != nil {
		e.Query, e.Obstacle = nil, judge.Reason(err)
	}
	if b.generic(o) {
		custom, err := b.statement.Explain(ctx, probe.ExplainOptions{Settings: []probe.Setting{{Name: "plan_cache_mode", Value: probe.CustomPlan}}})
		e.OtherPlanForValues = err == nil && custom.Outline() != b.Plan.Outline()
	}
	return e, nil
}

func (g *gatherer) node(ctx context.Context, o *origin) error {
	switch {
	case o.kind == inRows:
		return g.rows(ctx, o)
	case o.kind == inOrder:
		return g.filter(ctx, o)
	case g.tree.Parameterized(o.Node):
		return nil // The rows that it read are a fact about its join.
	}
	p, err := g.nodeQuery(ctx, g.tree.IndexQuery(o.Node, g.names(ctx)).SQL)
	if err != nil {
		return err
	}
	p.record(o.count)
	return g.counted(ctx, p)
}

// counted takes a query whose rows are known.
func (g *gatherer) counted(ctx context.Context, p *nodeQuery) error {
	q, err := g.takeApart(ctx, p)
	if err != nil {
		return err
	}
	g.found.execution = p.Observation
	if q.Threshold.Right(q.Estimate, q.Actual.Truth) && !q.genericIsOff() {
		g.noteFixed(q.Estimate)
	}
	return nil
}

// filter takes that of an ordered scan, as if fewer rows matched it than were planned.
func (g *gatherer) filter(ctx context.Context, o *origin) error {
	sql := g.sqlOf(ctx, o.Node)
	p, err := g.nodeQuery(ctx, sql.Flat)
	if err != nil {
		return err
	}
	q, err := g.takeApart(ctx, p)
	if err != nil {
		return err
	}
	q.Actual = supposed(q.Estimate / o.Added)
	if own, known := g.counts[o.Node]; known && sql.SQL == sql.Flat {
		p.record(own)
		g.found.execution = p.Observation
	}
	return nil
}

// rows takes a node that yields other rows than were planned.
func (g *gatherer) rows(ctx context.Context, o *origin) error {
	n := o.Node
	own, known := g.counts[n]
	if g.Plan.Analyzed() || !n.HasHaving() {
		own = g.tree.BeforeHaving(n, own)
	} else {
		own.Measure = plan.AtLeast
	}
	sql := g.sqlOf(ctx, n)
	exact, _ := g.nodeQuery(ctx, sql.SQL)
	if n == g.result && g.isOwnQuery() {
		sql.SQL = sql.Flat
		exact = &nodeQuery{Observation: new(*g.Execution), statement: g.statement, generic: g.tree.IsGeneric(n)}
	}
	if exact != nil && known {
		exact.generic = exact.generic || (n == g.result && g.Execution.GenericRows > 0)
		exact.record(own)
		g.found.execution = exact.Observation
	} else if g.result != nil && g.misestimated(g.result) {
		g.found.execution = g.Execution
	}
	flat := exact
	if g.found.execution == nil || exact == nil || sql.SQL != sql.Flat {
		var err error
		if flat, err = g.nodeQuery(ctx, sql.Flat); err != nil {
			return err
		}
	}
	q, err := g.takeApart(ctx, flat)
	if err != nil {
		return err
	}
	g.focus(q, o, sql.Scans)
	if flat != exact {
		g.approximate(q, o, flat.generic)
	}
	switch {
	case n.HasHaving() && q.Threshold.Right(q.Estimate, q.Actual.Truth):
		// The groups are estimated well, so no statistics can help.
		g.found.Query, g.found.execution = nil, nil
	case exact != nil && known && !n.HasHaving() && !exact.generic:
		g.checkFixed(ctx, n, exact, flat == exact)
	}
	if o.count != own || (n != g.result && g.result != nil && g.misestimated(g.result)) {
		for _, j := range q.Joins {
			for _, p := range j.Pairs {
				p.Bounds = nil // They are of this join, and the finding shows another node's rows.
			}
		}
	}
	return nil
}

// isOwnQuery reports a statement that says all that its plan does, so that its result is a
// small query already. That keeps its expressions as the client wrote them.
func (g *gatherer) isOwnQuery() bool {
	hides := func(t *catalog.Table) bool {
		return !t.Stored() || t.RowSecurity || slices.ContainsFunc(t.Columns, func(c catalog.Column) bool { return c.Virtual != "" })
	}
	shape := g.statement.Shape
	return shape.Plain && !slices.ContainsFunc(g.statement.Tables, hides) &&
		!slices.ContainsFunc(shape.Conjuncts, func(c parser.Conjunct) bool { return c.Subquery })
}

// focus notes what the plan has settled: the rows of the tables, and which join adds the error.
func (g *gatherer) focus(q *query, o *origin, scans map[string]*plan.Node) {
	own := g.counts[o.Node]
	if !g.misestimated(o.Node) || !q.Threshold.Misestimated(own.Planner/max(own.Loops, 1), rowCountOf(own).Truth) {
		// The error matters only further up or by its time, so any that the node adds counts.
		q.Threshold = judge.Threshold{QError: min(q.Threshold.QError, math.Sqrt(max(o.Added, 1/o.Added)))}
	}
	if g.tree.IsTable(o.Node) || o.Node.Type == "Bitmap Index Scan" {
		return
	}
	below := g.tree.Uncounted(o.Node, g.counts)
	counted := func(n *plan.Node) bool { return n != nil && n != o.Node && !slices.Contains(below, n) }
	q.Added, q.InputsCounted = o.Added, len(below) == 0
	q.JoinAlone = o.Node.IsJoin() && len(where(below, g.tree.Parameterized)) == len(below)
	for _, s := range q.Sources {
		s.Counted = counted(scans[s.Alias])
	}
	for _, j := range q.Joins {
		left, right := scans[j.Sides[0].Alias], scans[j.Sides[1].Alias]
		j.Counted = g.tree.Within(left, o.Node) && g.tree.Within(right, o.Node) && counted(g.tree.Meeting(left, right))
	}
}

// approximate gives a query of less than the node the size that it would have if the node's error were its own.
func (g *gatherer) approximate(q *query, o *origin, generic bool) {
	q.Partial, q.Actual = true, supposed(q.Estimate*o.Added)
	own, known := g.counts[o.Node]
	// Fewer conditions on a table leave at least as many rows.
	if known && g.tree.IsTable(o.Node) && !g.tree.Parameterized(o.Node) && rowCountOf(own).Rows > off*q.Estimate {
		q.Partial, q.Actual = false, rowCountOf(own).orMore()
	}
	if known && generic {
		q.Actual.Rows, q.GenericRows = rowCountOf(own).Rows, own.Planner/max(own.Loops, 1)
	}
}

// checkFixed looks whether the planner has come to estimate the node well. A node may be
// estimated otherwise by itself than in its plan, so the whole is planned again too.
func (g *gatherer) checkFixed(ctx context.Context, n *plan.Node, exact *nodeQuery, estimated bool) {
	q, truth := g.found.Query, judge.TruthOf(exact.Observation)
	estimate := q.Estimate
	if !estimated {
		p, err := exact.statement.Explain(ctx, probe.ExplainOptions{})
		if err != nil {
			return
		}
		estimate = p.Root.Rows
	}
	if !q.Threshold.Right(estimate, truth) {
		return
	}
	if p, err := g.statement.Explain(ctx, probe.ExplainOptions{}); err == nil {
		now, sql := g.bind(ctx, &Assessment{Execution: g.Execution, Plan: p}), g.sqlOf(ctx, n).SQL
		for _, other := range now.standalone() {
			if !q.Threshold.Right(now.tree.Planned(other), truth) && now.sqlOf(ctx, other).SQL == sql {
				return
			}
		}
	}
	g.noteFixed(estimate)
}

// noteFixed explains an error that is gone.
func (g *gatherer) noteFixed(estimate float64) {
	f := &Fault{Cause: Unknown, Evidence: fmt.Sprintf("The planner now expects %s, so what misled it is gone.", rows(estimate))}
	for _, t := range g.found.Query.Tables {
		if m := t.Largest(); t.Analyzed.After(g.Execution.Time) && len(m.Extended)+len(m.Settings) == 0 {
			f.Cause, f.Blame = Stale, t.String()
			f.Evidence = fmt.Sprintf("%s was analyzed after this execution, and the planner now expects %s.", t, rows(estimate))
		}
	}
	g.found.fixed = f
}

// tablesBelow describes the tables that a node's rows come from, or all of the plan's if it reads none.
func (g *gatherer) tablesBelow(ctx context.Context, top *plan.Node) error {
	e := g.found
	for n := range top.All() {
		scanned := g.table(ctx, n)
		if scanned == nil || len(e.Tables) == maxTerms || slices.ContainsFunc(e.Tables, func(t *table) bool { return t.OID == scanned.OID }) {
			continue
		}
		read, err := g.describe(ctx, scanned)
		if err != nil {
			return err
		}
		e.Tables = append(e.Tables, read)
		qualified := func(name parser.Name) bool { return name.Name == n.Relation && name.Schema != "" }
		if n.Schema == "" && !g.statement.Session.SearchPathSet && !slices.ContainsFunc(g.statement.Shape.Relations, qualified) {
			if s, _ := g.structureOf(ctx, n); s.Namesake {
				e.Assumed = scanned.String()
			}
		}
	}
	if len(e.Tables) == 0 && top != g.Plan.Root {
		return g.tablesBelow(ctx, g.Plan.Root)
	}
	return nil
}

func (g *gatherer) describe(ctx context.Context, stored *catalog.Table) (*table, error) {
	read, err := g.Facts.Table(ctx, g.statement.DB, stored)
	if err != nil {
		return nil, err
	}
	changed, shape := read.Sum((*facts.Member).Changed), g.statement.Shape
	if (shape.Command == parser.Update || shape.Command == parser.Delete) && len(shape.From) > 0 && g.statement.Source(0).OID == read.OID {
		for _, o := range g.executions {
			if o.Time.After(read.Analyzed.Add(-time.Millisecond)) {
				changed -= float64(o.Rows)
			}
		}
	}
	return &table{read, max(changed, 0)}, nil
}
