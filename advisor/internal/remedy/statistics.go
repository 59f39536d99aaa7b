package remedy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Statistics makes extended statistics of Kinds on Columns and Expressions, with any Target.
// Whole puts them on a parent, and not on the partitions.
type Statistics struct {
	Table       *facts.Table
	Whole       bool
	Columns     []string
	Expressions []Expression
	Kinds       []facts.Kind
	Target      int
}

// unsortable are the built-in types without a default B-tree operator class, which
// CREATE STATISTICS demands of a column (CreateStatistics in statscmds.c).
var unsortable = []uint32{
	pgtype.XIDOID, pgtype.CIDOID, pgtype.JSONOID, pgtype.XMLOID, pgtype.JSONPathOID, pgtype.ACLItemOID,
	pgtype.PointOID, pgtype.LsegOID, pgtype.PathOID, pgtype.BoxOID, pgtype.PolygonOID, pgtype.LineOID, pgtype.CircleOID,
}

// WithTarget implements Targeted.
func (s Statistics) WithTarget(target int) Step {
	s.Target = target
	return s
}

// Traits implements Step.
func (s Statistics) Traits() Traits {
	t := Traits{
		Key: fmt.Sprint("statistics ", s.Table.OID, s.Whole && s.Table.Children, s.definition()), Strength: float64(s.Target), Burden: AddsStatistics,
		Table: s.Table, Target: s.Target, Expressions: s.Expressions,
		Doubtful: hasVirtual(s.Table, s.Columns) || slices.ContainsFunc(s.Columns, s.unsortable),
	}
	for _, e := range s.Expressions {
		t.Doubtful = t.Doubtful || e.Risk(s.Table) == FailsOnSomeData || (s.byIndex() && e.mayBeMutable(s.Table))
		t.HasValues = t.HasValues || e.SQL != e.Text
	}
	return t
}

func (s Statistics) unsortable(name string) bool {
	column := s.Table.Column(name)
	return column != nil && (slices.Contains(unsortable, column.Type.Base) ||
		(column.Type.Element != nil && slices.Contains(unsortable, column.Type.Element.Base)))
}

// byIndex reports that only an index can give the expression statistics, as before PostgreSQL 14.
func (s Statistics) byIndex() bool { return len(s.Expressions) > 0 && s.Table.Server.Major() < 14 }

func (s Statistics) terms() []string {
	terms := slices.Clone(s.Columns)
	for _, e := range s.Expressions {
		terms = append(terms, e.Text)
	}
	return terms
}

func (s Statistics) definition() string {
	definition := fmt.Sprintf("%q %q", s.Columns, s.Kinds)
	for _, e := range s.Expressions {
		definition += e.SQL
	}
	return definition
}

// object is what the step makes on a member.
func (s Statistics) object(m *facts.Member) facts.Extended {
	object := facts.Extended{Schema: m.Schema, Name: objectName(m, s.terms(), s.definition()), Kinds: s.Kinds, Columns: s.Columns, Target: -1}
	for _, e := range s.Expressions {
		object.Expressions = append(object.Expressions, e.SQL)
	}
	return object
}

// Existing returns the object that already holds what the step would make on a member.
// A wider object serves as well, except that its MCV list is another.
func (s Statistics) Existing(m *facts.Member) (facts.Extended, bool) {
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

// SQL implements Step.
func (s Statistics) SQL(at Place) (sql []string) {
	for _, m := range members(s.Table, s.Whole) {
		do, _ := s.on(at, m)
		sql = append(sql, do...)
	}
	return sql
}

// Undo implements Step.
func (s Statistics) Undo() (sql []string) {
	for _, m := range members(s.Table, s.Whole) {
		if do, undo := s.on(Real{}, m); len(do) > 0 {
			sql = append(sql, undo)
		}
	}
	return sql
}

func (s Statistics) on(at Place, m *facts.Member) (do []string, undo string) {
	if s.byIndex() {
		return s.index(at, m)
	}
	object, exists := s.Existing(m)
	undo = setTarget(at, m, object, object.Target)
	if !exists {
		object = s.object(m)
		do, undo = Create(at, m, object), dropStatistics(at, m, object)
	}
	if s.Target > s.Table.OrDefault(object.Target) {
		do = append(do, setTarget(at, m, object, s.Target))
	}
	return do, undo
}

func (s Statistics) index(at Place, m *facts.Member) (do []string, undo string) {
	if m.Describes(s.Expressions[0].Deparsed) || m.Kind == catalog.Partitioned {
		return nil, ""
	}
	name := s.object(m).Name
	do = []string{fmt.Sprintf("%s ON %s ((%s))", at.CreateIndex(m, name), at.Table(m), s.Expressions[0].SQL)}
	if s.Target > 0 {
		do = append(do, fmt.Sprintf("ALTER INDEX %s ALTER COLUMN 1 SET STATISTICS %d", at.Object(m, m.Schema, name), s.Target))
	}
	return do, dropIndex(m, name)
}

// Create returns the statements that make a statistics object, with its target.
func Create(at Place, m *facts.Member, object facts.Extended) []string {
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
	create := fmt.Sprintf("CREATE STATISTICS IF NOT EXISTS %s ON %s FROM %s", name, strings.Join(terms, ", "), at.Table(m))
	return append([]string{create}, when(object.Target >= 0, setTarget(at, m, object, object.Target))...)
}

func setTarget(at Place, m *facts.Member, object facts.Extended, target int) string {
	return fmt.Sprintf("ALTER STATISTICS %s SET STATISTICS %d", at.Object(m, object.Schema, object.Name), target)
}

func dropStatistics(at Place, m *facts.Member, object facts.Extended) string {
	return "DROP STATISTICS IF EXISTS " + at.Object(m, object.Schema, object.Name)
}

// Words implements Step.
func (s Statistics) Words() Words {
	subject := Subject(s.Table, s.terms()...)
	words := Words{Summary: "create statistics on " + subject, Notes: upkeep(s.Table, s.Whole)}
	fails := "ANALYZE of " + s.Table.String()
	switch _, exists := s.Existing(s.Table.Largest()); {
	case exists:
		words.Summary = fmt.Sprintf("raise the target of the statistics on %s to %d", subject, s.Target)
		return words
	case s.byIndex():
		fails = "its INSERT or UPDATE"
		words.Summary = fmt.Sprintf("index %s, which gives it statistics", subject)
		words.Warnings = []string{longKeyWarning(s.Expressions[0].Text)}
		words.Notes = append(words.Notes, "Before PostgreSQL 14 only an index gives an expression statistics, and writes pay for it.")
	default:
		words.Notes = append(words.Notes, needsCreate(s.Table))
	}
	words.Warnings = append(words.Warnings, failureWarnings(s.Table, s.Expressions, fails)...)
	return words
}

func needsCreate(table *facts.Table) string {
	return fmt.Sprintf("Run it as the table's owner, with CREATE on schema %s.", table.Schema)
}
