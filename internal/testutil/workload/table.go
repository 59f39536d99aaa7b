// Package workload makes seeded data and queries, with their true answers, for
// the model's tests and for the accuracy benchmark. Tables are held in memory
// and never change, so they may be shared between goroutines.
package workload

import (
	"cmp"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
)

// Type is a column's SQL type.
type Type string

// The types of column.
const (
	Integer   Type = "integer"
	Float     Type = "float8"
	Timestamp Type = "timestamp"
	Text      Type = "text"
)

// Column holds a value for each row. NULL is NaN, a timestamp counts
// microseconds since 1970, and the text "v7" is held as 7.
type Column struct {
	Name   string
	Type   Type
	Values []float64

	once             sync.Once
	sorted, distinct []float64
}

// Table is a table whose first column is its primary key, id.
type Table struct {
	Name    string
	Columns []*Column
}

// Database is a list of tables; a table's index is its model.TableID.
type Database []*Table

// Rows is the table's size.
func (t *Table) Rows() int { return len(t.Columns[0].Values) }

// Column returns the column of that name, which must exist.
func (t *Table) Column(name string) *Column {
	return t.Columns[slices.IndexFunc(t.Columns, func(c *Column) bool { return c.Name == name })]
}

// ID returns the index of the table of that name, which must exist.
func (db Database) ID(name string) model.TableID {
	return model.TableID(slices.IndexFunc(db, func(t *Table) bool { return t.Name == name }))
}

// Part is a stretch of a table's rows, in percent.
type Part struct{ From, To int }

// Part returns those rows of t.
func (t *Table) Part(p Part) *Table {
	part := &Table{Name: t.Name}
	for _, c := range t.Columns {
		part.Columns = append(part.Columns, &Column{Name: c.Name, Type: c.Type, Values: c.Values[t.Rows()*p.From/100 : t.Rows()*p.To/100]})
	}
	return part
}

// ordered returns the values that are not NULL in order, with and without repeats.
func (c *Column) ordered() (sorted, distinct []float64) {
	c.once.Do(func() {
		c.sorted = slices.DeleteFunc(slices.Clone(c.Values), math.IsNaN)
		slices.Sort(c.sorted)
		c.distinct = slices.Compact(slices.Clone(c.sorted))
	})
	return c.sorted, c.distinct
}

func (c *Column) value(x float64) model.Value {
	if c.Type == Text {
		return model.Value{Text: c.Format(x)}
	}
	return model.Value{Num: x}
}

// Number returns how the column holds v.
func (c *Column) Number(v model.Value) float64 {
	if c.Type == Text {
		v.Num, _ = strconv.ParseFloat(v.Text[1:], 64)
	}
	return v.Num
}

// Format writes a value that is not NULL as PostgreSQL reads it.
func (c *Column) Format(x float64) string {
	switch c.Type {
	case Timestamp:
		return time.UnixMicro(int64(x)).UTC().Format("2006-01-02 15:04:05.999999")
	case Text:
		return "v" + strconv.Itoa(int(x))
	}
	return strconv.FormatFloat(x, 'f', -1, 64)
}

// Parse reads a value as PostgreSQL writes it.
func (c *Column) Parse(text string) (model.Value, error) {
	if c.Type == Text {
		return model.Value{Text: text}, nil
	}
	x, err := c.parse(text)
	return model.Value{Num: x}, err
}

// Kind is how the model takes the column's values.
func (c *Column) Kind() model.Kind {
	switch c.Type {
	case Integer:
		return model.Discrete
	case Text:
		return model.Categorical
	}
	return model.Continuous
}

// Analyze returns about what the catalog would say after an ANALYZE at the default target.
func (db Database) Analyze(id model.TableID) model.Table {
	const sampleRows = 30_000
	t := db[id]
	rows := float64(t.Rows())
	sample := rand.New(rand.NewPCG(uint64(id), 0)).Perm(t.Rows())[:min(t.Rows(), sampleRows)]
	catalog := model.Table{ID: id, PlannerRows: rows, LiveRows: rows, Analyzed: time.Unix(int64(t.Rows()), 0)}
	for i, c := range t.Columns {
		catalog.Columns = append(catalog.Columns, model.Column{Name: c.Name, Kind: c.Kind(), Type: c.TypeOID(), Unique: i == 0, Stats: c.analyze(sample)})
	}
	return catalog
}

// TypeOID is PostgreSQL's for a timestamp, the only type that the model treats apart from its Kind, and else 0.
func (c *Column) TypeOID() uint32 {
	if c.Type == Timestamp {
		return pgtype.TimestampOID
	}
	return 0
}

func (c *Column) analyze(sample []int) *model.Stats {
	const target = 100
	counts, present, once := map[float64]float64{}, 0.0, 0.0
	for _, row := range sample {
		if x := c.Values[row]; !math.IsNaN(x) {
			counts[x]++
			present++
		}
	}
	values := slices.SortedFunc(maps.Keys(counts), func(a, b float64) int { return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b)) })
	for _, n := range counts {
		if n == 1 {
			once++
		}
	}
	sampled, rows := float64(len(sample)), float64(len(c.Values))
	// The estimator of Haas and Stokes, which ANALYZE uses.
	stats := &model.Stats{NullFraction: 1 - present/sampled, Distinct: math.Round(present * float64(len(values)) / (present - once + once*sampled/rows))}
	if stats.Distinct > 0.1*rows {
		stats.Distinct /= -rows
	}
	var rest []float64
	for i, x := range values {
		if usual := present / float64(len(values)); len(values) <= target || (i < target && counts[x] > usual+2*math.Sqrt(usual)+1) {
			stats.Common, stats.Frequencies = append(stats.Common, c.value(x)), append(stats.Frequencies, counts[x]/sampled)
		} else {
			rest = append(rest, slices.Repeat([]float64{x}, int(counts[x]))...)
		}
	}
	slices.Sort(rest)
	if buckets := min(target, len(values)-len(stats.Common)-1); c.Type != Text && buckets > 0 {
		for i := range buckets + 1 {
			stats.Bounds = append(stats.Bounds, c.value(rest[i*(len(rest)-1)/buckets]))
		}
	}
	return stats
}
