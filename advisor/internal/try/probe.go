package try

import (
	"context"
	"errors"
	"iter"
	"slices"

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

// counted is a recorded execution, ready to be planned on the tables or on copies.
type counted struct {
	*observe.Observation
	statement   *probe.Statement
	foreignKeys []foreignKey
	// now is the real planner's present estimate, or 0 until it is asked.
	now float64

	// truth is its size in the real tables, and sampled that in a partial sample.
	truth     judge.Truth
	sampled   float64
	recounted bool
	// guessed says that truth is only the model's estimate.
	guessed bool
	// unfit says why it cannot be judged.
	unfit error
}

func (v *verifier) execution(ctx context.Context, o *observe.Observation) *counted {
	if e := v.executions[o]; e != nil {
		return e
	}
	e := &counted{Observation: o, truth: judge.TruthOf(o), guessed: o.Measure == observe.Estimated}
	v.executions[o] = e
	statement, err := v.Observer.Bind(ctx, *o, v.Since)
	switch {
	case err != nil:
		e.unfit = err
	case statement.Shape.Probe.Empty():
		e.unfit = errUncounted
	default:
		e.statement = statement
		e.foreignKeys = v.foreignKeys(ctx, e)
	}
	return e
}

// joinKey is one side of an equality of columns. The column is nil if it is unclear.
type joinKey struct {
	table  *catalog.Table
	column *catalog.Column
}

// joins yields each equality of columns both ways round.
func (e *counted) joins() iter.Seq2[joinKey, joinKey] {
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

func (v *verifier) foreignKeys(ctx context.Context, e *counted) (keys []foreignKey) {
	for near, far := range e.joins() {
		if near.column == nil || far.column == nil || near.column.Stats == nil || near.column.Stats.NullFraction == 0 {
			continue
		}
		table, err := v.Facts.Table(ctx, e.statement.DB, near.table)
		refers := func(r facts.Reference) bool { return r.Column == near.column.Name && r.Table == far.table.OID }
		if err == nil && far.column.Unique && slices.ContainsFunc(table.Members[0].Foreign, refers) {
			keys = append(keys, foreignKey{near.table, far.table, near.column.Stats.NullFraction})
		}
	}
	return keys
}

// tables lists what the probe reads, a table once for each time that it is named.
func (e *counted) tables() (tables []*catalog.Table) {
	for _, i := range e.statement.Shape.Probe.Relations() {
		tables = append(tables, e.statement.Tables[i])
	}
	return tables
}

// sql is the probe, with copies in place of the given tables.
func (e *counted) sql(swapped copies.Copies) string {
	binding := e.statement.Binding()
	binding.Relation = func(i int) string {
		if s := swapped.Of(e.statement.Tables[i].OID); s != nil {
			return s.SQL()
		}
		return e.statement.Tables[i].SQL()
	}
	return e.statement.Shape.Probe.Render(binding)
}

// estimates asks the planner about each execution, and tells found the answers.
func (v *verifier) estimates(ctx context.Context, executions []*counted, swapped copies.Copies, found func(*counted, float64, error)) error {
	statements := make([]vet.Statement, len(executions))
	for i, e := range executions {
		statements[i] = vet.Explain(e.statement.Client(), e.sql(swapped), vet.ExplainOptions{}).Within(queryTimeout)
	}
	results, err := v.site.session.Do(ctx, statements...)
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
func (v *verifier) planNow(ctx context.Context, executions []*counted) error {
	unasked := slices.DeleteFunc(slices.Clone(executions), func(e *counted) bool { return e.unfit != nil || e.now > 0 })
	return v.estimates(ctx, unasked, nil, func(e *counted, estimate float64, err error) {
		e.now = estimate
		e.unfit = err
	})
}

// before is the estimate that the server would run on today.
func (e *counted) before() float64 {
	if e.GenericRows > 0 {
		return e.GenericRows
	}
	return e.now
}

// recount runs the probe on copies, never on the user's tables, to learn its size in
// today's data. Where that cannot be done the recorded size stands.
func (v *verifier) recount(ctx context.Context, e *counted) {
	if e.recounted || e.unfit != nil {
		return
	}
	e.recounted = true
	samples := v.samplesToCount(ctx, e)
	if samples == nil {
		return
	}
	rows, err := v.site.number(ctx, vet.Select(e.statement.Client(), "SELECT pg_catalog.count(*) FROM ("+e.sql(samples)+") AS probe").Within(queryTimeout))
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
func (e *counted) settle(rows float64) {
	const fewRows = 5
	if !e.guessed && e.truth.QError(rows) > judge.Right && max(rows, e.truth.Rows) > fewRows {
		e.unfit = errMoved
	}
	e.guessed = false
	e.truth = judge.Truth{Rows: rows}
}

// samplesToCount returns copies of all that the probe reads. A join is counted only
// on whole tables.
func (v *verifier) samplesToCount(ctx context.Context, e *counted) (samples copies.Copies) {
	read := e.tables()
	var tables []*facts.Table
	for _, t := range read {
		if !t.Stored() || len(read) > copies.Kept {
			return nil
		}
		table, err := v.Facts.Table(ctx, e.statement.DB, t)
		if err != nil || (len(read) > 1 && !v.site.copies.Fits(table)) {
			return nil
		}
		tables = append(tables, table)
	}
	for _, table := range tables {
		s, err := v.site.copies.Copy(ctx, table)
		if err != nil || (len(read) > 1 && !s.Whole()) {
			return nil
		}
		samples = append(samples, s)
	}
	return samples
}
