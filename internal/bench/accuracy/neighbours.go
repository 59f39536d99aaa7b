package main

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
)

// variant is one way to learn from the nearest queries. The tables show whichever
// does best in each scenario, which only hindsight could choose.
type variant struct {
	name string
	// byBounds places a query by its own bounds, and not by the planner's selectivities.
	byBounds bool
	// scale is what the neighbours' counts are taken in proportion to.
	scale func(*point) float64
}

var variants = []variant{
	{"nearest selectivities", false, func(*point) float64 { return 1 }},
	{"nearest selectivities, by the planner", false, func(p *point) float64 { return p.planner }},
	{"nearest bounds", true, func(*point) float64 { return 1 }},
	{"nearest bounds, by the planner", true, func(p *point) float64 { return p.planner }},
	{"nearest bounds, by volume", true, func(p *point) float64 { return p.volume }},
}

const (
	nearestCount = 3
	// leastDistance keeps the weight of an equal query finite.
	leastDistance = 0.001
)

// neighbours is the baseline: a weighted geometric mean over the nearest queries with
// the same tables, joins, groups and filtered columns, or else the planner.
type neighbours struct {
	variant
	columns map[columnName]*seenColumn
	seen    []model.Feedback
	known   map[string][]point
}

type columnName struct {
	table  model.TableID
	column string
}

// seenColumn is what the baseline knows of a column.
type seenColumn struct {
	kind     model.Kind
	rows     float64
	fraction func(*model.Filter) float64
	// bounds are those of the queries so far, in order.
	bounds []float64
}

type point struct {
	coordinates []float64
	// labels are the values of its equalities on text.
	labels                []string
	volume, planner, rows float64
}

func newNeighbours(tables []model.Table, v variant) *neighbours {
	n := &neighbours{variant: v, columns: map[columnName]*seenColumn{}}
	for _, t := range tables {
		for _, c := range t.Columns {
			n.columns[columnName{t.ID, c.Name}] = &seenColumn{kind: c.Kind, rows: t.PlannerRows, fraction: c.Stats.Planner(c.Kind, t.PlannerRows)}
		}
	}
	return n
}

func (n *neighbours) learn(feedback []model.Feedback) {
	n.seen = append(n.seen, feedback...)
	for _, f := range feedback {
		for _, r := range f.Query.Relations {
			for _, filter := range r.Filters {
				c := n.columns[columnName{r.Table, filter.Column}]
				low, high := ends(filter)
				c.bounds = append(c.bounds, slices.DeleteFunc([]float64{low, high}, func(x float64) bool { return math.IsInf(x, 0) })...)
			}
		}
	}
	for _, c := range n.columns {
		slices.Sort(c.bounds)
	}
	n.known = map[string][]point{}
	for _, f := range n.seen {
		space, p := n.locate(f.Query, f.Planner)
		p.rows = f.Rows
		n.known[space] = append(n.known[space], p)
	}
}

// ends are those of a range, or the one value of an equality.
func ends(f model.Filter) (low, high float64) {
	if f.Op == model.In {
		return f.Values[0].Num, f.Values[0].Num
	}
	low, high = math.Inf(-1), math.Inf(1)
	if f.Low != nil {
		low = f.Low.At
	}
	if f.High != nil {
		high = f.High.At
	}
	return low, high
}

func (n *neighbours) locate(q model.Query, planner float64) (space string, p point) {
	space = fmt.Sprint(q.Joins, q.Groups)
	p = point{volume: 1, planner: planner}
	for _, r := range q.Relations {
		space += fmt.Sprint(" ", r.Table)
		for _, f := range slices.SortedFunc(slices.Values(r.Filters), func(a, b model.Filter) int { return cmp.Compare(a.Column, b.Column) }) {
			space += " " + f.Column
			switch c := n.columns[columnName{r.Table, f.Column}]; {
			case !n.byBounds:
				p.coordinates = append(p.coordinates, math.Log(max(c.rows*c.fraction(&f), 1)))
			case c.kind == model.Categorical:
				p.labels = append(p.labels, f.Values[0].Text)
			case len(c.bounds) > 0:
				low, high := ends(f)
				p.coordinates = append(p.coordinates, c.rank(low), c.rank(high))
				p.volume *= c.width(low, high)
			}
		}
	}
	return space, p
}

// rank places x among the bounds seen, from 0 to 1, so that a long tail does not flatten the rest.
func (c *seenColumn) rank(x float64) float64 {
	i, _ := slices.BinarySearch(c.bounds, x)
	if i == 0 || i == len(c.bounds) {
		return float64(i) / float64(len(c.bounds))
	}
	return (float64(i-1) + (x-c.bounds[i-1])/(c.bounds[i]-c.bounds[i-1])) / float64(len(c.bounds))
}

// width ends an open range at the outermost bound seen.
func (c *seenColumn) width(low, high float64) float64 {
	if math.IsInf(low, 0) {
		low = c.bounds[0]
	}
	if math.IsInf(high, 0) {
		high = c.bounds[len(c.bounds)-1]
	}
	return max(high-low, 0) + 1
}

func (p *point) distance(q *point) (distance float64) {
	for i, x := range p.coordinates {
		distance += (x - q.coordinates[i]) * (x - q.coordinates[i])
	}
	for i, label := range p.labels {
		if label != q.labels[i] {
			distance++
		}
	}
	return math.Sqrt(distance)
}

func (n *neighbours) estimate(q model.Query, planner float64) float64 {
	space, p := n.locate(q, planner)
	type neighbour struct{ distance, ratio float64 }
	var near []neighbour
	for _, k := range n.known[space] {
		near = append(near, neighbour{p.distance(&k), max(k.rows, 1) / n.scale(&k)})
	}
	if len(near) == 0 {
		return planner
	}
	slices.SortFunc(near, func(a, b neighbour) int { return cmp.Compare(a.distance, b.distance) })
	var sum, weights float64
	for _, k := range near[:min(len(near), nearestCount)] {
		weight := 1 / (k.distance + leastDistance)
		sum += weight * math.Log(k.ratio)
		weights += weight
	}
	return n.scale(&p) * math.Exp(sum/weights)
}
