package capture

import (
	"context"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// Sink is the seam between relay and learner: the learner itself in one
// process, a publisher in a fleet.
type Sink interface {
	// Deliver returns once the batch is durable, or has failed. It may be slow.
	Deliver(context.Context, *Batch) error
}

// Batch is what one relay saw in a stretch of time. It depends on no other batch.
type Batch struct {
	// Relay identifies one run of one relay process; Sequence counts its batches
	// from 1. Together they let the learner ignore a redelivery.
	Relay    string
	Sequence uint64
	// Awaited says that somebody waits for this batch, so EXPLAINs are not rationed.
	Awaited bool
	Events  []Event
	// Skips counts the executions that were seen and are not among the Events, or are Skipped.
	Skips skip.Counts
}

// Event is a Statement or a Change, in the order in which they happened.
type Event struct {
	Statement *Statement
	Change    *Change
}

// Counted reports whether the event is an execution that is not among the batch's Skips.
func (e Event) Counted() bool { return e.Statement != nil && !e.Statement.Skipped }

// Database is where the event happened.
func (e Event) Database() string {
	if e.Change != nil {
		return e.Change.Session.Database
	}
	return e.Statement.Session.Database
}

// Session is the state that gives a statement's names and values their meaning.
// It is immutable, and shared by the statements that ran under it.
type Session struct {
	Database string
	// User logged in. Role is current_user, if SET ROLE or SET SESSION
	// AUTHORIZATION changed it.
	User, Role string
	// SearchPath is the setting's text, if the session is known to have set it or
	// the server reported it; otherwise the defaults of role and database hold.
	SearchPath    string
	SearchPathSet bool
	// PlanCacheMode is empty unless the session set it.
	PlanCacheMode string

	TimeZone, DateStyle, IntervalStyle string
	ClientEncoding                     string
	// BackslashQuotes says that standard_conforming_strings is off.
	BackslashQuotes bool
	// TempTables are the temporary relations that the session is known to have made.
	TempTables []string

	// Application is application_name, as the server last reported it.
	Application string
	// Settings are the planner's parameters and the custom ones that the session is known to
	// have set, in order of their names. A Change's session has neither these nor Application.
	Settings []proxy.Setting
}

// Statement is one execution of a SELECT, UPDATE or DELETE, also one that was
// wrapped in a cursor, an EXECUTE or COPY (query) TO, or of another write that takes
// its rows from a table. It is never a utility statement, nor an INSERT with VALUES.
type Statement struct {
	Session *Session
	// SQL is that one statement, in the client's encoding.
	SQL    string
	Params []Param
	// Rows were returned or changed; Unfinished says that there may have been more.
	Rows       int64
	Unfinished bool
	// Skipped says that only its time counts, and that it is among Batch.Skips already:
	// as a write, or as failed if Cancelled by a timeout or a request.
	Skipped, Cancelled bool
	// FirstRow is the result's only row, with all fields that cannot be a count blanked.
	FirstRow     []proxy.Param
	SourceTables []uint32

	Start, TransactionStart time.Time
	Duration                time.Duration
	// Prepared identifies, within the relay's run, the prepared statement that ran;
	// 0 if there is none. Run counts its executions from 1.
	Prepared uint64
	Run      int
	// Weight is the number of executions that this one stands for: 1 unless sampled.
	Weight uint32
	// Rule is the ID of the rule under whose settings it was planned, which are not among
	// the Session's; empty unless it was steered.
	Rule string
}

// Param is the value of a $n.
type Param struct {
	proxy.Param
	// Type is the type name that an SQL-level PREPARE declared, as written.
	Type string
	// Expression says that Value is the SQL text of an argument of EXECUTE.
	Expression bool
}

// Change is a committed statement's effect on a table or on the catalog. It
// carries names and numbers, and no SQL.
type Change struct {
	Session *Session
	Kind    ChangeKind
	// Schema and Table are as the statement named them, folded; Table is empty
	// when the statement names none, or none could be made out.
	Schema, Table string
	// Rows and Statements are summed over like changes of a batch.
	Rows, Statements int64
}

// ChangeKind is what a Change did.
type ChangeKind uint8

// The kinds of change.
const (
	// Inserted covers INSERT and COPY FROM.
	Inserted ChangeKind = iota
	// Updated covers UPDATE and MERGE.
	Updated
	Deleted
	// Emptied covers TRUNCATE, DROP TABLE, REFRESH MATERIALIZED VIEW and the name
	// that RENAME gives; without a Table, DDL on a whole schema.
	Emptied
	// Analyzed covers ANALYZE and VACUUM.
	Analyzed
	// Redefined covers all other DDL, GRANT, DO and CALL.
	Redefined
)
