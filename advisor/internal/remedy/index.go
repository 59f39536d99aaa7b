package remedy

import (
	"fmt"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// Index makes an index of Method on Keys, partial if there is a Predicate.
type Index struct {
	Table *facts.Table
	// Keys have their order, if any, in their SQL. Method is empty for a B-tree.
	Keys              []Expression
	Method, Predicate string
}

func (s Index) tail() (sql string, terms []string) {
	var keys []string
	for _, key := range s.Keys {
		keys, terms = append(keys, key.SQL), append(terms, key.Text)
	}
	if s.Method != "" {
		sql += " USING " + s.Method
	}
	sql += " (" + strings.Join(keys, ", ") + ")"
	if s.Predicate != "" {
		sql += " WHERE " + s.Predicate
	}
	return sql, terms
}

// Traits implements Step.
func (s Index) Traits() Traits {
	tail, _ := s.tail()
	return Traits{Key: fmt.Sprint("index ", s.Table.OID, tail), Burden: AddsIndex, Table: s.Table, Expressions: s.Keys, HasValues: plan.HideValues(tail) != tail}
}

// Name is that of the index on a member.
func (s Index) Name(m *facts.Member) string {
	tail, terms := s.tail()
	return objectName(m, terms, tail)
}

// SQL implements Step. It is made on each partition, since a parent's cannot be made CONCURRENTLY.
func (s Index) SQL(at Place) (sql []string) {
	tail, _ := s.tail()
	for _, m := range s.Table.Leaves() {
		sql = append(sql, at.CreateIndex(m, s.Name(m))+" ON "+at.Table(m)+tail)
	}
	return sql
}

// Undo implements Step.
func (s Index) Undo() (sql []string) {
	for _, m := range s.Table.Leaves() {
		sql = append(sql, dropIndex(m, s.Name(m)))
	}
	return sql
}

// Words implements Step.
func (s Index) Words() Words {
	_, terms := s.tail()
	return Words{Summary: "create an index on " + Subject(s.Table, terms...), Notes: upkeep(s.Table, false)}
}
