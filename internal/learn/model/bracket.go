package model

import (
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// narrower reports whether every row that passes the filters a also passes b.
func narrower(a, b []filter) bool {
	for i := range b {
		for len(a) > 0 && a[0].ref != b[i].ref {
			a = a[1:]
		}
		if len(a) == 0 || !a[0].Within(&b[i].Filter) {
			return false
		}
	}
	return true
}

// bracket returns what u's samples prove of q's count, allowing for each row
// written since to have gone against them.
func (m *Model) bracket(u *unit, q *question, unfiltered float64) (least, most float64) {
	most, churn := math.Inf(1), m.churn(&u.spec)
	for _, s := range slices.Backward(u.samples) {
		if s.is(indirect) {
			continue
		}
		if !m.holds(u, s, churn) {
			break
		}
		written := max(churn-s.churn, 0) * unfiltered
		if s.rows-written > least && narrower(s.filters, q.filters) {
			least = s.rows - written
		}
		if s.rows+written < most && !s.is(atLeast) && narrower(q.filters, s.filters) {
			most = s.rows + written
		}
		if least > most { // The data has changed unnoticed.
			return 0, math.Inf(1)
		}
	}
	return least, most
}

// withinCounts moves an estimate as far as the counts of other queries prove it wrong.
// That needs no record of success, so one count is enough.
func (m *Model) withinCounts(q *question, rows float64) float64 {
	if q.kind < ofColumn {
		return rows
	}
	if u := m.units[q.id]; u != nil {
		least, most := m.bracket(u, q, m.newBuilder(&q.spec, nil, q.sizes, nil).unfiltered())
		rows = solve.Clamp(rows, least, most)
	}
	for _, f := range q.filters {
		if u := m.column(q.tables[f.relation], f.column).unit; u != nil && q.kind == ofSet {
			_, most := m.bracket(u, q, q.sizes[0])
			rows = min(rows, most)
		}
	}
	return max(rows, 1)
}
