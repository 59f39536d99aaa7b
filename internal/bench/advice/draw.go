package main

import (
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/pgfeedback/pgfeedback/parser"
)

// dataType turns whole numbers into values of a type, in the same order if it has one.
type dataType struct {
	// format is the SQL that does so.
	format  string
	ordered bool
}

var dataTypes = []dataType{
	{"(%s)::int4", true},
	{"(%s)::int8 * 1000003", true},
	{"((%s) * 0.25)::numeric(14, 2)", true},
	{"(%s)::float8 / 8", true},
	{"date '1990-01-01' + (%s)::int", true},
	{"timestamptz '2024-01-01 UTC' + (%s) * interval '7 seconds'", true},
	{"'item ' || (%s)", false},
	{"('Ü''' || (%s))::varchar(40)", false},
	{"md5((%s)::text)::uuid", false},
}

var (
	tableWords  = []string{"orders", "Events", "line items", "user", "größen", `say "hi"`, "audit.log", "shipments", "tbl;--", "readings"}
	columnWords = []string{"city", "Zip", "order", "tenant id", "naïve", "status", `q"t`, "kind", "group", "ref", "o'clock", "code", "owner", "slot"}
)

// draw makes the random choices of one case.
type draw struct {
	*rand.Rand
	tables int
}

func pick[T any](d *draw, from ...T) T { return from[d.IntN(len(from))] }

func (d *draw) between(low, high int) int { return low + d.IntN(high-low+1) }

// table is a table's quoted name, with columns that have different names.
type table struct {
	name    string
	columns []column
}

type column struct {
	name string
	dataType
}

// of is the SQL for the column's value that stands for a whole number.
func (c column) of(number string, args ...any) string {
	return fmt.Sprintf(c.format, fmt.Sprintf(number, args...))
}

// table draws a table with a column for each letter of kinds: o is ordered, a is any.
func (d *draw) table(kinds string) table {
	d.tables++
	t := table{name: parser.QuoteIdentifier(fmt.Sprint(pick(d, tableWords...), d.tables))}
	words := d.Perm(len(columnWords))
	for i, kind := range kinds {
		c := column{parser.QuoteIdentifier(columnWords[words[i]]), pick(d, dataTypes...)}
		for kind == 'o' && !c.ordered {
			c.dataType = pick(d, dataTypes...)
		}
		t.columns = append(t.columns, c)
	}
	return t
}

// rows selects the rows from first to last; each column stands for a number computed from i.
func (t table) rows(first, last int, numbers ...string) string {
	list := []string{"i AS id"}
	for i, c := range t.columns {
		list = append(list, c.of("%s", numbers[i])+" AS "+c.name)
	}
	return fmt.Sprintf("SELECT %s FROM generate_series(%d, %d) i", strings.Join(list, ", "), first, last)
}

func (t table) create(rows int, numbers ...string) string {
	return "CREATE TABLE " + t.name + " AS " + t.rows(1, rows, numbers...)
}

func (t table) insert(first, last int, numbers ...string) string {
	return "INSERT INTO " + t.name + " " + t.rows(first, last, numbers...)
}

func (t table) analyze() string { return "ANALYZE " + t.name }

// uniform is a random number from 0 to below n.
func uniform(n int) string { return fmt.Sprintf("floor(random() * %d)::int", n) }

// query is a statement with $n, and the SQL of each value.
type query struct {
	// from is all that follows the select list.
	from   string
	values []string
	// keys are those of a grouping.
	keys string
}

func (t table) where(conditions ...condition) query {
	var q query
	var terms []string
	for i, c := range conditions {
		q.values = append(q.values, c.column.of("%d", c.number))
		terms = append(terms, fmt.Sprintf("%s %s $%d", c.column.name, c.operator, i+1))
	}
	q.from = "FROM " + t.name + " WHERE " + strings.Join(terms, " AND ")
	return q
}

type condition struct {
	column   column
	operator string
	number   int
}

func (t table) groups(columns ...column) query {
	var names []string
	for _, c := range columns {
		names = append(names, c.name)
	}
	keys := strings.Join(names, ", ")
	return query{from: "FROM " + t.name + " GROUP BY " + keys, keys: keys}
}
