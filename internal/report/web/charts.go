package web

import (
	"html/template"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/chart"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

// The same colours mean the same on every chart.
const (
	learnedColour  chart.Colour = 1
	plannerColour  chart.Colour = 2
	observedColour chart.Colour = 3
)

const halfWidth, halfHeight = 470, 340

// inline trusts the chart package, which escapes all text.
func inline(c chart.Chart, width, height int) template.HTML {
	c.Width = width
	c.Height = height
	return template.HTML(c.SVG())
}

func scatterChart(points []advisor.Point, threshold float64) template.HTML {
	if len(points) == 0 {
		return ""
	}
	planner := chart.Series{Name: "planner", Mark: chart.Dots, Colour: plannerColour}
	learned := chart.Series{Name: "pgfeedback", Mark: chart.Dots, Colour: learnedColour, Faint: true}
	top := 10 * threshold
	for _, p := range points {
		actual := max(p.Actual, 1)
		planner.Points = append(planner.Points, chart.Point{X: actual, Y: max(p.Planner, 1)})
		learned.Points = append(learned.Points, chart.Point{X: actual, Y: max(p.Learned, 1)})
		top = max(top, actual, p.Planner, p.Learned)
	}
	guide := func(name string, low, high chart.Point) chart.Series {
		return chart.Series{Name: name, Colour: chart.Muted, Dashed: low.X != low.Y, Points: []chart.Point{low, high}}
	}
	return inline(chart.Chart{
		Title: "Estimated against actual rows", HideTitle: true,
		Description: "A dot for each of " + phrase.Count(len(points), "execution") + ". Right estimates lie on the diagonal.",
		X:           chart.Axis{Label: "actual rows", Scale: chart.Log},
		Y:           chart.Axis{Label: "estimated rows", Scale: chart.Log},
		Series: []chart.Series{
			guide("right", chart.Point{X: 1, Y: 1}, chart.Point{X: top, Y: top}),
			guide(phrase.Ratio(threshold)+"× off", chart.Point{X: 1, Y: threshold}, chart.Point{X: top / threshold, Y: top}),
			guide("", chart.Point{X: threshold, Y: 1}, chart.Point{X: top, Y: top / threshold}),
			planner, learned,
		},
	}, halfWidth, halfHeight)
}

func trendChart(trend advisor.Trend) template.HTML {
	if len(trend.Points) == 0 {
		return ""
	}
	const mostDots = 30
	mark := chart.Line
	if len(trend.Points) <= mostDots {
		mark = chart.LineAndDots
	}
	planner := chart.Series{Name: "planner", Mark: mark, Colour: plannerColour}
	learned := chart.Series{Name: "pgfeedback", Mark: mark, Colour: learnedColour}
	for _, p := range trend.Points {
		planner.Points = append(planner.Points, chart.Point{X: chart.Seconds(p.Time), Y: p.Planner})
		learned.Points = append(learned.Points, chart.Point{X: chart.Seconds(p.Time), Y: p.Learned})
	}
	return inline(chart.Chart{
		Title: "Q-error over time", HideTitle: true, Description: phrase.Accuracy(trend.Accuracy),
		X:      chart.Axis{Label: "UTC", Scale: chart.Time, Include: []float64{planner.Points[len(planner.Points)-1].X + trend.Step.Seconds()}},
		Y:      chart.Axis{Label: "mean q-error", Scale: chart.Log, Include: []float64{1, 10}},
		Series: []chart.Series{planner, learned},
	}, halfWidth, halfHeight)
}
