package observe

import (
	"fmt"
	"hash/fnv"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/parser"
)

// describedTables is how many tables stand in for a missing query text.
const describedTables = 4

// searchPathOf returns a path with the schemas that a VERBOSE plan shows, or "" if the default will do.
func searchPathOf(p *plan.Plan) string {
	var schemas []string
	for _, table := range p.Tables() {
		schema := parser.QuoteIdentifier(table.Schema)
		if table.Schema != "" && table.Schema != "public" && !strings.HasPrefix(table.Schema, "pg_") && !slices.Contains(schemas, schema) {
			schemas = append(schemas, schema)
		}
	}
	if len(schemas) == 0 {
		return ""
	}
	return strings.Join(schemas, ", ") + ", public"
}

func conditionsOf(n *plan.Node) []string {
	return []string{n.Filter, n.IndexCond, n.RecheckCond, n.TIDCond, n.HashCond, n.MergeCond, n.JoinFilter, n.OneTimeFilter}
}

// describe stands in for the text of a plan's query. It is a comment, so that nothing can
// run it, and is the same for plans that differ only in their values and figures.
func describe(p *plan.Plan) string {
	var structure, names []string
	for node := range p.Root.All() {
		structure = append(structure, node.Type, node.Schema, node.Relation, strings.Join(node.GroupKey, ","))
		for _, condition := range conditionsOf(node) {
			normalized, _ := parser.Normalize(condition, parser.Options{HideKeys: true})
			structure = append(structure, normalized.Text)
		}
	}
	for _, table := range p.Tables() {
		names = append(names, table.Name)
	}
	if len(names) > describedTables {
		names = append(names[:describedTables], "…")
	}
	summary := strings.ReplaceAll(clipName(p.Root.Type)+" on "+strings.Join(names, ", "), "*", "")
	return fmt.Sprintf("%s%08x without query text: %s */", plan.NoQuery, uint32(hashOf(structure...)), summary)
}

func hashOf(parts ...string) uint64 {
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(strings.Join(parts, "\x00")))
	return hash.Sum64()
}

// isGeneric reports whether a plan's conditions have a statement's parameters in place of
// their values. Before PostgreSQL 17 the results of subplans are written $n too, so a plan
// that has one is not called generic.
func isGeneric(p *plan.Plan, params int) bool {
	found := false
	for node := range p.Root.All() {
		if strings.Contains(node.SubplanName, "(returns $") {
			return false
		}
		in := sqlscan.New(strings.Join(conditionsOf(node), " "), sqlscan.Options{})
		for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
			found = found || (token.Kind == sqlscan.Param && params > 0)
		}
	}
	return found
}
