package draw

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	samplePages   = 200
	sampleRows    = 1000
	sampleTimeout = 2 * time.Second
	// A state of less than rareShare may be missed by the sample, so rareRows of it are looked for.
	rareShare = 0.02
	rareRows  = 20
	// statisticsRows are made up from the statistics.
	statisticsRows = 200
	maxValueChars  = 2000
	// maxSubjects bounds the sample's width, where a condition is repeated over and over.
	maxSubjects = 32
)

// sample has the values of some conditions' subjects in the same rows.
type sample struct {
	basis    Basis
	subjects []*subject
	rows     int
}

// subject is an expression that one or more conditions are about.
type subject struct {
	sql        string
	conditions []*condition
	// values has one for each row, and ranks their places in ascending order, if it is bounded.
	values []string
	ranks  []int
}

func (s *subject) with(t test) (conditions []*condition) {
	for _, c := range s.conditions {
		if c.test == t {
			conditions = append(conditions, c)
		}
	}
	return conditions
}

func (s *subject) bounded() bool { return len(s.with(above))+len(s.with(below)) > 0 }

// samples covers the sources that have conditions. Those that a join looks up share a sample.
func (d *drawing) samples(ctx context.Context) (samples []*sample) {
	left := slices.DeleteFunc(slices.Clone(d.sources), func(s *source) bool { return len(s.conditions) == 0 })
	for _, s := range left {
		d.chooseKeys(ctx, s)
	}
	for len(left) > 0 {
		members, joins := left[:1], ""
		for _, root := range left {
			if reached, sql := root.reach(left, []*source{root}); len(reached) > len(members) && slices.Contains(reached, left[0]) {
				members, joins = reached, sql
			}
		}
		s, covered := d.sampleOf(ctx, members, joins)
		if s != nil {
			samples = append(samples, s)
		}
		left = slices.DeleteFunc(slices.Clone(left), func(s *source) bool { return slices.Contains(covered, s) })
	}
	return samples
}

// reach returns those of the wanted sources that its lookups lead to, itself first, and the joins to them.
func (s *source) reach(wanted, passed []*source) (reached []*source, joins string) {
	const mostJoins = 4
	if slices.Contains(wanted, s) {
		reached = append(reached, s)
	}
	for _, l := range s.lookups {
		if slices.Contains(passed, l.to) || len(passed) > mostJoins {
			continue
		}
		passed = append(passed, l.to)
		further, more := l.to.reach(wanted, passed)
		if len(further) > 0 && !slices.ContainsFunc(further, func(s *source) bool { return slices.Contains(reached, s) }) {
			reached = append(reached, further...)
			joins += fmt.Sprintf(" JOIN %s %s ON %[2]s.%s = %s.%s%s", l.to.table.SQL(), l.to.alias,
				parser.QuoteIdentifier(l.key), s.alias, parser.QuoteIdentifier(l.column), more)
		}
	}
	return reached, joins
}

// sampleOf reads rows if it may and can, and else the statistics of the first member alone.
func (d *drawing) sampleOf(ctx context.Context, members []*source, joins string) (_ *sample, covered []*source) {
	var conditions []*condition
	for _, member := range members {
		conditions = append(conditions, member.conditions...)
	}
	root := members[0]
	if d.ReadRows {
		for _, from := range slices.Compact([]string{d.rowsOf(root, root.rareStates()), d.rowsOf(root, nil)}) {
			if s := d.read(ctx, Rows, conditions, from+joins); s != nil {
				return s, members
			}
		}
	}
	return d.read(ctx, Statistics, root.conditions, d.statisticsOf(ctx, root)), members[:1]
}

// filled spells an expression with the guesses for its parameters.
func (d *drawing) filled(node *pg.Node) string {
	return "(" + replaceParams(d.sqlOf(node), func(param sqlscan.Token, _ [2]sqlscan.Token, _ string) string {
		return d.guesses[param.ParamNumber()-1].bound().SQL()
	}) + ")"
}

// rowsOf is the FROM item for some rows of a table, which are the same each time.
func (d *drawing) rowsOf(s *source, rare []string) string {
	filters := []string{"true"}
	for _, filter := range s.filters {
		filters = append(filters, d.filled(filter.node))
	}
	for _, c := range s.conditions[:min(len(s.conditions), maxSubjects)] {
		if c.bare() {
			filters = append(filters, d.filled(c.node)+" IS NOT NULL")
		}
	}
	from, where := "SELECT * FROM "+s.table.SQL()+" "+s.alias, " WHERE "+strings.Join(filters, " AND ")
	if !s.table.Stored() {
		return fmt.Sprintf("(%s%s LIMIT %d) %s", from, where, sampleRows, s.alias)
	}
	percent := 100 * min(1, samplePages/max(s.table.Pages, 1))
	sql := fmt.Sprintf("(%s TABLESAMPLE SYSTEM (%.9f) REPEATABLE (1)%s ORDER BY md5(ctid::text) LIMIT %d)", from, percent, where, sampleRows)
	for _, state := range rare {
		sql += fmt.Sprintf(" UNION ALL (%s%s AND %s LIMIT %d)", from, where, state, rareRows)
	}
	return "(" + sql + ") " + s.alias
}

// rareStates are conditions for the rarest values of the states that are asked for.
func (s *source) rareStates() (conditions []string) {
	const mostRare = 3
	for _, c := range s.conditions {
		column := c.columns[0]
		if c.test == equals && c.bare() && column.Unique {
			return nil
		}
		if (c.test != equals && c.test != differs) || !c.isState() {
			continue
		}
		for i, state := range slices.Backward(column.Stats.Common) {
			if column.Stats.Frequencies[i] < rareShare && len(conditions) < mostRare {
				conditions = append(conditions, parser.QuoteIdentifier(column.Name)+" = "+parser.QuoteLiteral(state))
			}
		}
	}
	return conditions
}

