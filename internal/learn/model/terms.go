package model

import (
	"math"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
	"github.com/pgfeedback/pgfeedback/internal/learn/model/regress"
)

// This file says what queries can learn from one another: two queries share a
// weight if they have terms with the same key. A term's size is how large an
// effect to expect before any evidence. Effects are layered from general to
// particular, so that a new join graph or column set starts from what its parts
// have shown elsewhere.

// Tags that keep keys of different meaning apart.
const (
	tagLevel = iota + 1<<32
	tagSlope
	tagCurve
	tagValue
	tagShift
	tagCorrelation
	tagOverlap
	tagFanOut
	tagFamily
)

// together names two things in either order.
func together(a, b key) key { return min(a, b).With(uint64(max(a, b))) }

// build sets d to the design of the question, under the shared weights.
func (b *builder) build(d *regress.Design) {
	b.design = d
	d.Reset(b.independent(), b.findSides())
	b.addCorrelations()
	b.addEqualities()
	if b.joined() {
		for _, id := range b.distinctTables() {
			d.Adopt(b.tableWeights(id))
		}
		b.addJoins()
	}
	b.addOwn()
	d.Adopt(b.shared.weights)
	if b.kind == ofGroups {
		b.buildGroups(d.Rows())
	}
}

func (b *builder) distinctTables() (ids []TableID) {
	for i, id := range b.tables {
		if i == 0 || id != b.tables[i-1] {
			ids = append(ids, id)
		}
	}
	return ids
}

// tableWeights are what a table's own column sets have taught.
func (b *builder) tableWeights(id TableID) regress.Weights {
	weights, ok := b.shared.tables[id]
	if fit := b.m.tables[id].sets.fit; !ok && fit != nil {
		if weights = fit.weights; b.pins {
			b.shared.tables[id] = weights
		}
	}
	return weights
}

// middle is where on the normal scale a side has its rows.
func (s *side) middle() float64 { return regress.Probit((s.part.from + s.part.to) / 2) }

// addCorrelations relates the sides of each relation.
func (b *builder) addCorrelations() {
	d := b.design
	for j := range b.sides {
		for i := range j {
			x, y, slot := &b.sides[i], &b.sides[j], d.Pair(i, j)
			if x.part == y.part || x.part.relation != y.part.relation {
				continue
			}
			pair := together(x.id, y.id).With(tagCorrelation)
			if x.presence && y.presence {
				d.Add(slot, pair, sizeFull)
				continue
			}
			// The columns of one table, and the partners of one column, tend to be alike.
			d.Add(slot, x.id.With(tagCorrelation), sizeModest)
			d.Add(slot, y.id.With(tagCorrelation), sizeModest)
			d.Add(slot, together(b.family(x), b.family(y)).With(uint64(b.tables[x.part.relation])), sizeModest)
			if b.joined() {
				d.Add(slot, pair, sizeModerate)
				continue
			}
			d.Add(slot, pair, sizeLarge)
			// Dependence is often stronger at one end of a column than at the other.
			for _, s := range [...]*side{x, y} {
				if !s.presence {
					d.AddCurve(slot, pair.With(uint64(s.id)), s.middle()*correlationKnots, sizeModest)
				}
			}
		}
	}
}

// addEqualities relates each relation's listed values to its other filters.
func (b *builder) addEqualities() {
	d := b.design
	for i := range b.parts {
		p := &b.parts[i]
		for j := range i {
			q := &b.parts[j]
			if p.relation != q.relation {
				continue
			}
			pair := together(p.filter.column, q.filter.column)
			d.Add(regress.Factor, pair, sizeTrace)
			if p.Op == density.In && q.Op == density.In {
				// If one column determines the other, the wider filter removes nothing.
				d.Add(regress.Factor, pair.With(tagOverlap), -sizeLarge*math.Log(max(p.fraction, q.fraction)))
				d.Add(regress.Factor, pair.With(tagSlope), -sizeSmall*math.Log(min(p.fraction, q.fraction)))
				d.Add(regress.Factor, pair.With(tagLevel), sizeLarge)
				d.Add(regress.Factor, together(p.valueKey(), q.valueKey()), sizeMedium)
			}
		}
		for s := range b.sides {
			if other := b.sides[s].part; other != p && other.relation == p.relation {
				b.addValueShift(p, s)
			}
		}
	}
}

