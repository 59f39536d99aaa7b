package model

import (
	"math"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
	"github.com/pgfeedback/pgfeedback/internal/learn/model/regress"
)

// buildGroups replaces the design by that of the number of groups among rows.
// The starting point supposes that the filters pick rows at random; the terms
// learn how far they cluster instead.
func (b *builder) buildGroups(rows float64) {
	rows = max(rows, 1)
	groups := b.groupsAtRandom(rows)
	d := b.design
	d.Reset(groups, nil)
	logRows, logGroups := math.Log(rows), math.Log(groups)
	logKept := math.Log(min(rows/max(b.unfiltered(), 1), 1))
	set := b.id
	for i := range b.parts {
		set = set.With(uint64(b.parts[i].key()))
	}
	for _, id := range [...]key{b.id.With(tagLevel), set} {
		d.Add(regress.Factor, id, sizeVeryLarge)
		d.Add(regress.Factor, id.With(tagSlope), sizeSmall*logKept)
		d.Add(regress.Factor, id.With(tagFanOut), sizeModest*(logRows-logGroups))
		d.Add(regress.Factor, id.With(tagOverlap), sizeSmall*logGroups)
		d.AddCurve(regress.Factor, id.With(tagCurve), logRows/logKnotSpacing, sizeSmall)
	}
	for i := range b.parts {
		p := &b.parts[i]
		id := b.id.With(uint64(p.key()))
		d.Add(regress.Factor, id, sizeSmall)
		d.Add(regress.Factor, id.With(tagSlope), sizeSmall*math.Log(p.fraction))
		if p.ordered {
			d.AddCurve(regress.Factor, id.With(tagCurve), 4*(p.from+p.to), sizeSlight)
		}
		if p.Op != density.Range {
			d.Add(regress.Factor, id.With(uint64(p.hash())), sizeMedium)
		} else if width := p.High - p.Low; width > 0 && !math.IsInf(width, 1) {
			// Groups by day, say, follow the range's width and not its rows.
			d.AddCurve(regress.Factor, id.With(tagShift), math.Log(width)/logKnotSpacing, sizeSlight)
		}
	}
}

// groupsAtRandom is the number of groups among rows that were drawn at random
// from those that pass the filters on the keys themselves.
func (b *builder) groupsAtRandom(rows float64) float64 {
	combinations, most := sizeFull, sizeFull
	for relation := range b.tables {
		// Keys of one relation have no more combinations than it has rows.
		own, passing := sizeFull, b.sizes[relation]
		for i := range b.parts {
			if p := &b.parts[i]; int(p.relation) == relation {
				passing *= p.fraction
			}
		}
		for _, r := range b.columns {
			if int(r.relation) == relation {
				values := b.valuesAmong(r, rows, passing)
				own, most = own*values, max(most, values)
			}
		}
		combinations *= min(own, max(passing, rows, 1))
	}
	if len(b.columns) == 1 {
		return most
	}
	return max(-combinations*math.Expm1(-rows/combinations), most)
}

// valuesAmong counts a key's values among rows, where passing rows of its own
// table pass the filters.
func (b *builder) valuesAmong(r ref, rows, passing float64) float64 {
	var own *density.Filter
	eligible := b.sizes[r.relation]
	for i := range b.parts {
		if p := &b.parts[i]; p.ref == r {
			own, eligible = &p.Filter, eligible*p.fraction
		}
	}
	if b.joined() {
		// The join may repeat a row of the key's table.
		rows = min(rows, passing)
	}
	return max(b.distribution(r).Groups(own, rows/max(eligible, 1e-9)), 1)
}