// statisticsOf is the FROM item for rows that are made up, each column on its own.
func (d *drawing) statisticsOf(ctx context.Context, s *source) string {
	var names, lists []string
	for _, c := range s.conditions {
		for _, column := range c.columns {
			names = append(names, column.Name)
		}
	}
	slices.Sort(names)
	names = slices.Compact(names)
	whole, _ := catalog.ReadStatistics(ctx, d.statement.DB, s.table, names...)
	for _, name := range names {
		column := s.table.Column(name)
		stats := whole[name]
		if stats == nil || s.table.Children {
			stats = column.Stats
		}
		lists = append(lists, fmt.Sprintf("unnest(%s::text[])::%s AS %s",
			parser.QuoteLiteral(arrayOf(madeUp(stats))), column.Type.SQL, parser.QuoteIdentifier(name)))
	}
	return "(SELECT " + strings.Join(lists, ", ") + ") " + s.alias
}

// madeUp has each value about as often as the column does.
func madeUp(stats *catalog.Stats) []string {
	if stats == nil {
		return nil
	}
	var values []string
	for i, common := range stats.Common {
		values = append(values, slices.Repeat([]string{common}, int(math.Ceil(stats.Frequencies[i]*statisticsRows)))...)
	}
	if values = append(values, stats.Bounds...); len(values) == 0 {
		return nil
	}
	rows := make([]string, statisticsRows)
	for i := range rows {
		rows[i] = values[i*(len(values)-1)/(statisticsRows-1)]
	}
	return rows
}

// read returns nil if the query is refused, fails or finds no row.
func (d *drawing) read(ctx context.Context, basis Basis, conditions []*condition, from string) *sample {
	s := &sample{basis: basis}
	for _, c := range conditions {
		sql := d.filled(c.node)
		if at := slices.IndexFunc(s.subjects, func(other *subject) bool { return other.sql == sql }); at >= 0 {
			s.subjects[at].conditions = append(s.subjects[at].conditions, c)
		} else if len(s.subjects) < maxSubjects {
			s.subjects = append(s.subjects, &subject{sql: sql, conditions: []*condition{c}})
		}
	}
	var fields []string
	for _, one := range s.subjects {
		rank := "0"
		if one.bounded() {
			rank = "rank() OVER (ORDER BY " + one.sql + ")"
		}
		fields = append(fields, fmt.Sprintf("left(%s::text, %d), %s", one.sql, maxValueChars, rank))
	}
	client := d.statement.Client().With(vet.Setting{Name: "max_parallel_workers_per_gather", Value: "0"})
	query := vet.Select(client, "SELECT "+strings.Join(fields, ", ")+" FROM "+from).Within(sampleTimeout)
	results, err := d.statement.DB.Do(ctx, query)
	if err != nil || results[0].Err != nil {
		return nil
	}
	s.take(results[0].Rows)
	if s.rows == 0 {
		return nil
	}
	return s
}

// take leaves out the subjects that are always NULL, and then the rows that have one.
func (s *sample) take(rows [][][]byte) {
	var kept []*subject
	var fields []int
	for i, one := range s.subjects {
		if filled := slices.DeleteFunc(slices.Clone(rows), func(row [][]byte) bool { return row[2*i] == nil }); len(filled) > 0 {
			rows, kept, fields = filled, append(kept, one), append(fields, 2*i)
		}
	}
	for i, one := range kept {
		for _, row := range rows {
			rank, _ := strconv.Atoi(string(row[fields[i]+1]))
			one.values, one.ranks = append(one.values, string(row[fields[i]])), append(one.ranks, rank)
		}
		s.rows = len(rows)
	}
	s.subjects = kept
}

// chooseKeys guesses the keys in doc -> $1 ->> $2: those of the path that tells the most rows apart.
func (d *drawing) chooseKeys(ctx context.Context, s *source) {
	for _, c := range s.conditions[:min(len(s.conditions), maxSubjects)] {
		column, keys, asPath := jsonSteps(c.node)
		if column == nil || !slices.ContainsFunc(keys, func(n int) bool { return d.unknown[n] }) {
			continue
		}
		alone := *s
		alone.conditions = []*condition{{expression: &expression{node: column, source: s, columns: c.columns}, test: contains}}
		documents, _ := d.sampleOf(ctx, []*source{&alone}, "")
		if documents == nil {
			continue
		}
		depth := len(keys)
		if asPath {
			depth = 0
		}
		path := tellingPath(documents.subjects[0].values, depth)
		if asPath {
			path = []string{arrayOf(path)}
		}
		for i, key := range path {
			d.guesses[keys[i]-1] = Value{Text: key}
		}
	}
}

// jsonSteps finds the column under an expression's first arguments, and the parameters that step into it.
func jsonSteps(node *pg.Node) (column *pg.Node, keys []int, asPath bool) {
	node = uncast(node)
	if node.GetColumnRef() != nil {
		return node, nil, false
	}
	if args := node.GetFuncCall().GetArgs(); len(args) > 0 {
		return jsonSteps(args[0])
	}
	step := node.GetAExpr()
	operator := operatorOf(step)
	if !slices.Contains([]string{"->", "->>", "#>", "#>>"}, operator) || len(paramsOf(step.Rexpr)) != 1 {
		return nil, nil, false
	}
	column, keys, _ = jsonSteps(step.Lexpr)
	return column, append(keys, paramsOf(step.Rexpr)...), operator[0] == '#'
}
