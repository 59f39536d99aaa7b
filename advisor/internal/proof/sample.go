package proof

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	// bytesPerRow, times the bound on rows, bounds the bytes that a copy writes.
	bytesPerRow = 1 << 10
	// leastPages are read if the bound on rows does not allow more: four times what ANALYZE reads.
	leastPages = 120_000
	maxMembers = 500
)

var errOverflow = errors.New("the table has far more rows than the catalog says")

// sample is a temporary copy of a table: its partitions, a share of its rows, the
// columns that the recorded statements name, and all that gives those statistics.
type sample struct {
	table   *facts.Table
	columns []string
	// share is the part of the rows that was taken, and rows their number.
	share, rows float64
	analyzed    bool
}

func (s *sample) whole() bool { return s.share == 1 }

// faithful reports that ANALYZE draws from the copy as it does from the table. On a
// table of more pages than it samples rows, their place on disk matters too.
func (s *sample) faithful() bool {
	m := s.table.Largest()
	return s.whole() && m.Pages <= s.table.SampleSize(m)
}

// copies is the remedy.Place of the samples. A partition has a copy for each table
// that it was copied with.
type copies struct{}

func (copies) Table(m *facts.Member) string {
	return fmt.Sprintf("pg_temp.sample_%d_%d", m.Root, m.OID)
}

func (copies) Object(m *facts.Member, schema, name string) string {
	return fmt.Sprintf("pg_temp.object_%d_%x", m.Root, xxhash.Sum64String(facts.Qualified(schema, name)))
}

// copyable says why a table cannot be sampled.
func copyable(table *facts.Table) error {
	switch {
	case table.RowSecurity:
		return fmt.Errorf("%s has row-level security", table)
	case len(table.Members) > maxMembers:
		return fmt.Errorf("%s has more than %d partitions", table, maxMembers)
	case slices.ContainsFunc(table.Members, func(m *facts.Member) bool { return m.CallsOut }):
		return fmt.Errorf("the definition of %s calls a function that a client may have written", table)
	}
	return nil
}

// shareOf is the part of a table that fits the bounds.
func shareOf(table *facts.Table, columns []string, maxRows float64) float64 {
	rows := table.Sum(func(m *facts.Member) float64 {
		// Dead rows inflate the one, and counters that came late the other.
		if m.Live > 0 && m.Live >= m.Rows()/4 {
			return min(m.Rows(), m.Live)
		}
		return m.Rows()
	})
	share := min(maxRows/max(rows, 1), 1)
	if slices.ContainsFunc(columns, func(name string) bool {
		class := table.Column(name).Type.Class()
		return class == value.Text || class == value.Other
	}) {
		share = min(share, maxRows*bytesPerRow/max(table.Sum(func(m *facts.Member) float64 { return m.Bytes }), 1))
	}
	return min(share, max(maxRows/8, leastPages)/max(table.Pages, 1))
}

// neededColumns are those that the statements or the table's own definitions name.
func neededColumns(table *facts.Table, executions []*execution) (columns []string) {
	var texts []string
	all := false
	for _, e := range executions {
		texts, all = append(texts, e.text), all || e.readsAll()
	}
	for _, m := range table.Members {
		texts = append(texts, m.Key)
		for _, x := range m.Extended {
			texts = slices.Concat(texts, x.Expressions)
			for _, column := range x.Columns {
				texts = append(texts, parser.QuoteIdentifier(column))
			}
		}
	}
	text := strings.Join(texts, " ")
	for _, column := range table.Columns {
		if all || names(text, column.Name) {
			columns = append(columns, column.Name)
		}
	}
	return columns
}

// names reports whether SQL has the name in it as a word, quoted or not.
func names(sql, name string) bool {
	name = strings.ReplaceAll(name, `"`, `""`)
	inWord := func(i int) bool {
		return i >= 0 && i < len(sql) && (sql[i] == '_' || 'a' <= sql[i] && sql[i] <= 'z' || '0' <= sql[i] && sql[i] <= '9')
	}
	for from := 0; ; from++ {
		at := strings.Index(sql[from:], name)
		if at < 0 {
			return false
		}
		if from += at; !inWord(from-1) && !inWord(from+len(name)) {
			return true
		}
	}
}

func (s *sample) list() string {
	quoted := make([]string, len(s.columns))
	for i, column := range s.columns {
		quoted[i] = parser.QuoteIdentifier(column)
	}
	return strings.Join(quoted, ", ")
}

// tables makes the empty copies.
func (s *sample) tables() []string {
	root, at := s.table.Members[0], copies{}
	sql := []string{fmt.Sprintf("CREATE TEMP TABLE pg_temp.pattern AS SELECT %s FROM ONLY %s WITH NO DATA", s.list(), root.SQL())}
	for _, m := range s.table.Members {
		create, parent := "CREATE TEMP TABLE "+at.Table(m), at.Table(&facts.Member{Root: m.Root, OID: m.Parent})
		switch {
		case m == root:
			create += " (LIKE pg_temp.pattern)"
		case m.Bound != "":
			create += " PARTITION OF " + parent + " " + m.Bound
		default:
			create += " () INHERITS (" + parent + ")"
		}
		if m.Key != "" {
			create += " PARTITION BY " + m.Key
		}
		sql = append(sql, create)
	}
	return append(sql, "DROP TABLE pg_temp.pattern")
}

