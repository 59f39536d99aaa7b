package model

import (
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
)

type table struct {
	// Table is the catalog's last word, but for the Columns, which are in columns.
	Table
	columns map[key]*column
	size    size
	// basis is the size that the columns' distributions are made for. It follows
	// the table's size in steps, so that they need not be remade for each write.
	basis float64

	// units are all that depend on the table; joins counts the joined ones.
	units map[key]*unit
	joins int
	sets  pool

	used, refreshes uint64
	bytes           int
}

func newTable(id TableID) *table {
	return &table{Table: Table{ID: id}, columns: map[key]*column{}, units: map[key]*unit{}, sets: pool{units: map[key]*unit{}}}
}

func (m *Model) column(id TableID, column key) *column {
	if t := m.tables[id]; t != nil {
		return t.columns[column]
	}
	return nil
}

// SetTable tells the model what the catalog says of a table now. The model
// keeps t's statistics, which the caller must not change afterwards.
func (m *Model) SetTable(now Table) {
	m.lock()
	defer m.unlock()
	t := m.tables[now.ID]
	if t == nil {
		t = newTable(now.ID)
		m.tables[now.ID] = t
		t.size.catalog, t.size.live = catalogRows(&now)
		t.Analyzed, t.Modified = now.Analyzed, now.Modified
		m.store.catalogChanged(t.ID)
	}
	t.used = m.clock
	t.refreshes++
	before, wasStale, analyzed := t.size, t.outgrewStats(), !now.Analyzed.Equal(t.Analyzed)
	t.size.refresh(&t.Table, &now)
	if before.quiet = t.size.quiet; before != t.size || analyzed || now.Modified != t.Modified {
		m.store.sizeChanged(t.ID)
	}
	m.explainChanges(t, before)
	columns := now.Columns
	t.Table, t.Columns = now, nil
	m.rebase(t)
	if m.setColumns(t, columns, analyzed) || analyzed {
		m.reanalyzed(t)
	} else if wasStale != t.outgrewStats() {
		m.remake(t)
	}
}

// outgrewStats reports whether enough has changed to distrust the statistics.
func (t *table) outgrewStats() bool { return t.size.live && t.Modified > someChurn*t.size.catalog }

// setColumns reports whether any statistics changed.
func (m *Model) setColumns(t *table, columns []Column, analyzed bool) (changed bool) {
	for _, now := range columns {
		id := columnKey(t.ID, now.Name)
		c := t.columns[id]
		if c != nil && (c.Type != now.Type || c.Kind != now.Kind || c.Unique != now.Unique) {
			m.dropColumn(c)
			c = nil
		}
		switch {
		case c == nil:
			c = &column{Column: now, id: id, table: t}
			t.columns[id] = c
			m.store.catalogChanged(t.ID)
		case c.taught && !analyzed:
			// What pg_stats holds may be the model's own output, which is no evidence.
		case c.taught || !sameStats(c.Stats, now.Stats):
			c.Stats, c.taught, changed = now.Stats, false, true
			m.store.catalogChanged(t.ID)
		}
		c.NotNull, c.listed = now.NotNull, t.refreshes
	}
	for _, c := range t.columns {
		if c.listed != t.refreshes {
			m.dropColumn(c)
		}
	}
	m.weighTable(t)
	return changed
}

func sameStats(a, b *Stats) bool {
	if a == nil || b == nil || a == b {
		return a == b
	}
	return a.NullFraction == b.NullFraction && a.Distinct == b.Distinct && slices.Equal(a.Frequencies, b.Frequencies) &&
		slices.Equal(a.Common, b.Common) && slices.Equal(a.Bounds, b.Bounds)
}

