package model

import (
	"cmp"
	"iter"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
)

// A regression on the log scale reaches no rows only in the limit. So where a query
// unexpectedly finds none, the model looks for the conditions that exclude each other,
// and expects no rows from other queries that have them.

// void is a sample without rows where some were expected.
type void struct {
	unit   *unit
	sample *sample
	causes []*cause
	// unknown is the weight of all other explanations.
	unknown float64
}

// cause is a set of conditions that perhaps no row meets.
type cause struct {
	conditions view
	// weight is how likely that is, next to the void's other causes; 0 once refuted.
	weight float64
}

const (
	// mostVoids bounds a pool's voids, and mostCauses the causes weighed for each.
	mostVoids, mostCauses = 128, 128
	// mostVoidFilters keeps the pairs of a query's conditions few.
	mostVoidFilters = 32
)

// findVoids explains the latest voids among a pool's samples.
func (m *Model) findVoids(p *pool) {
	var empty []*void
	for u, s := range m.latestSamples(p) {
		if s.rows == 0 && !s.is(atLeast) {
			empty = append(empty, &void{unit: u, sample: s})
		}
	}
	slices.SortStableFunc(empty, func(a, b *void) int { return cmp.Compare(b.sample.at, a.sample.at) })
	p.voids = nil
	p.voidsDue = false
	for _, v := range empty {
		if len(p.voids) < mostVoids && m.listCauses(v) {
			p.voids = append(p.voids, v)
		}
	}
	m.refuteCauses(p.voids)
	m.confirmCauses(p.voids)
	m.weighPool(p)
}

// latestSamples yields those of a shared fit that came after their unit's last change.
func (m *Model) latestSamples(p *pool) iter.Seq2[*unit, *sample] {
	return func(yield func(*unit, *sample) bool) {
		units, quota := m.members(p)
		for _, u := range units {
			for _, s := range u.samples[max(len(u.samples)-quota, 0):] {
				if s.serial >= u.changed && len(s.filters) <= mostVoidFilters && !yield(u, s) {
					return
				}
			}
		}
	}
}

// listCauses reports false if v needs none, because so few rows were to be expected.
func (m *Model) listCauses(v *void) bool {
	u, s := v.unit, v.sample
	expected := m.newBuilder(&u.spec, s.filters, s.sizes, nil).independent()
	if expected < leastMissed {
		return false
	}
	views := m.views(&u.spec, s.filters)
	for _, view := range views {
		all := view.withImplied()
		for i, a := range all {
			for _, b := range all[:i] {
				v.add(exclusion(a, b), a, b)
			}
		}
	}
	slices.SortStableFunc(v.causes, func(a, b *cause) int { return cmp.Compare(b.weight, a.weight) })
	v.causes = slices.Clone(v.causes[:min(len(v.causes), mostCauses)])
	other := otherCause + chanceRows/expected
	if u.joined() {
		v.unknown = other
	} else {
		v.add(other, views[0]...)
	}
	return true
}

func (v *void) add(weight float64, conditions ...condition) {
	if weight > 0 {
		v.causes = append(v.causes, &cause{conditions, weight})
	}
}

// exclusion is how likely two conditions are to exclude each other, before any evidence.
func exclusion(a, b condition) float64 {
	weight := a.exclusiveness() * b.exclusiveness()
	switch {
	case a.id == b.id, a.joined && b.joined:
		return 0
	case a.implied() && b.Op == density.Range, b.implied() && a.Op == density.Range:
		return 0 // NULL goes with certain values and joins, but seldom with a range.
	case a.joined || b.joined:
		return weight * joinedCause
	case a.fraction()+b.fraction() > crowdedFraction:
		return 0 // They have more than all rows between them, so they share some.
	}
	return weight
}

func (c condition) exclusiveness() float64 {
	switch {
	case c.implied():
		return 1
	case c.Filter == notNull:
		return joinCause
	case c.Op == density.Range:
		return rangeCause * (1 - c.fraction())
	}
	return 1 - c.fraction()
}

