package web

import (
	"fmt"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/report/chart"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

const (
	pictureBins  = 160
	valuesShown  = 12
	plannerName  = "planner's statistics"
	learnedName  = "learned"
	observedName = "observed"
)

// columnChart returns a column's picture and a caption for it.
func columnChart(p model.Picture, class value.Class, withValues bool) (chart.Chart, string) {
	drawn, caption := valueChart(p, class, withValues)
	if ruler, ok := newRuler(p, class); ok {
		drawn, caption = densityChart(p, ruler)
	}
	// Without evidence of NULLs, the learned ones are only rows that no feedback has placed yet.
	if p.Prior.Nulls >= 1 || slices.ContainsFunc(p.Observed, func(o model.Observed) bool { return o.Filter.Op == model.IsNull }) {
		caption += fmt.Sprintf(" Rows that are NULL: %s by the planner's statistics, %s as learned.", phrase.Whole(p.Prior.Nulls), phrase.Whole(p.Learned.Nulls))
	}
	return drawn, caption
}

// valueChart has a bar for each of the most frequent values.
func valueChart(p model.Picture, class value.Class, withValues bool) (chart.Chart, string) {
	planner := chart.Series{Name: plannerName, Mark: chart.Bars, Colour: plannerColour, Faint: true}
	learned := chart.Series{Name: learnedName, Mark: chart.Bars, Colour: learnedColour}
	var labels []string
	for i, heavy := range p.Learned.Heavy[:min(len(p.Learned.Heavy), valuesShown)] {
		labels = append(labels, fmt.Sprint("#", i+1))
		if withValues {
			labels[i] = class.Format(heavy.Value)
		}
		learned.Points = append(learned.Points, chart.Point{X: float64(i), Y: heavy.Rows})
		if at := slices.IndexFunc(p.Prior.Heavy, func(h model.Heavy) bool { return h.Value == heavy.Value }); at >= 0 {
			planner.Points = append(planner.Points, chart.Point{X: float64(i), Y: p.Prior.Heavy[at].Rows})
		}
	}
	return chart.Chart{
		X: chart.Axis{Label: "values, the most frequent first", Categories: labels}, Y: chart.Axis{Label: "rows", Whole: true},
		Series: []chart.Series{planner, learned},
	}, "The rows of each frequent value. One with no bar of the planner's is missing from its list of common values."
}

// densityChart lays the learned curve over the planner's histogram, with each
// observed range as a level line at its mean density.
func densityChart(p model.Picture, r ruler) (chart.Chart, string) {
	planner := chart.Series{Name: plannerName, Mark: chart.Area, Colour: plannerColour, Faint: true}
	learned := chart.Series{Name: learnedName + " spline", Colour: learnedColour}
	observed := chart.Series{Name: observedName + " ranges", Mark: chart.LineAndDots, Colour: observedColour}
	var heights []float64
	for i, low := range r.edges[:len(r.edges)-1] {
		high := r.edges[i+1]
		before := r.density(r.rowsIn(p.Prior, low, high), low, high)
		now := r.density(r.rowsIn(p.Learned, low, high), low, high)
		planner.Points = append(planner.Points, r.point(low, before))
		learned.Points = append(learned.Points, r.point((low+high)/2, now))
		heights = append(heights, now)
	}
	planner.Points = append(planner.Points, r.point(r.high(), math.NaN()))
	for _, o := range p.Observed {
		if low, high, ok := r.span(o); ok {
			height := r.density(o.Rows, low, high)
			observed.Points = append(observed.Points, r.point(low, height), r.point(high, height), chart.Point{X: math.NaN()})
		}
	}
	drawn := chart.Chart{X: r.axis, Y: chart.Axis{Label: "rows " + r.per, Include: []float64{0}}, Series: []chart.Series{planner, observed, learned}}
	caption := "The planner's histogram, and the curve that feedback has made of it."
	if len(observed.Points) == 0 {
		drawn.Series = []chart.Series{planner, learned}
	} else {
		caption += " Each level line is a range that a query asked for, at the mean density that its result showed."
	}
	if below := r.rowsIn(p.Learned, math.Inf(-1), r.low()); below >= 1 {
		caption += fmt.Sprintf(" Left of the logarithmic axis: %s.", phrase.Count(below, "row"))
	}
	// A peak that dwarfs the typical height would flatten all the rest.
	slices.Sort(heights)
	if peak := heights[len(heights)-1]; r.axis.Scale == chart.Log || peak > 50*heights[len(heights)*3/4] {
		drawn.Y.Scale = chart.Log
		dropBelow(drawn.Series, peak/1e9)
	}
	return drawn, caption
}

// dropBelow takes out the traces that would stretch a logarithmic axis.
func dropBelow(all []chart.Series, least float64) {
	for _, series := range all {
		for i := range series.Points {
			if series.Points[i].Y < least {
				series.Points[i].Y = 0
			}
		}
	}
}