// dropColumn forgets a column with all that was learned through it.
func (m *Model) dropColumn(c *column) {
	t := c.table
	for _, u := range t.units {
		names := func(r ref) bool { return r.column == c.id }
		if u.kind == ofShape || slices.ContainsFunc(u.columns, names) ||
			slices.ContainsFunc(u.classes, func(class []ref) bool { return slices.ContainsFunc(class, names) }) {
			m.drop(u)
			continue
		}
		m.discard(u, func(s *sample) bool {
			return slices.ContainsFunc(s.filters, func(f filter) bool { return names(f.ref) })
		})
	}
	delete(t.columns, c.id)
	m.unfit(t)
	m.store.catalogChanged(t.ID)
}

// rebase moves the basis if the size has left it behind.
func (m *Model) rebase(t *table) {
	if rows := max(t.size.rows(), 1); math.Abs(rows-t.basis) > someChurn*t.basis {
		t.basis = rows
		m.remake(t)
		m.store.sizeChanged(t.ID)
	}
}

// remake has the columns' distributions made anew.
func (m *Model) remake(t *table) {
	for _, c := range t.columns {
		if c.prior = nil; c.unit != nil {
			c.unit.owe(1)
		}
	}
	m.touch(t)
}

// touch notes that what rests on t's columns is out of date.
func (m *Model) touch(t *table) {
	t.sets.stale = true
	m.joins.stale = m.joins.stale || t.joins > 0
}

// Wrote tells the model of an observed write.
func (m *Model) Wrote(id TableID, inserted, updated, deleted float64) {
	m.lock()
	defer m.unlock()
	t, last := m.tables[id], m.lastWrite
	if m.lastWrite = nil; t == nil {
		return
	}
	t.size.wrote(count(inserted), count(updated), count(deleted))
	m.rebase(t)
	m.store.sizeChanged(id)
	if last != nil && last.tables[0] == id && deleted > 0 && deleted == m.lastRows {
		m.deleted(last, t)
	}
}

// deleted notes that q, the filter of a DELETE, now matches nothing.
func (m *Model) deleted(q *question, t *table) {
	if u := m.units[q.id]; u != nil && u.find(q.identity) != nil {
		s := *u.find(q.identity)
		s.rows, s.sizes, s.churn, s.flags = 0, []float64{max(t.size.rows(), 1)}, t.size.churn, 0
		m.add(u, &s, 1)
	}
}

// Emptied tells the model of a TRUNCATE.
func (m *Model) Emptied(id TableID) {
	m.lock()
	defer m.unlock()
	if t := m.tables[id]; t != nil {
		m.dropUnits(t)
		t.size.offset, t.size.unseen, t.size.quiet = 0, -t.size.catalog, 0
		m.rebase(t)
		m.store.sizeChanged(id)
	}
}

// Forget drops a table with all that was learned of it.
func (m *Model) Forget(id TableID) {
	m.lock()
	defer m.unlock()
	if t := m.tables[id]; t != nil {
		m.forget(t)
	}
}

func (m *Model) forget(t *table) {
	m.dropUnits(t)
	m.bytes -= t.bytes + t.sets.bytes
	delete(m.tables, t.ID)
	m.store.tableGone(t.ID)
}

func (m *Model) dropUnits(t *table) {
	m.unfit(t)
	for _, u := range t.units {
		m.drop(u)
	}
}

// Rows is the table's size as the model believes it, or 0 if it is unknown.
func (m *Model) Rows(id TableID) float64 {
	m.lock()
	defer m.unlock()
	if t := m.tables[id]; t != nil {
		return t.size.rows()
	}
	return 0
}

// statistics translates the column's row of pg_stats.
func (c *column) statistics() density.Stats {
	var stats density.Stats
	if s := c.Stats; s != nil {
		stats = density.Stats{
			Nulls: s.NullFraction, Distinct: count(s.Distinct),
			Common: c.numbers(s.Common), Frequencies: s.Frequencies, Bounds: c.numbers(s.Bounds),
		}
		if s.Distinct < 0 {
			stats.Distinct = min(-s.Distinct, 1) * c.table.basis
		}
	}
	if c.Unique {
		stats.Distinct = c.table.basis
	}
	return stats
}
