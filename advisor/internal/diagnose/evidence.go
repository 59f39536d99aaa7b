package diagnose

import (
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/judge"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/observe"
)

// off is the factor from which a part of a statement counts as misestimated.
const off = 2

// evidence is all that the diagnosis of one execution goes by. Fixtures hold its exported fields.
type evidence struct {
	countedPlan
	// NoCatalog says that there is only the plan.
	NoCatalog bool
	// Tables are those that the blamed node's rows come from.
	Tables []*table
	// Query is the blamed node by itself. If there is none, Obstacle may say why.
	Query    *query
	Obstacle string
	// Assumed is a table that the plan names without a schema, and that two schemas have.
	Assumed string
	Session session
	// OtherPlanForValues says that the plan is generic, and that these values would get another.
	OtherPlanForValues bool

	// execution has the blamed node's rows, for a trial. fixed is set if the estimate is right by now.
	execution *observe.Observation
	fixed     *Fault
}

func (e *evidence) allTables() []*table {
	if e.Query == nil {
		return e.Tables
	}
	return slices.Concat(e.Query.Tables, e.Tables)
}

// session is where the statement ran, and the plan_cache_mode that it started with.
type session struct{ Role, Database, PlanCacheMode string }

// table has the rows that were written since its last ANALYZE, less those that the
// misestimated statements wrote themselves after they were planned.
type table struct {
	*facts.Table
	Changed float64
}

// rowCount is the size of a part of a statement or, unless it is Known, the size that it
// would have if all of the error were its own.
type rowCount struct {
	judge.Truth
	Known bool
	// Learned says that it is the model's, and no count.
	Learned bool
}

func rowCountOf(c plan.Count) rowCount {
	truth := judge.Truth{Rows: c.Rows / max(c.Loops, 1), AtLeast: c.Measure == plan.AtLeast}
	return rowCount{Truth: truth, Known: true, Learned: c.Measure == plan.Estimated}
}

func supposed(rows float64) rowCount { return rowCount{Truth: judge.Truth{Rows: rows}} }

// orMore is the size of something that has no fewer rows.
func (c rowCount) orMore() rowCount {
	c.AtLeast = true
	return c
}

// query is a scan, join or grouping taken apart, with the planner's present estimate for each part.
type query struct {
	Actual rowCount
	// Estimate is for the whole, Input for the rows before grouping, and GenericRows that of a generic plan that ran.
	Estimate, Input, GenericRows float64
	// MeanRows is that of the recorded executions with the same estimate, if the query is the client's own.
	MeanRows float64
	// Threshold is the Examiner's, or less for a node whose error matters only further up.
	Threshold judge.Threshold
	// Partial says that Sources and Joins are not all of the node.
	Grouped, Partial bool

	// Added is the factor of error that a join or grouping adds to that of its inputs, or 0.
	Added float64
	// InputsCounted says that all the node's inputs were counted, and JoinAlone that it is a
	// join of which at most the lookups for each outer row were not.
	InputsCounted, JoinAlone bool

	Tables  []*table
	Sources []*source
	Joins   []*join
	// Columns and Expressions are the keys of a grouping.
	Columns     []column
	Expressions []*expression
}

// source is a stored table in FROM, with the conditions on it alone.
type source struct {
	Alias string
	Table *table
	Terms []*term
	// Size is the planner's estimate for the table, and Estimate for it under all terms.
	Size, Estimate float64
	// Counted says that the plan shows its rows, so that the error is not theirs.
	Counted bool
	// Stats are those of the whole table, for the columns that the query names.
	Stats map[string]*model.Stats
}

type column struct {
	Source *source
	Name   string
}

func (c column) definition() *catalog.Column { return c.Source.Table.Column(c.Name) }

func (c column) unique() bool { return c.definition().Unique }

func (c column) String() string { return c.Source.Table.Name + "." + c.Name }

// term is all that is asked of one column or expression, or else one condition.
type term struct {
	Source *source
	// Name is the column, or the expression or condition without its values.
	Name        string
	Columns     []column
	Expressions []*expression
	Method      method
	Estimate    float64
	// Filter is the term in the model's words, if it has any for it.
	Filter *model.Filter
	// Learned is its size as other statements have shown it.
	Learned *rowCount
}

// method is how the planner reads the statistics for a term.
type method string

const (
	// byMatching tries the condition on the few values that the statistics hold, or guesses.
	byMatching method = "matching"
	// byList looks values up in the MCV list.
	byList method = "list"
	// byHistogram measures a range.
	byHistogram method = "histogram"
	// byFraction takes the fraction of NULLs, or of all but a few values.
	byFraction method = "fraction"
)

// onColumn reports a term on one bare column.
func (t *term) onColumn() bool { return len(t.Columns) == 1 && len(t.Expressions) == 0 }

// values is how many values a byList term asks for.
func (t *term) values() float64 {
	if t.Filter == nil {
		return 1
	}
	return float64(max(len(t.Filter.Values), 1))
}

// expression is a computation on the columns of one source.
type expression struct {
	remedy.Expression
	Source *source
	// Varies says that it holds the time or a value that differs between executions.
	Varies bool
}

// join is all the conditions between two sources.
type join struct {
	Sides       [2]*source
	Pairs       []*pair
	Expressions []*expression
	// Pinned says that a pair is also equated with a constant, so that the planner
	// filters both sides and estimates nothing for the pair itself.
	Pinned bool
	// Counted says that the plan shows its rows, below the blamed node.
	Counted bool
}

// pair is an equality of columns, in the order of the join's sides.
type pair struct {
	Columns [2]column
	// Bounds are the smallest and the largest size that their frequencies allow.
	Bounds *[2]float64
}

// where returns the items that pass.
func where[T any](items []T, pass func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return !pass(item) })
}

// first returns the first item that passes, or nil.
func first[T any](items []*T, pass func(*T) bool) *T {
	if i := slices.IndexFunc(items, pass); i >= 0 {
		return items[i]
	}
	return nil
}
