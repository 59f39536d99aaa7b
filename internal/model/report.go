package model

// ColumnSummary says how well a column is known.
type ColumnSummary struct {
	Table  TableID
	Column string
	// Support is how many feedbacks the column has been fitted to.
	Support int
	// PlannerQError and LearnedQError are running geometric means over the same
	// executions, each scored before it was learned from; 0 until one is scored.
	PlannerQError, LearnedQError float64
}

// Picture is a column's distribution, for drawing.
type Picture struct {
	Kind Kind
	// Learned is what the model believes, and Prior what pg_stats says.
	Learned, Prior Distribution
	// Observed are the latest feedbacks on this column alone, oldest first.
	Observed []Observed
}

// Distribution is a column's rows, split three ways, and those that are NULL.
type Distribution struct {
	// Segments are in order and do not overlap; categorical columns have none.
	Segments []Segment
	// Heavy values are not counted in Segments. The most frequent comes first.
	Heavy []Heavy
	// Other counts a categorical column's rows that are not Heavy.
	Other float64
	Nulls float64
}

// Segment is Rows spread evenly from Low to High.
type Segment struct{ Low, High, Rows float64 }

// Heavy is a value whose count is kept by itself.
type Heavy struct {
	Value Value
	Rows  float64
}

// Observed is a filter with the rows that it matched.
type Observed struct {
	Filter  Filter
	Rows    float64
	AtLeast bool
}
