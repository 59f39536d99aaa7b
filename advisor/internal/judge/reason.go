package judge

import (
	"context"
	"errors"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

// Reason words an error for a report. A server's message may quote a value, so only
// its code is given.
func Reason(err error) string {
	if lost, ok := errors.AsType[*catalog.ConnectError](err); ok {
		return lost.Error()
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return "the server took too long"
	}
	if vet.NeedsLogin(err) {
		return err.Error() + "; with a login for its role in --observer-logins it is planned as that role"
	}
	switch state := catalog.SQLState(err); state {
	case "":
		return err.Error()
	case catalog.LockNotAvailable:
		return "another session holds an exclusive lock on a table"
	case "57014":
		return "the server took too long"
	case "53100":
		return "the server's disk is full"
	case catalog.InsufficientPrivilege:
		return "the observer lacks a privilege"
	default:
		return "the server answered with SQLSTATE " + state
	}
}
