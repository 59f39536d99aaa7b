package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/model"
)

// point is a query as the nearest-neighbour baseline sees it. Queries are
// compared if they have the same space: tables, joins, groups and filtered
// columns. The coordinates are the logarithms of the planner's estimate for
// each filter alone.
type point struct {
	space       string
	coordinates []float64
	rows        float64
}

func (d *database) locate(ctx context.Context, feedbacks []model.Feedback) ([]point, error) {
	points := make([]point, len(feedbacks))
	var alone []model.Query
	var owners []*point
	for i, f := range feedbacks {
		p := &points[i]
		p.space, p.rows = fmt.Sprint(f.Query.Joins, f.Query.Groups), f.Rows
		for _, r := range f.Query.Relations {
			p.space += fmt.Sprint(" ", r.Table)
			for _, filter := range slices.SortedFunc(slices.Values(r.Filters), func(a, b model.Filter) int { return cmp.Compare(a.Column, b.Column) }) {
				p.space += " " + filter.Column
				alone, owners = append(alone, model.Query{Relations: []model.Relation{{Table: r.Table, Filters: []model.Filter{filter}}}}), append(owners, p)
			}
		}
	}
	estimates, err := d.plan(ctx, alone)
	for i, rows := range estimates {
		owners[i].coordinates = append(owners[i].coordinates, math.Log(max(rows, 1)))
	}
	return points, err
}

// nearest is the geometric mean of the three nearest counts, weighted by
// closeness, or the planner's estimate if the space is new.
func nearest(known []point, p point, planner float64) float64 {
	type neighbour struct{ distance, rows float64 }
	var neighbours []neighbour
	for _, k := range slices.Backward(known) {
		if k.space != p.space {
			continue
		}
		distance := 0.0
		for i, x := range k.coordinates {
			distance = math.Hypot(distance, x-p.coordinates[i])
		}
		neighbours = append(neighbours, neighbour{distance, k.rows})
	}
	if len(neighbours) == 0 {
		return planner
	}
	slices.SortStableFunc(neighbours, func(a, b neighbour) int { return cmp.Compare(a.distance, b.distance) })
	sum, weights := 0.0, 0.0
	for _, n := range neighbours[:min(len(neighbours), 3)] {
		weight := 1 / (n.distance + 0.001)
		sum, weights = sum+weight*math.Log(max(n.rows, 1)), weights+weight
	}
	return math.Exp(sum / weights)
}
