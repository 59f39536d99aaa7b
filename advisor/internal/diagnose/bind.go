package diagnose

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// slowPage is the time from which a filled LIMIT counts as slow.
const slowPage = 10 * time.Millisecond

// boundPlan is an assessed plan with its names resolved, as far as there is a database.
type boundPlan struct {
	*Examiner
	*Assessment
	countedPlan
	// statement is nil if unbound says why.
	statement *probe.Statement
	unbound   error
	// result is the node whose rows the client counted, or nil.
	result *plan.Node
}

func (e *Examiner) bind(ctx context.Context, a *Assessment) *boundPlan {
	b := &boundPlan{Examiner: e, Assessment: a, unbound: observe.ErrNoUpstream}
	b.countedPlan = countedPlan{tree: plan.Link(a.Plan), counts: a.Counts, threshold: e.Threshold, TableRows: map[string]float64{}}
	execution := *a.Execution
	if strings.HasPrefix(execution.Query, plan.NoQuery) {
		execution.Query = a.Plan.SelectFromTables()
	}
	if e.Observer != nil {
		b.statement, b.unbound = e.Observer.Bind(ctx, execution, e.Since)
	}
	if b.countsResult() {
		shape := b.statement.Shape
		b.result = b.tree.Result(shape.Count.Meaning == parser.CountStar, shape.Limit != nil || shape.Offset != nil)
	}
	if execution.Measure == observe.AtLeast && execution.Duration >= slowPage {
		b.slowPage = b.result
	}
	b.tree.OrderedScans(func(scan *plan.Node) float64 {
		if table := b.table(ctx, scan); table != nil {
			b.TableRows[scan.Alias] = table.PlannerRows
		}
		return 0
	})
	return b
}

// countsResult reports whether the execution's own row count means something.
func (b *boundPlan) countsResult() bool {
	return b.statement != nil && slices.Contains([]observe.Measure{observe.Exact, observe.AtLeast, observe.Groups}, b.Execution.Measure)
}

// table returns what a scan reads, or nil.
func (b *boundPlan) table(ctx context.Context, n *plan.Node) *catalog.Table {
	if b.statement == nil || !n.IsScan() || ctx.Err() != nil {
		return nil
	}
	table, err := b.statement.DB.Resolve(ctx, b.statement.Path, parser.Name{Schema: n.Schema, Name: n.Relation}, b.Since)
	if err != nil || !table.Stored() {
		return nil
	}
	return table
}

// sqlOf states a node by itself.
func (b *boundPlan) sqlOf(ctx context.Context, n *plan.Node) plan.Query {
	return b.tree.Query(n, b.names(ctx))
}

func (b *boundPlan) names(ctx context.Context) plan.Catalog {
	return plan.Catalog{
		Table: func(scans []*plan.Node) string { return b.tableSQL(ctx, scans) },
		Predicate: func(scan *plan.Node) (string, bool) {
			s, ok := b.structureOf(ctx, scan)
			return s.Predicates[scan.Index], ok
		},
		Statement: b.Execution.Query,
	}
}

// structure is what plans leave out of a table.
type structure struct {
	// Predicates are those of its partial indexes, by name.
	Predicates map[string]string `json:"predicates"`
	// Ancestors are the tables that it is a partition of or inherits from, the nearest first.
	Ancestors []uint32 `json:"ancestors"`
	// Namesake says that another schema has a table of its name.
	Namesake bool `json:"namesake"`
}

const structureSQL = `WITH RECURSIVE up(oid, depth) AS (
	SELECT $1::oid, 0 UNION ALL SELECT inhparent, depth + 1 FROM up JOIN pg_inherits ON inhrelid = up.oid
)
SELECT json_build_object('ancestors', ARRAY(SELECT oid::int8 FROM up ORDER BY depth),
	'namesake', EXISTS (SELECT FROM pg_class c JOIN pg_class o USING (relname, relkind) WHERE c.oid = $1::oid AND o.oid <> c.oid AND o.relpersistence <> 't'),
	'predicates', (SELECT json_object_agg((SELECT relname FROM pg_class WHERE oid = indexrelid), pg_get_expr(indpred, indrelid))
		FROM pg_index WHERE indrelid = $1::oid AND indpred IS NOT NULL))`

func (b *boundPlan) structureOf(ctx context.Context, scan *plan.Node) (structure, bool) {
	table := b.table(ctx, scan)
	if table == nil {
		return structure{}, false
	}
	if known, ok := b.structures[table]; ok {
		return known, true
	}
	read, err := catalog.Query[structure](ctx, b.statement.DB, structureSQL, table.OID)
	if err != nil {
		return structure{}, false
	}
	if b.structures == nil {
		b.structures = map[*catalog.Table]structure{}
	}
	b.structures[table] = read
	return read, true
}

