package copies

import (
	"cmp"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

const (
	// tupleBytes are a row's header and its line pointer.
	tupleBytes = 28
	pageBytes  = 8192
	// leastPages are read for a sample if its rows do not call for more: four times what ANALYZE reads.
	leastPages = 120_000
	// slack is how many more rows than expected a copy may get before it is given up.
	slack = 1.25
)

// Names is a set of identifiers.
type Names map[string]bool

// Add takes those of some SQL.
func (n Names) Add(sql string) Names {
	scanner := sqlscan.New(sql, sqlscan.Options{})
	for token := scanner.Next(); token.Kind != sqlscan.EOF; token = scanner.Next() {
		if token.IsName() {
			n[scanner.Value(token)] = true
		}
	}
	return n
}

// extent is how much of a table a copy takes.
type extent struct {
	// Fraction is the part of the rows, and pagesRead that of the pages which they are drawn from.
	Fraction, pagesRead float64
	mostRows, rowBytes  float64
	// columns are those that get their values.
	columns []string
	// selects marks a Sample.
	selects bool
}

func liveRows(table *facts.Table) float64 {
	return max(1, table.Sum(func(m *facts.Member) float64 {
		// Dead rows inflate the one, and counters that came late the other.
		if m.Live > 0 && m.Live >= m.Rows()/4 {
			return min(m.Rows(), m.Live)
		}
		return m.Rows()
	}))
}

// extentOf takes all rows if the columns that are needed fit. For timing that is a matter of
// bytes alone, since ten million narrow rows are less than a million wide ones.
func (s *Set) extentOf(table *facts.Table) extent {
	if !s.opts.Timed {
		return s.sampleOf(table, s.opts.Rows)
	}
	rows := liveRows(table)
	e := extent{Fraction: 1, pagesRead: 1}
	e.columns, e.rowBytes = s.columnsOf(table, s.opts.Bytes/rows)
	if rows*e.rowBytes > s.opts.Bytes {
		return s.sampleOf(table, s.opts.Rows)
	}
	e.mostRows = slack*s.opts.Bytes/e.rowBytes + 100
	return e
}

func (s *Set) sampleOf(table *facts.Table, mostRows float64) extent {
	// Columns that no statement needs are not worth much of the time.
	const spare = 0.1
	rows := liveRows(table)
	e := extent{pagesRead: min(max(mostRows/8, leastPages)/max(table.Pages, 1), 1), mostRows: slack*mostRows + 100}
	e.columns, e.rowBytes = s.columnsOf(table, spare*s.opts.Bytes/min(rows, mostRows))
	e.Fraction = min(mostRows/rows, s.opts.Bytes/(rows*e.rowBytes), e.pagesRead)
	return e
}

// columnsOf takes those that are needed, and then the narrowest of the others while a row stays within some bytes.
func (s *Set) columnsOf(table *facts.Table, room float64) (columns []string, rowBytes float64) {
	if all := table.Sum(func(m *facts.Member) float64 { return m.Bytes }) / liveRows(table); all <= room {
		for _, column := range table.Columns {
			columns = append(columns, column.Name)
		}
		return columns, max(all, tupleBytes)
	}
	needed, widths := s.needed(table), widthsOf(table)
	order := slices.SortedStableFunc(slices.Values(table.Columns), func(a, b catalog.Column) int {
		cost := func(c catalog.Column) float64 {
			if needed[c.Name] {
				return -1
			}
			return widths[c.Name]
		}
		return cmp.Compare(cost(a), cost(b))
	})
	rowBytes = tupleBytes
	for _, column := range order {
		if needed[column.Name] || rowBytes+widths[column.Name] <= room {
			columns = append(columns, column.Name)
			rowBytes += widths[column.Name]
		}
	}
	return columns, rowBytes
}

// widthsOf gives each column its bytes in a row. The statistics leave out what lies in TOAST,
// so all that they do not account for is charged to each column that it may belong to.
func widthsOf(table *facts.Table) map[string]float64 {
	const fixedWidth, toastPointer = 16, 18
	rows := liveRows(table)
	toast := max(table.Sum(func(m *facts.Member) float64 { return m.Bytes - m.Pages*pageBytes }), 0) / rows
	widths := map[string]float64{}
	for _, column := range table.Columns {
		variable := column.Type.Class() == value.Text || column.Type.Class() == value.Other
		switch {
		case column.Stats != nil:
			widths[column.Name] = float64(column.Stats.Width) * (1 - column.Stats.NullFraction)
			if variable && column.Stats.Width >= toastPointer {
				widths[column.Name] += toast
			}
		case variable:
			widths[column.Name] = toast + table.Pages*pageBytes/rows
		default:
			widths[column.Name] = fixedWidth
		}
	}
	return widths
}

// needed are the columns that the statements or the copy's own definitions name, and those of a domain, which may refuse NULL.
func (s *Set) needed(table *facts.Table) Names {
	used := s.opts.Used(table)
	needed := Names{}
	for _, column := range table.Columns {
		needed[column.Name] = needed[column.Name] || used[column.Name] || column.Type.OID != column.Type.Base
		needed.Add(column.Virtual)
	}
	for _, m := range table.Members {
		needed.Add(m.Key)
		for _, index := range indexesFor(m, used) {
			needed.Add(index.Tail)
		}
		for _, x := range m.Extended {
			for _, column := range x.Columns {
				needed[column] = true
			}
			for _, expression := range x.Expressions {
				needed.Add(expression)
			}
		}
	}
	return needed
}

// indexesFor leaves out those that no statement could use. One that is not a B-tree takes so
// long to build on a large table that it must be in a plan already.
func indexesFor(m *facts.Member, used Names) []facts.Index {
	const quickBytes = 16 << 20
	return slices.DeleteFunc(slices.Clone(m.Indexes), func(index facts.Index) bool {
		mentioned := used[index.Keys[0].Column]
		for name := range (Names{}).Add(index.Keys[0].Expression) {
			mentioned = mentioned || used[name]
		}
		quick := index.Method == "btree" || index.Bytes < quickBytes
		return !used[index.Name] && !index.Primary && (!mentioned || !quick)
	})
}
