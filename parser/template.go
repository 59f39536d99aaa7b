package parser

import "strings"

// Template is SQL with holes for relations, parameters and the clock.
type Template struct{ parts []part }

type part struct {
	text  string
	hole  hole
	index int
}

type hole uint8

const (
	noHole hole = iota
	relationHole
	rowHole
	paramHole
	transactionTimeHole
	statementTimeHole
)

// Binding fills a Template's holes. All that it yields is SQL, quoted already.
type Binding struct {
	// Relation names Shape.Relations[index]. The Template supplies the alias.
	Relation func(index int) string
	// HasCtid, if set, says whether that relation is a table and so has the column ctid.
	HasCtid func(index int) bool
	// Param spells $n as one self-contained operand, or a List's items with commas.
	Param func(n int) string
	// TransactionTime stands for now(), from which current_date and its kin are
	// derived; StatementTime for statement_timestamp() and clock_timestamp().
	// Both are self-contained operands of type timestamptz.
	TransactionTime, StatementTime string
}

// Empty reports whether there is no SQL at all.
func (t Template) Empty() bool { return len(t.parts) == 0 }

// Params lists the $n that the Template needs, in order of appearance.
func (t Template) Params() []int { return t.indexes(paramHole) }

// Relations lists the indexes into Shape.Relations that the Template needs.
func (t Template) Relations() []int { return t.indexes(relationHole) }

func (t Template) indexes(kind hole) []int {
	var found []int
	for _, p := range t.parts {
		if p.hole == kind {
			found = append(found, p.index)
		}
	}
	return found
}

// Render fills the holes.
func (t Template) Render(b Binding) string {
	var sql strings.Builder
	for _, p := range t.parts {
		switch p.hole {
		case noHole:
			sql.WriteString(p.text)
		case relationHole:
			sql.WriteString(b.Relation(p.index))
		case rowHole:
			sql.WriteString(b.rowColumns(p.index))
		case paramHole:
			sql.WriteString(b.Param(p.index))
		case transactionTimeHole:
			sql.WriteString(b.TransactionTime)
		case statementTimeHole:
			sql.WriteString(b.StatementTime)
		}
	}
	return sql.String()
}

// rowColumns is what a write reads of its target's rows: it cannot use an index-only scan.
func (b Binding) rowColumns(index int) string {
	if b.HasCtid != nil && b.HasCtid(index) {
		return "ctid"
	}
	return "*"
}
