package copies

import (
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/advisor/internal/remedy"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// Copies stand for different tables. They are the remedy.Place of a fix on those.
type Copies []*Copy

// Of returns the copy of a table, or nil.
func (all Copies) Of(table uint32) *Copy {
	if i := slices.IndexFunc(all, func(c *Copy) bool { return c.Table.OID == table }); i >= 0 {
		return all[i]
	}
	return nil
}

// Table implements remedy.Place.
func (all Copies) Table(m *facts.Member) string { return all.Of(m.Root).name(m) }

// Object implements remedy.Place.
func (all Copies) Object(m *facts.Member, schema, name string) string {
	return "pg_temp." + all.Of(m.Root).objectName(schema, name)
}

// CreateIndex implements remedy.Place.
func (all Copies) CreateIndex(m *facts.Member, name string) string {
	return "CREATE INDEX IF NOT EXISTS " + all.Of(m.Root).objectName(m.Schema, name)
}

func (c *Copy) objectName(schema, name string) string {
	return fmt.Sprintf("object_%d_%x", c.number, xxhash.Sum64String(facts.Qualified(schema, name)))
}

// Rename gives a plan on the copies the names that it will have on the tables, once the fix is applied.
func (all Copies) Rename(p *plan.Plan, fix remedy.Fix) {
	members := map[string]*facts.Member{}
	indexes := map[string]string{}
	for _, c := range all {
		for _, m := range c.Table.Members {
			members[c.tableName(m)] = m
			for _, index := range m.Indexes {
				indexes[c.objectName(m.Schema, index.Name)] = index.Name
			}
			for _, index := range fix.Indexes() {
				indexes[c.objectName(m.Schema, index.NameOn(m))] = index.NameOn(m)
			}
		}
	}
	for node := range p.Root.All() {
		if m := members[node.Relation]; m != nil {
			node.Schema, node.Relation = m.Schema, m.Name
		}
		if name, copied := indexes[node.Index]; copied {
			node.Index = name
		}
	}
}

// Read returns the copy that a scan of a renamed plan reads, or nil.
func (all Copies) Read(scan *plan.Node) *Copy {
	for _, c := range all {
		if slices.ContainsFunc(c.Table.Members, func(m *facts.Member) bool { return m.Schema == scan.Schema && m.Name == scan.Relation }) {
			return c
		}
	}
	return nil
}
