package judge

import (
	"context"
	"errors"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/probe"
)

// hazardLifetime bounds the time in which a client could slip a function in between
// the check and its use.
const hazardLifetime = 100 * time.Millisecond

// Vet must pass right before any part of a client's statement goes to the server.
func Vet(ctx context.Context, statement *probe.Statement) (catalog.Settings, error) {
	return statement.Vet(ctx, time.Now().Add(-hazardLifetime))
}

// Reason words an error for a report. A server's message may quote a value, so only
// its code is given.
func Reason(err error) string {
	if lost, ok := errors.AsType[*catalog.ConnectError](err); ok {
		return lost.Error()
	}
	switch state := catalog.SQLState(err); state {
	case "":
		return err.Error()
	case "55P03":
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
