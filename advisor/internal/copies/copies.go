// Package copies makes temporary copies of tables, which only its own session sees, and
// applies fixes to them: samples for estimates, and replicas to be timed.
//
// ANALYZE on the real table would leave traces even if rolled back, and would hold a
// lock against autovacuum and DDL.
package copies

import (
	"context"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

const (
	// StatementTimeout bounds a copy, an index or an ANALYZE.
	StatementTimeout = 2 * time.Minute
	// Kept is how many copies of the largest size last from one finding to the next, and
	// mostKept how many smaller ones.
	Kept     = 6
	mostKept = 50
)

// Set is the copies of one session.
type Set struct {
	Session *catalog.Session

	maxRows  float64
	progress func(string)
	// impossible says why nothing can be copied here, or is nil.
	impossible error
	// present has the last used last.
	present []*Copy
	failed  map[*facts.Table]error
}

// Open connects, with the client's own login if there is one. No copy gets more than maxRows.
func Open(ctx context.Context, db *catalog.Database, client vet.Client, maxRows int, progress func(string)) (*Set, error) {
	session, err := db.Session(ctx, catalog.SessionOptions{Client: client, Timeout: StatementTimeout})
	if err != nil {
		return nil, err
	}
	return &Set{Session: session, maxRows: float64(maxRows), progress: progress, impossible: session.CanCopy(ctx), failed: map[*facts.Table]error{}}, nil
}

// Close ends the session, and with it the copies.
func (s *Set) Close() { s.Session.Close() }

// Of returns the one of the copies that stands for a table, or nil.
func Of(copies []*Copy, table *catalog.Table) *Copy {
	if i := slices.IndexFunc(copies, func(c *Copy) bool { return c.Table.OID == table.OID }); i >= 0 {
		return copies[i]
	}
	return nil
}

// get returns the copy of a table, which build makes the first time.
func (s *Set) get(ctx context.Context, table *facts.Table, build func(*Copy) error) (*Copy, error) {
	if c := Of(s.present, table.Table); c != nil {
		s.present = append(slices.DeleteFunc(s.present, func(other *Copy) bool { return other == c }), c)
		return c, nil
	}
	for _, err := range []error{s.impossible, s.failed[table], copyable(table)} {
		if err != nil {
			return nil, err
		}
	}
	c := &Copy{Table: table}
	if err := build(c); err != nil {
		s.drop(ctx, c)
		if ctx.Err() == nil {
			s.failed[table] = err
		}
		return nil, err
	}
	s.present = append(s.present, c)
	return c, nil
}

// drop ignores a failure: the copy goes with the session at the latest.
func (s *Set) drop(ctx context.Context, c *Copy) {
	_, _ = s.Session.Apply(ctx, change("DROP TABLE IF EXISTS %s CASCADE", c.SQL()))
}

// Tidy drops the copies that were used longest ago.
func (s *Set) Tidy(ctx context.Context) {
	for len(s.present) > mostKept || (len(s.present) > Kept && s.size() > Kept) {
		s.drop(ctx, s.present[0])
		s.present = s.present[1:]
	}
}

// size is that of all copies, in units of the bounds on one.
func (s *Set) size() (size float64) {
	for _, c := range s.present {
		bytes := c.Fraction * c.Table.Sum(func(m *facts.Member) float64 { return m.Bytes })
		size += max(c.Rows, bytes/bytesPerRow) / s.maxRows
	}
	return size
}

// Changes are the statements of a fix that go before ANALYZE. A step's expressions are
// a client's, and mean what they meant in its session.
func Changes(fix remedy.Fix, at remedy.Place) (statements []vet.Statement) {
	for _, step := range fix {
		var client vet.Client
		for _, term := range step.Traits().Expressions {
			if term.From != nil {
				client = term.From.Client()
			}
		}
		for _, sql := range step.SQL(at) {
			statements = append(statements, vet.Change(client, sql))
		}
	}
	return statements
}

// Analyzes are the ANALYZE statements of a fix.
func Analyzes(fix remedy.Fix, at remedy.Place) (statements []vet.Statement) {
	for _, sql := range fix.Analyzes(at) {
		statements = append(statements, change("%s", sql))
	}
	return statements
}

// Refused reports that the server will not have a fix as it is written, here or on the real
// table. The classes are those of https://www.postgresql.org/docs/current/errcodes-appendix.html:
// feature not supported, data exception, syntax error or rule violation, limit exceeded.
func Refused(err error) bool {
	state := catalog.SQLState(err)
	return state != "" && state != catalog.InsufficientPrivilege && slices.Contains([]string{"0A", "22", "42", "54"}, state[:2])
}
