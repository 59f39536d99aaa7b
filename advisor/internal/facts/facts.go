// Package facts reads what the catalog says of a table's statistics, partition by
// partition. It reads no table data.
package facts

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/parser"
)

// RowsPerTarget is how many rows ANALYZE samples for each unit of statistics target.
const RowsPerTarget = 300

// Server is the version, the observer's privileges, the autovacuum settings, and what
// the database has for indexes.
type Server struct {
	catalog.Server
	Autovacuum       bool    `json:"autovacuum"`
	AnalyzeScale     float64 `json:"analyze_scale"`
	AnalyzeThreshold float64 `json:"analyze_threshold"`
	// Extensions are those for indexes that the server has files for.
	Extensions []Extension `json:"extensions"`
	// Immutable names the functions outside pg_catalog of which every overload is immutable.
	Immutable    []string      `json:"immutable"`
	RoleSettings []RoleSetting `json:"role_settings"`
}

// RoleSetting is what ALTER ROLE … IN DATABASE has set for a role in this database.
type RoleSetting struct {
	Role    string  `json:"role"`
	Options Options `json:"options"`
}

// Major is the server's major version.
func (s Server) Major() int { return s.Version / 10000 }

// Table is a relation with all that stores its rows.
type Table struct {
	*catalog.Table
	Server Server
	// Members are the table and then its descendants, parents first.
	Members []*Member
}

// Member is a table, or one of its partitions or inheritors.
type Member struct {
	OID    uint32               `json:"oid"`
	Parent uint32               `json:"parent"`
	Schema string               `json:"schema"`
	Name   string               `json:"name"`
	Kind   catalog.RelationKind `json:"kind"`
	// Root is the table that it was read as a member of.
	Root uint32 `json:"root"`
	// Key and Bound are the SQL of PARTITION BY and PARTITION OF.
	Key   string `json:"key"`
	Bound string `json:"bound"`
	// CallsOut says that a definition here uses code that a client may have written.
	CallsOut bool `json:"calls_out"`

	// Tuples and RecordedPages are from pg_class; Pages and Bytes are the present size.
	Tuples        float64 `json:"tuples"`
	RecordedPages float64 `json:"recorded_pages"`
	Pages         float64 `json:"pages"`
	Bytes         float64 `json:"bytes"`
	// AllVisible is the pages that an index-only scan need not visit, as of the last VACUUM or ANALYZE.
	AllVisible float64 `json:"all_visible"`
	// The cumulative counters; only Modified starts again with ANALYZE.
	Live     float64   `json:"live"`
	Dead     float64   `json:"dead"`
	Modified float64   `json:"modified"`
	Inserted float64   `json:"inserted"`
	Updated  float64   `json:"updated"`
	InPlace  float64   `json:"in_place"`
	Deleted  float64   `json:"deleted"`
	Vacuumed time.Time `json:"vacuumed"`
	Analyzed time.Time `json:"analyzed"`

	Options Options `json:"options"`
	// Described are the columns that have statistics of this member's own rows. Where row-level
	// security hides pg_stats, all are taken to have some once the rows have been counted.
	Described []string `json:"described"`
	// Unbounded are the columns whose type allows a value too long for a B-tree.
	Unbounded []string    `json:"unbounded"`
	Settings  []Setting   `json:"settings"`
	Extended  []Extended  `json:"extended"`
	Indexed   []Indexed   `json:"indexed"`
	Indexes   []Index     `json:"indexes"`
	Foreign   []Reference `json:"foreign"`
}

// Setting is a column's own statistics target (or -1) and options.
type Setting struct {
	Column  string  `json:"column"`
	Target  int     `json:"target"`
	Options Options `json:"options"`
}

// Extended is an object made by CREATE STATISTICS.
type Extended struct {
	Schema      string   `json:"schema"`
	Name        string   `json:"name"`
	Kinds       []Kind   `json:"kinds"`
	Columns     []string `json:"columns"`
	Expressions []string `json:"expressions"`
	Target      int      `json:"target"`
}

// Kind is a kind of extended statistics, as SQL spells it.
type Kind string

// The kinds of extended statistics.
const (
	Dependencies Kind = "dependencies"
	CommonValues Kind = "mcv"
	Combinations Kind = "ndistinct"
)

// Indexed is a column that leads a B-tree, or an expression in any index.
type Indexed struct {
	Column     string `json:"column"`
	Expression string `json:"expression"`
	// Ordered says that the index is a B-tree.
	Ordered bool `json:"ordered"`
}

// Reference is a foreign key of one column, with the table that it refers to and its size.
type Reference struct {
	Column string  `json:"column"`
	Table  uint32  `json:"table"`
	Rows   float64 `json:"rows"`
}

