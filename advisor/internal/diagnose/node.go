package diagnose

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// account is what one execution's plan says of the misestimate.
type account struct {
	// faults are the likeliest first. There are none if the estimate is right by now, and fixed says why.
	faults []*Fault
	fixed  *Fault
	// testable is the blamed node as an execution, if its rows are known.
	testable *observe.Observation
	tables   []*facts.Table
}

// explain diagnoses the blamed node. The siblings are the query's recorded executions.
func (r *reading) explain(ctx context.Context, siblings []*observe.Observation) (*account, error) {
	if r.unbound != nil && !errors.Is(r.unbound, observe.ErrNoUpstream) {
		return nil, r.unbound
	}
	c := r.culprit(ctx)
	if c == nil {
		return r.explainResult(ctx, siblings)
	}
	tables, err := r.tablesBelow(ctx, c.Node)
	if err != nil {
		return nil, err
	}
	a := &account{tables: tables}
	why := "No predicate, column set or join accounts for it."
	switch {
	case c.byOrder:
		err = r.explainFilter(ctx, c, siblings, a)
	case c.reads != nil:
		err = r.explainIndexCond(ctx, c, siblings, a)
	default:
		err = r.explainRows(ctx, c, siblings, a)
	}
	switch _, lost := errors.AsType[*catalog.ConnectError](err); {
	case lost || catalog.TimedOut(err) || ctx.Err() != nil:
		return nil, cmp.Or(err, ctx.Err())
	case a.fixed != nil:
		return a, nil
	case r.statement == nil:
		why = "Its cause cannot be told without the database's catalog."
	case err != nil:
		why = "Its conditions could not be studied, because " + judge.Reason(err) + "."
	}
	if err != nil {
		a.faults = append(a.faults, r.neglect(tables)...)
	}
	if c.ordered != nil {
		a.faults = append(a.faults, r.orderedScan(c.ordered))
	}
	if !c.byOrder && c.reads == nil {
		a.faults = withGuesses(a.faults, r.guesses(c))
	}
	if !c.byOrder && err != nil && r.tree.IsGeneric(c.Node) {
		a.faults = append(a.faults, r.withoutValues(c))
	}
	a.faults = ranked(a.faults, r.unknown(c, why+r.changes(tables)))
	for _, f := range a.faults {
		f.Evidence += r.consequences(c, f) + r.doubt(c, f) + r.assumedSchema(ctx, c.Node)
	}
	return a, nil
}

// assumedSchema is a sentence for a logged plan that may be of another schema's table.
func (r *reading) assumedSchema(ctx context.Context, top *plan.Node) string {
	if r.statement == nil || r.statement.Session.SearchPathSet {
		return ""
	}
	for n := range top.All() {
		qualified := func(name parser.Name) bool { return name.Name == n.Relation && name.Schema != "" }
		if !n.IsScan() || n.Schema != "" || slices.ContainsFunc(r.statement.Shape.Relations, qualified) {
			continue
		}
		if s, ok := r.structureOf(ctx, n); ok && s.Namesake {
			return " The plan names no schema, so " + r.table(ctx, n).String() + " is assumed, though another schema has such a table: --search-path says which is meant."
		}
	}
	return ""
}

// withGuesses lets a default be the cause only if no count shows another.
func withGuesses(faults, guesses []*Fault) []*Fault {
	if slices.ContainsFunc(faults, func(f *Fault) bool { return f.strength == established }) {
		for _, guess := range guesses {
			guess.strength = likely
		}
	}
	return append(guesses, faults...)
}

// ranked puts the likeliest fault first, or the fallback if there is evidence for none.
func ranked(faults []*Fault, fallback *Fault) []*Fault {
	slices.SortStableFunc(faults, func(a, b *Fault) int {
		return cmp.Or(cmp.Compare(b.strength, a.strength), cmp.Compare(b.weight, a.weight))
	})
	if len(faults) == 0 || !faults[0].Suspected() {
		return slices.Insert(faults, 0, fallback)
	}
	return faults
}

// explainResult takes an execution whose plan has no node to blame: the planner has changed
// its mind since, or no node yields what the client counted.
func (r *reading) explainResult(ctx context.Context, siblings []*observe.Observation) (*account, error) {
	if r.statement == nil || !counted(r.Execution) || r.statement.Shape.Probe.Empty() {
		return &account{fixed: &Fault{Cause: Unknown, Evidence: "No node of its plan is far off any more."}}, nil
	}
	st := r.newStudy(&part{Observation: r.Execution, statement: r.statement}, siblings)
	if err := st.prepare(ctx); err != nil {
		return nil, err
	}
	a := &account{testable: r.Execution, tables: st.tables}
	if st.right() {
		a.fixed = st.fixed()
		return a, nil
	}
	a.faults = ranked(st.faults(), &Fault{
		Cause: Unknown, strength: likely, Instead: "No statistic is known to help: report --replay counts each node",
		Evidence: "No predicate, column set or join accounts for the error in the size of its result.",
	})
	return a, nil
}

