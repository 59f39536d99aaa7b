package model

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
	"github.com/pgfeedback/pgfeedback/internal/relay/codec"
)

// pageSerials is how many serials share an entry. New samples rewrite only the
// last page of their unit, and the one that lost a sample to them.
const pageSerials = 32

// store is what Save still has to do, and what Load has read so far.
type store struct {
	catalogs, sizes map[TableID]bool
	// saved are the tables that have entries; gone the keys to remove.
	saved map[TableID]bool
	gone  map[string]bool

	loaded *loaded
}

func mark[K comparable](set *map[K]bool, k K) {
	if *set == nil {
		*set = map[K]bool{}
	}
	(*set)[k] = true
}

func (s *store) catalogChanged(id TableID) { mark(&s.catalogs, id); s.sizeChanged(id) }
func (s *store) sizeChanged(id TableID)    { mark(&s.sizes, id) }

func (s *store) tableGone(id TableID) {
	if s.saved[id] {
		mark(&s.gone, catalogEntry(id))
		mark(&s.gone, tableEntry(id))
	}
	delete(s.catalogs, id)
	delete(s.sizes, id)
	delete(s.saved, id)
}

func (s *store) unitGone(u *unit) {
	if u.saved != nil {
		mark(&s.gone, unitEntry(u.id))
	}
	for page := range u.saved {
		mark(&s.gone, pageEntry(u.id, page))
	}
}

func catalogEntry(id TableID) string       { return fmt.Sprintf("c/%x", uint32(id)) }
func tableEntry(id TableID) string         { return fmt.Sprintf("t/%x", uint32(id)) }
func unitEntry(id key) string              { return fmt.Sprintf("u/%x", uint64(id)) }
func pageEntry(id key, page uint64) string { return fmt.Sprintf("u/%x/%x", uint64(id), page) }

type writer struct {
	put    func(key string, value []byte) error
	remove func(key string) error
}

func (w writer) write(key string, encode func(entry)) error {
	c := entry{&codec.Codec{Data: []byte{formatVersion}}}
	encode(c)
	if err := w.put(key, c.Data); err != nil {
		return fmt.Errorf("save model entry %s: %w", key, err)
	}
	return nil
}

func (w writer) erase(key string) error {
	if err := w.remove(key); err != nil {
		return fmt.Errorf("remove model entry %s: %w", key, err)
	}
	return nil
}

// Save passes on what has changed since the last Save. put may keep its value.
// Neither function may call the model. What fails is offered again next time.
func (m *Model) Save(put func(key string, value []byte) error, remove func(key string) error) error {
	m.lock()
	defer m.unlock()
	w := writer{put, remove}
	for key := range m.store.gone {
		if err := w.erase(key); err != nil {
			return err
		}
		delete(m.store.gone, key)
	}
	for id := range m.store.sizes {
		if err := m.saveTable(w, m.tables[id]); err != nil {
			return err
		}
	}
	for _, u := range m.units {
		if u.unsaved {
			if err := saveUnit(w, u); err != nil {
				return err
			}
		}
	}
	return nil
}

func (m *Model) saveTable(w writer, t *table) error {
	mark(&m.store.saved, t.ID)
	if m.store.catalogs[t.ID] {
		columns := slices.SortedFunc(maps.Values(t.columns), func(a, b *column) int { return cmp.Compare(a.Name, b.Name) })
		if err := w.write(catalogEntry(t.ID), func(c entry) { c.catalog(&columns) }); err != nil {
			return err
		}
		delete(m.store.catalogs, t.ID)
	}
	if err := w.write(tableEntry(t.ID), func(c entry) { c.table(t) }); err != nil {
		return err
	}
	delete(m.store.sizes, t.ID)
	return nil
}

// pages cuts the samples into pages, and fingerprints each.
func (u *unit) pages() (samples map[uint64][]*sample, prints map[uint64]key) {
	samples, prints = map[uint64][]*sample{}, map[uint64]key{}
	for rest := u.samples; len(rest) > 0; {
		page, n, hash := rest[0].serial/pageSerials, 0, key(u.edits)
		for ; n < len(rest) && rest[n].serial/pageSerials == page; n++ {
			hash = hash.With(rest[n].serial)
		}
		samples[page], prints[page], rest = rest[:n], hash, rest[n:]
	}
	return samples, prints
}

func saveUnit(w writer, u *unit) error {
	if u.saved == nil {
		u.saved = map[uint64]key{}
	}
	if err := w.write(unitEntry(u.id), func(c entry) { c.unit(u) }); err != nil {
		return err
	}
	pages, prints := u.pages()
	for page := range u.saved {
		if pages[page] == nil {
			if err := w.erase(pageEntry(u.id, page)); err != nil {
				return err
			}
			delete(u.saved, page)
		}
	}
	for page, samples := range pages {
		if u.saved[page] != prints[page] {
			if err := w.write(pageEntry(u.id, page), func(c entry) { c.page(&samples) }); err != nil {
				return err
			}
			u.saved[page] = prints[page]
		}
	}
	u.unsaved = false
	return nil
}

// loaded holds entries until all are in and can be checked against one another.
type loaded struct {
	catalogs map[TableID][]*column
	tables   map[TableID]*table
	units    map[key]*unit
	pages    map[key]map[uint64][]*sample
}

