package workload

import (
	"math"
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
)

// Count is the true answer to q. Its joins must form a tree, over columns of
// small whole numbers, and its groups must all be of its first relation.
func (db Database) Count(q model.Query) (rows float64) {
	weights := db.weights(q, 0, -1)
	if len(q.Groups) == 0 {
		for _, w := range weights {
			rows += w
		}
		return rows
	}
	keys := make([]uint64, len(weights))
	for _, g := range q.Groups {
		for row, x := range db[q.Relations[0].Table].Column(g.Column).Values {
			keys[row] = (keys[row]^keys[row]>>29)*0x9e3779b97f4a7c15 + math.Float64bits(x)
		}
	}
	groups := map[uint64]struct{}{}
	for row, w := range weights {
		if w > 0 {
			groups[keys[row]] = struct{}{}
		}
	}
	return float64(len(groups))
}

// weights says for each row of a relation how many rows it yields when joined
// to all that lies on the far side from parent.
func (db Database) weights(q model.Query, relation, parent int) []float64 {
	t := db[q.Relations[relation].Table]
	weights := slices.Repeat([]float64{1}, t.Rows())
	for _, f := range q.Relations[relation].Filters {
		t.Column(f.Column).filter(f, weights)
	}
	for _, j := range q.Joins {
		if j.Right.Relation == relation {
			j.Left, j.Right = j.Right, j.Left
		}
		if j.Left.Relation != relation || j.Right.Relation == parent {
			continue
		}
		far := db[q.Relations[j.Right.Relation].Table].Column(j.Right.Column)
		sorted, _ := far.ordered()
		least, most := sorted[0], sorted[len(sorted)-1]
		partners := make([]float64, int(most-least)+1)
		for row, w := range db.weights(q, j.Right.Relation, relation) {
			if x := far.Values[row]; !math.IsNaN(x) {
				partners[int(x-least)] += w
			}
		}
		for row, x := range t.Column(j.Left.Column).Values {
			if x >= least && x <= most {
				weights[row] *= partners[int(x-least)]
			} else {
				weights[row] = 0
			}
		}
	}
	return weights
}

// filter zeroes the weights of the rows that f rejects. Its bounds must be inclusive.
func (c *Column) filter(f model.Filter, weights []float64) {
	low, high := math.Inf(-1), math.Inf(1)
	if f.Low != nil {
		low = f.Low.At
	}
	if f.High != nil {
		high = f.High.At
	}
	var listed []float64
	for _, v := range f.Values {
		listed = append(listed, c.Number(v))
	}
	for row, x := range c.Values {
		passes := x >= low && x <= high
		switch f.Op {
		case model.In, model.NotIn:
			passes = passes && slices.Contains(listed, x) == (f.Op == model.In)
		case model.IsNull:
			passes = !passes
		}
		if !passes {
			weights[row] = 0
		}
	}
}