func (p *part) valueKey() key {
	alone := filter{p.Filter, ref{column: p.filter.column}}
	return alone.hash()
}

// addValueShift lets the rows that hold p's values lie elsewhere on a side.
func (b *builder) addValueShift(p *part, side int) {
	const most = 8
	if p.Op != density.In || len(p.Values) > most {
		return
	}
	level := sizeLarge
	if p.ordered { // Its correlation with the side already says most.
		level = sizeMild
	}
	for _, v := range p.Values {
		weight := min(p.column.Equal(v)/max(p.column.Fraction(&p.Filter), 1e-300), 1)
		b.addShift(side, p.filter.column.With(math.Float64bits(v)), shift{level * weight, sizeSlight * weight, sizeSmall * weight})
	}
	b.addShift(side, p.filter.column.With(tagValue), anyValueShift)
}

// shift is how far a side's ends may move: alike, in proportion to where they
// are, and each in its own way.
type shift struct{ level, slope, curve float64 }

// addShift lets cause move the ends of a side. If the rows of a join are drawn
// to a column's high values, then a bound on that column cuts off more of the
// join than of the table, as if it stood lower.
func (b *builder) addShift(side int, cause key, size shift) {
	d, s := b.design, &b.sides[side]
	id := cause.With(tagShift).With(uint64(s.id))
	for i, at := range [...]float64{s.Low, s.High} {
		slot := regress.LowEnd(side) + regress.Slot(i)
		switch {
		case math.Abs(at) > regress.Open/2:
		case s.presence:
			d.Add(slot, id, size.level)
		default:
			d.Add(slot, id, size.level)
			d.Add(slot, id.With(tagSlope), size.slope*at)
			d.AddCurve(slot, id.With(tagCurve), at*curveKnots, size.curve)
		}
	}
}

// addLevel lets one weight move both ends of a side.
func (b *builder) addLevel(side int, id key, size float64) {
	for i, at := range [...]float64{b.sides[side].Low, b.sides[side].High} {
		if math.Abs(at) < regress.Open/2 {
			b.design.Add(regress.LowEnd(side)+regress.Slot(i), id, size)
		}
	}
}

// family names the sides that are likely to behave as s does: counts follow
// counts, and times follow times.
func (b *builder) family(s *side) key {
	if s.presence {
		return tagFamily
	}
	return key(tagFamily).With(uint64(b.catalog(s.part.ref).Kind))
}

// addJoins lets each join weigh the rows of its tables unevenly, and lets the
// columns of joined rows depend on one another.
func (b *builder) addJoins() {
	d := b.design
	for _, class := range b.classes {
		for i, own := range class {
			for _, other := range class[:i] {
				d.Add(regress.Factor, together(own.column, other.column), sizeMedium)
				b.addAcross(own, other)
			}
			b.addFanOut(own, class)
		}
	}
	graph := b.graph()
	for j := range b.sides {
		y := &b.sides[j]
		b.addShift(j, graph.With(uint64(y.part.relation)), graphShift)
		b.addLevel(j, graph.With(uint64(y.part.relation)).With(uint64(b.family(y))), sizeMedium)
		b.addLevel(j, b.family(y).With(uint64(b.tables[y.part.relation])), sizeMedium)
		for i := range j {
			if x := &b.sides[i]; x.part != y.part {
				pair := together(x.id.With(uint64(x.part.relation)), y.id.With(uint64(y.part.relation)))
				d.Add(d.Pair(i, j), graph.With(uint64(pair)), sizeSmall)
			}
		}
	}
}

