package compare

import (
	"fmt"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/report/chart"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/synopsis"
)

const (
	panelWidth, panelHeight = 400, 240
	// skew is how far the largest must exceed the typical for a log axis.
	skew = 50
)

// Plot returns an SVG file with two panels for each kind, both with the data
// under the fit: the rows of each value, and the rows up to each value.
func (r *Report) Plot() []byte {
	p := newPlotter(r.column)
	var charts []chart.Chart
	for _, s := range r.Synopses {
		charts = append(charts, p.frequencies(s), p.totals(s))
	}
	columns := 4
	if len(r.Synopses) <= 4 {
		columns = 2
	}
	return chart.Document(fmt.Sprintf("%s: %s, %s", r.Column, phrase.Count(int(r.Rows), "row"), phrase.Count(r.Values, "different value")), columns, charts...)
}

type plotter struct {
	*Column
	across        chart.Axis
	each, running []chart.Point
	// typical and largest are frequencies.
	typical, largest float64
}

func newPlotter(c *Column) *plotter {
	p := &plotter{Column: c}
	p.across = chart.Axis{Label: c.Name, Whole: c.Type == Integer || c.Type == Date}
	points, domain := c.Data.Points(), c.Data.Domain()
	switch {
	case c.Type == Date || c.Type == Timestamp:
		p.across.Scale = chart.Time
	case c.Origin != 0:
		p.across.Label = fmt.Sprintf("distance from %d in %s", c.Origin, c.Name)
	case domain.Min > 0 && domain.Max > skew*points[len(points)/2].Value:
		p.across.Scale = chart.Log
	}
	var rows float64
	var frequencies []float64
	for _, point := range points {
		rows += point.Frequency
		frequencies = append(frequencies, point.Frequency)
		p.each = append(p.each, chart.Point{X: p.x(point), Y: point.Frequency})
		p.running = append(p.running, chart.Point{X: p.x(point), Y: rows})
	}
	slices.Sort(frequencies)
	p.typical, p.largest = frequencies[len(points)/2], frequencies[len(points)-1]
	return p
}

// logFloor is where a log axis draws the estimates that are lower still.
const logFloor = 0.5

func (p *plotter) x(point synopsis.Point) float64 {
	switch p.Type {
	case Date:
		return point.Value * microsecondsInDay / 1e6
	case Timestamp:
		return point.Value / 1e6
	}
	return point.Value
}

func (p *plotter) curve(estimate func(value float64) float64) []chart.Point {
	var curve []chart.Point
	for _, point := range p.Data.Points() {
		curve = append(curve, chart.Point{X: p.x(point), Y: estimate(point.Value)})
	}
	return p.thin(curve)
}

// thin keeps the lowest and the highest point in each column of pixels.
func (p *plotter) thin(curve []chart.Point) []chart.Point {
	place := func(x float64) float64 { return x }
	if p.across.Scale == chart.Log {
		place = math.Log
	}
	pixel := (place(curve[len(curve)-1].X) - place(curve[0].X)) / panelWidth
	var kept []chart.Point
	for len(curve) > 0 {
		n, low, high := 1, 0, 0
		for ; n < len(curve) && place(curve[n].X)-place(curve[0].X) < pixel; n++ {
			if curve[n].Y < curve[low].Y {
				low = n
			} else if curve[n].Y >= curve[high].Y {
				high = n
			}
		}
		kept, curve = append(kept, curve[min(low, high)], curve[max(low, high)]), curve[n:]
	}
	return kept
}

func (p *plotter) frequencies(s Result) chart.Chart {
	fit, up := p.curve(s.built.Equal), chart.Axis{Label: "rows with the value", Include: []float64{0}, Whole: true}
	if limit := skew * p.typical; p.largest > limit || slices.ContainsFunc(fit, func(at chart.Point) bool { return at.Y > limit }) {
		up.Scale, up.Include = chart.Log, []float64{logFloor}
		for i := range fit {
			fit[i].Y = max(fit[i].Y, logFloor)
		}
	}
	return chart.Chart{
		Title: fmt.Sprintf("%s: equality", s.Kind), Description: "Squared error " + brief(s.PointSSE) + ".",
		Width: panelWidth, Height: panelHeight, X: p.across, Y: up,
		Series: []chart.Series{
			{Name: "data", Mark: chart.Dots, Colour: chart.Muted, Points: p.each},
			{Name: fmt.Sprintf("fit in %s, SSE %s", phrase.Count(s.Size, "number"), brief(s.PointSSE)), Colour: 1, Points: fit},
		},
	}
}

func (p *plotter) totals(s Result) chart.Chart {
	upTo := func(value float64) float64 { return s.built.Range(math.Inf(-1), value) }
	return chart.Chart{
		Title: fmt.Sprintf("%s: ranges", s.Kind), Description: "Squared error " + brief(s.RangeSSE) + ".",
		Width: panelWidth, Height: panelHeight, X: p.across, Y: chart.Axis{Label: "rows up to the value", Include: []float64{0}, Whole: true},
		Series: []chart.Series{
			{Name: "data", Mark: chart.Dots, Colour: chart.Muted, Points: p.thin(p.running)},
			{Name: "fit, SSE " + brief(s.RangeSSE), Colour: 2, Points: p.curve(upTo)},
		},
	}
}
