package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/report/chart"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

func (r *result) panel(x string) chart.Chart {
	return chart.Chart{
		Title: r.scenario.Name, Width: 440, Height: 270,
		X: chart.Axis{Label: x},
		Y: chart.Axis{Label: "q-error, p95", Scale: chart.Log, Include: []float64{1, 2}},
	}
}

func (r *result) learningCurve() chart.Chart {
	c := r.panel("observations")
	if r.scenario.Shifts() {
		c.X.Label = "observations after the shift"
	}
	c.Description = fmt.Sprintf("The p95 goes from %s to %s.", number(r.after(inProcess, 0).P95), number(r.after(inProcess, r.last()).P95))
	c.Series = []chart.Series{
		{Name: inProcess, Mark: chart.LineAndDots},
		{Name: "nearest neighbours", Mark: chart.LineAndDots},
		{Name: "PostgreSQL", Colour: chart.Muted, Dashed: true},
	}
	if r.stored() != nil {
		c.Series = append(c.Series, chart.Series{Name: paper, Mark: chart.LineAndDots})
	}
	for x, n := range r.checkpoints {
		c.X.Categories = append(c.X.Categories, fmt.Sprint(n))
		scores := []workload.Errors{r.after(inProcess, n), r.nearest(n), r.postgres(defaultTarget), r.after(paper, n)}
		for i := range c.Series {
			c.Series[i].Points = append(c.Series[i].Points, chart.Point{X: float64(x), Y: scores[i].P95})
		}
	}
	return c
}

func (r *result) storageCurve() chart.Chart {
	c := r.panel("bytes")
	c.Description = "The p95 q-error of each kind of synopsis, against its size."
	for _, budget := range budgets {
		c.X.Categories = append(c.X.Categories, fmt.Sprint(budget*bytesPerNumber))
	}
	for _, name := range r.stored() {
		series := chart.Series{Name: name, Mark: chart.LineAndDots}
		for x, budget := range budgets {
			series.Points = append(series.Points, chart.Point{X: float64(x), Y: r.atBudget(name, budget)})
		}
		c.Series = append(c.Series, series)
	}
	return c
}

// plot writes the learning curves, a file for each data set, and the errors against storage.
func plot(dir string, results []*result) error {
	type picture struct{ name, title string }
	pictures := map[picture][]chart.Chart{}
	for _, r := range results {
		data, _, _ := strings.Cut(r.scenario.Name, "_")
		curves := picture{data, "Learning curves on unseen queries: " + data}
		pictures[curves] = append(pictures[curves], r.learningCurve())
		if r.stored() != nil {
			storage := picture{"storage", "Error against the bytes of a column's synopsis"}
			pictures[storage] = append(pictures[storage], r.storageCurve())
		}
	}
	for p, charts := range pictures {
		if err := os.WriteFile(filepath.Join(dir, "accuracy-"+p.name+".svg"), chart.Document(p.title, 2, charts...), 0o644); err != nil {
			return err
		}
	}
	return nil
}
