package model

import (
	"cmp"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
)

// arrange orders a query's relations by table and, where a table is named
// twice, by how each mention is joined.
func arrange(q *Query, position *[mostRelations]uint8) bool {
	n := len(q.Relations)
	var role [mostRelations]key
	for _, j := range q.Joins {
		l, r := j.Left, j.Right
		if min(l.Relation, r.Relation) < 0 || max(l.Relation, r.Relation) >= n {
			return false
		}
		left, right := columnKey(q.Relations[l.Relation].Table, l.Column), columnKey(q.Relations[r.Relation].Table, r.Column)
		role[l.Relation] += left.With(uint64(right))
		role[r.Relation] += right.With(uint64(left))
	}
	for i := range n {
		for j := range n {
			if cmp.Or(cmp.Compare(q.Relations[j].Table, q.Relations[i].Table), cmp.Compare(role[j], role[i]), j-i) < 0 {
				position[i]++
			}
		}
	}
	return true
}

// resolveJoins gathers the joins into classes, so that a = b AND b = c is the
// same graph as a = b AND a = c.
func (m *Model) resolveJoins(q *Query, asked *question) bool {
	for _, j := range q.Joins {
		left, leftOK := m.resolveRef(q, asked, j.Left)
		right, rightOK := m.resolveRef(q, asked, j.Right)
		if !leftOK || !rightOK || left == right {
			return false
		}
		merged := []ref{left, right}
		asked.classes = slices.DeleteFunc(asked.classes, func(class []ref) bool {
			touches := slices.Contains(class, left) || slices.Contains(class, right)
			if touches {
				merged = append(merged, class...)
			}
			return touches
		})
		slices.SortFunc(merged, compareRefs)
		asked.classes = append(asked.classes, slices.Compact(merged))
	}
	slices.SortFunc(asked.classes, func(a, b []ref) int { return compareRefs(a[0], b[0]) })
	for _, class := range asked.classes {
		m.gatherFilters(asked, class)
	}
	return true
}

// gatherFilters replaces the filters on a class's columns by one, on the column
// that has the most to say about how often each value occurs.
func (m *Model) gatherFilters(q *question, class []ref) {
	var merged *density.Filter
	q.filters = slices.DeleteFunc(q.filters, func(f filter) bool {
		if !slices.Contains(class, f.ref) {
			return false
		}
		if f.Op != density.NotIn || len(f.Values) > 0 { // The join rejects NULL anyway.
			merged = intersect(merged, f.Filter)
		}
		return true
	})
	if merged != nil {
		repeating := slices.IndexFunc(class, func(r ref) bool { return !m.column(q.tables[r.relation], r.column).Unique })
		q.filters = append(q.filters, filter{*merged, class[max(repeating, 0)]})
	}
}

// intersect combines two filters on a join key; a may be nil. Of a range and
// exclusions only the range is kept.
func intersect(a *density.Filter, b density.Filter) *density.Filter {
	switch {
	case b.Op == density.IsNull:
		return &density.Filter{Op: density.In}
	case a == nil:
		return &b
	case a.Op != density.In && (b.Op == density.In || (a.Op == density.NotIn && b.Op == density.Range)):
		return intersect(&b, *a)
	case a.Op == density.In:
		a.Values = slices.DeleteFunc(a.Values, func(v float64) bool { return !b.Matches(v) })
	case a.Op == density.Range && b.Op == density.Range:
		a.Low, a.High = max(a.Low, b.Low), min(a.High, b.High)
	}
	return a
}

func classKey(class []ref) (id key) {
	for _, r := range class {
		id = id.With(uint64(r.key()))
	}
	return id
}

// classOf returns the class that r belongs to, or nil.
func (s *spec) classOf(r ref) []ref {
	for _, class := range s.classes {
		if slices.Contains(class, r) {
			return class
		}
	}
	return nil
}

// isRoot reports whether each row of a relation joins at most one row of the
// others, so that the join has no more rows than the relation.
func (m *Model) isRoot(s *spec, relation uint8) bool {
	reached := uint32(1) << relation
	for range s.tables {
		for _, class := range s.classes {
			if !slices.ContainsFunc(class, func(r ref) bool { return reached&(1<<r.relation) != 0 }) {
				continue
			}
			for _, r := range class {
				if m.column(s.tables[r.relation], r.column).Unique {
					reached |= 1 << r.relation
				}
			}
		}
	}
	return reached == 1<<len(s.tables)-1
}