// addFanOut adds what the others in its class do to the relation of own. A
// partner with a unique key only removes rows; the others also multiply them,
// and a row that one of them favours is usually favoured by all.
func (b *builder) addFanOut(own ref, class []ref) {
	partners := 0.0
	for _, other := range class {
		if other == own {
			continue
		}
		size := lookupShift
		if !b.catalog(other).Unique {
			size, partners = fanOutShift, partners+1
		}
		b.addShifts(own.relation, own.column.With(uint64(other.column)), size)
	}
	if partners > 0 {
		strength := math.Pow(partners, partnerExponent)
		if !b.catalog(own).Unique {
			strength /= 2
		}
		b.addShifts(own.relation, own.column.With(tagFanOut), shift{sizeVeryLarge * strength, sizeSmall * strength, sizeSmall * strength})
	}
}

func (b *builder) addShifts(relation uint8, cause key, size shift) {
	for i := range b.sides {
		if b.sides[i].part.relation == relation {
			b.addShift(i, cause, size)
			b.addLevel(i, cause.With(uint64(b.family(&b.sides[i]))), size.level/2)
		}
	}
	for i := range b.parts {
		p := &b.parts[i]
		if p.relation != relation {
			continue
		}
		id := cause.With(uint64(p.filter.column))
		if p.Op != density.Range {
			b.design.Add(regress.Factor, id, size.level*minorPart)
		}
		if p.Op != density.Range && !p.Point() {
			b.design.Add(regress.Factor, cause.With(uint64(p.valueKey())), size.level)
		}
		// A frequent value may join unlike its neighbours.
		for v, weight := range p.column.Dominant(&p.Filter) {
			b.design.Add(regress.Factor, id.With(math.Float64bits(v)), size.level*weight*dominantPart)
		}
	}
}

// addAcross relates the filters of two relations that are joined directly.
func (b *builder) addAcross(left, right ref) {
	if left.relation != right.relation {
		b.addSidesAcross(left, right)
		b.addSidesAcross(right, left)
	}
	for _, p := range b.parts {
		for _, q := range b.parts {
			if p.relation == left.relation && q.relation == right.relation && p.Op == density.In && q.Op == density.In {
				b.design.Add(regress.Factor, together(p.valueKey(), q.valueKey()), sizeMedium)
				b.design.Add(regress.Factor, together(p.filter.column, q.filter.column).With(tagOverlap), -sizeModest*math.Log(max(p.fraction, q.fraction)))
			}
		}
	}
}

// addSidesAcross lets the filters on one end of a join bear on the sides of the other.
func (b *builder) addSidesAcross(from, to ref) {
	d := b.design
	for j := range b.sides {
		y := &b.sides[j]
		if y.part.relation != to.relation {
			continue
		}
		for i := range j {
			if x := &b.sides[i]; x.part.relation == from.relation {
				d.Add(d.Pair(i, j), together(from.column.With(uint64(x.id)), to.column.With(uint64(y.id))), sizeModerate)
				d.Add(d.Pair(i, j), together(b.family(x), b.family(y)), sizeMild)
			}
		}
		for i := range b.parts {
			if p := &b.parts[i]; p.relation == from.relation {
				b.addValueShift(p, j)
			}
		}
	}
}

// addOwn adds what only the questions of one graph or column set share.
func (b *builder) addOwn() {
	d, id := b.design, b.graph()
	if b.joined() {
		d.Add(regress.Factor, id, sizeFull)
	} else {
		for _, p := range b.parts {
			id = id.With(uint64(p.filter.column))
		}
		d.Add(regress.Factor, id, sizeSmall)
		for i := range b.sides {
			b.addShift(i, id, columnSetShift)
		}
	}
	for i := range b.parts {
		p := &b.parts[i]
		own := id.With(uint64(p.key()))
		if p.Op == density.Range {
			d.Add(regress.Factor, own.With(tagSlope), sizeLeast*math.Log(p.fraction))
			continue
		}
		d.Add(regress.Factor, own.With(tagLevel), sizeModest)
		d.Add(regress.Factor, own.With(tagValue), sizeFaint*math.Log(p.fraction))
		d.Add(regress.Factor, id.With(uint64(p.hash())), sizeModest)
	}
}
