package workload

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
)

// Generator draws one query.
type Generator func(*rand.Rand, Database) model.Query

// Draw returns queries with their true counts, of which at most the fraction empties is 0.
// Queries in seen are passed over, and those drawn are added to it.
func Draw(g Generator, r *rand.Rand, db Database, n int, empties float64, seen map[string]bool) []model.Feedback {
	var drawn []model.Feedback
	for empty := 0; len(drawn) < n; {
		q := g(r, db)
		sql := db.SQL(q)
		if seen[sql] {
			continue
		}
		seen[sql] = true
		rows := db.Count(q)
		if rows == 0 {
			if float64(empty+1) > empties*float64(len(drawn)) {
				continue
			}
			empty++
		}
		q.Constants = r.Uint64()
		drawn = append(drawn, model.Feedback{Query: q, Rows: rows})
	}
	return drawn
}

func pick[T any](r *rand.Rand, xs []T) T { return xs[r.IntN(len(xs))] }

// Mix draws from one of the generators.
func Mix(generators ...Generator) Generator {
	return func(r *rand.Rand, db Database) model.Query { return pick(r, generators)(r, db) }
}

// Filterer draws a filter on a column. It may aim at the given row, so that a
// query's filters can be met together.
type Filterer func(r *rand.Rand, c *Column, row int) model.Filter

func between(c *Column, low, high float64) model.Filter {
	f := model.Filter{Column: c.Name}
	if !math.IsInf(low, 0) {
		f.Low = &model.Bound{At: low, Inclusive: true}
	}
	if !math.IsInf(high, 0) {
		f.High = &model.Bound{At: high, Inclusive: true}
	}
	return f
}

func (c *Column) near(r *rand.Rand, row int) float64 {
	if x := c.Values[row]; !math.IsNaN(x) {
		return x
	}
	sorted, _ := c.ordered()
	return pick(r, sorted)
}

// Around draws ranges around the row's value that hold from the fraction least up
// to half of the column, evenly on the log scale. One in five is open at one end.
func Around(least float64) Filterer {
	return func(r *rand.Rand, c *Column, row int) model.Filter {
		sorted, _ := c.ordered()
		x := c.near(r, row)
		first, _ := slices.BinarySearch(sorted, x)
		after, _ := slices.BinarySearch(sorted, math.Nextafter(x, math.Inf(1)))
		width := int(float64(len(sorted)) * least * math.Pow(0.5/least, r.Float64()))
		from := first + r.IntN(after-first) - r.IntN(width+1)
		low, high := sorted[max(from, 0)], sorted[min(from+width, len(sorted)-1)]
		switch r.IntN(10) {
		case 0:
			low = math.Inf(-1)
		case 1:
			high = math.Inf(1)
		}
		return between(c, low, high)
	}
}

// Anywhere draws >=, <= and BETWEEN alike, whatever the other filters are. Most
// bounds are values of random rows; the others are any of the column's distinct
// values, and so reach into its tails. A column with few values may get an =.
func Anywhere(r *rand.Rand, c *Column, row int) model.Filter {
	sorted, distinct := c.ordered()
	if c.Type == Text || (len(distinct) < 50 && r.IntN(4) == 0) || len(distinct) < 10 {
		return Equal(r, c, r.IntN(len(c.Values)))
	}
	bound := func() float64 { return pick(r, pick(r, [][]float64{sorted, sorted, distinct})) }
	a, b := bound(), bound()
	switch r.IntN(3) {
	case 0:
		return between(c, pick(r, sorted), math.Inf(1))
	case 1:
		return between(c, math.Inf(-1), max(a, c.near(r, row)))
	}
	return between(c, min(a, b), max(a, b))
}

// Trimming draws ranges that cut little off a column's ends, from a ten-thousandth
// to a third of its rows. In a join those few rows may be most of the result.
func Trimming(r *rand.Rand, c *Column, row int) model.Filter {
	sorted, distinct := c.ordered()
	if c.Type == Text || len(distinct) < 10 {
		return Equal(r, c, row)
	}
	cut := func() int { return int(float64(len(sorted)) * math.Pow(3000, r.Float64()) / 10_000) }
	low, high := sorted[cut()], sorted[len(sorted)-1-cut()]
	switch r.IntN(3) {
	case 0:
		low = math.Inf(-1)
	case 1:
		high = math.Inf(1)
	}
	return between(c, low, high)
}

// Equal asks for the row's value.
func Equal(r *rand.Rand, c *Column, row int) model.Filter {
	return model.Filter{Column: c.Name, Op: model.In, Values: []model.Value{c.value(c.near(r, row))}}
}

// Fitting is Equal for text, and a range around the row's value for the rest.
func Fitting(r *rand.Rand, c *Column, row int) model.Filter {
	if c.Type == Text {
		return Equal(r, c, row)
	}
	return Around(0.02)(r, c, row)
}

// Unrelated aims each filter at a row of its own, so that many queries match none.
func Unrelated(filterer Filterer) Filterer {
	return func(r *rand.Rand, c *Column, _ int) model.Filter { return filterer(r, c, r.IntN(len(c.Values))) }
}

// On filters one of the column sets, each a list of names with spaces between.
func On(table string, filterer Filterer, sets ...string) Generator {
	return func(r *rand.Rand, db Database) model.Query {
		id := db.ID(table)
		relation, row := model.Relation{Table: id}, r.IntN(db[id].Rows())
		for _, name := range strings.Fields(pick(r, sets)) {
			relation.Filters = append(relation.Filters, filterer(r, db[id].Column(name), row))
		}
		return model.Query{Relations: []model.Relation{relation}}
	}
}

// Grouped counts the groups among the rows of g's queries.
func Grouped(g Generator, keys ...string) Generator {
	return func(r *rand.Rand, db Database) model.Query {
		q := g(r, db)
		for _, key := range keys {
			q.Groups = append(q.Groups, model.ColumnRef{Column: key})
		}
		return q
	}
}

// Joining draws one of the graphs, each like "a.x=b.y b.z=c.x", and from one up
// to most filters on any of its tables' filterable columns.
func Joining(filterable map[string]string, filterer Filterer, most int, graphs ...string) Generator {
	return func(r *rand.Rand, db Database) (q model.Query) {
		var candidates []model.ColumnRef
		refer := func(name string) model.ColumnRef {
			table, column, _ := strings.Cut(name, ".")
			i := slices.IndexFunc(q.Relations, func(r model.Relation) bool { return r.Table == db.ID(table) })
			if i < 0 {
				i, q.Relations = len(q.Relations), append(q.Relations, model.Relation{Table: db.ID(table)})
				for _, name := range strings.Fields(filterable[table]) {
					candidates = append(candidates, model.ColumnRef{Relation: i, Column: name})
				}
			}
			return model.ColumnRef{Relation: i, Column: column}
		}
		for _, edge := range strings.Fields(pick(r, graphs)) {
			left, right, _ := strings.Cut(edge, "=")
			q.Joins = append(q.Joins, model.Join{Left: refer(left), Right: refer(right)})
		}
		for _, i := range r.Perm(len(candidates))[:min(1+r.IntN(most), len(candidates))] {
			relation := &q.Relations[candidates[i].Relation]
			t := db[relation.Table]
			relation.Filters = append(relation.Filters, filterer(r, t.Column(candidates[i].Column), r.IntN(t.Rows())))
		}
		return q
	}
}