func (b *boundPlan) tableSQL(ctx context.Context, scans []*plan.Node) string {
	if len(scans) > 1 {
		return b.parentSQL(ctx, scans)
	}
	switch table := b.table(ctx, scans[0]); {
	case table == nil:
		return ""
	case table.Children:
		return "ONLY " + table.SQL()
	default:
		return table.SQL()
	}
}

// parentSQL names the ancestor of all scans that the statement names, or else the nearest.
func (b *boundPlan) parentSQL(ctx context.Context, scans []*plan.Node) string {
	var common []uint32
	for i, scan := range scans {
		s, ok := b.structureOf(ctx, scan)
		if !ok {
			return ""
		}
		if i == 0 {
			common = slices.Clone(s.Ancestors)
		}
		common = slices.DeleteFunc(common, func(oid uint32) bool { return !slices.Contains(s.Ancestors, oid) })
	}
	for _, table := range b.statement.Tables {
		if slices.Contains(common, table.OID) {
			return table.SQL()
		}
	}
	viaView := slices.ContainsFunc(b.statement.Tables, func(t *catalog.Table) bool { return t.Kind == catalog.View })
	if len(common) == 0 || !viaView {
		return ""
	}
	parent, err := b.statement.DB.Table(ctx, common[0], b.Since)
	if err != nil {
		return ""
	}
	return parent.SQL()
}

// nodeQuery is a node as an execution that no client made.
type nodeQuery struct {
	*observe.Observation
	statement *probe.Statement
	// generic says that the planner did not know all of its values.
	generic bool
}

var errNoQuery = errors.New("the node cannot be stated as a query of its own")

// nodeQuery makes an execution of a node's SQL, in the client's session.
func (b *boundPlan) nodeQuery(ctx context.Context, sql string) (*nodeQuery, error) {
	if sql == "" || b.statement == nil || ctx.Err() != nil {
		return nil, errNoQuery
	}
	filled, ok := plan.WithParams(sql, b.params())
	if !ok {
		return nil, errNoQuery
	}
	normalized, err := parser.Normalize(filled, parser.Options{HideKeys: b.Observer.Mask() != nil})
	if err != nil {
		return nil, errNoQuery
	}
	whole := b.Execution
	o := &observe.Observation{
		Time: whole.Time, Database: whole.Database, Shape: whole.Shape, Query: normalized.Text, Duration: whole.Duration, Weight: 1,
		Replay: observe.Replay{Session: whole.Replay.Session, Settings: whole.Replay.Settings, TransactionAge: whole.Replay.TransactionAge},
	}
	for _, literal := range normalized.Literals {
		o.Replay.Values = append(o.Replay.Values, value.FromLiteral(literal))
	}
	statement, err := b.Observer.Bind(ctx, *o, b.Since)
	if err != nil || statement.Shape.Probe.Empty() {
		return nil, errNoQuery
	}
	o.Tables = statement.TableNames()
	return &nodeQuery{Observation: o, statement: statement, generic: filled != sql}, nil
}

// params spells the $n of a generic plan; one that is unknown is empty. A log has the client's
// numbers, and our own EXPLAIN numbers them as they appear.
func (b *boundPlan) params() (params []string) {
	var order []int
	if b.Plan.Query == "" {
		order = b.statement.Shape.ReadOnly.Params()
	} else {
		for n := range b.Execution.Replay.Params {
			order = append(order, n+1)
		}
	}
	for i, n := range order {
		if n > b.Execution.Replay.Params || slices.Index(order, n) < i {
			continue
		}
		values := []value.Value{b.statement.Value(n)}
		if values[0].Form == value.List {
			values = values[0].Items
		}
		for _, v := range values {
			if v.Form == value.Unknown {
				params = append(params, "")
			} else {
				params = append(params, v.SQL())
			}
		}
	}
	return params
}

// record gives the execution a node's numbers.
func (p *nodeQuery) record(c plan.Count) {
	loops := max(c.Loops, 1)
	p.Rows = int64(min(c.Rows/loops+0.5, mostRows))
	p.PlannerRows = c.Planner / loops
	p.Measure = observe.Measure(c.Measure)
	if c.Measure == plan.Exact && p.statement.Grouped() {
		p.Measure = observe.Groups
	}
	if p.generic {
		p.GenericRows = p.PlannerRows
	}
}
