package remedy

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Options of a table.
const (
	autovacuumEnabled = "autovacuum_enabled"
	analyzeScale      = "autovacuum_analyze_scale_factor"
)

// Place is where a fix is applied.
type Place interface {
	// Table and Object, for statistics and indexes, return quoted, qualified names.
	Table(*facts.Member) string
	Object(on *facts.Member, schema, name string) string
	// CreateIndex begins the statement, up to the bare name: an index is made in its table's schema.
	CreateIndex(on *facts.Member, name string) string
}

// Real is the user's database.
type Real struct{}

// Table implements Place.
func (Real) Table(m *facts.Member) string { return m.SQL() }

// Object implements Place.
func (Real) Object(_ *facts.Member, schema, name string) string { return facts.Qualified(schema, name) }

// CreateIndex implements Place.
func (Real) CreateIndex(_ *facts.Member, name string) string {
	return "CREATE INDEX CONCURRENTLY IF NOT EXISTS " + parser.QuoteIdentifier(name)
}

// Sandbox is a clone of the user's database, where a fix is applied within a transaction.
type Sandbox struct{ Real }

// CreateIndex implements Place.
func (Sandbox) CreateIndex(_ *facts.Member, name string) string {
	return "CREATE INDEX IF NOT EXISTS " + parser.QuoteIdentifier(name)
}

// SQL returns the statements, each safe to run twice.
func (f Fix) SQL(at Place) []string { return append(f.Changes(at), f.Analyzes(at)...) }

// Changes returns the statements that go before ANALYZE.
func (f Fix) Changes(at Place) []string {
	sql := []string{}
	for _, step := range f {
		sql = append(sql, step.statements(at)...)
	}
	return sql
}

// Analyzes returns the ANALYZE statements. One reaches all partitions, but before
// PostgreSQL 18 no inheritor.
func (f Fix) Analyzes(at Place) (sql []string) {
	for _, table := range f.Tables() {
		for i, m := range table.Members {
			if i == 0 || (table.Kind != catalog.Partitioned && table.Server.Major() < 18) {
				sql = append(sql, "ANALYZE "+at.Table(m))
			}
		}
	}
	return sql
}

func (s Step) statements(at Place) (sql []string) {
	switch s.Verb {
	case Analyze:
		return nil
	case CustomPlans:
		return []string{fmt.Sprintf("ALTER ROLE %s IN DATABASE %s SET plan_cache_mode = force_custom_plan",
			parser.QuoteIdentifier(s.Role), parser.QuoteIdentifier(s.Database))}
	case Retarget:
		return s.retarget(at)
	}
	for _, m := range s.members() {
		switch s.Verb {
		case Autovacuum:
			sql = append(sql, s.autovacuum(at, m)...)
		case Override:
			sql = append(sql, s.override(at, m)...)
		case Narrow:
			sql = append(sql, s.narrow(at, m)...)
		case Index:
			sql = append(sql, s.scanIndex(at, m))
		default:
			sql = append(sql, s.extend(at, m)...)
		}
	}
	return sql
}

func (s Step) members() []*facts.Member {
	if s.Whole {
		return s.Table.Members[:1]
	}
	return s.Table.Leaves()
}

func (s Step) autovacuum(at Place, m *facts.Member) []string {
	var settings []string
	if m.Options.Off(autovacuumEnabled) {
		settings = append(settings, autovacuumEnabled+" = on")
	}
	if m.Options.Number(analyzeScale, s.Table.Server.AnalyzeScale) > s.Value {
		settings = append(settings, analyzeScale+" = "+decimal(s.Value))
	}
	if m.Changed() == 0 || len(settings) == 0 {
		return nil
	}
	return []string{fmt.Sprintf("ALTER TABLE %s SET (%s)", at.Table(m), strings.Join(settings, ", "))}
}

