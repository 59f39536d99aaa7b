package model

import (
	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
	"github.com/pgfeedback/pgfeedback/synopsis/serial"
)

// JoinBounds returns the smallest and the largest size of q.Joins[join] alone,
// over all ways in which the frequent values of its two sides could meet. Each
// side's filters are taken to thin its values evenly. ceilings is, for each side, the
// largest fraction that a value outside its MCV list may have, or 0 if those
// are about even. It reports false if the query is opaque or a side has neither
// statistics nor feedback.
func (m *Model) JoinBounds(q Query, join int, ceilings [2]float64) (smallest, largest float64, ok bool) {
	if q.Opaque || join < 0 || join >= len(q.Joins) {
		return 0, 0, false
	}
	m.lock()
	defer m.unlock()
	left, leftOK := m.frequencies(&q, q.Joins[join].Left, ceilings[0])
	right, rightOK := m.frequencies(&q, q.Joins[join].Right, ceilings[1])
	if !leftOK || !rightOK {
		return 0, 0, false
	}
	smallest, largest = serial.JoinBounds(left, right)
	return smallest, largest, true
}

// frequencies is the frequency set of a join column under its relation's filters.
func (m *Model) frequencies(q *Query, side ColumnRef, ceiling float64) ([]serial.Group, bool) {
	if side.Relation < 0 || side.Relation >= len(q.Relations) {
		return nil, false
	}
	relation := q.Relations[side.Relation]
	alone := m.ask(&Query{Relations: []Relation{relation}})
	c := m.column(relation.Table, columnKey(relation.Table, side.Column))
	if alone.kind == ofShape || c == nil || (c.Stats == nil && c.unit == nil && !c.Unique) {
		return nil, false
	}
	policy := m.whenStale()
	m.refreshColumn(c, policy)
	m.refresh(alone, policy)

	own := &density.Filter{Op: density.NotIn}
	passing := m.answer(alone, 0).rows * c.distribution().Present()
	for i := range alone.filters {
		if f := &alone.filters[i]; f.column == c.id {
			own, passing = &f.Filter, passing/max(c.distribution().Present(), 1e-12)
		}
	}
	return c.distribution().Frequencies(own, passing, ceiling), true
}
