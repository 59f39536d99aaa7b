package proof

import (
	"context"
	"errors"
	"iter"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/probe"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// leastCounted is how many rows a partial sample must have of an execution to say anything of it.
const leastCounted = 50

var (
	errMoved      = errors.New("the rows that it matched have changed since it ran; verify again after it has run again")
	errLowerBound = errors.New("only a lower bound of its size is known")
	errTooRare    = errors.New("its rows are too few in a sample of so large a table; a larger bound on the sample's rows would decide it")
	errUnlike     = errors.New("a sample of so large a table does not behave like the table for this statement; a larger bound on the sample's rows would decide it")
	errView       = errors.New("it reads a view, into which no sample can be put")
)

// execution is a recorded execution, ready to be planned on the tables or on copies.
type execution struct {
	*observe.Observation
	statement *probe.Statement
	// text is its probe without values.
	text        string
	foreignKeys []foreignKey
	// now is the real planner's present estimate, or 0 until it is asked.
	now float64

	// truth is its size in the real tables, and sampled that in a partial sample.
	truth   judge.Truth
	sampled float64
	counted bool
	// unfit says why it cannot be judged.
	unfit error
}

func (l *lab) execution(ctx context.Context, o *observe.Observation) *execution {
	if e := l.executions[o]; e != nil {
		return e
	}
	e := &execution{Observation: o, truth: judge.TruthOf(o)}
	l.executions[o] = e
	if e.statement, e.unfit = l.Observer.Bind(ctx, *o, l.Since); e.unfit == nil {
		e.text = e.statement.Shape.Probe.Render(parser.Binding{Relation: func(int) string { return "" }, Param: func(int) string { return "$" }})
		e.foreignKeys = l.foreignKeys(ctx, e)
	}
	return e
}

// joinKey is one side of an equality of columns. The column is nil if it is unclear.
type joinKey struct {
	table  *catalog.Table
	column *catalog.Column
}

// joins yields each equality of columns both ways round.
func (e *execution) joins() iter.Seq2[joinKey, joinKey] {
	key := func(ref parser.Column) joinKey {
		if source, column := e.statement.Column(ref); column != nil {
			return joinKey{e.statement.Source(source), column}
		}
		return joinKey{}
	}
	return func(yield func(near, far joinKey) bool) {
		for _, conjunct := range e.statement.Shape.Conjuncts {
			if conjunct.Join == nil {
				continue
			}
			left, right := key(conjunct.Join.Left), key(conjunct.Join.Right)
			if !yield(left, right) || !yield(right, left) {
				return
			}
		}
	}
}

// foreignKey is one that a statement joins over, with its share of NULLs.
type foreignKey struct {
	from, to *catalog.Table
	nulls    float64
}

func (l *lab) foreignKeys(ctx context.Context, e *execution) (keys []foreignKey) {
	for near, far := range e.joins() {
		if near.column == nil || far.column == nil || near.column.Stats == nil || near.column.Stats.NullFraction == 0 {
			continue
		}
		table, err := l.Facts.Table(ctx, l.conn.db, near.table)
		refers := func(r facts.Reference) bool { return r.Column == near.column.Name && r.Table == far.table.OID }
		if err == nil && far.column.Unique && slices.ContainsFunc(table.Members[0].Foreign, refers) {
			keys = append(keys, foreignKey{near.table, far.table, near.column.Stats.NullFraction})
		}
	}
	return keys
}

// readsAll reports that the statement may use columns that it does not name.
func (e *execution) readsAll() bool {
	shape := e.statement.Shape
	wholeRow := func(ref parser.Column) bool {
		_, column := e.statement.Column(ref)
		return column == nil
	}
	return !shape.Plain || strings.Contains(e.text, "*") ||
		slices.ContainsFunc(shape.Conjuncts, func(c parser.Conjunct) bool { return c.Subquery || slices.ContainsFunc(c.Columns, wholeRow) })
}

// tables lists what the probe reads, a table once for each time that it is named.
func (e *execution) tables() (tables []*catalog.Table) {
	for _, i := range e.statement.Shape.Probe.Relations() {
		tables = append(tables, e.statement.Tables[i])
	}
	return tables
}

// sql is the probe, with copies in place of the given tables.
func (e *execution) sql(swapped []*sample) string {
	binding := e.statement.Binding()
	binding.Relation = func(i int) string {
		if s := sampleOf(swapped, e.statement.Tables[i]); s != nil {
			return copies{}.Table(s.table.Members[0])
		}
		return e.statement.Tables[i].SQL()
	}
	return e.statement.Shape.Probe.Render(binding)
}

func sampleOf(samples []*sample, table *catalog.Table) *sample {
	if i := slices.IndexFunc(samples, func(s *sample) bool { return s.table.OID == table.OID }); i >= 0 {
		return samples[i]
	}
	return nil
}

// plan asks the planner, within a transaction.
func (l *lab) plan(ctx context.Context, e *execution, swapped []*sample) (float64, error) {
	settings, err := judge.Vet(ctx, e.statement)
	if err != nil {
		return 0, err
	}
	plan, err := l.conn.value(ctx, settings, catalog.Explain(e.sql(swapped))).Plan()
	return max(plan.Rows, 1), err
}

// planNow fills in the estimates for the real tables.
func (l *lab) planNow(ctx context.Context, executions []*execution) error {
	return l.conn.transaction(ctx, readOnly, func() error {
		for _, e := range executions {
			if e.unfit == nil && e.now == 0 {
				e.now, e.unfit = l.plan(ctx, e, nil)
			}
		}
		return nil
	})
}

// before is the estimate that the server would run on today.
func (e *execution) before() float64 {
	if e.GenericRows > 0 {
		return e.GenericRows
	}
	return e.now
}

// recount runs the probe on copies, never on the user's tables, to learn its size in
// today's data. Where that cannot be done the recorded size stands.
func (l *lab) recount(ctx context.Context, e *execution) {
	if e.counted || e.unfit != nil {
		return
	}
	e.counted = true
	samples := l.samplesToCount(ctx, e)
	settings, err := judge.Vet(ctx, e.statement)
	if samples == nil || err != nil {
		return
	}
	rows, err := l.conn.number(ctx, settings, "SELECT pg_catalog.count(*) FROM ("+e.sql(samples)+") AS probe")
	switch share := samples[0].share; {
	case err != nil:
	case share == 1:
		e.settle(rows)
	case e.statement.Grouped() || !e.statement.Shape.Plain:
		e.sampled = rows
	default:
		if e.sampled = rows; e.truth.AtLeast && rows >= 2*leastCounted {
			e.settle(rows / share)
		} else if max(rows, e.truth.Rows*share) >= leastCounted && e.truth.QError(rows/share) > judge.Right {
			e.unfit = errMoved
		}
	}
}

// settle takes a new count, unless the execution is no longer the one that was recorded.
func (e *execution) settle(rows float64) {
	const fewRows = 5
	if e.truth.QError(rows) > judge.Right && max(rows, e.truth.Rows) > fewRows {
		e.unfit = errMoved
	}
	e.truth = judge.Truth{Rows: rows}
}

// samplesToCount returns copies of all that the probe reads. A join is counted only
// on whole tables.
func (l *lab) samplesToCount(ctx context.Context, e *execution) (samples []*sample) {
	read := e.tables()
	var tables []*facts.Table
	for _, t := range read {
		if !t.Stored() || len(read) > maxSamples {
			return nil
		}
		table, err := l.Facts.Table(ctx, l.conn.db, t)
		if err != nil || len(read) > 1 && shareOf(table, nil, l.maxRows()) < 1 {
			return nil
		}
		tables = append(tables, table)
	}
	for _, table := range tables {
		s, err := l.sample(ctx, table)
		if err != nil || len(read) > 1 && (!s.whole() || l.analyzeOnce(ctx, s) != nil) {
			return nil
		}
		samples = append(samples, s)
	}
	return samples
}

// analyzeOnce gives a copy the statistics that a join needs for a sane plan.
func (l *lab) analyzeOnce(ctx context.Context, s *sample) error {
	if s.analyzed {
		return nil
	}
	s.analyzed = true
	return l.conn.transaction(ctx, "COMMIT", func() error { return l.conn.run(ctx, "ANALYZE "+copies{}.Table(s.table.Members[0])) })
}
