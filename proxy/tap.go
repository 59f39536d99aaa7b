package proxy

import "time"

// Observer is told of every session that the proxy can follow.
type Observer interface {
	// Open is called once the server has accepted the client. Returning nil
	// leaves the session unobserved.
	Open(Startup) Tap
}

// Startup is what a client asked for when it connected.
type Startup struct {
	User     string
	Database string
	// Settings are the other startup parameters, "options" among them.
	Settings []Setting
}

// Setting is a run-time parameter and its value.
type Setting struct{ Name, Value string }

// Tap follows one session. Its methods are called one at a time, in the order
// of the server's replies, on the goroutine that relays them: they must not
// wait. A Tap that panics is dropped and the session goes on unobserved.
type Tap interface {
	// Parameter reports a ParameterStatus, those of the startup included.
	Parameter(Setting)
	// Executed reports a statement that ended, well or not. The Execution and
	// all its slices are reused after the call.
	Executed(*Execution)
	// Ready reports a ReadyForQuery with its status: 'I', 'T' or 'E'.
	Ready(status byte)
	// Close ends the session; nothing follows it.
	Close()
}

// Outcome is how an execution ended.
type Outcome uint8

// The outcomes of an execution.
const (
	// Completed means that the server sent CommandComplete.
	Completed Outcome = iota
	// Unfinished means that a suspended portal was dropped before its end.
	Unfinished
	// Failed means an error or a cancel, or that an earlier error in the
	// pipeline made the server skip the statement.
	Failed
)

// Execution is one run of one statement.
type Execution struct {
	// SQL is the text of the Query or Parse message, in the client's encoding.
	SQL []byte
	// Index counts the statements that ended before this one in the same Query.
	Index int
	// Truncated says that SQL or Params were over the size limit. SQL then holds
	// only the start of the text, or nothing if the proxy does not know it.
	Truncated bool
	Params    []Param
	// Statement is the name of the prepared statement; empty for the unnamed one.
	Statement []byte
	// StatementID differs for every Parse of a session; 0 for a simple Query.
	StatementID uint64
	// Run counts the Binds of this prepared statement, this one included.
	Run int

	Outcome Outcome
	// Cancelled says that it Failed with SQLSTATE 57014: statement_timeout passed, or
	// a cancel request came.
	Cancelled bool
	// Tag is the command tag, such as "SELECT 3"; empty unless Completed.
	Tag []byte
	// Rows is the number of rows returned, summed over a portal's Executes, or
	// else the count in the tag.
	Rows int64
	// FirstRow holds the result's only row, if there is just one and it is small.
	FirstRow []Param
	// SourceTables are the distinct table OIDs in the result's RowDescription,
	// where the proxy saw one.
	SourceTables []uint32

	// Start is when the server could begin; Duration leaves out the time that a
	// suspended portal waited for the client.
	Start    time.Time
	Duration time.Duration

	// Mark is what the session's Editor said of it, if anything.
	Mark string
}

// Param is a parameter or a result field as it was on the wire.
type Param struct {
	// OID is the type from Parse or ParameterDescription; 0 if neither said.
	OID    uint32
	Binary bool
	Null   bool
	Value  []byte
}
