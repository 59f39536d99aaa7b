package rewrite

import (
	"slices"

	"github.com/jackc/pgx/v5/pgtype"
	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
)

var (
	asMaterialized = purpose{
		"make the CTE MATERIALIZED",
		"It is then planned by itself and computed once, and not merged into a plan that repeats or misjudges it.",
	}
	asNotMaterialized = purpose{
		"make the CTE NOT MATERIALIZED",
		"The conditions on its rows then reach its tables and their indexes, and it is no longer computed whole.",
	}
	materializeWords = map[pg.CTEMaterialize]string{
		pg.CTEMaterialize_CTEMaterializeAlways: "MATERIALIZED ",
		pg.CTEMaterialize_CTEMaterializeNever:  "NOT MATERIALIZED ",
	}
)

// materialization gives each CTE the treatment that it does not have. Either way some expressions
// meet rows that a condition kept from them, so none of those may be one that fails on some values.
func materialization(b *block) (edits []edit) {
	for _, c := range b.ctes {
		body := b.blockOf[c.Ctequery.GetSelectStmt()]
		if body == nil || c.recursive || c.uses == 0 || all[*pg.LockingClause](c.Ctequery) != nil || all[*pg.RangeVar](c.Ctequery) == nil {
			continue
		}
		changed := proto.CloneOf(c.CommonTableExpr)
		inlined := c.Ctematerialized == pg.CTEMaterialize_CTEMaterializeNever || (c.Ctematerialized == pg.CTEMaterialize_CTEMaterializeDefault && c.uses == 1)
		switch {
		case inlined && !slices.ContainsFunc(all[*pg.Node](c.Ctequery), b.mayFail):
			changed.Ctematerialized = pg.CTEMaterialize_CTEMaterializeAlways
			edits = append(edits, edit{purpose: asMaterialized, old: c.CommonTableExpr, new: changed})
		case !inlined && (c.uses == 1 || c.repeatable) && !b.fences(c):
			changed.Ctematerialized = pg.CTEMaterialize_CTEMaterializeNever
			edits = append(edits, edit{purpose: asNotMaterialized, old: c.CommonTableExpr, new: changed})
		}
	}
	return edits
}

// fences reports that a CTE may be what keeps bad values from an expression outside it. The
// statement's own select list is computed last in any case.
func (s *statement) fences(c *cte) bool {
	safe := all[*pg.Node](append([]*pg.Node{c.Ctequery}, s.root.GetSelectStmt().GetTargetList()...)...)
	derived := func(ref *pg.ColumnRef) bool { src := s.references[ref].source; return src == nil || src.table == nil }
	return slices.ContainsFunc(all[*pg.Node](s.root), func(node *pg.Node) bool {
		return s.mayFail(node) && !slices.Contains(safe, node) && slices.ContainsFunc(all[*pg.ColumnRef](node), derived)
	})
}

// parsingFunctions fail on text that is not of their form.
var parsingFunctions = []string{"to_date", "to_number", "to_timestamp", "decode", "jsonb_array_elements", "jsonb_array_length", "ln", "log", "sqrt"}

// mayFail reports what people guard with a condition: a division by a column, or a conversion of one.
func (s *statement) mayFail(node *pg.Node) bool {
	varies := func(node *pg.Node) bool { return all[*pg.ColumnRef](node) != nil }
	if cast := node.GetTypeCast(); cast != nil {
		from := s.typed(cast.Arg)
		return varies(cast.Arg) && familyOf(castType(cast)) != pgtype.TextOID && (!from.ordered() || familyOf(from.Type) == pgtype.TextOID)
	}
	if op := parsetree.LastName(node.GetAExpr().GetName()); op == "/" || op == "%" {
		return varies(node.GetAExpr().Rexpr)
	}
	return slices.Contains(parsingFunctions, parsetree.LastName(node.GetFuncCall().GetFuncname())) && varies(node)
}
