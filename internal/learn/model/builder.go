package model

import (
	"cmp"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
	"github.com/pgfeedback/pgfeedback/internal/learn/model/regress"
	"github.com/pgfeedback/pgfeedback/internal/learn/model/solve"
)

// builder turns one question into an estimate from independent columns, and
// into the design of the regression that corrects it.
type builder struct {
	*spec
	m       *Model
	filters []filter
	sizes   []float64
	// shared supplies the columns that it has pinned; it may be nil. If pins is
	// set it also pins those that it lacks.
	shared *sharedFit
	pins   bool
	// priors has it use the statistics alone.
	priors bool

	parts  []part
	sides  []side
	design *regress.Design
}

// part is a filter with what its column says of it.
type part struct {
	*filter
	column *density.Distribution
	// fraction is the filter's selectivity; on a join key, that among the joined rows.
	fraction float64
	// from and to are where its values lie among the column's, from 0 to 1.
	from, to float64
	ordered  bool
	onKey    bool
}

// side is one thing that a filter asks of a row: that the column is not NULL,
// or that its value lies in an interval.
type side struct {
	regress.Side
	// id names the column and which of the two is asked.
	id       key
	part     *part
	fraction float64
	presence bool
}

func (m *Model) newBuilder(s *spec, filters []filter, sizes []float64, shared *sharedFit) *builder {
	return (&builder{spec: s, m: m, filters: filters, sizes: sizes, shared: shared}).measured()
}

func (b *builder) measured() *builder {
	b.parts = make([]part, len(b.filters))
	for i := range b.filters {
		b.parts[i] = b.measure(&b.filters[i])
	}
	return b
}

// pinning makes the shared fit keep the inputs of this question.
func (b *builder) pinning() *builder {
	b.pins = true
	for _, p := range b.parts {
		b.shared.columns[p.filter.column] = p.column
	}
	return b
}

func (b *builder) catalog(r ref) *column { return b.m.column(b.tables[r.relation], r.column) }

func (b *builder) distribution(r ref) *density.Distribution {
	if b.priors {
		return b.catalog(r).priorDistribution()
	}
	if b.shared == nil {
		return b.catalog(r).distribution()
	}
	d := b.shared.columns[r.column]
	if d == nil {
		if d = b.catalog(r).distribution(); b.pins {
			b.shared.columns[r.column] = d
		}
	}
	return d
}

func (b *builder) measure(f *filter) part {
	d := b.distribution(f.ref)
	p := part{filter: f, column: d, to: 1}
	fraction, present := d.Fraction(&f.Filter), max(d.Present(), 1e-12)
	if p.ordered = d.Scale() != density.Nominal && d.Ranged() && (f.Op == density.Range || f.Point()); p.ordered {
		low := f.Low
		if f.Point() {
			low = f.Values[0]
		}
		p.from = min(d.Below(low)/present, 1)
		p.to = min(p.from+fraction/present, 1)
	}
	p.fraction = fraction / max(d.Total(), 1e-12)
	if class := b.classOf(f.ref); class != nil {
		if p.onKey, p.fraction = true, fraction/present; f.Op == density.In {
			p.fraction = b.matchOn(class, f.Values) / b.match(class)
		}
	}
	p.fraction = max(p.fraction, leastRows/b.sizes[f.relation])
	return p
}

// empty reports whether some filter can match nothing at all.
func (b *builder) empty() bool {
	return slices.ContainsFunc(b.filters, func(f filter) bool { return f.Op == density.In && len(f.Values) == 0 })
}

// match is the fraction of all combinations of rows that agree on a class's columns.
func (b *builder) match(class []ref) float64 {
	var repeating []*density.Distribution
	var id key
	unique, fewest := 1.0, math.Inf(1)
	for _, r := range class {
		if b.catalog(r).Unique {
			unique, fewest = unique/b.sizes[r.relation], min(fewest, b.sizes[r.relation])
		} else {
			repeating, id = append(repeating, b.distribution(r)), id.With(uint64(r.column))
		}
	}
	switch len(repeating) {
	case 0:
		return unique * fewest
	case 1:
		d := repeating[0]
		return unique * max(d.Present()/max(d.Total(), 1e-12), 1e-9) * min(fewest/d.Values(), 1)
	}
	if b.shared == nil {
		return unique * max(density.Match(repeating), 1e-30)
	}
	match, ok := b.shared.matches[id]
	if !ok {
		if match = max(density.Match(repeating), 1e-30); b.pins {
			b.shared.matches[id] = match
		}
	}
	return unique * match
}

// matchOn is match for the rows that hold one of the values.
func (b *builder) matchOn(class []ref, values []float64) (match float64) {
	for _, v := range values {
		probability := 1.0
		for _, r := range class {
			if b.catalog(r).Unique {
				probability /= b.sizes[r.relation]
			} else {
				probability *= b.distribution(r).Equal(v)
			}
		}
		match += probability
	}
	return match
}

