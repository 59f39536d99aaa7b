package model

import (
	"time"

	"github.com/pgfeedback/pgfeedback/synopsis"
)

// TableID is a table's OID. A Model serves one database.
type TableID uint32

// Kind is how a column's values behave.
type Kind uint8

// The kinds of column.
const (
	// Categorical values (text, uuid, enums, booleans) are only equal or not.
	Categorical Kind = iota
	// Discrete values (integers, dates) are whole numbers in order.
	Discrete
	// Continuous values (numeric, floats, timestamps) are in order.
	Continuous
)

// Value is a column's value. Ordered kinds set only Num: the number itself, days
// since 1970 for a date, microseconds since 1970 for a timestamp; it is finite.
// Categorical values set only Text, which may be a keyed hash of the real text.
type Value struct {
	Num  float64
	Text string
}

// Table is what the catalog says of a table at one moment.
type Table struct {
	ID TableID
	// PlannerRows is the size that the planner assumes now: reltuples scaled to
	// the present number of pages.
	PlannerRows float64
	// LiveRows and Modified are n_live_tup and n_mod_since_analyze. They lag by
	// seconds, and are 0 on a standby or after a statistics reset.
	LiveRows, Modified float64
	// Analyzed changes with every ANALYZE; zero if there has been none.
	Analyzed time.Time
	Columns  []Column
}

// Column is a column with its row of pg_stats, if it has one.
type Column struct {
	Name string
	Kind Kind
	// Type is the type's OID; what was learned ends when it changes.
	Type uint32
	// Unique says that a unique index covers this column alone.
	Unique, NotNull bool
	Stats           *Stats
}

// Stats is a distribution in the planner's terms.
type Stats struct {
	NullFraction float64
	// Distinct is a count or, if negative, minus a fraction of the rows.
	Distinct    float64
	Common      []Value
	Frequencies []float64
	// Bounds are the equi-depth histogram of the values that are not Common.
	// Only ordered kinds have them.
	Bounds []Value
}

// Query is one execution's question with its constants filled in.
type Query struct {
	// Shape is the same for all executions of one normalized statement.
	Shape uint64
	// Constants is a hash of all of this execution's values.
	Constants uint64
	// Relations may name a table twice, for a self-join.
	Relations []Relation
	Joins     []Join
	// Groups are the keys, if the count is of groups.
	Groups []ColumnRef
	// Opaque says that Relations, Joins and Groups are not the whole question
	// (OR, expressions, outer joins, subqueries, views). Such a count says nothing
	// of any column, and Relations only tells which tables it depends on.
	Opaque bool
}

// Relation is a table under its filters, at most one for each column.
type Relation struct {
	Table   TableID
	Filters []Filter
}

// ColumnRef is a column of Query.Relations[Relation].
type ColumnRef struct {
	Relation int
	Column   string
}

// Join equates two columns.
type Join struct{ Left, Right ColumnRef }

// Filter is all that a query asks of one column.
type Filter struct {
	Column string
	Op     Op
	// Low and High bound a Range; nil is open. For Discrete columns both are
	// whole and inclusive.
	Low, High *Bound
	// Values are distinct. They are the members for In, where none matches no
	// row, and the exclusions for NotIn, where none means IS NOT NULL.
	Values []Value
}

// Bound is one end of a range.
type Bound struct {
	At        float64
	Inclusive bool
}

// Op is the form of a Filter. All but IsNull reject NULL.
type Op uint8

// The forms of a filter.
const (
	Range Op = iota
	In
	NotIn
	IsNull
)

// Feedback is a Query with its true answer.
type Feedback struct {
	Query Query
	Rows  float64
	// AtLeast says that Rows is only a lower bound.
	AtLeast bool
	// Sampled says that executions were left out because too many came.
	Sampled bool
	// Planner is the planner's estimate; 0 if it was not asked.
	Planner  float64
	Duration time.Duration
	At       time.Time
}

// Estimate is the model's answer to a Query.
type Estimate struct {
	Rows Guess
	// Source is what Rows rests on, and Support how many observations are behind it.
	Source  Source
	Support int
}

// Source names the part of the model that gave an Estimate.
type Source string

// The sources of an estimate.
const (
	// FromPlanner means that the model defers: it has not been doing better.
	FromPlanner    Source = "planner"
	FromStatistics Source = "statistics"
	FromColumn     Source = "column"
	FromColumnSet  Source = "column_set"
	FromJoin       Source = "join"
	FromGroups     Source = "groups"
	FromShape      Source = "shape"
)

// QError is the factor by which two row counts differ, both taken as at least 1.
func QError(estimate, actual float64) float64 { return synopsis.QError(actual, estimate) }
