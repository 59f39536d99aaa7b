package model

import (
	"math"
	"slices"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
)

// LearnedStats is a column's learned distribution in the planner's terms.
type LearnedStats struct {
	Stats
	// Rows is the size of the table that the fractions are of.
	Rows float64
	// Outdated is the time of the last feedback from before the data changed, or zero.
	Outdated time.Time
}

// Teach returns a column's LearnedStats, with at most so many common values and
// buckets. It is fitted without the feedback whose Query.Constants are in
// exclude. Teach reports false if no feedback is left to fit.
func (m *Model) Teach(id TableID, column string, common, buckets int, exclude map[uint64]bool) (LearnedStats, bool) {
	m.lock()
	defer m.unlock()
	c := m.column(id, columnKey(id, column))
	if c == nil || c.unit == nil {
		return LearnedStats{}, false
	}
	observations := m.observations(c, func(constants uint64) bool { return exclude[constants] })
	if len(observations) == 0 {
		return LearnedStats{}, false
	}
	// The planner's form is the summary here, so a small budget must not come first.
	compaction := m.compaction()
	compaction.Budget = max(compaction.Budget, 4096)
	fitted := density.Fit(c.priorDistribution(), c.keepingNulls(observations), c.present(), compaction)
	learned := fitted.Stats(common, buckets, observations)
	taught := LearnedStats{
		Stats: Stats{NullFraction: learned.Nulls, Distinct: learned.Distinct, Frequencies: learned.Frequencies},
		Rows:  max(math.Round(c.table.size.rows()*fitted.Total()), 1), Outdated: m.outdated(c.unit),
	}
	if c.NotNull {
		taught.NullFraction = 0
	}
	// As ANALYZE does, let a large number of values grow with the table.
	const scalingFraction = 0.1 // compute_scalar_stats in analyze.c
	if taught.Distinct > scalingFraction*taught.Rows {
		taught.Distinct = -min(taught.Distinct/taught.Rows, 1)
	}
	value := c.decoder()
	for _, v := range learned.Common {
		taught.Common = append(taught.Common, value(v))
	}
	for _, v := range learned.Bounds {
		taught.Bounds = append(taught.Bounds, value(v))
	}
	return taught, true
}

// keepingNulls adds what the statistics say of NULL as a count of its own, unless
// there is a real one. A fit would otherwise call NULL any rows that it cannot place.
func (c *column) keepingNulls(observations []density.Observation) []density.Observation {
	if c.Stats == nil || slices.ContainsFunc(observations, func(o density.Observation) bool { return o.Filter.Op == density.IsNull }) {
		return observations
	}
	const samplingDoubt = 0.03
	rows := max(c.table.size.rows(), 1)
	return append(slices.Clone(observations), density.Observation{
		Filter: &density.Filter{Op: density.IsNull}, Rows: c.Stats.NullFraction * rows, Size: rows, Weight: 1, Doubt: samplingDoubt,
	})
}

func (m *Model) outdated(u *unit) (last time.Time) {
	const muchDoubt = 0.2
	for _, s := range u.samples {
		if _, doubt := m.standing(u, s); doubt > muchDoubt {
			last = time.UnixMilli(s.at + 1)
		}
	}
	return last
}

// Planner returns the fraction of a table's rows that PostgreSQL expects a filter
// to match, when a column of the kind has these statistics. s may be nil.
func (s *Stats) Planner(kind Kind, rows float64) func(*Filter) float64 {
	c := &column{Column: Column{Kind: kind, Stats: s}, table: &table{basis: rows}}
	planner := density.NewPlanner(c.scale(), c.statistics())
	return func(f *Filter) float64 {
		translated := c.translate(f)
		return planner.Fraction(&translated)
	}
}
