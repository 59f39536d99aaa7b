package model

import (
	"cmp"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
)

// unit is the feedback on one column, column set, join graph, grouping or shape.
type unit struct {
	spec
	// samples are in order of serial, which is the next one's.
	samples []*sample
	serial  uint64
	// values counts the samples' listed values, hints the indirect samples, and
	// verifications those of them that refute the statistics.
	values, hints, refutations int

	scores [forms]standings
	tally  tally
	cusum  cusum
	// changed is the serial at which the data last changed, and changedAt each
	// table's number of refreshes when that was noticed.
	changed   uint64
	changedAt []uint64

	backlog
	// correction is the fit of a column set, join graph or grouping.
	correction *correction

	used                  uint64
	sampleBytes, fitBytes int
	// edits counts changes to samples in place; saved has each stored page's fingerprint.
	edits   uint64
	saved   map[uint64]key
	unsaved bool
}

// sample is one feedback as a unit keeps it.
type sample struct {
	serial uint64
	// identity is the question's; constants is Query.Constants.
	identity  key
	constants uint64
	// at is in milliseconds since 1970.
	at          int64
	rows, churn float64
	// sizes are those of the unit's tables at the time. For an indirect sample
	// it is the rows that the query would have had without this filter.
	sizes   []float64
	filters []filter
	texts   *[]string
	weight  float32
	planner float32
	flags   flags
}

type flags uint8

// What may be said of a sample. The values are saved.
const (
	atLeast flags = 1 << iota
	repeated
	// An indirect sample comes from a query with other filters or joins.
	indirect
	// A verification is an indirect sample with more rows than the statistics allow.
	refuting
	// A notable sample counts a value that the statistics misestimate.
	notable
)

func (s *sample) is(f flags) bool { return s.flags&f != 0 }

func (s *sample) values() (n int) {
	for i := range s.filters {
		n += len(s.filters[i].Values)
	}
	return n
}

func (q *question) sample(f *Feedback, weight, churn float64) *sample {
	s := &sample{
		identity: q.identity, constants: f.Query.Constants, at: f.At.UnixMilli(), rows: f.Rows, churn: churn,
		sizes: q.sizes, filters: q.filters, weight: float32(weight),
	}
	if f.AtLeast {
		s.flags = atLeast
	}
	if q.kind == ofShape {
		s.planner = float32(f.Planner)
	}
	if q.kind == ofColumn && len(q.texts) > 0 {
		texts := q.texts
		s.texts = &texts
	}
	return s
}

// unit returns the unit for a spec, new if need be.
func (m *Model) unit(s *spec) *unit {
	u := m.units[s.id]
	if u == nil {
		u = &unit{spec: *s}
		m.link(u)
	}
	u.used = m.clock
	return u
}

func (m *Model) link(u *unit) {
	m.units[u.id] = u
	m.bytes += unitBytes + u.sampleBytes
	for _, id := range u.tables {
		t := m.tables[id]
		if t.units[u.id] = u; u.kind != ofShape && u.joined() {
			t.joins++
		}
	}
	switch u.kind {
	case ofColumn:
		m.columnOf(u).unit = u
	case ofSet, ofJoin, ofGroups:
		m.poolOf(&u.spec).units[u.id] = u
	}
}

func (m *Model) drop(u *unit) {
	m.altered(u, 1)
	switch u.kind {
	case ofColumn:
		c := m.columnOf(u)
		c.unit, c.fitted = nil, nil
	case ofSet, ofJoin, ofGroups:
		p := m.poolOf(&u.spec)
		delete(p.units, u.id)
		p.voids = slices.DeleteFunc(p.voids, func(v *void) bool { return v.unit == u })
	}
	for _, id := range u.tables {
		t := m.tables[id]
		if delete(t.units, u.id); u.kind != ofShape && u.joined() {
			t.joins--
		}
	}
	delete(m.units, u.id)
	m.bytes -= unitBytes + u.sampleBytes + u.fitBytes
	m.store.unitGone(u)
}

func (m *Model) columnOf(u *unit) *column { return m.column(u.tables[0], u.columns[0].column) }

func (u *unit) find(identity key) *sample {
	for _, s := range slices.Backward(u.samples) {
		if s.identity == identity {
			return s
		}
	}
	return nil
}