// explainRows studies the blamed node as a query of its own.
func (r *reading) explainRows(ctx context.Context, c *culprit, siblings []*observe.Observation, a *account) error {
	n := c.Node
	own, known := r.Counts[n]
	if r.Plan.Analyzed() || !n.HasHaving() {
		own = r.tree.BeforeHaving(n, own)
	} else {
		own.Measure = plan.AtLeast
	}
	query := r.query(ctx, n)
	if n == r.result() && r.isOwnQuery() {
		query.SQL = query.Flat
	}
	exact, _ := r.partOf(ctx, n, query.SQL)
	if exact != nil && known {
		exact.record(own)
		a.testable = exact.Observation
	} else if result := r.result(); result != nil && r.misestimated(result) {
		a.testable = r.Execution
	}
	flat := exact
	if a.testable == nil || exact == nil || query.SQL != query.Flat {
		var err error
		if flat, err = r.part(ctx, query.Flat); err != nil {
			return err
		}
	}
	st := r.newStudy(flat, siblings)
	st.focus(r, c, query.Scans)
	if err := st.prepare(ctx); err != nil {
		return err
	}
	a.tables = append(st.tables, a.tables...)
	if flat != exact {
		st.approximate(r, c)
	}
	if exact != nil && known && !n.HasHaving() && r.corrected(ctx, n, exact, st) {
		a.fixed = st.fixed()
		return nil
	}
	if n.HasHaving() && st.Threshold.Right(st.estimate, st.truth.Truth) {
		a.testable = nil // The groups are estimated well, so no statistics can help.
		return nil
	}
	a.faults = st.faults()
	shown := r.shown(c) == own && (n == r.result() || r.result() == nil || !r.misestimated(r.result()))
	for _, f := range a.faults {
		if !shown {
			f.Bounds = nil // They are of this join, and the finding shows another node's rows.
		}
	}
	return nil
}

// explainFilter studies the filter of an ordered scan. Fewer rows may match than were planned, or
// they may lie late in the order, so only a plain lack of statistics is taken for the cause.
func (r *reading) explainFilter(ctx context.Context, c *culprit, siblings []*observe.Observation, a *account) error {
	query := r.query(ctx, c.Node)
	p, err := r.part(ctx, query.Flat)
	if err != nil {
		return err
	}
	st := r.newStudy(p, siblings)
	if err := st.prepare(ctx); err != nil {
		return err
	}
	st.truth = claim{Truth: judge.Truth{Rows: st.estimate / c.Added}}
	a.faults = st.faults()
	for _, f := range a.faults {
		if f.Cause != Missing && f.Cause != Expression {
			f.strength = possible
		}
	}
	if own, known := r.Counts[c.Node]; known && query.SQL == query.Flat && slices.ContainsFunc(a.faults, (*Fault).Suspected) {
		p.record(own)
		a.testable = p.Observation
	}
	return nil
}

// explainIndexCond studies the rows that an index scan read. In a join they are a fact about that.
func (r *reading) explainIndexCond(ctx context.Context, c *culprit, siblings []*observe.Observation, a *account) error {
	if r.tree.Parameterized(c.Node) {
		a.faults = []*Fault{{
			Cause: JoinSkew, Blame: c.Node.Label(), strength: likely, Evidence: "The keys that are looked up have far more rows than the average one.",
			Instead: "No statistic helps across a join: index the filter's columns together with the key",
		}}
		return nil
	}
	p, err := r.part(ctx, r.tree.IndexQuery(c.Node, r.names(ctx)).SQL)
	if err != nil {
		return err
	}
	p.record(*c.reads)
	st := r.newStudy(p, siblings)
	if err := st.prepare(ctx); err != nil {
		return err
	}
	a.testable = p.Observation
	if st.right() {
		a.fixed = st.fixed()
		return nil
	}
	a.faults = st.faults()
	for _, f := range a.faults {
		if f.Cause == Generic {
			f.Evidence = "The server ran its generic plan. For these values it would expect " + rows(st.estimate) + "."
		}
	}
	return nil
}

// isOwnQuery reports a statement that says all that its plan does, so that its result is a
// small query already. That keeps its expressions as the client wrote them.
func (r *reading) isOwnQuery() bool {
	hides := func(t *catalog.Table) bool {
		return !t.Stored() || t.RowSecurity || slices.ContainsFunc(t.Columns, func(c catalog.Column) bool { return c.Virtual != "" })
	}
	shape := r.statement.Shape
	return shape.Plain && !slices.ContainsFunc(r.statement.Tables, hides) &&
		!slices.ContainsFunc(shape.Conjuncts, func(c parser.Conjunct) bool { return c.Subquery })
}

func (r *reading) partOf(ctx context.Context, n *plan.Node, sql string) (*part, error) {
	if n == r.result() && r.isOwnQuery() {
		return &part{Observation: new(*r.Execution), statement: r.statement, generic: r.Execution.GenericRows > 0 || r.tree.IsGeneric(n)}, nil
	}
	p, err := r.part(ctx, sql)
	if err == nil && n == r.result() && r.Execution.GenericRows > 0 {
		p.generic = true
	}
	return p, err
}

