// Package vet decides which SQL may go to the server on a client's behalf.
//
// Even plain EXPLAIN runs immutable and stable functions, input functions and domain
// checks, as the role that asks. So a statement passes only if everything that it can
// reach is known to be safe. There are two steps. A constructor, such as Explain, parses
// the text, refuses syntax that is not listed, and turns the literals into parameters.
// Check then follows the statement's names through the catalog. The executor, in package
// catalog, takes nothing but a Statement, and calls Check right before each use.
package vet

import (
	"errors"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/parser"
)

// The reasons for which a statement is refused.
var (
	ErrClientCode   = errors.New("planning it could run a client's code as the observer")
	ErrSessionState = errors.New("its estimate depends on the client's session or on another server")
	ErrUnreadable   = errors.New("the observer may not read one of its tables")
	ErrUnknownName  = errors.New("it names something that does not exist")
	ErrVolatile     = errors.New("it calls a volatile function, so it is not run again")
	ErrNotAllowed   = errors.New("it is not a statement that pgfeedback runs")
)

// These are kinds of ErrSessionState.
var (
	ErrOtherRows = errors.New("row-level security shows the observer other rows")
	ErrIdentity  = errors.New("asks for the current user or schema")
)

// NeedsLogin reports a refusal that the role's own login would lift.
func NeedsLogin(err error) bool {
	return errors.Is(err, ErrClientCode) || errors.Is(err, ErrOtherRows) || errors.Is(err, ErrIdentity)
}

// Effect is what running a statement does.
type Effect uint8

// The effects, from the least.
const (
	// Plans means that the statement is only parsed or planned, or evaluates constants.
	Plans Effect = iota
	// Reads means that it runs, read-only.
	Reads
	// Tries means that it may write, and is rolled back at once. It needs a sandbox.
	Tries
	// Changes means that what it does stays until its transaction ends.
	Changes
	// Vacuums means that it must run outside any transaction.
	Vacuums
)

// Statement is SQL whose text has been vetted, or the reason why it was refused. Its
// zero value is refused.
type Statement struct {
	client  Client
	effect  Effect
	timeout time.Duration
	jit     bool
	// evaluates marks a statement of Evaluate, and observer one of AsObserver.
	evaluates, observer bool
	// explain is the EXPLAIN that goes before the text, or empty.
	explain string
	text    *text
	// valuesOf is a table whose columns' input functions it runs, by way of the permitted functions.
	valuesOf  *parser.Name
	permitted map[string]bool
	// prepared is set for a statement that keeps the client's parameters.
	prepared *Prepared
	err      error
}

// Refused returns a Statement whose result is the error.
func Refused(err error) Statement { return Statement{err: err} }

// Err is the reason for which the text was refused, or nil.
func (s Statement) Err() error {
	if s.err == nil && s.text == nil {
		return ErrNotAllowed
	}
	return s.err
}

// Effect is what running the statement does.
func (s Statement) Effect() Effect { return s.effect }

// WritesStatistics reports a statement of WriteStatistics.
func (s Statement) WritesStatistics() bool { return s.effect == Changes && s.valuesOf != nil }

// Timeout is what Within set, or 0.
func (s Statement) Timeout() time.Duration { return s.timeout }

// Within returns the statement with a statement_timeout of its own; 0 leaves the executor's.
func (s Statement) Within(timeout time.Duration) Statement {
	s.timeout = timeout
	return s
}

// AsObserver returns the statement such that no application role's login is used for it.
func (s Statement) AsObserver() Statement {
	s.observer = true
	return s
}

// Logins lists the roles whose own login may run the statement, the best first.
func (s Statement) Logins() []string {
	if s.observer {
		return nil
	}
	return s.client.Logins()
}

// ExplainOptions are those of EXPLAIN, whose format is always JSON.
type ExplainOptions struct {
	// Verbose also adds the planning time.
	Verbose bool
	Analyze bool
	// Advice is PLAN_ADVICE, of PostgreSQL 19's pg_plan_advice.
	Advice bool
	// NoTiming is TIMING OFF, which spares an analyzed plan the reading of the clock for each row.
	NoTiming bool
	// JIT leaves jit as the client has it, as Analyze does. Otherwise it is off, since
	// even plain EXPLAIN would load the compiler.
	JIT bool
}