// window is how many samples u keeps. Questions on several columns differ in more ways.
func (m *Model) window(u *unit) int {
	if u.kind >= ofSet {
		return 2 * m.opts.Window
	}
	return m.opts.Window
}

// valuesPerSample, times the window, bounds the listed values that a unit keeps.
const valuesPerSample = 8

// mostValues is the longest list that is kept; a longer one is only scored.
func (m *Model) mostValues() int { return valuesPerSample * m.opts.Window / 4 }

// add keeps s in place of any earlier answer to its question. residual is how wrong
// the model was about it.
func (m *Model) add(u *unit, s *sample, residual float64) {
	if s.values() > m.mostValues() {
		return
	}
	if old := u.find(s.identity); old != nil {
		s.flags |= repeated
		m.remove(u, old)
	}
	if u.kind == ofColumn && m.columnOf(u).misestimates(s) {
		s.flags |= notable
	}
	s.serial = u.serial
	u.serial++
	u.samples = append(u.samples, s)
	m.bytes += u.account(s, 1)
	for len(u.samples) > m.window(u) || u.values > valuesPerSample*m.opts.Window {
		m.remove(u, u.victim())
	}
	for m.halfLives(u.samples[0], s) > lifetime {
		m.remove(u, u.samples[0])
	}
	if u.unsaved = true; !s.is(indirect) || m.columnOf(u).usesHints() {
		// What the model already predicts well is little reason to refit.
		m.altered(u, min(leastDebt+10*residual, 1))
	}
}

// victim is the oldest sample, except that direct ones and notable ones may
// each hold on to half of the window.
func (u *unit) victim() *sample {
	half := len(u.samples) / 2
	if u.hints > 0 {
		wantHint := u.hints > half
		return u.samples[slices.IndexFunc(u.samples, func(s *sample) bool { return s.is(indirect) == wantHint })]
	}
	least := u.samples[0]
	for _, s := range u.samples[:half] {
		if !s.is(notable) || s.serial < u.changed {
			return s
		}
		if s.rows < least.rows {
			least = s
		}
	}
	return least
}

func (m *Model) remove(u *unit, s *sample) {
	i, _ := slices.BinarySearchFunc(u.samples, s.serial, func(s *sample, serial uint64) int { return cmp.Compare(s.serial, serial) })
	u.samples = slices.Delete(u.samples, i, i+1)
	m.bytes += u.account(s, -1)
	if u.correction != nil {
		u.correction.neighbours.Remove(s.serial)
	}
	if u.kind == ofColumn && !s.is(indirect) {
		u.stale = true
		m.touch(m.tables[u.tables[0]])
	}
}

// discard removes the samples that are no longer true.
func (m *Model) discard(u *unit, untrue func(*sample) bool) {
	for _, s := range slices.Clone(u.samples) {
		if untrue(s) {
			m.remove(u, s)
		}
	}
	m.altered(u, 1)
}

// account adds s to u's sums, or with sign -1 takes it out. It returns the change in bytes.
func (u *unit) account(s *sample, sign int) int {
	u.values += sign * s.values()
	if s.is(indirect) {
		u.hints += sign
	}
	if s.is(refuting) {
		u.refutations += sign
	}
	bytes := sign * s.bytes()
	u.sampleBytes += bytes
	return bytes
}

// altered notes that u's samples are no longer those that the fits were made from.
func (m *Model) altered(u *unit, debt float64) {
	u.unsaved = true
	u.owe(debt)
	switch u.kind {
	case ofColumn:
		m.touch(m.tables[u.tables[0]])
	case ofSet:
		m.tables[u.tables[0]].sets.owe(debt)
		m.touch(m.tables[u.tables[0]])
	case ofJoin:
		m.joins.owe(debt)
	}
}

// misestimates reports whether s counts one value, and the statistics are far off for it.
func (c *column) misestimates(s *sample) bool {
	f := &s.filters[0]
	return !s.is(indirect) && (f.Point() || f.Op == density.IsNull) &&
		QError(s.sizes[0]*c.priorDistribution().Fraction(&f.Filter)+10, s.rows+10) > 2
}
