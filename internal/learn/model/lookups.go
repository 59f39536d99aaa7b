package model

// lookups spots statements that always fetch at most one row, as by a key of several
// columns, so that they do not keep the fits busy. It decides what is learned, and
// has no part in what is answered. Shapes that collide share a slot, and are merely
// learned from more often.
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

// worthLearning follows f's streak, and reports false for most of a long one.
func (l *lookups) worthLearning(f *Feedback) bool {
	q := &f.Query
	if !onlyPoints(q) {
		return true
	}
	slot := &l[q.Shape%uint64(len(l))]
	if slot.shape != q.Shape || f.Rows > 1 || (f.AtLeast && f.Planner > 1) {
		slot.shape = q.Shape
		slot.streak = 0
		return true
	}
	slot.streak++
	return slot.streak <= lookupStreak || slot.streak%lookupSampling == 0
}

// onlyPoints reports whether q counts rows under filters that each name one value.
func onlyPoints(q *Query) (some bool) {
	if q.Opaque || len(q.Groups) > 0 {
		return false
	}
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

// byUniqueKey answers the commonest traffic, a fetch of one row by its key, at next
// to no cost. There is nothing to learn from it.
func (m *Model) byUniqueKey(q *Query, planner float64) (Estimate, bool) {
	if planner > 1 || len(q.Relations) != 1 || !onlyPoints(q) {
		return Estimate{}, false
	}
	r := q.Relations[0]
	t := m.tables[r.Table]
	if t == nil {
		return Estimate{}, false
	}
	t.used = m.clock
	for _, f := range r.Filters {
		if c := t.columns[columnKey(r.Table, f.Column)]; c == nil || !c.Unique {
			continue
		}
		if planner == 0 {
			return Estimate{Rows: 1, Source: FromStatistics}, true
		}
		return deferred(planner), true
	}
	return Estimate{}, false
}
