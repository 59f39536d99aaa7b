package teach

import "time"

// Outcome is what became of a column.
type Outcome string

// The outcomes.
const (
	// Proposed statistics are expected to help, and were not written.
	Proposed Outcome = "proposed"
	// Taught statistics were written and committed.
	Taught Outcome = "taught"
	// Declined means that nothing was written, or that it was rolled back.
	Declined Outcome = "declined"
	// Failed is Declined for an error.
	Failed Outcome = "failed"
	// Restored statistics are again what they were before the first update.
	Restored Outcome = "restored"
	// Replaced means that an ANALYZE has overwritten the update.
	Replaced Outcome = "replaced"
)

// Report answers one request.
type Report struct {
	Updates []Update `json:"lessons"`
	// Script writes the Proposed updates, if it was asked for.
	Script string `json:"script,omitempty"`
}

// Update is what happened, or would happen, to one column's statistics. It holds
// none of the column's values.
type Update struct {
	// Table is schema.table. Column is empty for what concerns the whole table.
	Table   string  `json:"table"`
	Column  string  `json:"column,omitempty"`
	Outcome Outcome `json:"outcome"`
	Reason  string  `json:"reason,omitempty"`
	// InForce says that the column had taught statistics when it was looked at.
	InForce bool `json:"in_force,omitempty"`

	// Before is missing for a column without statistics.
	Before *Summary `json:"before,omitempty"`
	After  *Summary `json:"after,omitempty"`
	// PlannerRows is the table's size to the planner, and Rows the size that it is taught, if any.
	PlannerRows float64 `json:"planner_rows,omitempty"`
	Rows        float64 `json:"rows,omitempty"`

	// HeldOut compares queries that the fit did not use, and Others the rest of the table's.
	HeldOut *Comparison `json:"held_out,omitempty"`
	Others  *Comparison `json:"others,omitempty"`
}

// Summary outlines a row of pg_stats.
type Summary struct {
	NullFraction float64 `json:"null_frac"`
	Distinct     float64 `json:"n_distinct"`
	Common       int     `json:"common_values"`
	Buckets      int     `json:"buckets"`
}

// Comparison is the planner's error on the same queries before and after an update.
type Comparison struct {
	Queries int    `json:"queries"`
	Before  QError `json:"before"`
	After   QError `json:"after"`
	// Measured says that After comes from the planner; otherwise it is worked out.
	Measured bool `json:"measured"`
}

// QError sums up q-errors; Mean is geometric.
type QError struct {
	Mean float64 `json:"mean"`
	P95  float64 `json:"p95"`
}

// Event is an entry of the audit log.
type Event struct {
	Time     time.Time `json:"time"`
	Database string    `json:"database"`
	// Continuous says that nobody asked for it.
	Continuous bool `json:"continuous"`
	Update
}

// Refusal is an error that no retry fixes: the setup does not allow the request.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// declined is the error that leaves a column Declined; any other leaves it Failed.
type declined string

func (d declined) Error() string { return string(d) }
