package advisor

import "github.com/pgfeedback/pgfeedback/observe"

// QueryStatus is what is known of a normalized query's estimates.
type QueryStatus string

// The statuses of a query.
const (
	// StatusMisestimated rests on a count, and StatusSuspected on what the model has learned.
	StatusMisestimated QueryStatus = "misestimated"
	StatusSuspected    QueryStatus = "suspected"
	// StatusOK says that every node of a plan was checked, and none is far off.
	StatusOK         QueryStatus = "ok"
	StatusNotChecked QueryStatus = "not_checked"
)

// Query accounts for the time of one normalized query.
type Query struct {
	// ID is also that of its finding, if it has one.
	ID          string   `json:"id"`
	Database    string   `json:"database"`
	Query       string   `json:"query"`
	Tables      []string `json:"tables"`
	Role        string   `json:"role,omitempty"`
	Application string   `json:"application,omitempty"`
	Origin

	// Calls and TotalMS are of the periods that Request.Since and Until touch; MaxMS is of all time.
	Calls   uint64  `json:"calls"`
	TotalMS float64 `json:"total_ms"`
	MaxMS   float64 `json:"max_ms"`
	// Recent covers the last five minutes in which it ran, or else the time from Request.Since to Until.
	Recent *Period `json:"recent,omitempty"`
	// Shift is set while new statistics have its estimate far from the counts.
	Shift *EstimateShift `json:"estimate_shift,omitempty"`
	// Runs have different values. Only the Report of a Replay has them.
	Runs []Run `json:"runs,omitempty"`

	Status QueryStatus `json:"status"`
	// State is that of its finding, if it has one.
	State State `json:"state,omitempty"`
	// NeedsLogin says that no Replay can check it until the observer has a login for its role.
	NeedsLogin bool `json:"needs_login,omitempty"`
	// Reason says why it is not checked, or what the check rests on.
	Reason string `json:"reason,omitempty"`
	// Spent says where the time goes, for a costly query that a Replay found nothing to gain on.
	Spent string `json:"spent,omitempty"`
}

// Checked splits the total time of the queries by their status.
type Checked struct {
	TotalMS        float64 `json:"total_ms"`
	MisestimatedMS float64 `json:"misestimated_ms"`
	SuspectedMS    float64 `json:"suspected_ms"`
	OKMS           float64 `json:"ok_ms"`
	NotCheckedMS   float64 `json:"not_checked_ms"`
	// ResolvedMS is the part of MisestimatedMS whose findings are resolved, as the queries run a faster plan.
	ResolvedMS float64 `json:"resolved_ms,omitempty"`
	// NeedLogin counts the queries that are not checked for want of a login for their role.
	NeedLogin int `json:"need_login,omitempty"`
	// Queries counts those that are misestimated, suspected or ok; Compared those too of
	// which only the row count of the whole result was held against its estimate.
	Queries  int `json:"queries"`
	Compared int `json:"compared"`
	// Dropped counts those of Compared whose database was dropped, which ended a finding there.
	Dropped int `json:"dropped,omitempty"`
	// All counts the queries whatever their status.
	All int `json:"all"`
}

// PlanNode is a step of a plan, as a report shows it.
type PlanNode struct {
	// Label is EXPLAIN's own, such as "Index Scan using orders_pkey on orders o".
	Label string `json:"label"`
	// Conditions are lines such as "Filter: (total > $1)". They hold values only on request.
	Conditions []string `json:"conditions,omitempty"`
	// PlannerRows and ActualRows are for each loop. ActualRows is nil where nothing is known,
	// and Measure says whether it is a count, a lower bound or the model's estimate.
	PlannerRows float64         `json:"planner_rows"`
	ActualRows  *float64        `json:"actual_rows,omitempty"`
	Measure     observe.Measure `json:"measure,omitempty"`
	Loops       float64         `json:"loops,omitempty"`
	RemovedRows float64         `json:"removed_rows,omitempty"`
	// MS is over all loops and includes the nodes below; nil if it was not timed.
	MS *float64 `json:"ms,omitempty"`
	// Blamed marks the lowest node that adds the error.
	Blamed bool `json:"blamed,omitempty"`
	// Changed marks a node that the plan beside it lacks.
	Changed  bool        `json:"changed,omitempty"`
	Children []*PlanNode `json:"children,omitempty"`
}
