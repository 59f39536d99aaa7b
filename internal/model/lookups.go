package model

// lookups spots the commonest traffic, statements that fetch one row by its
// key, so that it costs next to nothing. Shapes that collide share a slot and
// merely take the long way.
type lookups [1024]struct {
	shape uint64
	// streak counts the executions in a row that found at most one row.
	streak uint32
}

const (
	// A streak this long makes a shape a lookup.
	lookupStreak = 64
	// One lookup in this many is still learned from.
	lookupSampling = 64
)

// lookUp answers f if there is nothing to learn from it.
func (m *Model) lookUp(f *Feedback) (Estimate, bool) {
	q := &f.Query
	if q.Opaque || len(q.Groups) > 0 || !onlyPoints(q) {
		return Estimate{}, false
	}
	slot := &m.lookups[q.Shape%uint64(len(m.lookups))]
	if slot.shape != q.Shape || f.Rows > 1 || f.AtLeast && f.Planner > 1 {
		slot.shape, slot.streak = q.Shape, 0
		return Estimate{}, false
	}
	slot.streak++
	switch {
	case f.Planner <= 1 && m.byUniqueKey(q):
		if f.Planner == 0 {
			return Estimate{Rows: 1, Source: FromStatistics}, true
		}
		return Estimate{Rows: f.Planner, Source: FromPlanner}, true
	case slot.streak > lookupStreak && slot.streak%lookupSampling != 0:
		return Estimate{Rows: 1, Source: FromShape, Support: int(slot.streak)}, true
	}
	return Estimate{}, false
}

func onlyPoints(q *Query) (some bool) {
	for _, r := range q.Relations {
		for _, f := range r.Filters {
			if f.Op != In || len(f.Values) != 1 {
				return false
			}
			some = true
		}
	}
	return some
}

func (m *Model) byUniqueKey(q *Query) bool {
	r := q.Relations[0]
	t := m.tables[r.Table]
	if t == nil || len(q.Relations) > 1 {
		return false
	}
	t.used = m.clock
	for _, f := range r.Filters {
		if c := t.columns[columnKey(r.Table, f.Column)]; c != nil && c.Unique {
			return true
		}
	}
	return false
}
