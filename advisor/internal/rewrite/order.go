package rewrite

import (
	"slices"

	"github.com/jackc/pgx/v5/pgtype"
	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
)

var withoutOrderedIndex = purpose{
	"order by an expression that no index has",
	"The planner walks an index in the wanted order and hopes to meet the rows early; with the expression it finds them first and sorts them.",
}

// unindexedOrder hides from the planner that an index has the order that a LIMIT, a min or a max wants.
func unindexedOrder(b *block) (edits []edit) {
	q := b.selection
	if q == nil || q.DistinctClause != nil || len(b.conditions) == 0 {
		return nil
	}
	if calls, _ := b.aggregates(); q.GroupClause == nil && len(calls) == 1 {
		return b.unindexedExtreme(calls[0])
	}
	for _, item := range q.SortClause {
		by := item.GetSortBy()
		key := b.qualifiedReference(b.sortKey(by.Node))
		if q.LimitCount == nil || key == nil || by.UseOp != nil {
			break
		}
		// The planner skips a key that has one value.
		if slices.ContainsFunc(b.conditions, func(c *pg.Node) bool { return b.pins(c, key) && b.againstConstant(c).op == "=" }) {
			continue
		}
		if hidden := b.disguised(key); hidden != nil {
			edits = append(edits, edit{purpose: withoutOrderedIndex, old: by, new: substituted(by, swaps{by.Node: hidden})})
		}
		break
	}
	return edits
}

func (b *block) unindexedExtreme(node *pg.Node) []edit {
	call := node.GetFuncCall()
	if name := parsetree.Builtin(call.Funcname); (name != "min" && name != "max") || len(call.Args) != 1 || len(b.sources) != 1 {
		return nil
	}
	if hidden := b.disguised(call.Args[0]); hidden != nil {
		return []edit{{purpose: withoutOrderedIndex, old: node, new: substituted(node, swaps{call.Args[0]: hidden})}}
	}
	return nil
}

// disguised is an expression with the value, type and collation of an indexed column, or nil.
func (b *block) disguised(node *pg.Node) *pg.Node {
	column := b.typed(node)
	if !column.Indexed || !column.ordered() {
		return nil
	}
	switch column.Type.OID {
	case pgtype.Int4OID, pgtype.Int8OID, pgtype.NumericOID, pgtype.DateOID:
		return b.expression("%s + 0", node)
	case pgtype.TimestampOID, pgtype.TimestamptzOID:
		return b.expression("%s + interval '0'", node)
	case pgtype.TextOID, pgtype.VarcharOID:
		return b.expression("%s || ''", node)
	}
	return b.expression("CASE WHEN %s = %[1]s THEN %[1]s END", node)
}
