package advisor

import "time"

// Fix is what to do about a finding or a slow query.
type Fix struct {
	// Summary says it in a line, also where there is nothing to run.
	Summary string `json:"summary"`
	// SQL is never nil. The statements are safe to run twice, one at a time, in the
	// query's database. Fixes may share a statement.
	SQL []string `json:"sql"`
	// Withheld, if set, says why a script has SQL only as a comment.
	Withheld string `json:"withheld,omitempty"`
	// Verified says that a Proof brought every recorded case to q-error 2 or better.
	// Otherwise Unverified gives the reason, if there is SQL.
	Verified   bool   `json:"verified"`
	Unverified string `json:"unverified,omitempty"`
	Note       string `json:"note,omitempty"`

	// Settings are for SET LOCAL around the query, and Rewrite replaces its text.
	// Either is given only where no SQL does the job.
	Settings map[string]string `json:"settings,omitempty"`
	Rewrite  *Rewrite          `json:"rewrite,omitempty"`
	// Indexes are those that SQL makes.
	Indexes []NewIndex `json:"indexes,omitempty"`
	// Undo takes SQL back, where that is not obvious.
	Undo []string `json:"undo,omitempty"`
	// Warnings must be shown before the SQL, wherever that is.
	Warnings []string `json:"warnings,omitempty"`

	// Speedup is set only if the fix, as printed, was measured to be faster at full size, and
	// Projected only if it was on a part of a table. Measured says what was timed and on what,
	// or what was not and why; it is empty before a Replay.
	Speedup   *Speedup    `json:"speedup,omitempty"`
	Projected *Projection `json:"projected,omitempty"`
	Measured  string      `json:"measured,omitempty"`
	// SamePlan says that a Replay showed the fix to change no plan.
	SamePlan bool `json:"same_plan,omitempty"`
	// Untried says that the fix rests on a plan alone.
	Untried bool `json:"untried,omitempty"`
	// Rejected are the other fixes that a Replay tried.
	Rejected []RejectedFix `json:"rejected,omitempty"`
}

// Speedup is the measured time of one execution, planning included, without and with a fix.
type Speedup struct {
	BeforeMS float64 `json:"before_ms"`
	AfterMS  float64 `json:"after_ms"`
}

// Projection is the time of one execution as measured on the real tables, and as expected with a fix.
type Projection struct {
	BeforeMS float64 `json:"before_ms"`
	AfterMS  float64 `json:"after_ms"`
	// Basis says what the fix was tried on.
	Basis string `json:"basis"`
}

// Rewrite is a statement that the catalog proves to return the same rows.
type Rewrite struct {
	// Query has the placeholders of the query that it replaces.
	Query string `json:"query"`
	// Example has the values of the timed execution, and is given only on request.
	Example string `json:"example,omitempty"`
	// Old and New are the parts of the two statements that differ.
	Old string `json:"old"`
	New string `json:"new"`
}

// NewIndex is what an advised index costs.
type NewIndex struct {
	Name  string `json:"name"`
	Table string `json:"table"`
	// Bytes is its size, scaled up if it was built on a sample, and 0 if it was not built.
	Bytes int64 `json:"bytes,omitempty"`
	// Writes counts the rows inserted, updated and deleted since the table's statistics were reset.
	Writes int64 `json:"writes"`
	// Redundant names the existing indexes whose work it can take over.
	Redundant []string `json:"redundant,omitempty"`
}

// RejectedFix is a fix that was tried and not chosen.
type RejectedFix struct {
	Summary string `json:"summary"`
	// Outcome is a short phrase, such as "same plan" or "41 ms".
	Outcome string `json:"outcome"`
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

// Advice is one fix with all the queries that it is for.
type Advice struct {
	Database string `json:"database"`
	Cause    Cause  `json:"cause"`
	// Fix is verified if it is so for all of the Findings. Its times are those of the query Lead.
	Fix
	// Lead is the ID of the query that gains most.
	Lead string `json:"lead"`
	// Findings are IDs, worst first, and Slow those of slow queries. QError is the
	// highest of the findings, and CostMS the time of all.
	Findings []string `json:"findings"`
	Slow     []string `json:"slow,omitempty"`
	QError   float64  `json:"q_error"`
	CostMS   float64  `json:"cost_ms"`
	// SavedMS is what the measured and projected speed-ups would have saved of the recorded traffic.
	SavedMS float64 `json:"saved_ms,omitempty"`
}

// Saving is what the script's live statements, together, would have saved of the recorded time.
type Saving struct {
	SavedMS float64 `json:"saved_ms"`
	// Share is SavedMS over Checked.TotalMS.
	Share float64 `json:"share"`
	// ProjectedMS is the part of SavedMS that rests on samples.
	ProjectedMS float64 `json:"projected_ms,omitempty"`
	// InApplicationMS is what settings and rewrites would save besides, which need a change to the application.
	InApplicationMS float64 `json:"in_application_ms,omitempty"`
	// Unfinished counts the costly queries that the next Replay will go on with.
	Unfinished int `json:"unfinished,omitempty"`
}
