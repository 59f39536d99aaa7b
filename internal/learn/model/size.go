package model

import "math"

// size reconciles three accounts of a table's rows, each late or rough in its
// own way: the catalog, observed writes, and observed counts.
type size struct {
	// catalog is the best reading of the catalog; live says that it came from
	// the statistics counters and not from the planner's guess by pages.
	catalog float64
	live    bool
	// unseen are net rows from observed writes that the catalog does not show yet,
	// and unseenWrites the same for all rows written.
	unseen, unseenWrites float64
	// quiet counts the refreshes since the last observed write.
	quiet uint64
	// offset is what an exact count added to all that.
	offset  float64
	counted bool
	// churn sums the fractions of the table that were ever written. Its growth
	// since a sample tells how outdated that is.
	churn float64
}

// mostRefreshes is how many refreshes an observed write may take to reach the
// counters before it is taken to have been rolled back.
const mostRefreshes = 100

func (s *size) rows() float64 { return count(s.catalog + s.unseen + s.offset) }

// catalogRows prefers the counters, where they are credible. They are 0 on a
// standby, too low after a reset, and count twice what was loaded just before
// an ANALYZE.
func catalogRows(t *Table) (rows float64, live bool) {
	planner, counter := count(t.PlannerRows), count(t.LiveRows)
	if counter == 0 && t.Modified == 0 {
		return planner, false
	}
	if t.Analyzed.IsZero() && !hasStats(t) {
		return counter, true
	}
	if !t.Analyzed.IsZero() && counter <= counterFactor*planner && planner-counter <= counterFactor*t.Modified+counterSlack*planner {
		return counter, true
	}
	return planner, false
}

func hasStats(t *Table) bool {
	for _, c := range t.Columns {
		if c.Stats != nil {
			return true
		}
	}
	return false
}

func (s *size) wrote(inserted, updated, deleted float64) {
	before := s.rows()
	s.unseen += max(inserted-deleted, -before)
	s.unseenWrites += inserted + updated + deleted
	s.quiet = 0
	s.outdate(inserted+updated+deleted, before)
}

// outdate notes that rows were written to a table that had before.
func (s *size) outdate(written, before float64) {
	s.churn += min(written/max(before, s.rows(), 1), 1)
}

// refresh takes in a new reading of the catalog, where old was the last.
func (s *size) refresh(old, now *Table) {
	before := s.rows()
	rows, live := catalogRows(now)
	growth := absorb(&s.offset, absorb(&s.unseen, rows-s.catalog))
	written := absorb(&s.unseenWrites, max(count(now.Modified)-count(old.Modified), 0))
	s.catalog, s.live = rows, live
	if s.quiet++; !now.Analyzed.Equal(old.Analyzed) {
		s.unseen, s.unseenWrites, s.offset, s.counted = 0, 0, 0, false
	} else if live && s.quiet > mostRefreshes {
		s.unseen, s.unseenWrites = 0, 0
	}
	if !live {
		written = 0
	}
	s.outdate(max(written, math.Abs(growth)), before)
}

// absorb settles as much of change as was expected, and returns the remainder.
func absorb(expected *float64, change float64) float64 {
	if *expected*change <= 0 {
		return change
	}
	settled := math.Copysign(min(math.Abs(*expected), math.Abs(change)), change)
	*expected -= settled
	return change - settled
}
