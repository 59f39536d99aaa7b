package model

import "github.com/pgfeedback/pgfeedback/internal/model/density"

// Teach returns a column's learned distribution in the planner's terms: at most
// target common values and target+1 bounds, for a planner that believes the table
// has plannerRows rows. It is fitted without the feedback whose Query.Constants
// exclude names; exclude may be nil, and must not call the model. Teach reports
// false if no feedback is left to fit.
//
// From now until the table's next ANALYZE the model ignores changes to the
// column's statistics, since they may be this output.
func (m *Model) Teach(id TableID, column string, target int, plannerRows float64, exclude func(constants uint64) bool) (Stats, bool) {
	m.lock()
	defer m.unlock()
	c := m.column(id, columnKey(id, column))
	if c == nil || c.unit == nil || target < 1 {
		return Stats{}, false
	}
	observations := m.observations(c, exclude)
	if len(observations) == 0 {
		return Stats{}, false
	}
	if !c.taught {
		c.taught = true
		m.store.catalogChanged(id)
	}
	rows := max(c.table.size.rows(), 1)
	if plannerRows = count(plannerRows); plannerRows < 1 {
		plannerRows = rows
	}
	learned := density.Fit(c.priorDistribution(), observations, m.compaction()).Stats(target, rows/plannerRows, observations)
	stats := Stats{NullFraction: learned.Nulls, Distinct: learned.Distinct, Frequencies: learned.Frequencies}
	if c.NotNull {
		stats.NullFraction = 0
	}
	// As ANALYZE does, let a large number of values grow with the table.
	if stats.Distinct > 0.1*plannerRows {
		stats.Distinct = -min(stats.Distinct/plannerRows, 1)
	}
	value := c.decoder()
	for _, v := range learned.Common {
		stats.Common = append(stats.Common, value(v))
	}
	for _, v := range learned.Bounds {
		stats.Bounds = append(stats.Bounds, value(v))
	}
	return stats, true
}
