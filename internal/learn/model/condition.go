package model

import (
	"slices"

	"github.com/pgfeedback/pgfeedback/internal/learn/model/density"
)

// view is what a query asks of one relation's rows, and of the rows joined to them.
// Unlike filters, views can be compared between queries on different tables.
type view []condition

// condition is a filter. A join is the condition that the partner's key is not NULL.
type condition struct {
	*density.Filter
	column *column
	// id names the column and, if joined is set, the join that leads to it.
	id     key
	joined bool
}

// notNull is the condition that a join, or any filter but IS NULL, implies.
var notNull = &density.Filter{Op: density.NotIn}

// views returns a view for each of a query's relations.
func (m *Model) views(s *spec, filters []filter) []view {
	views := make([]view, len(s.tables))
	for i := range filters {
		f := &filters[i]
		c := condition{Filter: &f.Filter, column: m.column(s.tables[f.relation], f.column), id: f.column}
		views[f.relation] = append(views[f.relation], c)
	}
	own := slices.Clone(views)
	for _, class := range s.classes {
		for _, from := range class {
			for _, to := range class {
				if from.relation == to.relation {
					continue
				}
				join := from.column.With(uint64(to.column))
				v := &views[from.relation]
				*v = append(*v, condition{Filter: notNull, column: m.column(s.tables[to.relation], to.column), id: join, joined: true})
				for _, c := range own[to.relation] {
					c.id = join.With(uint64(c.id))
					c.joined = true
					*v = append(*v, c)
				}
			}
		}
	}
	return views
}

// within is about what part of the rows that meet v also meet the conditions.
func (v view) within(conditions view) float64 {
	part := 1.0
	for _, c := range conditions {
		i := slices.IndexFunc(v, func(own condition) bool { return own.id == c.id })
		if i < 0 {
			return 0
		}
		part *= c.column.distribution().Overlap(v[i].Filter, c.Filter)
	}
	return part
}

// withImplied adds that the filtered columns which have NULLs are not NULL.
func (v view) withImplied() view {
	all := slices.Clone(v)
	for _, c := range v {
		if !c.joined && c.Op != density.IsNull && !notNull.Within(c.Filter) && c.column.distribution().Nulls() > fewNulls {
			c.Filter = notNull
			all = append(all, c)
		}
	}
	return all
}

func (c condition) implied() bool { return c.Filter == notNull && !c.joined }

func (c condition) fraction() float64 {
	d := c.column.distribution()
	return min(d.Fraction(c.Filter)/max(d.Total(), 1e-12), 1)
}
