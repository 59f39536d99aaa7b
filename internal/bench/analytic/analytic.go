// Package analytic is a workload of reports over the STATS data, for the benchmarks.
package analytic

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

// Workload draws random joins and filters, in each of some forms.
type Workload struct {
	seed            uint64
	queries, values int
	db              workload.Database
}

// New reads the CSV files in dir. Each of so many normalized queries runs with so many sets of values.
func New(dir string, seed uint64, queries, values int) (*Workload, error) {
	db, err := workload.ReadStats(os.DirFS(dir))
	return &Workload{seed, queries, values, db}, err
}

// reference is a foreign key to a table's id.
type reference struct{ from, column, to string }

var references = []reference{
	{"posts", "owneruserid", "users"}, {"posts", "lasteditoruserid", "users"}, {"badges", "userid", "users"},
	{"postlinks", "postid", "posts"}, {"postlinks", "relatedpostid", "posts"}, {"tags", "excerptpostid", "posts"},
}

// forms have {from} and {where} for the join, {t} for its first table and {c} and {d} for columns.
// {child} refers to that table by {key}, and {its} is a filter on it.
var forms = []string{
	"SELECT count(*) FROM {from} WHERE {where}",
	"SELECT min({c}), max({d}) FROM {from} WHERE {where}",
	"SELECT {c}, count(*), max({d}) FROM {from} WHERE {where} GROUP BY 1 ORDER BY 2 DESC LIMIT 10",
	"SELECT {t}.* FROM {from} WHERE {where} ORDER BY {t}.id DESC LIMIT 25",
	"SELECT {c}, max({d}) FROM {from} WHERE {where} GROUP BY 1 HAVING count(*) > 20",
	"WITH picked AS MATERIALIZED (SELECT {t}.id, {c} AS c FROM {from} WHERE {where}) SELECT count(DISTINCT c) FROM picked JOIN {child} x ON x.{key} = picked.id",
	"SELECT max({c}) FROM {from} WHERE {where} AND {t}.id IN (SELECT x.{key} FROM {child} x WHERE {its})",
	"SELECT count({c}) FROM {from} WHERE {where} AND NOT EXISTS (SELECT 1 FROM {child} x WHERE x.{key} = {t}.id AND {its})",
	"SELECT count(x.id), min({c}) FROM {from} LEFT JOIN {child} x ON x.{key} = {t}.id AND {its} WHERE {where}",
	"SELECT * FROM (SELECT {t}.id, rank() OVER (PARTITION BY {c} ORDER BY {d}) AS place FROM {from} WHERE {where}) r WHERE place = 1 ORDER BY id LIMIT 50",
	"SELECT max({d}) FROM {from} WHERE {where} AND ({t}.id < 100 OR EXISTS (SELECT 1 FROM {child} x WHERE x.{key} = {t}.id AND {its}))",
	"SELECT date_trunc('month', {t}.creationdate), count(DISTINCT {c}) FROM {from} WHERE {where} GROUP BY 1 ORDER BY 1",
}

func (a *Workload) table(name string) *workload.Table { return a.db[a.db.ID(name)] }

// Load fills an empty database.
func (a *Workload) Load(ctx context.Context, at harness.Endpoint) error {
	conn, err := pgconn.Connect(ctx, at.URL())
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	var after []string
	for _, t := range a.db {
		var columns []string
		for _, c := range t.Columns {
			columns = append(columns, c.Name+" "+string(c.Type))
		}
		if err := conn.Exec(ctx, fmt.Sprintf("CREATE TABLE %s (%s, PRIMARY KEY (id))", t.Name, strings.Join(columns, ", "))).Close(); err != nil {
			return err
		}
		if _, err := conn.CopyFrom(ctx, asCSV(t), "COPY "+t.Name+" FROM STDIN (FORMAT csv)"); err != nil {
			return err
		}
		after = append(after, "VACUUM ANALYZE "+t.Name)
	}
	for _, r := range references {
		after = append(after, fmt.Sprintf("CREATE INDEX ON %s (%s)", r.from, r.column))
	}
	return pgserver.Execute(ctx, at.URL(), after...)
}

func asCSV(t *workload.Table) *bytes.Buffer {
	var rows bytes.Buffer
	for row := range t.Rows() {
		cells := make([]string, len(t.Columns))
		for i, c := range t.Columns {
			if !math.IsNaN(c.Values[row]) {
				cells[i] = c.Format(c.Values[row])
			}
		}
		rows.WriteString(strings.Join(cells, ",") + "\n")
	}
	return &rows
}

// Drive runs the Statements.
func (a *Workload) Drive(ctx context.Context, at harness.Endpoint) error {
	return pgserver.Execute(ctx, at.URL(), a.Statements()...)
}

// Statements are the same for the same seed.
func (a *Workload) Statements() (statements []string) {
	values := rand.New(rand.NewPCG(a.seed, math.MaxUint64))
	for range a.values {
		for i := range a.queries {
			d := drawing{Workload: a, shape: rand.New(rand.NewPCG(a.seed, uint64(i))), values: values}
			statements = append(statements, d.query(forms[i%len(forms)]))
		}
	}
	return statements
}

// drawing takes a query's structure from one generator and its values from another.
type drawing struct {
	*Workload
	shape, values *rand.Rand
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func (d drawing) query(form string) string {
	const mostJoins = 2
	child := pick(d.shape, references)
	tables, from := []string{child.to}, child.to
	for range d.shape.IntN(mostJoins + 1) {
		r := pick(d.shape, slices.DeleteFunc(slices.Clone(references), func(r reference) bool {
			return slices.Contains(tables, r.from) == slices.Contains(tables, r.to)
		}))
		next := r.from
		if slices.Contains(tables, next) {
			next = r.to
		}
		tables = append(tables, next)
		from += fmt.Sprintf(" JOIN %s ON %s.%s = %s.id", next, r.from, r.column, r.to)
	}
	filters := []string{d.filter(child.to, child.to)}
	for range 1 + d.shape.IntN(3) {
		table := pick(d.shape, tables)
		filters = append(filters, d.filter(table, table))
	}
	return strings.NewReplacer(
		"{from}", from, "{where}", strings.Join(filters, " AND "), "{t}", child.to,
		"{c}", d.columnOf(tables), "{d}", d.columnOf(tables),
		"{child}", child.from, "{key}", child.column, "{its}", d.filter(child.from, "x"),
	).Replace(form)
}

func (d drawing) column(table string) *workload.Column {
	return pick(d.shape, slices.DeleteFunc(slices.Clone(d.table(table).Columns), func(c *workload.Column) bool {
		isKey := func(r reference) bool { return r.column == c.Name }
		return c.Name == "id" || slices.ContainsFunc(references, isKey)
	}))
}

func (d drawing) columnOf(tables []string) string {
	table := pick(d.shape, tables)
	return table + "." + d.column(table).Name
}

// filter compares a column with a random row's value or, for a tail, the largest of some.
func (d drawing) filter(table, alias string) string {
	const tailDraws = 20
	c := d.column(table)
	operator := pick(d.shape, []string{">=", "<=", "=", ">"})
	if operator == "=" && c.Type == workload.Timestamp {
		operator = ">="
	}
	draws := 1
	if operator == ">" {
		draws = tailDraws
	}
	x := math.Inf(-1)
	for draws > 0 {
		if drawn := pick(d.values, c.Values); !math.IsNaN(drawn) {
			x = max(x, drawn)
			draws--
		}
	}
	return fmt.Sprintf("%s.%s %s '%s'", alias, c.Name, operator, c.Format(x))
}