// Options are storage or attribute options, each as name=value.
type Options []string

// Text returns an option's value, or "".
func (o Options) Text(name string) string {
	for _, option := range o {
		if text, found := strings.CutPrefix(option, name+"="); found {
			return text
		}
	}
	return ""
}

// Number returns an option's value, or the fallback.
func (o Options) Number(name string, fallback float64) float64 {
	if number, err := strconv.ParseFloat(o.Text(name), 64); err == nil {
		return number
	}
	return fallback
}

// Off reports whether a boolean option is set to false, in any of the server's spellings.
func (o Options) Off(name string) bool {
	on, ok := sqlscan.ParseBool(o.Text(name))
	return ok && !on
}

// Qualified quotes a name with its schema.
func Qualified(schema, name string) string {
	return parser.QuoteIdentifier(schema) + "." + parser.QuoteIdentifier(name)
}

// SQL is the quoted, qualified name.
func (m *Member) SQL() string { return Qualified(m.Schema, m.Name) }

// Setting returns a column's settings.
func (m *Member) Setting(column string) Setting {
	if i := slices.IndexFunc(m.Settings, func(s Setting) bool { return s.Column == column }); i >= 0 {
		return m.Settings[i]
	}
	return Setting{Column: column, Target: -1}
}

// Rows is the size that the planner assumes, or else the counters' own.
func (m *Member) Rows() float64 {
	if m.Tuples > 0 && m.RecordedPages > 0 {
		return m.Tuples / m.RecordedPages * m.Pages
	}
	return m.Live
}

// Changed is the number of rows written since the last ANALYZE.
//
// Sessions report their writes seconds late, or at the end of a transaction. So growth
// shows inserts sooner than the counter, and the counter holds loads that ANALYZE has seen.
func (m *Member) Changed() float64 {
	rows, grown := m.Rows(), 0.0
	if m.Tuples > 0 {
		grown = max(rows-m.Tuples, 0)
	}
	late := m.reportedLate()
	changed := m.Modified - late
	if late > rows/2 {
		changed = min(changed, grown+m.Deleted+m.InPlace)
	}
	return max(changed, grown)
}

// reportedLate is the part of Modified that was written before the last ANALYZE.
func (m *Member) reportedLate() float64 {
	analyzed, freed := !m.Analyzed.IsZero(), m.Updated+m.Deleted
	late := m.Live - m.Rows() // counted twice, since the pages cannot hold them
	switch {
	case analyzed && m.Modified >= m.Inserted+freed:
		late = m.Tuples // the counter has never started again
	case analyzed && freed == 0 && m.Pages == m.RecordedPages && m.Vacuumed.Before(m.Analyzed):
		late = m.Modified // with no room to reuse, new rows would have needed pages
	case !m.Vacuumed.IsZero():
		late -= freed
	}
	return max(min(late, m.Modified, m.Tuples), 0)
}

// Leaves are the members that hold rows.
func (t *Table) Leaves() []*Member {
	return slices.DeleteFunc(slices.Clone(t.Members), func(m *Member) bool { return m.Kind == catalog.Partitioned })
}

// Sum adds a figure up over the leaves.
func (t *Table) Sum(figure func(*Member) float64) (sum float64) {
	for _, m := range t.Leaves() {
		sum += figure(m)
	}
	return sum
}

// CanTeach reports whether pg_restore_attribute_stats can be used on the table.
func (t *Table) CanTeach() bool { return t.Server.Major() >= 18 && !t.Server.Standby }

// Undescribed lists the leaves that have rows but no statistics on the column.
func (t *Table) Undescribed(column string) []*Member {
	return slices.DeleteFunc(t.Leaves(), func(m *Member) bool { return m.Pages == 0 || slices.Contains(m.Described, column) })
}

// Target is the statistics target in force for a column of a member.
func (t *Table) Target(m *Member, column string) int {
	return t.OrDefault(m.Setting(column).Target)
}

// OrDefault resolves a statistics target of -1.
func (t *Table) OrDefault(target int) int {
	if target < 0 {
		return t.Server.StatisticsTarget
	}
	return target
}

// SampleSize is how many rows ANALYZE reads of a member: its highest target decides.
func (t *Table) SampleSize(m *Member) float64 {
	target := 0
	for _, column := range t.Columns {
		target = max(target, t.Target(m, column.Name))
	}
	for _, extended := range m.Extended {
		target = max(target, extended.Target)
	}
	return float64(RowsPerTarget * target)
}

// Largest is the leaf with the most pages, or the table if it has no leaf.
func (t *Table) Largest() *Member {
	return slices.MaxFunc(append(t.Leaves(), t.Members[0]), func(a, b *Member) int { return cmp.Compare(a.Pages, b.Pages) })
}
