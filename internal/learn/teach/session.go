package teach

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	statementTimeout = 10 * time.Second
	// lockTimeout gives up on a lock before the server would cancel an autovacuum for it.
	lockTimeout = 500 * time.Millisecond
)

// session is a connection of the role that writes.
type session struct{ *catalog.Session }

func connect(ctx context.Context, url string, db *catalog.Database) (*session, error) {
	s, err := db.Session(ctx, catalog.SessionOptions{URL: url, Timeout: statementTimeout, LockTimeout: lockTimeout})
	if lost, ok := errors.AsType[*catalog.ConnectError](err); ok {
		return nil, Refusal(fmt.Sprintf("the role of --teach-upstream cannot connect to database %q: %s\n\n%s", db.Name, lost.Reason(), Setup))
	}
	if errors.Is(err, catalog.ErrOtherServer) {
		return nil, Refusal("--teach-upstream leads to another server than --upstream: give both the same host and port")
	}
	if err != nil {
		return nil, err
	}
	return &session{s}, nil
}

// lock begins a transaction that keeps ANALYZE and VACUUM, but no query, off the
// table, and reads the state that then holds. LOCK TABLE would refuse a materialized view.
func (s *session) lock(ctx context.Context, table *catalog.Table, columns ...string) (*state, error) {
	if err := s.Begin(ctx); err != nil {
		return nil, err
	}
	if err := s.write(ctx, table, restore("relation", table)); err != nil {
		return nil, err
	}
	return readState(ctx, s, table, columns...)
}

func (s *session) write(ctx context.Context, table *catalog.Table, steps ...step) error {
	for _, step := range steps {
		results, err := s.Apply(ctx, vet.WriteStatistics(nameOf(table), "SELECT "+string(step)))
		if errors.Is(err, vet.ErrClientCode) {
			return errors.New("a column's type now calls a user's function, which must not run with pgfeedback's privileges: ANALYZE ends the update")
		}
		if err != nil {
			return err
		}
		if string(results[0].Value) != "t" {
			return fmt.Errorf("PostgreSQL rejected the statistics with a warning (SQLSTATE %s), which is in its log", results[0].Warning)
		}
	}
	return nil
}

func nameOf(table *catalog.Table) parser.Name {
	return parser.Name{Schema: table.Schema, Name: table.Name}
}

// remedy adds to an error what to do about it.
func (s *session) remedy(err error, table *catalog.Table) string {
	role := parser.QuoteIdentifier(s.User())
	switch {
	case catalog.SQLState(err) == catalog.InsufficientPrivilege, errors.Is(err, catalog.ErrHiddenStatistics), errors.Is(err, vet.ErrUnreadable):
		return fmt.Sprintf("%v; run GRANT MAINTAIN ON TABLE %s TO %s; GRANT pg_read_all_data TO %[3]s", err, table.SQL(), role)
	case catalog.TimedOut(err):
		return fmt.Sprintf("%v; a VACUUM, an ANALYZE or a change of schema may hold the table: try again later", err)
	}
	return err.Error()
}
