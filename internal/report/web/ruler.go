package web

import (
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/report/chart"
)

// ruler cuts an ordered column's values into bins. A whole value v fills [v, v+1).
type ruler struct {
	class value.Class
	edges []float64
	axis  chart.Axis
	// unit is the width that a density refers to, and per says so.
	unit float64
	per  string
}

// newRuler fails for a column that has no order, or no range to show.
func newRuler(p model.Picture, class value.Class) (ruler, bool) {
	r := ruler{class: class, unit: 1, per: "per unit"}
	low := math.Inf(1)
	high := math.Inf(-1)
	for _, d := range []model.Distribution{p.Prior, p.Learned} {
		for _, s := range d.Segments {
			low = min(low, s.Low)
			high = max(high, s.High)
		}
		for _, h := range d.Heavy {
			low = min(low, h.Value.Num)
			high = max(high, r.after(h.Value.Num))
		}
	}
	if p.Kind == model.Categorical || !(high-low > 1e-9*max(-low, high)) || math.IsInf(high-low, 0) {
		return r, false
	}
	const head, longTail = 0.05, 0.8
	edge := func(fraction float64) float64 { return low + fraction*(high-low) }
	switch {
	case class.IsTime():
		r.axis = chart.Axis{Scale: chart.Time, Whole: class == value.Date}
		r.per = "per day"
		if class != value.Date {
			r.unit = 24 * 3600e6
		}
	case high > 100 && -low < high*head && r.rowsIn(p.Learned, low, edge(head)) > longTail*r.rowsIn(p.Learned, low, high):
		r.axis.Scale = chart.Log
		low = max(low, 1)
		edge = func(fraction float64) float64 { return low * math.Pow(high/low, fraction) }
	}
	for i := range pictureBins + 1 {
		r.edges = append(r.edges, edge(float64(i)/pictureBins))
		if p.Kind == model.Discrete {
			r.edges[i] = math.Round(r.edges[i])
		}
	}
	r.edges = slices.Compact(r.edges)
	return r, len(r.edges) > 2
}

func (r ruler) low() float64  { return r.edges[0] }
func (r ruler) high() float64 { return r.edges[len(r.edges)-1] }

// after is where the room that a single value takes ends.
func (r ruler) after(x float64) float64 {
	if r.class.Kind() == model.Discrete {
		return x + 1
	}
	return math.Nextafter(x, math.Inf(1))
}

func (r ruler) rowsIn(d model.Distribution, low, high float64) (rows float64) {
	for _, s := range d.Segments {
		if overlap := min(high, s.High) - max(low, s.Low); overlap > 0 {
			rows += s.Rows * overlap / (s.High - s.Low)
		}
	}
	for _, h := range d.Heavy {
		if low <= h.Value.Num && h.Value.Num < high {
			rows += h.Rows
		}
	}
	return rows
}

// guessedRows counts the learned rows of which only the number is known.
func (r ruler) guessedRows(p model.Picture) float64 {
	if p.ShownLow >= p.ShownHigh {
		return 0
	}
	return r.rowsIn(p.Learned, math.Inf(-1), p.ShownLow) + r.rowsIn(p.Learned, r.after(p.ShownHigh), math.Inf(1))
}

func (r ruler) density(rows, low, high float64) float64 { return rows * r.unit / (high - low) }

func (r ruler) point(x, y float64) chart.Point {
	if r.class.IsTime() {
		x *= 24 * 3600 / r.unit
	}
	return chart.Point{X: x, Y: y}
}

// span is the part of the ruler that an exact feedback counted, if that is one piece.
func (r ruler) span(o model.Observed) (low, high float64, ok bool) {
	low, high = r.low(), r.high()
	switch f := o.Filter; {
	case o.AtLeast:
		return 0, 0, false
	case f.Op == model.In && len(f.Values) == 1 && r.class.Kind() == model.Discrete:
		low = f.Values[0].Num
		high = r.after(f.Values[0].Num)
	case f.Op == model.Range:
		if f.Low != nil {
			low = f.Low.At
		}
		if f.High != nil {
			high = r.after(f.High.At)
		}
	default:
		return 0, 0, false
	}
	// On a logarithmic axis, rows to the left of it would be counted into the span.
	cutOff := r.axis.Scale == chart.Log && o.Filter.Op == model.Range && (o.Filter.Low == nil || low < r.low())
	low = max(low, r.low())
	high = min(high, r.high())
	return low, high, !cutOff && high-low > (r.edges[1]-r.low())/1000
}
