package workload

import (
	"fmt"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
)

// SQL is the statement whose count(*), or whose number of groups, q asks for.
func (db Database) SQL(q model.Query) string {
	if len(q.Groups) > 0 {
		return db.Rows(q)
	}
	return "SELECT count(*)" + strings.TrimPrefix(db.Rows(q), "SELECT 1")
}

// Rows is a statement that returns as many rows as q asks for.
func (db Database) Rows(q model.Query) string {
	name := func(c model.ColumnRef) string { return db[q.Relations[c.Relation].Table].Name + "." + c.Column }
	var tables, conditions, keys []string
	for _, j := range q.Joins {
		conditions = append(conditions, name(j.Left)+" = "+name(j.Right))
	}
	for i, r := range q.Relations {
		tables = append(tables, db[r.Table].Name)
		for _, f := range r.Filters {
			conditions = append(conditions, db[r.Table].Column(f.Column).condition(name(model.ColumnRef{Relation: i, Column: f.Column}), f))
		}
	}
	for _, g := range q.Groups {
		keys = append(keys, name(g))
	}
	from := " FROM " + strings.Join(tables, ", ") + " WHERE " + strings.Join(conditions, " AND ")
	if list := strings.Join(keys, ", "); list != "" {
		return "SELECT " + list + from + " GROUP BY " + list
	}
	return "SELECT 1" + from
}

// condition writes the forms of filter that the generators draw.
func (c *Column) condition(name string, f model.Filter) string {
	literal := func(x float64) string {
		if c.Type == Text || c.Type == Timestamp {
			return "'" + c.Format(x) + "'"
		}
		return c.Format(x)
	}
	switch {
	case f.Op == model.In:
		return name + " = " + literal(c.Number(f.Values[0]))
	case f.Low == nil:
		return name + " <= " + literal(f.High.At)
	case f.High == nil:
		return name + " >= " + literal(f.Low.At)
	}
	return fmt.Sprintf("%s BETWEEN %s AND %s", name, literal(f.Low.At), literal(f.High.At))
}
