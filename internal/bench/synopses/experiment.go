package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/compare"
	"github.com/pgfeedback/pgfeedback/internal/report/chart"
	"github.com/pgfeedback/pgfeedback/synopsis/kinds"
	"github.com/pgfeedback/pgfeedback/synopsis/spline"
)

// Multiples of 12 are used up by buckets of 2, 3 and 4 numbers alike.
var budgets = []int{24, 48, 84, 120, 180, 240}

const tableBudget = 120

// variant is a way to build a synopsis.
type variant struct {
	name    string
	kind    kinds.Kind
	options kinds.Options
	// refit fits an optimal spline's densities to range feedback.
	refit bool
}

func variants() []variant {
	var all []variant
	for _, kind := range kinds.All() {
		all = append(all, variant{name: string(kind), kind: kind})
	}
	return append(all,
		variant{name: "spline-optimal, `ForGroups`", kind: kinds.SplineOptimal, options: kinds.Options{Density: spline.ForGroups}},
		variant{name: "the same, refitted", refit: true})
}

var plotted = []kinds.Kind{
	kinds.SplineOptimal, kinds.SplineGreedyMerge, kinds.SplineGreedySplit,
	kinds.VOptimal, kinds.EquiDepth, kinds.EquiWidth, kinds.MaxDiff, kinds.Serial, kinds.WaveletGreedy,
}

// scores are mean squared errors, in the order of queryTypes.
type scores [2]float64

var queryTypes = [2]string{"equality", "ranges"}

type measurement struct {
	variant string
	budget  int
}

// experiment is every trial on one column, or the mean over several.
type experiment struct {
	name   string
	scores map[measurement]scores
}

// measure tries the table's budget, and the others too for what is to be drawn.
func measure(name string, columns []*compare.Column, drawn bool) (experiment, error) {
	e := experiment{name, map[measurement]scores{}}
	for _, v := range variants() {
		for _, budget := range budgets {
			if budget != tableBudget && (!drawn || !slices.Contains(plotted, kinds.Kind(v.name))) {
				continue
			}
			var mean scores
			for seed, column := range columns {
				v.options.Seed = uint64(seed)
				s, err := score(column, budget, v)
				if err != nil {
					return e, err
				}
				for i := range mean {
					mean[i] += s[i] / float64(len(columns))
				}
			}
			e.scores[measurement{v.name, budget}] = mean
		}
	}
	return e, nil
}

func (e experiment) rms(variant string, budget, queryType int) float64 {
	return math.Sqrt(e.scores[measurement{variant, budget}][queryType])
}

func (e experiment) charts() []chart.Chart {
	var charts []chart.Chart
	for queryType, queries := range queryTypes {
		c := chart.Chart{
			Title: e.name + ": " + queries, Description: "Error against storage, a line for each kind.", Width: 500, Height: 360,
			X: chart.Axis{Label: "stored numbers"}, Y: chart.Axis{Label: "root mean squared error, in rows", Scale: chart.Log},
		}
		for _, kind := range plotted {
			// Wavelets miss equalities by so much that they would flatten the other lines.
			if kind == kinds.WaveletGreedy && queryType == 0 {
				continue
			}
			s := chart.Series{Name: string(kind), Mark: chart.LineAndDots}
			if !strings.HasPrefix(s.Name, "spline") {
				s.Mark, s.Dashed = chart.Line, true
			}
			if kind == kinds.WaveletGreedy {
				s.Colour = chart.Muted
			}
			for _, budget := range budgets {
				s.Points = append(s.Points, chart.Point{X: float64(budget), Y: e.rms(s.Name, budget, queryType)})
			}
			c.Series = append(c.Series, s)
		}
		charts = append(charts, c)
	}
	return charts
}

func printTables(experiments []experiment) {
	for queryType, queries := range queryTypes {
		header := []string{queries}
		for _, e := range experiments {
			header = append(header, e.name)
		}
		fmt.Printf("| %s |\n|---|%s\n", strings.Join(header, " | "), strings.Repeat("--:|", len(experiments)))
		for _, v := range variants() {
			row := []string{v.name}
			for _, e := range experiments {
				row = append(row, e.cell(v.name, queryType))
			}
			fmt.Printf("| %s |\n", strings.Join(row, " | "))
		}
		fmt.Println()
	}
}

// cell is an error to three digits, bold if no other variant's is less.
func (e experiment) cell(name string, queryType int) string {
	rounded := func(name string) float64 {
		x, _ := strconv.ParseFloat(fmt.Sprintf("%.3g", e.rms(name, tableBudget, queryType)), 64)
		return x
	}
	text := strconv.FormatFloat(rounded(name), 'f', -1, 64)
	if slices.ContainsFunc(variants(), func(v variant) bool { return rounded(v.name) < rounded(name) }) {
		return text
	}
	return "**" + text + "**"
}
