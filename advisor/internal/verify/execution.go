package verify

import (
	"context"
	"errors"
	"iter"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/copies"
	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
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
	errGuessed    = errors.New("its size is only the model's estimate, and could not be counted on a copy; report --replay counts it")
	errUncounted  = errors.New("no part of it has a row count that an estimate could be held against")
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
	// guessed says that truth is only the model's estimate.
	guessed bool
	// unfit says why it cannot be judged.
	unfit error
}

func (l *lab) execution(ctx context.Context, o *observe.Observation) *execution {
	if e := l.executions[o]; e != nil {
		return e
	}
	e := &execution{Observation: o, truth: judge.TruthOf(o), guessed: o.Measure == observe.Estimated}
	l.executions[o] = e
	statement, err := l.Observer.Bind(ctx, *o, l.Since)
	switch {
	case err != nil:
		e.unfit = err
	case statement.Shape.Probe.Empty():
		e.unfit = errUncounted
	default:
		e.statement = statement
		e.text = statement.Shape.Probe.Render(parser.Binding{Relation: func(int) string { return "" }, Param: func(int) string { return "$" }})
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

// foreignKey is one that a statement joins over, with its fraction of NULLs.
type foreignKey struct {
	from, to *catalog.Table
	nulls    float64
}

func (l *lab) foreignKeys(ctx context.Context, e *execution) (keys []foreignKey) {
	for near, far := range e.joins() {
		if near.column == nil || far.column == nil || near.column.Stats == nil || near.column.Stats.NullFraction == 0 {
			continue
		}
		table, err := l.Facts.Table(ctx, l.db, near.table)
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
func (e *execution) sql(swapped []*copies.Copy) string {
	binding := e.statement.Binding()
	binding.Relation = func(i int) string {
		if s := copies.Of(swapped, e.statement.Tables[i]); s != nil {
			return s.SQL()
		}
		return e.statement.Tables[i].SQL()
	}
	return e.statement.Shape.Probe.Render(binding)
}

// estimates asks the planner about each execution, and tells found the answers.
func (l *lab) estimates(ctx context.Context, executions []*execution, swapped []*copies.Copy, found func(*execution, float64, error)) error {
	statements := make([]vet.Statement, len(executions))
	for i, e := range executions {
		statements[i] = vet.Explain(e.statement.Client(), e.sql(swapped), vet.ExplainOptions{}).Within(queryTimeout)
	}
	results, err := l.copies.Session.Do(ctx, statements...)
	if err != nil {
		return err
	}
	for i, result := range results {
		explained, err := result.Explained()
		if err != nil {
			found(executions[i], 0, err)
		} else {
			found(executions[i], max(explained.Root.Rows, 1), nil)
		}
	}
	return ctx.Err()
}

// planNow fills in the estimates for the real tables.
func (l *lab) planNow(ctx context.Context, executions []*execution) error {
	unasked := slices.DeleteFunc(slices.Clone(executions), func(e *execution) bool { return e.unfit != nil || e.now > 0 })
	return l.estimates(ctx, unasked, nil, func(e *execution, estimate float64, err error) {
		e.now = estimate
		e.unfit = err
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
	if samples == nil {
		return
	}
	rows, err := l.number(ctx, e.statement.Client(), "SELECT pg_catalog.count(*) FROM ("+e.sql(samples)+") AS probe")
	switch fraction := samples[0].Fraction; {
	case err != nil:
	case fraction == 1:
		e.settle(rows)
	case e.statement.Grouped() || !e.statement.Shape.Plain:
		e.sampled = rows
	default:
		e.sampled = rows
		if (e.truth.AtLeast || e.guessed) && rows >= 2*leastCounted {
			e.settle(rows / fraction)
		} else if !e.guessed && max(rows, e.truth.Rows*fraction) >= leastCounted && e.truth.QError(rows/fraction) > judge.Right {
			e.unfit = errMoved
		}
	}
}

// settle takes a new count, unless the execution is no longer the one that was recorded.
func (e *execution) settle(rows float64) {
	const fewRows = 5
	if !e.guessed && e.truth.QError(rows) > judge.Right && max(rows, e.truth.Rows) > fewRows {
		e.unfit = errMoved
	}
	e.guessed = false
	e.truth = judge.Truth{Rows: rows}
}

// samplesToCount returns copies of all that the probe reads. A join is counted only
// on whole tables.
func (l *lab) samplesToCount(ctx context.Context, e *execution) (samples []*copies.Copy) {
	read := e.tables()
	var tables []*facts.Table
	for _, t := range read {
		if !t.Stored() || len(read) > copies.Kept {
			return nil
		}
		table, err := l.Facts.Table(ctx, l.db, t)
		if err != nil || (len(read) > 1 && l.copies.Fraction(table, nil) < 1) {
			return nil
		}
		tables = append(tables, table)
	}
	for _, table := range tables {
		s, err := l.sample(ctx, table)
		if err != nil || (len(read) > 1 && (!s.Whole() || l.analyzeOnce(ctx, s) != nil)) {
			return nil
		}
		samples = append(samples, s)
	}
	return samples
}

// analyzeOnce gives a copy the statistics that a join needs for a sane plan.
func (l *lab) analyzeOnce(ctx context.Context, s *copies.Copy) error {
	if l.analyzed[s] {
		return nil
	}
	l.analyzed[s] = true
	_, err := l.copies.Session.Apply(ctx, vet.Change(vet.Client{}, "ANALYZE "+s.SQL()))
	return err
}
