package advisor

import (
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

// Request says what a Report is to hold. The zero value asks for every open or
// returned finding.
type Request struct {
	Selection observe.Selection
	// Since and Until keep the findings that were misestimated in that time, and limit the
	// Regressions and the times of the Queries to it; zero is open.
	Since, Until time.Time
	// States defaults to Open and Returned.
	States []State
	// Limit keeps the worst findings; 0 keeps all.
	Limit int
	// Verify tries the fixes on samples, for which it reads table data.
	Verify bool
	// Replay runs the costliest queries again, read-only, and times the fixes. It implies Verify.
	Replay bool
	// ID, if set, limits Verify and Replay to one query.
	ID string
	// Values adds the values of each finding's worst execution.
	Values bool
	// Progress, if set, is told each step of Verify, on the caller's goroutine.
	Progress func(string)
}

// Report is what the Advisor has to say. Its JSON form is an interface of
// pgfeedback; no list at its top level is null.
type Report struct {
	Time time.Time `json:"time"`
	// Findings come worst first. Omitted counts those that Request.Limit cut off.
	Findings []Finding `json:"findings"`
	Omitted  int       `json:"omitted"`
	// Slow are the queries that have a fix but no misestimate, the costliest first.
	Slow []SlowQuery `json:"slow"`
	// Regressions are the open and steered ones, the costliest first, and then those that have ended lately.
	Regressions []PlanRegression `json:"regressions"`
	// Advice ranks the fixes of the open and returned Findings and of Slow by the time to be saved.
	Advice []Advice `json:"advice"`
	// Saving is nil until a Replay has timed something.
	Saving *Saving `json:"saving,omitempty"`
	// Queries are those within Request.Selection with the most total time, that first;
	// Checked covers all of them.
	Queries []Query `json:"queries"`
	Checked Checked `json:"checked"`
	// Counts and Shapes cover all states within Request.Selection; Accuracy covers everything.
	Counts   Counts   `json:"counts"`
	Shapes   int      `json:"shapes"`
	Accuracy Accuracy `json:"accuracy"`
	// MinQError and MinRows repeat the Options.
	MinQError float64        `json:"min_q_error"`
	MinRows   float64        `json:"min_rows"`
	Status    observe.Status `json:"status"`
}

// State is where a finding is in its life.
type State string

// The states of a finding.
const (
	// StateOpen is a shape that the planner misestimates.
	StateOpen State = "open"
	// StateResolved is one that later traffic showed to be estimated well.
	StateResolved State = "resolved"
	// StateReturned is one that is misestimated again after it was resolved.
	StateReturned State = "returned"
	// StateEnded is one whose table or database is gone.
	StateEnded State = "ended"
	// StateMuted is one that a DBA does not want to hear of.
	StateMuted State = "muted"
)

// States lists every State.
func States() []State {
	return []State{StateOpen, StateReturned, StateResolved, StateMuted, StateEnded}
}

// Active reports whether a finding in this state calls for action.
func (s State) Active() bool { return s == StateOpen || s == StateReturned }

// Counts are the findings in each state.
type Counts struct {
	Open     int `json:"open"`
	Returned int `json:"returned"`
	Resolved int `json:"resolved"`
	Muted    int `json:"muted"`
	Ended    int `json:"ended"`
	// Suspected are those of the open and returned that rest on the model alone. Only a Report counts them.
	Suspected int `json:"suspected"`
}

func (c *Counts) add(state State, n int) {
	switch state {
	case StateOpen:
		c.Open += n
	case StateReturned:
		c.Returned += n
	case StateResolved:
		c.Resolved += n
	case StateMuted:
		c.Muted += n
	case StateEnded:
		c.Ended += n
	}
}

// Cause is why the planner misestimates a shape.
type Cause string

// The causes.
const (
	StaleStatistics   Cause = "stale_statistics"
	MissingStatistics Cause = "missing_statistics"
	CorrelatedColumns Cause = "correlated_columns"
	SkewedValues      Cause = "skewed_values"
	DistinctCount     Cause = "distinct_count"
	Expression        Cause = "expression"
	JoinSkew          Cause = "join_skew"
	GenericPlan       Cause = "generic_plan"
	// OrderedScan is a scan under a LIMIT that reads far more than planned.
	OrderedScan Cause = "ordered_scan"
	// FixedGuess is a subplan, HAVING, function or CTE for which the planner has only a default.
	FixedGuess Cause = "fixed_guess"
	Unknown    Cause = "unknown"
)

// Causes lists every Cause of a misestimate.
func Causes() []Cause {
	return []Cause{StaleStatistics, MissingStatistics, CorrelatedColumns, SkewedValues, DistinctCount, Expression, JoinSkew, GenericPlan, OrderedScan, FixedGuess, Unknown}
}

// Finding is a query shape that the planner misestimates, or did.
type Finding struct {
	// ID depends only on the database, the normalized query and its tables.
	ID       string   `json:"id"`
	State    State    `json:"state"`
	Database string   `json:"database"`
	Query    string   `json:"query"`
	Tables   []string `json:"tables"`

	// PlannerRows to Values describe the worst execution. LearnedRows is what the
	// model said before it saw that execution, and nil if it was not asked.
	PlannerRows float64         `json:"planner_rows"`
	ActualRows  int64           `json:"actual_rows"`
	QError      float64         `json:"q_error"`
	LearnedRows *float64        `json:"learned_rows"`
	Measure     observe.Measure `json:"measure"`
	// Values are $1, $2, … as SQL, given only on request.
	Values []string `json:"values,omitempty"`

	// Suspected says that nothing was counted: ActualRows is the model's estimate.
	Suspected bool `json:"suspected,omitempty"`
	// ModelRows is the model's present estimate of ActualRows; nil if it has none of its own.
	ModelRows *float64 `json:"model_rows,omitempty"`
	// Role and Application ran the worst execution. QueryID is the server's identifier
	// for the statement, in decimal, where it is known.
	Role        string `json:"role,omitempty"`
	Application string `json:"application,omitempty"`
	Origin
	QueryID string `json:"query_id,omitempty"`
	// Explain is a statement that shows the plan; it has values only on request.
	Explain string `json:"explain,omitempty"`
	// Plan is that of the worst execution, and PlanAfter that with the fix, if it was timed.
	Plan      *PlanNode `json:"plan,omitempty"`
	PlanAfter *PlanNode `json:"plan_after,omitempty"`
	// JITMS is the time that the plan spent on compilation.
	JITMS float64 `json:"jit_ms,omitempty"`
	// Calls and TotalMS are of all executions of the query.
	Calls   uint64  `json:"calls"`
	TotalMS float64 `json:"total_ms"`

	Cause Cause `json:"cause"`
	// Blame names the table, columns or join where the error starts.
	Blame    string `json:"blame,omitempty"`
	Evidence string `json:"evidence"`
	// JoinBounds is set for a skewed join.
	JoinBounds *JoinBounds `json:"join_bounds,omitempty"`
	Fix        Fix         `json:"fix"`
	// Proof is nil until a Report with Verify has tried the fix.
	Proof *Proof `json:"proof,omitempty"`

	// Executions counts all that were compared with an estimate, Misjudged those
	// that were off, and CostMS the time that the latter took.
	Executions uint64  `json:"executions"`
	Misjudged  uint64  `json:"misjudged"`
	CostMS     float64 `json:"cost_ms"`
	// FirstSeen and LastSeen are the first and the latest misestimated execution.
	FirstSeen time.Time `json:"first_seen"`
	LastSeen  time.Time `json:"last_seen"`
	Latency   Latency   `json:"latency"`
	// History holds the latest changes of state, oldest first.
	History []Event `json:"history"`
}

// JoinBounds are the sizes that a join can have, given the frequencies of its keys.
type JoinBounds struct {
	Smallest float64 `json:"smallest"`
	Largest  float64 `json:"largest"`
}

// Latency compares the mean time of the misestimated executions with that of the
// executions since. AfterMS is nil unless the finding is resolved.
type Latency struct {
	BeforeMS float64  `json:"before_ms"`
	AfterMS  *float64 `json:"after_ms,omitempty"`
}

// Event is a finding's entry into a state.
type Event struct {
	Time  time.Time `json:"time"`
	State State     `json:"state"`
	// QError is that of the execution behind the change; 0 for a DBA's.
	QError float64 `json:"q_error,omitempty"`
}