func (o ExplainOptions) sql() string {
	options := []string{"FORMAT JSON"}
	if o.Verbose {
		options = append(options, "VERBOSE", "SUMMARY")
	}
	if o.Analyze {
		options = append(options, "ANALYZE", "BUFFERS")
	}
	if o.Analyze && o.NoTiming {
		options = append(options, "TIMING OFF")
	}
	if o.Advice {
		options = append(options, "PLAN_ADVICE")
	}
	return "EXPLAIN (" + strings.Join(options, ", ") + ") "
}

// Explain vets the EXPLAIN of a query. One that writes or locks rows passes only in a sandbox.
func Explain(client Client, sql string, opts ExplainOptions) Statement {
	return explained(client, sql, opts, 0)
}

func explained(client Client, sql string, opts ExplainOptions, params int) Statement {
	s := Statement{client: client, explain: opts.sql(), jit: opts.JIT || opts.Analyze}
	s.text, s.err = parseQuery(sql, params)
	switch {
	case s.err != nil:
	case s.text.writes():
		s.effect = Tries
	case opts.Analyze:
		s.effect = Reads
	}
	return s
}

// Select vets a query that is run read-only.
func Select(client Client, sql string) Statement {
	s := Statement{client: client, effect: Reads}
	s.text, s.err = parseQuery(sql, 0)
	if s.err == nil && s.text.writes() {
		s.err = ErrNotAllowed
	}
	return s
}

// Evaluate vets a query of constants, which reads no relation and so is no more work than planning.
func Evaluate(client Client, sql string) Statement {
	s := Select(client, sql)
	if s.err == nil && len(s.text.relations) == 0 {
		s.effect = Plans
		s.evaluates = true
	}
	return s
}

// Change vets DDL, ANALYZE, VACUUM, INSERT or DELETE. Outside a sandbox, every table and
// statistics object that it makes or changes must be written with the schema pg_temp.
// The server takes no parameters in DDL, so its literals stay in its text.
func Change(client Client, sql string) Statement {
	s := Statement{client: client, effect: Changes}
	s.text, s.err = parseChange(sql)
	if s.err == nil && s.text.vacuums {
		s.effect = Vacuums
	}
	return s
}

// WriteStatistics vets a SELECT that calls pg_restore_attribute_stats or its kin on a
// table, whose columns' input functions those run.
func WriteStatistics(table parser.Name, sql string) Statement {
	s := Select(Client{}, sql)
	s.effect = Changes
	s.valuesOf = &table
	s.permitted = statisticsWriters
	return s
}

// ValidateInput vets a SELECT that calls pg_input_is_valid with the types of a table's columns.
func ValidateInput(table parser.Name, sql string) Statement {
	s := Evaluate(Client{}, sql)
	s.valuesOf = &table
	s.permitted = inputValidators
	return s
}

// Prepared says how a client prepared a statement, and how it is to be executed.
type Prepared struct {
	// Types[n-1] is the OID that the client gave $n, or 0 if it left that to the server.
	Types      []uint32
	Executions []Execution
}

// Execution is one EXECUTE of a prepared statement.
type Execution struct {
	// Mode is the value of plan_cache_mode.
	Mode string
	// Values are in text form; nil is NULL.
	Values []*string
}

// ExplainPrepared vets a query with parameters, which is prepared once and then explained
// for each execution. Its literals stay literals, as the planner must know them.
func ExplainPrepared(client Client, sql string, prepared Prepared, opts ExplainOptions) Statement {
	s := explained(client, sql, opts, len(prepared.Types))
	s.prepared = &prepared
	if len(prepared.Executions) == 0 {
		return Refused(ErrNotAllowed)
	}
	return s
}

// Identify vets a query that is only parsed, for its query identifier. It may be a write.
func Identify(client Client, sql string, types []uint32) Statement {
	s := Statement{client: client, prepared: &Prepared{Types: types}}
	s.text, s.err = parseQuery(sql, len(types))
	return s
}
