// Package copies makes temporary copies of tables, which only its own session sees, for
// fixes to be tried on.
//
// ANALYZE on the real table would leave traces even if rolled back, and would hold a
// lock against autovacuum and DDL.
package copies

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
)

const (
	// Kept is how many copies of the largest size a Set holds, and mostKept how many smaller ones.
	Kept       = 6
	mostKept   = 100
	maxMembers = 500
)

// Options bound the copies of a Set.
type Options struct {
	// Bytes bounds any copy, and Rows a sample.
	Bytes, Rows float64
	// Timed asks for copies that are read like the tables: whole, if Bytes allow it.
	Timed bool
	// Used has the names that the statements on a table mention.
	Used     func(*facts.Table) Names
	Progress func(string)
}

// Set is the copies of one session.
type Set struct {
	Session *catalog.Session

	opts Options
	// impossible says why nothing can be copied here, or is nil.
	impossible error
	// login is the client whose own login the session has, if any. Its functions may run there.
	login vet.Client
	// present has the last used last.
	present Copies
	made    int
	failed  map[*facts.Table]error
}

// In makes a Set in a session.
func In(ctx context.Context, session *catalog.Session, login vet.Client, opts Options) *Set {
	return &Set{Session: session, opts: opts, impossible: session.CanCopy(ctx), login: login, failed: map[*facts.Table]error{}}
}

// Fits reports that Copy would take all of a table's rows.
func (s *Set) Fits(table *facts.Table) bool { return s.extentOf(table).Fraction == 1 }

// Copy returns the copy of a table that the planner estimates like the table: as many rows
// as the bounds allow. It is made once.
func (s *Set) Copy(ctx context.Context, table *facts.Table) (*Copy, error) {
	return s.get(ctx, table, s.extentOf(table))
}

// Sample returns a smaller copy, which Select may add rows to.
func (s *Set) Sample(ctx context.Context, table *facts.Table) (*Copy, error) {
	const smaller = 4
	e := s.sampleOf(table, s.opts.Rows/smaller)
	e.selects = true
	return s.get(ctx, table, e)
}

func (s *Set) get(ctx context.Context, table *facts.Table, e extent) (*Copy, error) {
	if i := slices.IndexFunc(s.present, func(c *Copy) bool { return c.Table.OID == table.OID && c.selects == e.selects }); i >= 0 {
		c := s.present[i]
		s.present = append(slices.Delete(s.present, i, i+1), c)
		return c, nil
	}
	for _, err := range []error{s.impossible, s.failed[table], s.copyable(table)} {
		if err != nil {
			return nil, err
		}
	}
	s.made++
	c := &Copy{Table: table, extent: e, number: s.made, selected: map[string]bool{}}
	if err := s.build(ctx, c); err != nil {
		s.drop(ctx, c)
		// Another session's lock passes.
		if ctx.Err() == nil && !errors.Is(err, catalog.ErrInTheWay) && catalog.SQLState(err) != catalog.LockNotAvailable {
			s.failed[table] = err
		}
		return nil, err
	}
	s.present = append(s.present, c)
	return c, nil
}

func (s *Set) copyable(table *facts.Table) error {
	switch {
	case table.RowSecurity:
		return fmt.Errorf("%s has row-level security", table)
	case len(table.Members) > maxMembers:
		return fmt.Errorf("%s has more than %d partitions", table, maxMembers)
	case s.login.User == "" && slices.ContainsFunc(table.Members, func(m *facts.Member) bool { return m.CallsOut }):
		return fmt.Errorf("the definition of %s could run a client's code; with a login for its role in --observer-logins it is copied", table)
	}
	return nil
}

func (s *Set) build(ctx context.Context, c *Copy) error {
	if c.Whole() {
		s.opts.Progress(fmt.Sprintf("copying %s", c.Table))
	} else {
		s.opts.Progress(fmt.Sprintf("sampling %.2g%% of %s", 100*c.Fraction, c.Table))
	}
	// A table that proves larger than thought is tried again with a third as much.
	const attempts = 6
	for attempt := 1; ; attempt++ {
		err := s.apply(ctx, c.tables()...)
		if err == nil {
			err = s.fill(ctx, c)
		}
		if err == nil {
			return s.furnish(ctx, c)
		}
		if attempt == attempts || !errors.Is(err, errOverflow) {
			return err
		}
		s.drop(ctx, c)
		c.Fraction /= 3
	}
}

// drop ignores a failure: the copy goes with the session at the latest.
func (s *Set) drop(ctx context.Context, c *Copy) {
	_ = s.apply(ctx, fmt.Sprintf("DROP TABLE IF EXISTS %s CASCADE", c.SQL()))
}

// Tidy drops the copies that were used longest ago, if there are too many.
func (s *Set) Tidy(ctx context.Context) {
	bytes := func() (sum float64) {
		for _, c := range s.present {
			sum += c.Rows * c.rowBytes
		}
		return sum
	}
	for len(s.present) > mostKept || (len(s.present) > Kept && bytes() > Kept*s.opts.Bytes) {
		s.drop(ctx, s.present[0])
		s.present = s.present[1:]
	}
}
