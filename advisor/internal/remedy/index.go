package remedy

import (
	"fmt"
	"slices"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/indexes"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
)

// Index makes an index. From is the statement that its expressions are of.
type Index struct {
	indexes.Index
	From *probe.Statement

	traits *Traits
}

// NewIndex works the traits out once, since choosing compares indexes many times.
func NewIndex(index indexes.Index, from *probe.Statement) Index {
	t := &Traits{Key: fmt.Sprint("index ", index.Table.OID, index.SQL()), Burden: AddsIndex, Table: index.Table, HasValues: index.HasConstants()}
	for _, sql := range index.Expressions() {
		e := Expression{SQL: sql, Text: plan.ElideValues(sql), From: from}
		t.Expressions = append(t.Expressions, e)
		t.Doubtful = t.Doubtful || e.Risk(index.Table) == FailsOnSomeData
	}
	return Index{Index: index, From: from, traits: t}
}

// Indexes are the steps that a trial builds once, and a plan may leave unused.
func (f Fix) Indexes() (all []Index) {
	for _, step := range f {
		if index, ok := step.(Index); ok {
			all = append(all, index)
		}
	}
	return all
}

// IndexesByName has them under the names that a plan shows.
func (f Fix) IndexesByName() map[string]indexes.Index {
	named := map[string]indexes.Index{}
	for _, index := range f.Indexes() {
		for _, m := range index.Table.Leaves() {
			named[index.NameOn(m)] = index.Index
		}
	}
	return named
}

// Traits implements Step.
func (s Index) Traits() Traits { return *s.traits }

// NameOn is the index's name on a member.
func (s Index) NameOn(m *facts.Member) string { return objectName(m, s.Columns(), s.Index.SQL()) }

// UsedBy reports whether a plan reads the index.
func (s Index) UsedBy(p *plan.Plan) bool {
	var names []string
	for _, m := range s.Table.Leaves() {
		names = append(names, s.NameOn(m))
	}
	return slices.ContainsFunc(slices.Collect(p.Root.All()), func(n *plan.Node) bool { return slices.Contains(names, n.Index) })
}

// Missing names the extensions that have to be installed first.
func (s Index) Missing() (names []string) {
	for _, extension := range s.Extensions() {
		if extension.Schema == "" {
			names = append(names, extension.Name)
		}
	}
	return names
}

// SQL implements Step. The index is made on each partition, since a parent's cannot be made CONCURRENTLY.
func (s Index) SQL(at Place) (sql []string) {
	for _, name := range s.Missing() {
		sql = append(sql, "CREATE EXTENSION IF NOT EXISTS "+name)
	}
	for _, m := range s.Table.Leaves() {
		sql = append(sql, at.CreateIndex(m, s.NameOn(m))+" ON "+at.Table(m)+" "+s.Index.SQL())
	}
	return sql
}

// Undo implements Step. It leaves an extension, which others may have come to use.
func (s Index) Undo() (sql []string) {
	for _, m := range s.Table.Leaves() {
		sql = append(sql, dropIndex(m, s.NameOn(m)))
	}
	return sql
}

// Words implements Step.
func (s Index) Words() Words {
	words := Words{
		Summary:  "create an index on " + s.String(),
		Warnings: failureWarnings(s.Table, s.Traits().Expressions, "its INSERT or UPDATE"),
		Notes:    append(upkeep(s.Table, false), "If CONCURRENTLY fails it leaves an invalid index: drop that before you try again."),
	}
	for _, key := range s.Unbounded() {
		words.Warnings = append(words.Warnings, longKeyWarning(key))
	}
	return words
}
