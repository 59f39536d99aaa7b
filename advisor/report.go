package advisor

import (
	"time"

	"github.com/pgfeedback/pgfeedback/observe"
)

// Request says what a Report is to hold. The zero value asks for every open or
// returned finding.
type Request struct {
	Selection observe.Selection
	// Since and Until keep the findings that were misjudged in that time; zero is open.
	Since, Until time.Time
	// States defaults to Open and Returned.
	States []State
	// Limit keeps the worst findings; 0 keeps all.
	Limit int
	// Verify tries the fixes on samples, for which it reads table data.
	Verify bool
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
	// Advice merges the fixes of the open and returned Findings, most worth doing first.
	Advice []Advice `json:"advice"`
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
	// StateOpen is a shape that the planner misjudges.
	StateOpen State = "open"
	// StateResolved is one that later traffic showed to be judged well.
	StateResolved State = "resolved"
	// StateReturned is one that is misjudged again after it was resolved.
	StateReturned State = "returned"
	// StateMuted is one that a DBA does not want to hear of.
	StateMuted State = "muted"
)

// States lists every State.
func States() []State { return []State{StateOpen, StateReturned, StateResolved, StateMuted} }

// Active reports whether a finding in this state calls for action.
func (s State) Active() bool { return s == StateOpen || s == StateReturned }

// Counts are the findings in each state.
type Counts struct {
	Open     int `json:"open"`
	Returned int `json:"returned"`
	Resolved int `json:"resolved"`
	Muted    int `json:"muted"`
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
	}
}

// Cause is why the planner misjudges a shape.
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
	Unknown           Cause = "unknown"
)

// Causes lists every Cause.
func Causes() []Cause {
	return []Cause{StaleStatistics, MissingStatistics, CorrelatedColumns, SkewedValues, DistinctCount, Expression, JoinSkew, GenericPlan, Unknown}
}

// Finding is a query shape that the planner misjudges, or did.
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
	// FirstSeen and LastSeen are the first and the latest misjudged execution.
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

// Fix is what to do about a finding.
type Fix struct {
	// Summary says it in a line, also where there is nothing to run.
	Summary string `json:"summary"`
	// SQL is never nil. The statements are safe to run twice, one at a time, in the
	// finding's database.
	SQL []string `json:"sql"`
	// Verified says that a Proof brought every recorded case to q-error 2 or better.
	// Otherwise Unverified gives the reason, if there is SQL.
	Verified   bool   `json:"verified"`
	Unverified string `json:"unverified,omitempty"`
	Note       string `json:"note,omitempty"`
}

// Proof is the outcome of trying a fix.
type Proof struct {
	Time time.Time `json:"time"`
	// Method says what the fix was tried on.
	Method string `json:"method"`
	// QErrorBefore and QErrorAfter are the worst over the recorded cases.
	QErrorBefore float64 `json:"q_error_before"`
	QErrorAfter  float64 `json:"q_error_after"`
	// Others counts the other recorded executions that were planned again; Worse
	// lists the shapes among them that suffer.
	Others int          `json:"others_checked"`
	Worse  []Regression `json:"worse"`
}

// Regression is a query whose estimate a fix makes worse.
type Regression struct {
	Query        string  `json:"query"`
	QErrorBefore float64 `json:"q_error_before"`
	QErrorAfter  float64 `json:"q_error_after"`
}

// Latency compares the mean time of the misjudged executions with that of the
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

// Advice is one fix with all the findings that it mends.
type Advice struct {
	Database string `json:"database"`
	Cause    Cause  `json:"cause"`
	// Fix is verified if it is so for all of the Findings.
	Fix
	// Findings are IDs, worst first. QError is their highest, CostMS their sum.
	Findings []string `json:"findings"`
	QError   float64  `json:"q_error"`
	CostMS   float64  `json:"cost_ms"`
}
