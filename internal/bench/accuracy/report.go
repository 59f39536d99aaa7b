package main

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/chart"
	"github.com/pgfeedback/pgfeedback/internal/model/workload"
)

// tolerance is how far above the planner's p95 ours may be where it is right.
const tolerance = 1.05

func (r result) last() checkpoint { return r.Curve[len(r.Curve)-1] }

// verdict states the goal, and whether it was met. Where the planner is right,
// it must be met at every point of the curve.
func (r result) verdict() string {
	learned := r.last().Learned
	goal, met := fmt.Sprintf("%g / %g", r.Goal.P50, r.Goal.P95), learned.P50 <= r.Goal.P50 && learned.P95 <= r.Goal.P95
	switch {
	case r.Goal == workload.Errors{}:
		worst := 0.0
		for _, c := range r.Curve {
			worst = max(worst, c.Learned.P95/r.Planner.P95)
		}
		goal, met = fmt.Sprintf("p95 within 5%% (at worst %+.1f%%)", 100*(worst-1)), worst <= tolerance
	case r.Shifts:
		goal = fmt.Sprintf("p95 %g", r.Goal.P95)
	}
	if met {
		return goal + ": met"
	}
	return goal + ": **missed**"
}

func cell(e workload.Errors) string {
	number := func(x float64) string {
		if x >= 100 {
			return fmt.Sprintf("%.0f", x)
		}
		return fmt.Sprintf("%#.3g", x)
	}
	if e == (workload.Errors{}) {
		return "–"
	}
	return number(e.P50) + " / " + number(e.P95)
}

func table(results []result) string {
	var out strings.Builder
	out.WriteString("| scenario | feedbacks | PostgreSQL | target 10,000 | extended statistics | nearest neighbours | pgfeedback | goal |\n")
	out.WriteString("|---|--:|--:|--:|--:|--:|--:|---|\n")
	for _, r := range results {
		last := r.last()
		fmt.Fprintf(&out, "| %s | %d | %s | %s | %s | %s | **%s** | %s |\n", r.Name, last.Feedbacks,
			cell(r.Planner), cell(r.Largest), cell(r.Extended), cell(last.Nearest), cell(last.Learned), r.verdict())
	}
	return out.String()
}

func (r result) chart() chart.Chart {
	c := chart.Chart{
		Title: r.Name, Width: 440, Height: 270,
		Description: fmt.Sprintf("Median and 95th percentile go from %s to %s.", cell(r.Curve[0].Learned), cell(r.last().Learned)),
		X:           chart.Axis{Label: "feedbacks"},
		Y:           chart.Axis{Label: "q-error, p95", Scale: chart.Log, Include: []float64{1, 2}},
		Series: []chart.Series{
			{Name: "pgfeedback", Mark: chart.LineAndDots},
			{Name: "nearest neighbours", Mark: chart.LineAndDots},
			{Name: "PostgreSQL", Colour: chart.Muted, Dashed: true},
		},
	}
	if r.Shifts {
		c.X.Label = "feedbacks after the shift"
	}
	for x, at := range r.Curve {
		c.X.Categories = append(c.X.Categories, fmt.Sprint(at.Feedbacks))
		for i, e := range []workload.Errors{at.Learned, at.Nearest, r.Planner} {
			c.Series[i].Points = append(c.Series[i].Points, chart.Point{X: float64(x), Y: e.P95})
		}
	}
	return c
}

// plot writes the learning curves, a file for each data set.
func plot(dir string, results []result) error {
	charts := map[string][]chart.Chart{}
	for _, r := range results {
		data, _, _ := strings.Cut(r.Name, "_")
		charts[data] = append(charts[data], r.chart())
	}
	for _, data := range slices.Sorted(maps.Keys(charts)) {
		svg := chart.Document("Learning curves on unseen queries: "+data, 2, charts[data]...)
		if err := os.WriteFile(filepath.Join(dir, "accuracy-"+data+".svg"), svg, 0o644); err != nil {
			return err
		}
	}
	return nil
}
