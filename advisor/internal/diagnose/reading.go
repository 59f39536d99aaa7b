package diagnose

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// reading is an assessed plan with its names resolved, as far as there is a database.
type reading struct {
	*Examiner
	*Assessment
	tree *plan.Tree
	// statement is nil if unbound says why.
	statement *probe.Statement
	unbound   error
}

func (e *Examiner) read(ctx context.Context, a *Assessment) *reading {
	r := &reading{Examiner: e, Assessment: a, tree: plan.Link(a.Plan), unbound: observe.ErrNoUpstream}
	if e.Observer != nil {
		execution := *a.Execution
		if strings.HasPrefix(execution.Query, plan.NoQuery) {
			execution.Query = a.Plan.SelectFromTables()
		}
		r.statement, r.unbound = e.Observer.Bind(ctx, execution, e.Since)
	}
	return r
}

// table returns what a scan reads, or nil.
func (r *reading) table(ctx context.Context, n *plan.Node) *catalog.Table {
	if r.statement == nil || !n.IsScan() {
		return nil
	}
	table, err := r.statement.DB.Resolve(ctx, r.statement.Path, parser.Name{Schema: n.Schema, Name: n.Relation}, r.Since)
	if err != nil || !table.Stored() {
		return nil
	}
	return table
}

// query states a node by itself.
func (r *reading) query(ctx context.Context, n *plan.Node) plan.Query {
	return r.tree.Query(n, r.names(ctx))
}

func (r *reading) names(ctx context.Context) plan.Catalog {
	return plan.Catalog{
		Table:     func(scans []*plan.Node) string { return r.tableSQL(ctx, scans) },
		Predicate: func(scan *plan.Node) (string, bool) { return r.predicate(ctx, scan) },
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

func (r *reading) structureOf(ctx context.Context, scan *plan.Node) (structure, bool) {
	table := r.table(ctx, scan)
	if table == nil {
		return structure{}, false
	}
	if known, ok := r.structures[table]; ok {
		return known, true
	}
	read, err := catalog.Query[structure](ctx, r.statement.DB, structureSQL, table.OID)
	if err != nil {
		return structure{}, false
	}
	if r.structures == nil {
		r.structures = map[*catalog.Table]structure{}
	}
	r.structures[table] = read
	return read, true
}

func (r *reading) predicate(ctx context.Context, scan *plan.Node) (string, bool) {
	s, ok := r.structureOf(ctx, scan)
	return s.Predicates[scan.Index], ok
}

func (r *reading) tableSQL(ctx context.Context, scans []*plan.Node) string {
	if len(scans) > 1 {
		return r.parentSQL(ctx, scans)
	}
	switch table := r.table(ctx, scans[0]); {
	case table == nil:
		return ""
	case table.Children:
		return "ONLY " + table.SQL()
	default:
		return table.SQL()
	}
}

// parentSQL names the ancestor of all scans that the statement names, or else the nearest.
func (r *reading) parentSQL(ctx context.Context, scans []*plan.Node) string {
	var common []uint32
	for i, scan := range scans {
		s, ok := r.structureOf(ctx, scan)
		if !ok {
			return ""
		}
		if i == 0 {
			common = slices.Clone(s.Ancestors)
		}
		common = slices.DeleteFunc(common, func(oid uint32) bool { return !slices.Contains(s.Ancestors, oid) })
	}
	for _, table := range r.statement.Tables {
		if slices.Contains(common, table.OID) {
			return table.SQL()
		}
	}
	viaView := slices.ContainsFunc(r.statement.Tables, func(t *catalog.Table) bool { return t.Kind == catalog.View })
	if len(common) == 0 || !viaView {
		return ""
	}
	parent, err := r.statement.DB.Table(ctx, common[0], r.Since)
	if err != nil {
		return ""
	}
	return parent.SQL()
}

// part is a small query: an execution that no client made.
type part struct {
	*observe.Observation
	statement *probe.Statement
	// generic says that the planner did not know all of its values.
	generic bool
}

var errNoQuery = errors.New("the node cannot be stated as a query of its own")

// part makes an execution of a node's SQL, in the client's session.
func (r *reading) part(ctx context.Context, sql string) (*part, error) {
	if sql == "" || r.statement == nil {
		return nil, errNoQuery
	}
	filled, ok := plan.WithParams(sql, r.params())
	if !ok {
		return nil, errNoQuery
	}
	normalized, err := parser.Normalize(filled, parser.Options{HideKeys: r.Observer.Mask() != nil})
	if err != nil {
		return nil, errNoQuery
	}
	whole := r.Execution
	o := &observe.Observation{
		Time: whole.Time, Database: whole.Database, Shape: whole.Shape, Query: normalized.Text, Duration: whole.Duration, Weight: 1,
		Replay: observe.Replay{Session: whole.Replay.Session, Settings: whole.Replay.Settings, TransactionAge: whole.Replay.TransactionAge},
	}
	for _, literal := range normalized.Literals {
		o.Replay.Values = append(o.Replay.Values, value.FromLiteral(literal))
	}
	statement, err := r.Observer.Bind(ctx, *o, r.Since)
	if err != nil || statement.Shape.Probe.Empty() {
		return nil, errNoQuery
	}
	o.Tables = statement.TableNames()
	return &part{Observation: o, statement: statement, generic: filled != sql}, nil
}

// params spells the $n of a generic plan; one that is unknown is empty. A log has the client's
// numbers, and our own EXPLAIN numbers them as they appear.
func (r *reading) params() (params []string) {
	var order []int
	if r.Plan.Query == "" {
		order = r.statement.Shape.ReadOnly.Params()
	} else {
		for n := range r.Execution.Replay.Params {
			order = append(order, n+1)
		}
	}
	for i, n := range order {
		if n > r.Execution.Replay.Params || slices.Index(order, n) < i {
			continue
		}
		values := []value.Value{r.statement.Value(n)}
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

// record gives the part a node's numbers.
func (p *part) record(c plan.Count) {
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