// corrected reports that the planner has come to estimate the node well. A node may be
// estimated otherwise by itself than in its plan, so the whole is planned again too.
func (r *reading) corrected(ctx context.Context, n *plan.Node, exact *part, st *study) bool {
	if exact.generic {
		return false
	}
	truth, estimate := judge.TruthOf(exact.Observation), st.estimate
	if st.part != exact {
		p, err := exact.statement.Explain(ctx, probe.ExplainOptions{})
		if err != nil {
			return false
		}
		estimate = p.Root.Rows
	}
	if !st.Threshold.Right(estimate, truth) {
		return false
	}
	if p, err := r.statement.Explain(ctx, probe.ExplainOptions{}); err == nil {
		now := r.read(ctx, &Assessment{Execution: r.Execution, Plan: p})
		sql := r.query(ctx, n).SQL
		for _, other := range now.standalone() {
			if !st.Threshold.Right(now.tree.Planned(other), truth) && now.query(ctx, other).SQL == sql {
				return false
			}
		}
	}
	st.estimate = estimate
	return true
}

// focus tells a study what the plan has settled: the rows of the tables, and which join adds the error.
func (st *study) focus(r *reading, c *culprit, scans map[string]*plan.Node) {
	own := r.Counts[c.Node]
	if !r.misestimated(c.Node) || !st.Threshold.Misestimated(own.Planner/max(own.Loops, 1), truthOf(own)) {
		// The error matters only further up or by its time, so any that the node adds counts.
		st.Threshold = judge.Threshold{QError: min(st.Threshold.QError, math.Sqrt(max(c.Added, 1/c.Added)))}
	}
	if r.tree.IsTable(c.Node) || c.Node.Type == "Bitmap Index Scan" {
		return
	}
	st.added = c.Added
	open := append(r.tree.Uncounted(c.Node, r.Counts), c.Node)
	st.inputsCounted = len(open) == 1
	st.settled = map[string]bool{}
	for alias, scan := range scans {
		st.settled[alias] = !slices.Contains(open, scan)
	}
	st.joinedAt = func(left, right string) bool {
		return scans[left] == nil || scans[right] == nil || slices.Contains(open, r.tree.Meeting(scans[left], scans[right])) ||
			!r.tree.Within(scans[left], c.Node) || !r.tree.Within(scans[right], c.Node)
	}
	st.joinAlone = c.Node.IsJoin() && !slices.ContainsFunc(open, func(n *plan.Node) bool { return n != c.Node && !r.tree.Parameterized(n) })
}

// approximate gives a study of less than the node the size that it would have if the node's error were its own.
func (st *study) approximate(r *reading, c *culprit) {
	st.partial = true
	st.truth = claim{Truth: judge.Truth{Rows: st.estimate * c.Added}}
	own, known := r.Counts[c.Node]
	// Fewer conditions on a table leave at least as many rows.
	if known && r.tree.IsTable(c.Node) && !r.tree.Parameterized(c.Node) && truthOf(own).Rows > off*st.estimate {
		st.truth = claimOf(own)
		st.truth.AtLeast = true
		st.partial = false
	}
	if known && st.generic {
		st.truth.Rows = truthOf(own).Rows
		st.GenericRows = own.Planner / max(own.Loops, 1)
	}
}

// tablesBelow describes the tables that a node's rows come from, or all of the plan's if it reads none.
func (r *reading) tablesBelow(ctx context.Context, top *plan.Node) (tables []*facts.Table, err error) {
	if r.statement == nil {
		return nil, nil
	}
	for n := range top.All() {
		table := r.table(ctx, n)
		if table == nil || len(tables) == maxTerms {
			continue
		}
		read, err := r.Facts.Table(ctx, r.statement.DB, table)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(tables, read) {
			tables = append(tables, read)
		}
	}
	if len(tables) == 0 && top != r.Plan.Root {
		return r.tablesBelow(ctx, r.Plan.Root)
	}
	return tables, nil
}

// changes is a sentence on the first table that autovacuum would by default analyze, or "".
func (r *reading) changes(tables []*facts.Table) string {
	for _, table := range tables {
		if changed := table.Sum((*facts.Member).Changed); changed >= max(churned*table.Sum((*facts.Member).Rows), r.Threshold.Rows) {
			return fmt.Sprintf(" ANALYZE may help, as about %s of %s changed since the last.", rows(changed), table)
		}
	}
	return ""
}

// neglect looks at tables of which only the state is known.
func (r *reading) neglect(tables []*facts.Table) (faults []*Fault) {
	for _, table := range tables {
		if f := neglected(table, table.Sum((*facts.Member).Changed)); f != nil {
			f.strength = possible
			faults = append(faults, f)
		}
	}
	return faults
}
