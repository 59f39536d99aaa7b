package plan

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/parser"
)

// NoQuery starts the comment that stands in for the text of a plan that was saved without it.
const NoQuery = "/* plan "

// maxTables bounds the tables that are looked up for a plan; one may scan thousands of partitions.
const maxTables = 32

// Tables lists the distinct tables that a plan reads; none for a nil plan.
func (p *Plan) Tables() (tables []parser.Name) {
	if p == nil {
		return nil
	}
	for node := range p.Root.All() {
		name := parser.Name{Schema: node.Schema, Name: node.Relation}
		if name.Name != "" && node.Type != "ModifyTable" && len(tables) < maxTables && !slices.Contains(tables, name) {
			tables = append(tables, name)
		}
	}
	return tables
}

// SelectFromTables is a statement through which a plan's tables are resolved. It is never to be run.
func (p *Plan) SelectFromTables() string {
	var items []string
	for i, table := range p.Tables() {
		item := fmt.Sprintf("%s t%d", parser.QuoteIdentifier(table.Name), i)
		if table.Schema != "" {
			item = parser.QuoteIdentifier(table.Schema) + "." + item
		}
		items = append(items, item)
	}
	return "SELECT FROM " + strings.Join(items, ", ")
}