// fill draws rows as ANALYZE does: pages first, if there are too many to read, and
// then single rows of those.
func (s *sample) fill(ctx context.Context, conn *session, maxRows float64) error {
	const slack = 1.25
	pages, draw := min(max(maxRows/8, leastPages)/max(s.table.Pages, 1), 1), ""
	switch {
	case pages < 1:
		draw = fmt.Sprintf(" TABLESAMPLE SYSTEM (%.12f) WHERE random() < %.12f", 100*pages, s.share/pages)
	case s.share < 1:
		draw = fmt.Sprintf(" TABLESAMPLE BERNOULLI (%.12f)", 100*s.share)
	}
	s.rows = 0
	for _, m := range s.table.Leaves() {
		room := slack*maxRows + 100 - s.rows
		results, err := conn.exchange(ctx, fmt.Sprintf("INSERT INTO %s SELECT %s FROM ONLY %s%s LIMIT %.0f", copies{}.Table(m), s.list(), m.SQL(), draw, room))
		if err != nil {
			return err
		}
		copied := float64(results[0].CommandTag.RowsAffected())
		if s.rows += copied; copied >= room-1 {
			return errOverflow
		}
	}
	return nil
}

// make copies the table in one transaction, taking less if it proves larger than thought.
func (s *sample) make(ctx context.Context, conn *session, maxRows float64) (err error) {
	const attempts = 6
	for range attempts {
		err = conn.yielding(ctx, func() error {
			return conn.transaction(ctx, "COMMIT", func() error {
				if err := conn.run(ctx, append(s.tables(), "SET LOCAL max_parallel_workers_per_gather = 0")...); err != nil {
					return err
				}
				return s.fill(ctx, conn, maxRows)
			})
		})
		if !errors.Is(err, errOverflow) {
			break
		}
		s.share /= 3
	}
	return err
}

// mirror gives the copy the table's targets, overrides and extended statistics, and
// the indexes that the planner takes statistics or a ranged column's ends from.
func (s *sample) mirror(ranged []string, statements string) (sql []string) {
	sql = s.ballast()
	for _, m := range s.table.Members {
		name := copies{}.Table(m)
		for _, setting := range m.Settings {
			if !slices.Contains(s.columns, setting.Column) {
				continue
			}
			alter := fmt.Sprintf("ALTER TABLE ONLY %s ALTER COLUMN %s SET ", name, parser.QuoteIdentifier(setting.Column))
			sql = append(sql, fmt.Sprintf("%sSTATISTICS %d", alter, setting.Target))
			for _, option := range []string{"n_distinct", "n_distinct_inherited"} {
				sql = append(sql, fmt.Sprintf("%s(%s = %g)", alter, option, setting.Options.Number(option, 0)))
			}
		}
		for _, x := range m.Extended {
			if slices.ContainsFunc(x.Columns, func(column string) bool { return !slices.Contains(s.columns, column) }) {
				continue // on a column that only this inheritor has
			}
			sql = append(sql, remedy.Create(copies{}, m, x), fmt.Sprintf("ALTER STATISTICS %s SET STATISTICS %d", copies{}.Object(m, x.Schema, x.Name), x.Target))
		}
		if m.Kind != catalog.Partitioned {
			sql = append(sql, s.indexes(m, ranged, statements)...)
		}
	}
	return sql
}

// ballast stands in for the columns that were left out, whose targets also decide how
// many rows ANALYZE reads.
func (s *sample) ballast() []string {
	target := 0
	for _, column := range s.table.Columns {
		if !slices.Contains(s.columns, column.Name) {
			target = max(target, s.table.Target(s.table.Largest(), column.Name))
		}
	}
	if target == 0 {
		return nil
	}
	alter := "ALTER TABLE " + copies{}.Table(s.table.Members[0])
	return []string{alter + " ADD pgfeedback_ballast bool", fmt.Sprintf("%s ALTER pgfeedback_ballast SET STATISTICS %d", alter, target)}
}

func (s *sample) indexes(m *facts.Member, ranged []string, statements string) (sql []string) {
	for _, indexed := range m.Indexed {
		create := "CREATE INDEX ON " + copies{}.Table(m)
		switch {
		case indexed.Expression == "" && slices.Contains(ranged, indexed.Column):
			create += " (" + parser.QuoteIdentifier(indexed.Column) + ")"
		case indexed.Expression == "" || slices.ContainsFunc(s.table.Columns, func(c catalog.Column) bool {
			return names(indexed.Expression, c.Name) && !names(statements, c.Name)
		}):
			continue
		case s.table.Server.Major() >= 14:
			// Statistics alone do for the planner, and for any type.
			create = remedy.Create(copies{}, m, facts.Extended{Schema: m.Schema, Name: m.Name + indexed.Expression, Expressions: []string{indexed.Expression}})
		case indexed.Ordered:
			create += " ((" + indexed.Expression + "))"
		default:
			continue
		}
		if !slices.Contains(sql, create) {
			sql = append(sql, create)
		}
	}
	return sql
}

func (s *sample) drop() string {
	return "DROP TABLE IF EXISTS " + copies{}.Table(s.table.Members[0]) + " CASCADE"
}
