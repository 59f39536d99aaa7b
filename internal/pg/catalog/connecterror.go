package catalog

import (
	"errors"
	"fmt"
	"strings"

	"github.com/pgfeedback/pgfeedback/parser"
)

// ConnectError says that the observer could not reach or enter a database.
type ConnectError struct {
	Database string
	Err      error
}

func (e *ConnectError) Error() string {
	return fmt.Sprintf("the observer cannot connect to database %q: %s", e.Database, e.Reason())
}

// Reason is the cause alone.
func (e *ConnectError) Reason() string {
	// The driver lists each attempt, with and without TLS, on a line of its own.
	lines := strings.Split(e.Err.Error(), "\n")
	return strings.TrimSpace(lines[len(lines)-1])
}

func (e *ConnectError) Unwrap() error { return e.Err }

// NoDatabase reports that the database does not exist.
func (e *ConnectError) NoDatabase() bool { return SQLState(e.Err) == "3D000" }

// OnlyThisDatabase reports a failure that says nothing of the other databases.
func (e *ConnectError) OnlyThisDatabase() bool {
	return e.NoDatabase() || SQLState(e.Err) == InsufficientPrivilege || errors.Is(e.Err, errLastSlot)
}

// Remedy returns the error with what to do about it, and any SQL that helps.
func (e *ConnectError) Remedy(user string) (message string, sql []string) {
	role := parser.QuoteIdentifier(user)
	switch state := SQLState(e.Err); {
	case state == InsufficientPrivilege:
		return e.Error(), []string{"GRANT CONNECT ON DATABASE " + parser.QuoteIdentifier(e.Database) + " TO " + role}
	case strings.HasPrefix(state, "28"):
		return e.Error() + "; check the password in the upstream URL and pg_hba.conf, or create the role", []string{
			"CREATE ROLE " + role + " LOGIN PASSWORD 'choose one'",
			"GRANT pg_read_all_data, pg_monitor TO " + role,
		}
	case state == tooManyConnections || errors.Is(e.Err, errLastSlot):
		return e.Error() + "; raise max_connections or the CONNECTION LIMIT, to leave the observer two connections", nil
	case e.NoDatabase():
		return e.Error() + "; check its name", nil
	default:
		return e.Error() + "; check that the server is up, and the upstream's host, port and sslmode", nil
	}
}

// LoginError says that an application role's own login does not work.
type LoginError struct{ Role, Reason string }

func (e *LoginError) Error() string {
	return fmt.Sprintf("the login for role %q does not work: %s; check it in --observer-logins", e.Role, e.Reason)
}
