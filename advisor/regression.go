package advisor

import "time"

// Trigger is what made a query's plan change.
type Trigger string

// The triggers.
const (
	// TriggerStatistics is an ANALYZE, or extended statistics that were dropped.
	TriggerStatistics Trigger = "statistics"
	// TriggerGenericPlan is a prepared statement's switch to its generic plan.
	TriggerGenericPlan Trigger = "generic_plan"
	// TriggerIndex is an index that was dropped, became invalid or was created.
	TriggerIndex Trigger = "index"
	// TriggerSettings is a planner's parameter: of the server, the database, the role or the session.
	TriggerSettings Trigger = "settings"
	// TriggerData is a table that grew or shrank, with no ANALYZE since.
	TriggerData    Trigger = "data"
	TriggerUnknown Trigger = "unknown"
)

// RegressionState is where a PlanRegression is in its life.
type RegressionState string

// The states of a PlanRegression.
const (
	RegressionOpen RegressionState = "open"
	// RegressionSteered is one whose query the proxy gives a good plan, while the planner's own is still the slow one.
	RegressionSteered RegressionState = "steered"
	RegressionEnded   RegressionState = "ended"
)

// PlanRegression is a query whose plan changed, and which became clearly slower on comparable
// values. It holds none of a client's values.
type PlanRegression struct {
	// ID is that of its Query. With Since it tells one regression from another.
	ID          string   `json:"id"`
	Database    string   `json:"database"`
	Query       string   `json:"query"`
	Tables      []string `json:"tables"`
	Role        string   `json:"role,omitempty"`
	Application string   `json:"application,omitempty"`

	State RegressionState `json:"state"`
	// Since is when the first slow execution began, and Noticed when this was reported.
	Since   time.Time `json:"since"`
	Noticed time.Time `json:"noticed"`
	// Ended and Outcome, such as "it is fast again", are set once it has ended.
	Ended   time.Time `json:"ended,omitzero"`
	Outcome string    `json:"outcome,omitempty"`

	// BeforeMS and AfterMS are median latencies.
	BeforeMS float64 `json:"before_ms"`
	AfterMS  float64 `json:"after_ms"`
	// Calls counts the slow executions, and LostMS what they took beyond BeforeMS.
	Calls  uint64  `json:"calls"`
	LostMS float64 `json:"lost_ms"`

	Trigger Trigger `json:"trigger"`
	// Why names the ANALYZE, the index or the setting in a sentence or two.
	Why string `json:"why"`
	// Columns, each as schema.table.column, are those whose new statistics moved the estimate.
	Columns []string `json:"columns,omitempty"`
	// Changes say how the plans differ, a sentence each. The nodes that differ are marked as Changed.
	Changes    []string  `json:"changes"`
	PlanBefore *PlanNode `json:"plan_before"`
	PlanAfter  *PlanNode `json:"plan_after"`
	WayBack    WayBack   `json:"way_back"`
}

// WayBack is how a query gets its last good plan again. It comes from plain EXPLAINs, and was not timed.
type WayBack struct {
	// Summary says it in a line, also where none was found.
	Summary string `json:"summary"`
	// SQL undoes the trigger. It is run once, a statement at a time, in the query's database.
	SQL []string `json:"sql,omitempty"`
	// Settings are for SET LOCAL around the query. The planner was seen to choose the last good plan
	// under them or, if Twin, one that reads each table through the same indexes.
	Settings map[string]string `json:"settings,omitempty"`
	Twin     bool              `json:"twin,omitempty"`
}

// QueryDetail is all that is known of one query, whether it has a finding or not.
type QueryDetail struct {
	Query
	// History is oldest first, and has only the periods with executions.
	History []Period `json:"history"`
	// Plans are the latest few that it has had, oldest first. In each, the nodes that the one
	// before it lacks are marked as Changed; in the first, those that the second lacks.
	Plans []QueryPlan `json:"plans"`
	// Slowdowns and Regressions are the latest few, oldest first.
	Slowdowns   []Slowdown       `json:"slowdowns"`
	Regressions []PlanRegression `json:"regressions"`
	// Replayed is the slowest plan of its latest replay, with the time of each node; nil if it has had none since Open.
	Replayed *PlanNode `json:"replayed,omitempty"`
	// Rejected are the fixes that a replay tried in vain, unless a Finding or a SlowQuery lists them.
	Rejected []RejectedFix `json:"rejected,omitempty"`
}

// Period has the latency of the executions that began in some time. Percentiles are within 10%.
type Period struct {
	Start   time.Time `json:"start"`
	End     time.Time `json:"end"`
	Calls   uint64    `json:"calls"`
	TotalMS float64   `json:"total_ms"`
	P50MS   float64   `json:"p50_ms"`
	P95MS   float64   `json:"p95_ms"`
	P99MS   float64   `json:"p99_ms"`
}

// QueryPlan is a plan that a query has had, by a log or by the observer's EXPLAIN.
type QueryPlan struct {
	FirstSeen time.Time `json:"first_seen"`
	LastSeen  time.Time `json:"last_seen"`
	// Generic says that it is the generic plan of a prepared statement.
	Generic bool      `json:"generic,omitempty"`
	Plan    *PlanNode `json:"plan"`
	// Changes say how it differs from the plan before it.
	Changes []string `json:"changes,omitempty"`
}

// Slowdown is a time from which a query was slower with the same plan, as from locks, load or more data.
type Slowdown struct {
	Since    time.Time `json:"since"`
	BeforeMS float64   `json:"before_ms"`
	AfterMS  float64   `json:"after_ms"`
}

// EstimateShift warns that new statistics have put a busy query's estimate far from the rows that
// were counted, whether or not its plan has changed yet.
type EstimateShift struct {
	// Analyzed is the time of the ANALYZE.
	Analyzed time.Time `json:"analyzed"`
	// Columns, each as schema.table.column, are those whose new statistics moved the estimate.
	Columns []string `json:"columns"`
	// Warning says it in a sentence.
	Warning string `json:"warning"`
}
