package model

import (
	"cmp"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
)

// ColumnSummary says how well a column is known.
type ColumnSummary struct {
	Table  TableID
	Column string
	// Support is how many observations the column has been fitted to.
	Support int
	// PlannerQError and LearnedQError are running geometric means over the same
	// executions, each scored before it was learned from; 0 until one is scored.
	PlannerQError, LearnedQError float64
}

// Picture is a column's distribution, for drawing.
type Picture struct {
	Kind Kind
	// Learned is what the model believes, and Prior what pg_stats says.
	Learned, Prior Distribution
	// Statistics or counts put rows from ShownLow to ShownHigh, either of which may be infinite.
	// Of the Learned rows outside, only the number is known: how far they reach is a guess.
	ShownLow, ShownHigh float64 `json:"-"`
	// Observed are the latest observations on this column alone, oldest first.
	Observed []Observed
}

// Distribution is a column's rows, split three ways, and those that are NULL.
type Distribution struct {
	// Segments are in order and do not overlap; categorical columns have none.
	Segments []Segment
	// Heavy values are not counted in Segments. The most frequent comes first.
	Heavy []Heavy
	// Other counts a categorical column's rows that are not Heavy.
	Other float64
	Nulls float64
}

// Segment is Rows spread evenly from Low to High.
type Segment struct{ Low, High, Rows float64 }

// Heavy is a value whose count is kept by itself.
type Heavy struct {
	Value Value
	Rows  float64
}

// Observed is a filter with the rows that it matched.
type Observed struct {
	Filter  Filter
	Rows    float64
	AtLeast bool
}

// Columns lists the columns that have had feedback, by table and name.
func (m *Model) Columns() []ColumnSummary {
	m.lock()
	defer m.unlock()
	var summaries []ColumnSummary
	for _, u := range m.units {
		if u.kind != ofColumn || m.columnOf(u).support() == 0 {
			continue
		}
		summary := ColumnSummary{Table: u.tables[0], Column: m.columnOf(u).Name, Support: m.columnOf(u).support()}
		if u.tally.weight > 0 {
			summary.PlannerQError, summary.LearnedQError = math.Exp(u.tally.planner), math.Exp(u.tally.learned)
		}
		summaries = append(summaries, summary)
	}
	slices.SortFunc(summaries, func(a, b ColumnSummary) int {
		return cmp.Or(cmp.Compare(a.Table, b.Table), cmp.Compare(a.Column, b.Column))
	})
	return summaries
}

// Picture describes a column, if the model knows of it.
func (m *Model) Picture(id TableID, column string) (Picture, bool) {
	const latest = 64
	m.lock()
	defer m.unlock()
	c := m.column(id, columnKey(id, column))
	if c == nil {
		return Picture{}, false
	}
	m.refreshColumn(c, m.whenStale())
	value, rows := c.decoder(), c.table.size.rows()
	picture := Picture{Kind: c.Kind, Learned: draw(c.distribution(), rows, value), Prior: draw(c.priorDistribution(), rows, value)}
	picture.ShownLow, picture.ShownHigh = c.distribution().Shown()
	if c.unit == nil {
		return picture, true
	}
	for _, s := range slices.Backward(c.unit.samples) {
		if !s.is(indirect) && len(picture.Observed) < latest {
			picture.Observed = append(picture.Observed, Observed{c.restore(&s.filters[0].Filter, value), s.rows, s.is(atLeast)})
		}
	}
	slices.Reverse(picture.Observed)
	return picture, true
}

func draw(d *density.Distribution, rows float64, value func(float64) Value) Distribution {
	drawn := Distribution{Nulls: d.Nulls() * rows}
	for _, s := range d.Segments() {
		drawn.Segments = append(drawn.Segments, Segment{s.Low, s.High, s.Fraction * rows})
	}
	// The traces beyond the data's ends would stretch the axis for nothing.
	for len(drawn.Segments) > 1 && drawn.Segments[0].Rows < noRow {
		drawn.Segments = drawn.Segments[1:]
	}
	for n := len(drawn.Segments); n > 1 && drawn.Segments[n-1].Rows < noRow; n-- {
		drawn.Segments = drawn.Segments[:n-1]
	}
	if rest, _ := d.Rest(); len(drawn.Segments) == 0 {
		drawn.Other = rest * rows
	}
	for v, fraction := range d.Heavy {
		if fraction*rows >= noRow {
			drawn.Heavy = append(drawn.Heavy, Heavy{value(v), fraction * rows})
		}
	}
	slices.SortStableFunc(drawn.Heavy, func(a, b Heavy) int { return cmp.Compare(b.Rows, a.Rows) })
	return drawn
}

// decoder returns the inverse of c.number, for the values that the column holds on to.
func (c *column) decoder() func(float64) Value {
	if c.Kind != Categorical {
		return func(x float64) Value { return Value{Num: x} }
	}
	values := map[float64]Value{}
	if c.Stats != nil {
		for _, v := range c.Stats.Common {
			values[c.number(v)] = v
		}
	}
	if c.unit != nil {
		for _, s := range c.unit.samples {
			if s.texts == nil {
				continue
			}
			for _, text := range *s.texts {
				values[c.number(Value{Text: text})] = Value{Text: text}
			}
		}
	}
	return func(x float64) Value { return values[x] }
}

// restore is the inverse of translate.
func (c *column) restore(f *density.Filter, value func(float64) Value) Filter {
	restored := Filter{Column: c.Name, Op: [...]Op{Range, In, NotIn, IsNull}[f.Op]}
	for _, v := range f.Values {
		restored.Values = append(restored.Values, value(v))
	}
	if f.Op == density.Range && !math.IsInf(f.Low, 0) {
		restored.Low = &Bound{At: f.Low, Inclusive: true}
	}
	if f.Op == density.Range && !math.IsInf(f.High, 0) {
		if restored.High = (&Bound{At: f.High}); c.Kind == Discrete {
			restored.High = &Bound{At: f.High - 1, Inclusive: true}
		}
	}
	return restored
}
