package model

import (
	"math"
	"slices"
	"time"
)

// Fractions of a table that were written since a sample.
const (
	// Up to slightChurn a sample still answers its own question.
	slightChurn = 0.02
	// From someChurn on, fresh statistics know better than it does.
	someChurn = 0.1
	// From muchChurn on, an ANALYZE ends it.
	muchChurn = 0.5
)

// cusum notices from the errors alone that the data has changed, since the
// counters are late, or dead on a standby. It is a cumulative sum of the log
// odds that surprises now come at 35% and not at 4%.
type cusum struct {
	// usual is the running error, and seen how many it rests on.
	usual, seen float64
	odds        float64
	// since is the serial at which the odds began to rise.
	since uint64
}

// surprised takes in the error on the sample with the given serial. It reports
// whether the data changed at w.since.
func (w *cusum) surprised(residual float64, serial uint64) bool {
	const warmUp, forSurprise, againstCalm, alarm = 24, 2.2, 0.4, 10
	limit := surpriseFactor*w.usual + surpriseSlack
	if w.odds == 0 {
		w.since = serial
	}
	if w.seen >= warmUp && residual > limit {
		w.odds += forSurprise
	} else {
		w.odds = max(w.odds-againstCalm, 0)
	}
	if w.odds >= alarm {
		w.odds, w.seen = 0, 0
		return true
	}
	if w.seen++; w.seen <= warmUp {
		w.usual += (residual - w.usual) / min(w.seen, 8)
	} else if w.odds < 2*forSurprise {
		w.usual += (min(residual, 2*limit) - w.usual) / 32
	}
	return false
}

// changed casts doubt on all that u saw before its watch noticed a change.
func (m *Model) changed(u *unit) {
	u.changed, u.debt = u.cusum.since, math.Inf(1)
	u.changedAt = u.changedAt[:0]
	for _, id := range u.tables {
		u.changedAt = append(u.changedAt, m.tables[id].refreshes)
	}
	if u.kind == ofSet || u.kind == ofJoin {
		m.poolOf(&u.spec).debt = math.Inf(1)
	}
}

// churn sums how much of its tables has ever been written.
func (m *Model) churn(s *spec) (churn float64) {
	for _, id := range s.tables {
		churn += m.tables[id].size.churn
	}
	return churn
}

// standing returns how much s weighs, and the relative error to expect of it,
// next to the unit's newest sample.
func (m *Model) standing(u *unit, s *sample) (weight, doubt float64) {
	newest := u.samples[len(u.samples)-1]
	age := m.halfLives(s, newest)
	doubt = max(newest.churn-s.churn, 0) + ageDoubt*age
	if s.serial < u.changed {
		doubt += changeDoubt
	}
	return float64(s.weight) * math.Exp2(-min(age, lifetime)), doubt
}

// lifetime is how many half-lives a sample is kept.
const lifetime = 10

func (m *Model) halfLives(s, newest *sample) float64 {
	return max(float64(newest.at)-float64(s.at), 0) * 1e6 / float64(m.opts.HalfLife)
}

// recall returns the sample that answered this very question, if it still holds.
func (m *Model) recall(u *unit, q *question) *sample {
	s := u.find(q.identity)
	if s == nil || (q.kind == ofTable && !s.is(atLeast)) || !m.holds(u, s, m.churn(&u.spec)) {
		return nil
	}
	return s
}

// holds reports whether s can still be taken as true, with u's tables at the given churn.
func (m *Model) holds(u *unit, s *sample, churn float64) bool {
	return s.serial >= u.changed && churn-s.churn <= slightChurn && m.halfLives(s, u.samples[len(u.samples)-1]) <= 1
}

// explainChanges handles writes that the catalog shows only after feedback has.
// The samples since such a change already describe the table as it is now.
func (m *Model) explainChanges(t *table, before size) {
	churn := t.size.churn - before.churn
	if churn < slightChurn {
		return
	}
	for _, u := range t.units {
		first := u.sinceNoticed(t, churn)
		if t.size.live && !before.live {
			// The size was a guess from the pages, which grow at once.
			last := m.churn(&u.spec) - churn*float64(u.mentions(t.ID)) - slightChurn
			first = slices.IndexFunc(u.samples, func(s *sample) bool { return s.churn > last })
		}
		if first >= 0 {
			m.resize(u, u.samples[first:], t, max(t.size.rows(), 1)/max(before.rows(), 1), churn)
		}
	}
}