// unfiltered is the size of the join, or of the one table.
func (b *builder) unfiltered() float64 {
	rows := 1.0
	for _, size := range b.sizes {
		rows *= size
	}
	for _, class := range b.classes {
		rows *= b.match(class)
	}
	return rows
}

// independent is the estimate if no filter has any bearing on another.
func (b *builder) independent() float64 {
	rows, logTotals := b.unfiltered(), 0.0
	for _, p := range b.parts {
		rows *= p.fraction
		logTotals += math.Log(max(p.column.Total(), 1e-12))
	}
	if len(b.parts) > 0 && !b.joined() {
		// The columns' counts may have shown the table's size to be wrong.
		rows *= math.Exp(logTotals / float64(len(b.parts)))
	}
	return solve.Clamp(rows, 0, 1e30)
}

// findSides lists the sides, narrowest first.
func (b *builder) findSides() []regress.Side {
	b.sides = make([]side, 0, 2*len(b.parts))
	for i := range b.parts {
		p := &b.parts[i]
		if nulls := p.column.Nulls() / max(p.column.Total(), 1e-12); !p.onKey && nulls > fewNulls && nulls < allNulls {
			s := side{regress.Side{Low: regress.Probit(nulls), High: regress.Open}, p.filter.column.With(1), p, 1 - nulls, true}
			if p.Op == density.IsNull {
				s.Low, s.High, s.fraction = -regress.Open, s.Low, nulls
			}
			b.sides = append(b.sides, s)
		}
		if low, high := b.ends(p); p.ordered && high-low < 2*regress.Open {
			b.sides = append(b.sides, side{regress.Side{Low: low, High: high}, p.filter.column, p, p.to - p.from, false})
		}
	}
	slices.SortStableFunc(b.sides, func(x, y side) int { return cmp.Compare(x.fraction, y.fraction) })
	b.sides = b.sides[:min(len(b.sides), regress.MaxSides)]
	sides := make([]regress.Side, len(b.sides))
	for i, s := range b.sides {
		sides[i] = s.Side
	}
	return sides
}

// ends places a filter on the normal scale. An end that cuts off no row is open.
func (b *builder) ends(p *part) (low, high float64) {
	row := min(0.5/b.sizes[p.relation], 0.01)
	low, high = -regress.Open, regress.Open
	if p.from > row {
		low = regress.Probit(min(p.from, 1-row))
	}
	if p.to < 1-row {
		high = regress.Probit(max(p.to, row))
	}
	return low, high
}

// noise says how much of an error no term can explain. The fewer of the rows a
// question keeps, the more its count depends on a few of them.
func (b *builder) noise(rows float64) float64 {
	kept := solve.Clamp((rows+1)/(b.unfiltered()+1), 1e-3, 1)
	return baseNoise - math.Log(kept)/3
}

// place says where the question, for which the regression expects so many rows,
// lies among the others of its unit.
func (b *builder) place(rows float64) regress.Place {
	var correction regress.Position
	correction.At[0] = float32(correctionScale * math.Log((rows+1)/(b.independent()+1)))
	place := make(regress.Place, 0, len(b.parts)+1)
	for i := range b.parts {
		place = append(place, b.position(&b.parts[i]))
	}
	place = append(append(place, correction), b.bands()...)
	slices.SortFunc(place, func(x, y regress.Position) int { return cmp.Compare(x.Axis, y.Axis) })
	return place
}

// position has a filter's selectivity, how much it cuts off at each end, and its middle.
func (b *builder) position(p *part) regress.Position {
	at := regress.Position{Axis: uint32(p.key())}
	at.At[0] = float32(selectivityScale * math.Log(p.fraction))
	if p.ordered {
		low, high := b.ends(p)
		at.At[1] = float32(rankScale*p.from + tailScale*(max(low, -farthestTail)+farthestTail))
		at.At[2] = float32(rankScale*(1-p.to) + tailScale*(farthestTail-min(high, farthestTail)))
		at.At[3] = float32(p.from + p.to - 1)
		at.Cover(p.from, p.to)
	}
	if p.Op != density.Range {
		at.Label = uint32(p.hash())
	}
	return at
}

// bands places the question across the ridge of each pair of closely related
// columns, where a fine structure is most likely to be.
func (b *builder) bands() (bands []regress.Position) {
	if b.kind != ofSet {
		return nil
	}
	for i, x := range b.sides {
		for j, y := range b.sides {
			if x.id >= y.id || x.presence || y.presence {
				continue
			}
			if from, to, ok := b.design.Band(i, j); ok {
				band := regress.Position{Axis: uint32(together(x.id, y.id)), At: [4]float32{float32(bandScale * from), float32(bandScale * (1 - to))}}
				band.Cover(from, to)
				bands = append(bands, band)
			}
		}
	}
	return bands
}