// retarget relies on ALTER TABLE reaching the partitions, also those made later.
func (s Step) retarget(at Place) (sql []string) {
	for _, column := range s.Columns {
		if slices.ContainsFunc(s.Table.Members, func(m *facts.Member) bool { return s.Table.Target(m, column) < s.Target }) {
			sql = append(sql, fmt.Sprintf("ALTER TABLE %s ALTER COLUMN %s SET STATISTICS %d",
				at.Table(s.Table.Members[0]), parser.QuoteIdentifier(column), s.Target))
		}
	}
	return sql
}

// Distinct is the number of values that the statistics give a column.
func Distinct(table *facts.Table, column *catalog.Column) float64 {
	if column.Stats.Distinct < 0 {
		return -column.Stats.Distinct * table.Sum((*facts.Member).Rows)
	}
	return column.Stats.Distinct
}

// DistinctOption names the attribute option that an Override sets.
func (s Step) DistinctOption() string {
	if s.Whole && s.Table.Children {
		return "n_distinct_inherited"
	}
	return "n_distinct"
}

// Fraction is an Override's Value as a fraction of the rows, which keeps pace with the
// table, or 0 for values so few that they are more likely a fixed set.
func (s Step) Fraction() float64 {
	const fixedSet = 1000
	rows := max(s.Table.Sum((*facts.Member).Rows), 1)
	if s.Value < min(fixedSet, rows/10) {
		return 0
	}
	return min(s.Value/rows, 1)
}

func (s Step) override(at Place, m *facts.Member) []string {
	option := s.DistinctOption()
	text := decimal(s.Value)
	if fraction := s.Fraction(); fraction > 0 {
		text = decimal(-fraction)
	}
	alter := fmt.Sprintf("ALTER TABLE %s ALTER COLUMN %s ", at.Table(m), parser.QuoteIdentifier(s.Columns[0]))
	switch text {
	case decimal(m.Setting(s.Columns[0]).Options.Number(option, 0)):
		return nil
	case "0":
		return []string{alter + "RESET (" + option + ")"}
	default:
		return []string{alter + "SET (" + option + " = " + text + ")"}
	}
}

// decimal keeps two significant digits.
func decimal(x float64) string {
	short, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'g', 2, 64), 64)
	return strconv.FormatFloat(short, 'f', -1, 64)
}

// Existing returns the object that already holds what an Extend would make on a member.
// A wider object serves as well, except that its MCV list is another.
func (s Step) Existing(m *facts.Member) (facts.Extended, bool) {
	for _, e := range m.Extended {
		wider := len(e.Columns)+len(e.Expressions) > len(s.Columns)+len(s.Expressions)
		if includes(e.Columns, s.Columns) && includes(e.Kinds, s.Kinds) && (!wider || !slices.Contains(s.Kinds, facts.CommonValues)) &&
			!slices.ContainsFunc(s.Expressions, func(x Expression) bool { return !e.Has(x.Deparsed) }) {
			return e, true
		}
	}
	return facts.Extended{}, false
}

func includes[T comparable](all, some []T) bool {
	return !slices.ContainsFunc(some, func(item T) bool { return !slices.Contains(all, item) })
}

func (s Step) extend(at Place, m *facts.Member) (sql []string) {
	if s.indexes() {
		return s.index(at, m)
	}
	object, exists := s.Existing(m)
	if !exists {
		object = facts.Extended{Schema: m.Schema, Name: s.name(m), Kinds: s.Kinds, Columns: s.Columns, Target: -1}
		for _, e := range s.Expressions {
			object.Expressions = append(object.Expressions, e.SQL)
		}
		sql = append(sql, Create(at, m, object))
	}
	if s.Target > s.Table.OrDefault(object.Target) {
		sql = append(sql, fmt.Sprintf("ALTER STATISTICS %s SET STATISTICS %d", at.Object(m, object.Schema, object.Name), s.Target))
	}
	return sql
}

