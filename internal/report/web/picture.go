package web

import (
	"cmp"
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

// valueRows are the rows that one value has, by the planner's statistics and as learned.
type valueRows struct {
	value            model.Value
	planner, learned float64
}

// notableValues picks the values that the planner is most wrong about, such as one that is
// gone, and fills up with the most frequent. The tallest comes first.
func notableValues(p model.Picture) []valueRows {
	var values []valueRows
	place := map[model.Value]int{}
	for i, heavy := range p.Learned.Heavy {
		place[heavy.Value] = i
		values = append(values, valueRows{value: heavy.Value, learned: heavy.Rows})
	}
	for _, heavy := range p.Prior.Heavy {
		if i, known := place[heavy.Value]; known {
			values[i].planner = heavy.Rows
		} else {
			values = append(values, valueRows{value: heavy.Value, planner: heavy.Rows})
		}
	}
	tallestFirst := func(a, b valueRows) int { return cmp.Compare(max(b.planner, b.learned), max(a.planner, a.learned)) }
	slices.SortStableFunc(values, func(a, b valueRows) int {
		return cmp.Compare(math.Abs(b.planner-b.learned), math.Abs(a.planner-a.learned))
	})
	slices.SortStableFunc(values[min(len(values), valuesShown/2):], tallestFirst)
	values = values[:min(len(values), valuesShown)]
	slices.SortStableFunc(values, tallestFirst)
	return values
}

// valueChart has a pair of bars for each notable value.
func valueChart(p model.Picture, class value.Class, withValues bool) (chart.Chart, string) {
	planner := chart.Series{Name: plannerName, Mark: chart.Bars, Colour: plannerColour, Faint: true}
	learned := chart.Series{Name: learnedName, Mark: chart.Bars, Colour: learnedColour}
	var labels []string
	for i, v := range notableValues(p) {
		labels = append(labels, fmt.Sprint("#", i+1))
		if withValues {
			labels[i] = class.Format(v.value)
		}
		if v.learned > 0 {
			learned.Points = append(learned.Points, chart.Point{X: float64(i), Y: v.learned})
		}
		if v.planner > 0 {
			planner.Points = append(planner.Points, chart.Point{X: float64(i), Y: v.planner})
		}
	}
	return chart.Chart{
		X: chart.Axis{Label: "values", Categories: labels}, Y: chart.Axis{Label: "rows", Whole: true},
		Series: []chart.Series{planner, learned},
	}, "The values that are most frequent, or that the planner is most wrong about. One with only the planner's bar is gone; one without it is not among its common values."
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
	if rows := r.guessedRows(p); rows >= 1 {
		drawn.Series = append(drawn.Series, splitOffGuess(learned.Points, p, r))
		caption += fmt.Sprintf(" The dashed part is a guess: counts show %s there, but not how far they reach.", phrase.Count(rows, "row"))
	}
	if below := r.rowsIn(p.Learned, math.Inf(-1), r.low()); below >= 1 && r.axis.Scale == chart.Log {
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

// splitOffGuess moves the bins in which neither statistics nor counts put rows out of the
// learned curve, into a series of their own.
func splitOffGuess(learned []chart.Point, p model.Picture, r ruler) chart.Series {
	guess := chart.Series{Name: "guessed", Colour: learnedColour, Dashed: true, Points: slices.Clone(learned)}
	for i := range learned {
		if middle := (r.edges[i] + r.edges[i+1]) / 2; middle < p.ShownLow || middle > p.ShownHigh {
			learned[i].Y = math.NaN()
		} else {
			guess.Points[i].Y = math.NaN()
		}
	}
	return guess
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