// sinceNoticed returns the first sample after a change that u's watch has just
// noticed and that so much churn of t would explain, or -1.
func (u *unit) sinceNoticed(t *table, churn float64) int {
	// An idle session takes up to ten seconds to update the counters. The catalog
	// is read once in that time, or a hundred times.
	const lag, fewRefreshes = 15 * time.Second, 5
	first := slices.IndexFunc(u.samples, func(s *sample) bool { return s.serial >= u.changed })
	if len(u.changedAt) == 0 || first < 1 || u.samples[first].churn-u.samples[first-1].churn >= churn {
		return -1
	}
	refreshes := t.refreshes - u.changedAt[slices.Index(u.tables, t.ID)]
	brief := u.samples[len(u.samples)-1].at-u.samples[first].at < lag.Milliseconds()
	if refreshes <= fewRefreshes || (brief && refreshes <= mostRefreshes) {
		return first
	}
	return -1
}

func (s *spec) mentions(id TableID) (n int) {
	for _, t := range s.tables {
		if t == id {
			n++
		}
	}
	return n
}

// resize amends what samples of u say of t's size and churn at their time.
func (m *Model) resize(u *unit, samples []*sample, t *table, factor, churn float64) {
	for _, s := range samples {
		for i, id := range u.tables {
			if id != t.ID {
				continue
			}
			if s.churn += churn; u.kind != ofShape {
				s.sizes[i] = max(count(s.sizes[i]*factor), 1e-9)
			}
		}
	}
	u.edits++
	m.altered(u, float64(len(samples)))
}

// counted takes in an exact count of the whole table.
func (m *Model) counted(t *table, rows float64) {
	before := t.size
	t.size.offset += rows - before.rows()
	t.size.counted = true
	factor := max(rows, 1) / max(before.rows(), 1)
	switch {
	case factor == 1:
	case !before.counted && (!before.live || math.Abs(factor-1) < someChurn):
		// The table has not changed; the catalog was wrong about it.
		for _, u := range t.units {
			m.resize(u, u.samples, t, factor, 0)
		}
	default:
		t.size.outdate(math.Abs(rows-before.rows()), before.rows())
		m.explainChanges(t, before)
	}
	m.rebase(t)
	m.store.sizeChanged(t.ID)
}

// reanalyzed drops what new statistics make obsolete, and makes the model prove
// itself again against a planner that may have become better.
func (m *Model) reanalyzed(t *table) {
	m.remake(t)
	m.unfit(t)
	for _, c := range t.columns {
		if c.contradicted() {
			t.size.churn += muchChurn
			m.store.sizeChanged(t.ID)
			break
		}
	}
	for _, u := range t.units {
		churn := m.churn(&u.spec)
		outdated := len(u.samples) == 0 || churn-u.samples[len(u.samples)-1].churn >= someChurn
		for i := range u.scores {
			u.scores[i].near.soften()
			if u.scores[i].far.soften(); outdated || u.kind == ofShape {
				u.scores[i] = standings{}
			}
		}
		m.discard(u, func(s *sample) bool { return m.obsolete(u, s, churn-s.churn) })
		if u.kind == ofShape {
			for _, s := range u.samples {
				s.planner = 0
			}
			u.edits++
		}
	}
}

func (m *Model) obsolete(u *unit, s *sample, churn float64) bool {
	switch {
	case churn >= muchChurn || s.is(indirect) || s.serial < u.changed:
		return true
	case u.kind != ofColumn || churn < someChurn:
		return false
	}
	// A value too rare for ANALYZE's list is still best known from its last count.
	f := &s.filters[0]
	return !f.Point() || m.column(u.tables[0], f.column).priorDistribution().IsHeavy(f.Values[0])
}

// contradicted reports whether the column's statistics, just taken, disagree
// with its samples where a random sample cannot be far off. Then the table
// changed between two looks at its counters.
func (c *column) contradicted() bool {
	if c.unit == nil || c.Stats == nil {
		return false
	}
	// Within a bucket a histogram is only a guess.
	checked, wrong, large := 0, 0, checkedFraction
	if buckets := len(c.Stats.Bounds) - 1; buckets > 0 {
		large = max(large, 4/float64(buckets))
	}
	for _, s := range c.unit.samples {
		if s.is(atLeast|indirect) || s.serial < c.unit.changed || c.table.size.churn-s.churn >= someChurn {
			continue
		}
		if fresh, seen := c.priorDistribution().Fraction(&s.filters[0].Filter), s.rows/s.sizes[0]; max(fresh, seen) > large {
			if checked++; max(fresh, seen) > contradictingFactor*min(fresh, seen) {
				wrong++
			}
		}
	}
	return wrong*5 > checked
}