// Create returns the statement that makes a statistics object, with the default target.
func Create(at Place, m *facts.Member, object facts.Extended) string {
	var terms, kinds []string
	for _, column := range object.Columns {
		terms = append(terms, parser.QuoteIdentifier(column))
	}
	for _, expression := range object.Expressions {
		terms = append(terms, "("+expression+")")
	}
	for _, kind := range object.Kinds {
		kinds = append(kinds, string(kind))
	}
	name := at.Object(m, object.Schema, object.Name)
	if len(kinds) > 0 {
		name += " (" + strings.Join(kinds, ", ") + ")"
	}
	return fmt.Sprintf("CREATE STATISTICS IF NOT EXISTS %s ON %s FROM %s", name, strings.Join(terms, ", "), at.Table(m))
}

// index is the only way to statistics on an expression before PostgreSQL 14.
func (s Step) index(at Place, m *facts.Member) []string {
	if m.Describes(s.Expressions[0].Deparsed) || m.Kind == catalog.Partitioned {
		return nil
	}
	sql := []string{fmt.Sprintf("%s ON %s ((%s))", at.CreateIndex(m, s.name(m)), at.Table(m), s.Expressions[0].SQL)}
	if s.Target > 0 {
		sql = append(sql, fmt.Sprintf("ALTER INDEX %s ALTER COLUMN 1 SET STATISTICS %d", at.Object(m, m.Schema, s.name(m)), s.Target))
	}
	return sql
}

// scanIndex is made on each partition, since a parent's cannot be made CONCURRENTLY.
func (s Step) scanIndex(at Place, m *facts.Member) string {
	keys := make([]string, len(s.Keys))
	for i, key := range s.Keys {
		keys[i] = key.SQL
	}
	sql := at.CreateIndex(m, s.name(m)) + " ON " + at.Table(m)
	if s.Method != "" {
		sql += " USING " + s.Method
	}
	sql += " (" + strings.Join(keys, ", ") + ")"
	if s.Predicate != "" {
		sql += " WHERE " + s.Predicate
	}
	return sql
}

// IndexName is the name of the index that the step makes on a member, or "".
func (s Step) IndexName(m *facts.Member) string {
	if s.Verb == Index || (s.Verb == Extend && s.indexes()) {
		return s.name(m)
	}
	return ""
}

// narrow makes the replacement first, so that a script that stops half way loses nothing.
func (s Step) narrow(at Place, m *facts.Member) (sql []string) {
	for _, old := range s.narrowed(m) {
		sql = append(sql, Create(at, m, s.replacement(m, old)), "DROP STATISTICS IF EXISTS "+at.Object(m, old.Schema, old.Name))
	}
	return sql
}

// narrowed are the objects whose MCV list a Narrow takes out.
func (s Step) narrowed(m *facts.Member) []facts.Extended {
	return slices.DeleteFunc(slices.Clone(m.Extended), func(e facts.Extended) bool {
		return !slices.Contains(e.Kinds, facts.CommonValues) || len(e.Expressions) > 0 || !includes(e.Columns, s.Columns)
	})
}

func (s Step) replacement(m *facts.Member, old facts.Extended) facts.Extended {
	step := Step{Table: s.Table, Columns: old.Columns, Kinds: []facts.Kind{facts.Dependencies}}
	if slices.Contains(old.Kinds, facts.Combinations) {
		step.Kinds = append(step.Kinds, facts.Combinations)
	}
	return facts.Extended{Schema: m.Schema, Name: step.name(m), Kinds: step.Kinds, Columns: old.Columns}
}

var unnameable = regexp.MustCompile(`[^a-z0-9]+`)

// name is readable, and ends in a hash of the definition so that IF NOT EXISTS
// never mistakes another object for this one.
func (s Step) name(m *facts.Member) string {
	const maxWords = 54
	words := slices.Concat([]string{m.Name}, s.Columns)
	definition := fmt.Sprintf("%q %q %q", m.Name, s.Columns, s.Kinds) + s.Method + s.Predicate
	for _, e := range s.Terms() {
		words = append(words, e.Text)
		definition += e.SQL
	}
	readable := unnameable.ReplaceAllString(strings.ToLower(strings.Join(words, " ")), "_")
	return strings.TrimLeft(fmt.Sprintf("%s_%08x", strings.TrimRight(readable[:min(len(readable), maxWords)], "_"), xxhash.Sum64String(definition)>>32), "_")
}
