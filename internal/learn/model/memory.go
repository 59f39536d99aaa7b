package model

import (
	"cmp"
	"slices"
)

// What things take on the heap, with the allocator's rounding and the maps that hold them.
const (
	tableBytes  = 768
	columnBytes = 256
	valueBytes  = 24 + 40 // in the statistics, and in a prior made from them
	unitBytes   = 768
	sampleBytes = 128 + 12
	filterBytes = 64
	weightBytes = 32
	causeBytes  = 112
)

func (s *sample) bytes() int {
	bytes := sampleBytes + 8*cap(s.sizes) + filterBytes*cap(s.filters) + 8*s.values()
	if s.texts != nil {
		bytes += 24
		for _, text := range *s.texts {
			bytes += 16 + len(text)
		}
	}
	return bytes
}

func (m *Model) weighFit(u *unit, bytes int) {
	m.bytes += bytes - u.fitBytes
	u.fitBytes = bytes
}

func (m *Model) weighPool(p *pool) {
	m.bytes -= p.bytes
	if p.bytes = 0; p.fit != nil {
		// The units may still hold the fit before this one.
		p.bytes = 2 * weightBytes * len(p.fit.weights)
		for _, d := range p.fit.columns {
			p.bytes += d.Bytes()
		}
	}
	for _, v := range p.voids {
		p.bytes += causeBytes * (1 + len(v.causes))
	}
	m.bytes += p.bytes
}

func (m *Model) weighTable(t *table) {
	m.bytes -= t.bytes
	t.bytes = tableBytes
	for _, c := range t.columns {
		if t.bytes += columnBytes; c.Stats != nil {
			t.bytes += valueBytes * (len(c.Stats.Common) + len(c.Stats.Bounds))
			for _, v := range c.Stats.Common {
				t.bytes += len(v.Text)
			}
		}
	}
	m.bytes += t.bytes
}

// Bytes is about the memory that the model holds.
func (m *Model) Bytes() int64 {
	m.lock()
	defer m.unlock()
	return int64(m.bytes)
}

// evict drops the least recently used units and tables once the model is over
// its bound, and a tenth more so as not to be back at once.
func (m *Model) evict() {
	if int64(m.bytes) <= m.opts.MaxBytes {
		return
	}
	type candidate struct {
		used  uint64
		id    key
		unit  *unit
		table *table
	}
	candidates := make([]candidate, 0, len(m.units)+len(m.tables))
	for _, u := range m.units {
		candidates = append(candidates, candidate{used: 2 * u.used, id: u.id, unit: u})
	}
	// A table is used whenever one of its units is, so it outlasts them.
	for _, t := range m.tables {
		candidates = append(candidates, candidate{used: 2*t.used + 1, id: key(t.ID), table: t})
	}
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Or(cmp.Compare(a.used, b.used), cmp.Compare(a.id, b.id)) })
	for _, c := range candidates {
		switch {
		case int64(m.bytes) <= m.opts.MaxBytes/10*9:
			return
		case c.table != nil:
			m.forget(c.table)
		case m.units[c.id] == c.unit:
			m.drop(c.unit)
		}
	}
}
