package web

import (
	"html/template"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/chart"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
)

// timeline is a query over time, as its page shows it.
type timeline struct {
	Ongoing      []regressionView
	Shift        *advisor.EstimateShift
	Recent       *advisor.Period
	Wide, Narrow template.HTML
	Events       []render.Event
	Plans        []seenPlan
	SideBySide   bool
	// Replayed is nil if there is none, or if the page has a timed plan already.
	Replayed *planNode
	Rejected []advisor.RejectedFix
}

type seenPlan struct {
	Name, Seen string
	Changes    []string
	Root       *planNode
}

// regressionView has its plans only where no page of the query's has them.
type regressionView struct {
	advisor.PlanRegression
	// Link is empty on the query's own page.
	Link  string
	Plans []seenPlan
}

func newTimeline(detail *advisor.QueryDetail, hasTimedPlan bool) timeline {
	t := timeline{Shift: detail.Shift, Recent: detail.Recent, Events: render.Events(detail), SideBySide: len(detail.Plans) > 1, Rejected: detail.Rejected}
	for _, r := range phrase.Ongoing(detail.Regressions) {
		t.Ongoing = append(t.Ongoing, regressionView{PlanRegression: r})
	}
	if len(detail.History) > 0 {
		drawn := latencyChart(detail.History, t.Events)
		t.Wide, t.Narrow = inline(drawn, 1000, 280), inline(drawn, 380, 300)
	}
	for i, p := range detail.Plans {
		t.Plans = append(t.Plans, seenPlan{phrase.PlanName(i, p), phrase.PlanSeen(p), p.Changes, newPlanNode(p.Plan, 0, "")})
		t.SideBySide = t.SideBySide && depth(p.Plan) < deepPlan
	}
	if !hasTimedPlan {
		t.Replayed = newPlanNode(detail.Replayed, sumOwnMS(detail.Replayed), "")
	}
	return t
}

// OngoingRegressions head the overview.
func (v overviewView) OngoingRegressions() (views []regressionView) {
	ongoing := phrase.Ongoing(v.Regressions)
	for _, r := range ongoing[:min(len(ongoing), pageSize)] {
		view := regressionView{PlanRegression: r, Link: v.FindingLink(r.ID)}
		if v.OneFile {
			view.Link = ""
			view.Plans = []seenPlan{{Name: "Plan before", Root: newPlanNode(r.PlanBefore, 0, "")}, {Name: "Plan since", Root: newPlanNode(r.PlanAfter, 0, "")}}
		}
		views = append(views, view)
	}
	return views
}

// EndedRegressions are those that the report still lists.
func (v overviewView) EndedRegressions() []advisor.PlanRegression {
	ended := v.Regressions[len(phrase.Ongoing(v.Regressions)):]
	return ended[:min(len(ended), pageSize)]
}

// Shifted are the queries that new statistics endanger.
func (v overviewView) Shifted() []advisor.Query {
	shifted := render.Shifted(v.Report)
	return shifted[:min(len(shifted), costliestShown)]
}

var eventColours = map[render.EventKind]chart.Colour{render.PlanChanged: 7, render.FastAgain: 3, render.SlowedDown: chart.Muted}

// latencyChart draws each period as a level stretch, and leaves out the times without a call.
func latencyChart(history []advisor.Period, events []render.Event) chart.Chart {
	const leastMS, headroom = 0.001, 1.5
	median, tail := chart.Series{Name: "median", Colour: 1}, chart.Series{Name: "95th percentile", Colour: 8}
	low, high := math.Inf(1), leastMS
	for i, p := range history {
		for series, ms := range map[*chart.Series]float64{&median: max(p.P50MS, leastMS), &tail: max(p.P95MS, leastMS)} {
			if i > 0 && p.Start.After(history[i-1].End) {
				series.Points = append(series.Points, chart.Point{X: math.NaN()})
			}
			series.Points = append(series.Points, chart.Point{X: chart.Seconds(p.Start), Y: ms}, chart.Point{X: chart.Seconds(p.End), Y: ms})
			low, high = min(low, ms/headroom), max(high, ms*headroom)
		}
	}
	// Over a month a minute is less than a pixel, so each also gets a dot.
	dots := chart.Series{Mark: chart.Dots, Colour: median.Colour}
	for _, p := range history {
		dots.Points = append(dots.Points, chart.Point{X: chart.Seconds(p.Start.Add(p.End.Sub(p.Start) / 2)), Y: max(p.P50MS, leastMS)})
	}
	all := []chart.Series{median, tail, dots}
	for _, event := range events {
		if event.Time.Before(history[0].Start) {
			continue
		}
		at := chart.Seconds(event.Time)
		mark := chart.Series{Colour: eventColours[event.Kind], Dashed: true, Points: []chart.Point{{X: at, Y: low}, {X: at, Y: high}}}
		if !slices.ContainsFunc(all, func(s chart.Series) bool { return s.Name == string(event.Kind) }) {
			mark.Name = string(event.Kind)
		}
		all = append(all, mark)
	}
	return chart.Chart{
		Title: "Latency over time", HideTitle: true, Description: "The latest period: " + phrase.Recent(&history[len(history)-1]),
		X:      chart.Axis{Label: "UTC", Scale: chart.Time},
		Y:      chart.Axis{Label: "milliseconds", Scale: chart.Log, Include: []float64{low, high}},
		Series: all,
	}
}
