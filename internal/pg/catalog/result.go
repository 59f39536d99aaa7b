package catalog

import (
	"encoding/json"
	"errors"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// Result is what one statement yielded, in text form.
type Result struct {
	// Value is the first field of the first row; it is nil for NULL, or if there is none.
	Value    []byte
	Rows     [][][]byte
	Affected int64
	// Warning is the SQLSTATE of the statement's last warning.
	Warning string
	// Err is the server's error, or the reason why the statement was refused.
	Err error

	// again says that another attempt may succeed.
	again bool
}

// Explained decodes the result of an EXPLAIN.
func (r Result) Explained() (*plan.Plan, error) {
	if r.Err != nil {
		return nil, r.Err
	}
	return plan.ParseJSON(r.Value)
}

// Number decodes a Value that is a number.
func (r Result) Number() (float64, error) {
	if r.Err != nil {
		return 0, r.Err
	}
	return strconv.ParseFloat(string(r.Value), 64)
}

// decode leaves its target alone if there is no Value.
func (r Result) decode(target any) error {
	if r.Err != nil || r.Value == nil {
		return r.Err
	}
	return json.Unmarshal(r.Value, target)
}

// The SQLSTATEs that are told apart.
const (
	InsufficientPrivilege = "42501"
	LockNotAvailable      = "55P03"
	tooManyConnections    = "53300"
	queryCanceled         = "57014"
)

// TimedOut reports whether the server gave up on a lock or a statement.
func TimedOut(err error) bool { return SQLState(err) == LockNotAvailable || TookTooLong(err) }

// TookTooLong reports whether a statement reached its statement_timeout.
func TookTooLong(err error) bool { return SQLState(err) == queryCanceled }

// SQLState returns the code of a server's error, or "".
func SQLState(err error) string {
	if serverErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return serverErr.Code
	}
	return ""
}