// refuteCauses drops the causes under which some query has found rows.
func (m *Model) refuteCauses(voids []*void) {
	byColumn := map[key][]*cause{}
	pools := map[*pool]bool{}
	tables := map[TableID]bool{}
	for _, v := range voids {
		for _, c := range v.causes {
			first := c.conditions[0].id
			byColumn[first] = append(byColumn[first], c)
		}
		for _, id := range v.unit.tables {
			t := m.tables[id]
			tables[id] = true
			pools[&t.sets] = true
			if t.joins > 0 {
				pools[&m.joins] = true
			}
		}
	}
	for p := range pools {
		for u, s := range m.latestSamples(p) {
			if s.rows == 0 || !slices.ContainsFunc(u.tables, func(id TableID) bool { return tables[id] }) {
				continue
			}
			for _, witness := range m.views(&u.spec, s.filters) {
				witness.refute(byColumn)
			}
		}
	}
	for _, v := range voids {
		v.causes = slices.DeleteFunc(v.causes, (*cause).refuted)
	}
}

func (c *cause) refuted() bool { return c.weight == 0 }

// refute takes v to have rows. byColumn has the causes by their first condition.
func (v view) refute(byColumn map[key][]*cause) {
	for _, own := range v {
		causes := byColumn[own.id]
		for _, c := range causes {
			if v.within(c.conditions) >= refutingPart {
				c.weight = 0
			}
		}
		if len(causes) > 0 {
			byColumn[own.id] = slices.DeleteFunc(causes, (*cause).refuted)
		}
	}
}

// confirmCauses favours the causes that would explain other voids too.
func (m *Model) confirmCauses(voids []*void) {
	for _, other := range voids {
		views := m.views(&other.unit.spec, other.sample.filters)
		for _, v := range voids {
			for _, c := range v.causes {
				if v != other && c.covers(views) {
					c.weight *= confirmedCause
				}
			}
		}
	}
}

func (c *cause) covers(views []view) bool {
	return slices.ContainsFunc(views, func(v view) bool { return v.within(c.conditions) >= coveredPart })
}

// explains reports whether a query more likely than not has v's cause.
func (v *void) explains(views []view) bool {
	lead := -v.unknown
	for _, c := range v.causes {
		if c.covers(views) {
			lead += c.weight
		} else {
			lead -= c.weight
		}
	}
	return lead > 0
}

// voidOf returns the void that explains q and has seen the fewest writes since, or nil.
func (m *Model) voidOf(q *question) (found *void) {
	var views []view
	least := someChurn
	search := func(p *pool) {
		for _, v := range p.voids {
			churn := m.churnSince(v)
			if churn >= least || v.sample.serial < v.unit.changed {
				continue
			}
			if views == nil {
				views = m.views(&q.spec, q.filters)
			}
			if v.explains(views) {
				found = v
				least = churn
			}
		}
	}
	for _, id := range q.tables {
		search(&m.tables[id].sets)
	}
	if q.joined() {
		search(&m.joins)
	}
	return found
}

func (m *Model) churnSince(v *void) float64 { return max(m.churn(&v.unit.spec)-v.sample.churn, 0) }

// reviewVoids has the voids found anew before the next answer, if an observation
// shows that one is missing or wrong.
func (m *Model) reviewVoids(q *question, f *Feedback, own answer) {
	missed := f.Rows == 0 && !f.AtLeast && own.void == nil && max(own.rows, f.Planner) >= leastMissed && !own.recalled
	filled := f.Rows > 0 && own.recalled && own.count == 0
	switch {
	case f.Rows > 0 && own.void != nil:
		m.poolOf(&own.void.unit.spec).voidsDue = true
	case missed, filled:
		m.poolOf(&q.spec).voidsDue = true
	}
}
