package advisor

// The causes of a slow query whose estimates are not to blame.
const (
	// MissingIndex is a scan whose work dwarfs what the query keeps of it.
	MissingIndex Cause = "missing_index"
	// QueryShape is a way of writing the query that the planner cannot do well.
	QueryShape Cause = "query_shape"
	// JITCompilation, DiskSpill, DeadRows and PlanningTime name what takes most of the time.
	JITCompilation Cause = "jit"
	DiskSpill      Cause = "disk_spill"
	DeadRows       Cause = "dead_rows"
	PlanningTime   Cause = "planning_time"
	// PlanChoice is a slower plan than the planner can be made to take.
	PlanChoice Cause = "plan_choice"
)

// SlowQuery is a query that has a fix, though the planner does not misestimate it.
type SlowQuery struct {
	// ID is also that of its Query.
	ID          string   `json:"id"`
	Database    string   `json:"database"`
	Query       string   `json:"query"`
	Tables      []string `json:"tables"`
	Role        string   `json:"role,omitempty"`
	Application string   `json:"application,omitempty"`
	Origin
	Calls   uint64  `json:"calls"`
	TotalMS float64 `json:"total_ms"`

	Cause Cause `json:"cause"`
	// Evidence says why in a sentence.
	Evidence string `json:"evidence"`
	Fix      Fix    `json:"fix"`

	// Values, Explain, Plan and PlanAfter are as in a Finding.
	Values    []string  `json:"values,omitempty"`
	Explain   string    `json:"explain,omitempty"`
	Plan      *PlanNode `json:"plan,omitempty"`
	PlanAfter *PlanNode `json:"plan_after,omitempty"`
}