// Load restores one entry that Save wrote. Entries may come in any order, but
// all before any other call. After an error the model is whole, without that
// entry and whatever needs it.
func (m *Model) Load(key string, value []byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(value) > 0 && value[0] > formatVersion {
		return fmt.Errorf("load model entry %q: it has format %d, from a newer pgfeedback; upgrade, or use another data directory", key, value[0])
	}
	if m.store.loaded == nil {
		m.store.loaded = newLoaded()
	}
	if len(value) == 0 || value[0] != formatVersion || !m.load(key, entry{&codec.Codec{Reading: true, Data: value[1:]}}) {
		mark(&m.store.gone, key)
		return fmt.Errorf("load model entry %q: %w; what it held will be learned again", key, errCorrupt)
	}
	return nil
}

func newLoaded() *loaded {
	return &loaded{map[TableID][]*column{}, map[TableID]*table{}, map[key]*unit{}, map[key]map[uint64][]*sample{}}
}

func (m *Model) load(name string, c entry) bool {
	l := m.store.loaded
	_, numbers, _ := strings.Cut(name, "/")
	first, second, _ := strings.Cut(numbers, "/")
	// A number that does not parse makes an entry that matches no case below.
	id, _ := strconv.ParseUint(first, 16, 64)
	page, _ := strconv.ParseUint(second, 16, 64)
	var keep func()
	switch name {
	case catalogEntry(TableID(id)):
		var columns []*column
		c.catalog(&columns)
		keep = func() { l.catalogs[TableID(id)] = columns }
	case tableEntry(TableID(id)):
		t := newTable(TableID(id))
		c.table(t)
		keep = func() { l.tables[t.ID] = t }
	case unitEntry(key(id)):
		u := &unit{spec: spec{id: key(id)}}
		c.unit(u)
		keep = func() { l.units[u.id] = u }
	case pageEntry(key(id), page):
		var samples []*sample
		c.page(&samples)
		keep = func() {
			if l.pages[key(id)] == nil {
				l.pages[key(id)] = map[uint64][]*sample{}
			}
			l.pages[key(id)][page] = samples
		}
	}
	if keep == nil || !c.Done() {
		return false
	}
	keep()
	return true
}

// settle puts the loaded entries together. Those that lack what they need, as
// after a Save that was cut short, are removed by the next Save.
func (m *Model) settle() {
	l := m.store.loaded
	if l == nil {
		return
	}
	m.store.loaded = nil
	for id, t := range l.tables {
		columns, ok := l.catalogs[id]
		if !ok || m.tables[id] != nil {
			mark(&m.store.gone, tableEntry(id))
			continue
		}
		for _, c := range columns {
			c.id, c.table = columnKey(id, c.Name), t
			t.columns[c.id] = c
		}
		m.tables[id] = t
		m.weighTable(t)
		mark(&m.store.saved, id)
		delete(l.catalogs, id)
	}
	for id := range l.catalogs {
		mark(&m.store.gone, catalogEntry(id))
	}
	for id, u := range l.units {
		if m.units[id] != nil || !m.fits(&u.spec) {
			mark(&m.store.gone, unitEntry(id))
			continue
		}
		m.restoreUnit(u, l.pages[id])
		delete(l.pages, id)
	}
	for id, pages := range l.pages {
		for page := range pages {
			mark(&m.store.gone, pageEntry(id, page))
		}
	}
}

func (m *Model) restoreUnit(u *unit, pages map[uint64][]*sample) {
	u.saved = map[uint64]key{}
	intact := true
	for _, page := range slices.Sorted(maps.Keys(pages)) {
		u.saved[page] = 0
		for _, s := range pages[page] {
			inOrder := s.serial < u.serial && (len(u.samples) == 0 || s.serial > u.samples[len(u.samples)-1].serial)
			if inOrder && s.serial/pageSerials == page && m.belongs(s, u) {
				u.samples = append(u.samples, s)
				u.account(s, 1)
			} else {
				intact = false
			}
		}
	}
	if u.unsaved = !intact; intact {
		_, prints := u.pages()
		maps.Copy(u.saved, prints)
	}
	m.link(u)
	m.clock = max(m.clock, u.used+1)
	for _, id := range u.tables {
		m.tables[id].used = max(m.tables[id].used, u.used)
	}
	for len(u.samples) > m.window(u) {
		m.remove(u, u.victim())
		u.unsaved = true
	}
}

func (m *Model) resolves(s *spec, r ref) bool {
	return int(r.relation) < len(s.tables) && m.column(s.tables[r.relation], r.column) != nil
}

// fits reports whether a loaded spec is one that a question could have had.
func (m *Model) fits(s *spec) bool {
	if slices.ContainsFunc(s.tables, func(id TableID) bool { return m.tables[id] == nil }) {
		return false
	}
	if s.kind == ofShape {
		return len(s.classes)+len(s.columns) == 0
	}
	for _, r := range slices.Concat(s.columns, slices.Concat(s.classes...)) {
		if !m.resolves(s, r) {
			return false
		}
	}
	return len(s.tables) > 0 && s.id == s.hash() && (s.kind != ofColumn || len(s.columns) == 1) && (s.kind == ofGroups || s.joined() == (s.kind == ofJoin))
}

// belongs reports whether a loaded sample is one that u could have had.
func (m *Model) belongs(s *sample, u *unit) bool {
	if u.kind != ofColumn && s.is(indirect|refuting) {
		return false
	}
	if u.kind == ofShape {
		return len(s.filters) == 0
	}
	for _, f := range s.filters {
		if !m.resolves(&u.spec, f.ref) || (f.Op == density.Range && m.column(u.tables[f.relation], f.column).scale() == density.Nominal) {
			return false
		}
	}
	return len(s.sizes) == len(u.tables) && (u.kind != ofColumn || (len(s.filters) == 1 && s.filters[0].ref == u.columns[0]))
}
