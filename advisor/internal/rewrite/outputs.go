package rewrite

import (
	"cmp"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
)

// output is a column of a block's result. That of a set operation has no expression.
type output struct {
	Column
	expression *pg.Node
}

func (b *block) findOutputs() {
	b.open = b.selection.ValuesLists != nil
	for _, target := range b.selection.TargetList {
		node := target.GetResTarget().Val
		switch path := node.GetAIndirection().GetIndirection(); {
		case b.open:
		case path != nil && path[len(path)-1].GetAStar() != nil:
			b.open = true
		case isStar(node.GetColumnRef()):
			b.expand(node.GetColumnRef())
		default:
			b.addOutput(cmp.Or(target.GetResTarget().Name, outputName(node)), node)
		}
	}
}

func (b *block) expand(star *pg.ColumnRef) {
	sources := b.sources
	if len(star.Fields) > 1 {
		sources = []*source{b.references[star].source}
	} else if b.merges {
		b.open = true
	}
	for _, src := range sources {
		if b.open = b.open || src == nil || src.open; b.open {
			return
		}
		for _, column := range src.columns {
			b.addOutput(column.Name, b.columnOf(src, column.Name))
		}
	}
}

// columnOf makes a qualified reference.
func (s *statement) columnOf(src *source, name string) *pg.Node {
	node := columnNode(src.name, name)
	s.references[node.GetColumnRef()] = reference{src, name}
	return node
}

func (b *block) addOutput(name string, node *pg.Node) {
	column := b.typed(node)
	column.Name, column.NotNull = name, b.notNull(node)
	b.outputs = append(b.outputs, output{column, node})
}

func (b *block) combineOutputs(left, right *block) {
	b.open = left.open
	for i, out := range left.outputs {
		column := Column{Name: out.Name}
		if i < len(right.outputs) && out.comparesLike(right.outputs[i].Column) {
			column = out.Column
			column.NotNull = out.NotNull && right.outputs[i].NotNull
		}
		b.outputs = append(b.outputs, output{Column: column})
	}
}

// outputName follows FigureColname in the server's parse_target.c, but for the names that are keywords.
func outputName(node *pg.Node) string {
	switch n := node.GetNode().(type) {
	case *pg.Node_ColumnRef:
		return parsetree.LastName(n.ColumnRef.Fields)
	case *pg.Node_FuncCall:
		return parsetree.LastName(n.FuncCall.Funcname)
	case *pg.Node_TypeCast:
		return cmp.Or(outputName(n.TypeCast.Arg), parsetree.LastName(n.TypeCast.TypeName.Names))
	case *pg.Node_CollateClause:
		return outputName(n.CollateClause.Arg)
	case *pg.Node_CaseExpr:
		return outputName(n.CaseExpr.Defresult)
	case *pg.Node_AIndirection:
		return cmp.Or(parsetree.LastName(n.AIndirection.Indirection), outputName(n.AIndirection.Arg))
	case *pg.Node_SubLink:
		if targets := n.SubLink.Subselect.GetSelectStmt().TargetList; n.SubLink.SubLinkType == pg.SubLinkType_EXPR_SUBLINK && targets != nil {
			return cmp.Or(targets[0].GetResTarget().Name, outputName(targets[0].GetResTarget().Val))
		}
	}
	return ""
}

// position is the index of the output that an item of ORDER BY or DISTINCT ON names, or -1.
func (b *block) position(item *pg.Node) int {
	if ordinal := int(item.GetAConst().GetIval().GetIval()); ordinal > 0 && ordinal <= len(b.outputs) {
		return ordinal - 1
	}
	name := bareName(item)
	return slices.IndexFunc(b.outputs, func(out output) bool { return name != "" && out.Name == name })
}

// sortKey is the expression that an item of ORDER BY or DISTINCT ON stands for, or nil if that is not known.
func (b *block) sortKey(item *pg.Node) *pg.Node {
	if i := b.position(item); i >= 0 {
		return b.outputs[i].expression
	}
	if item.GetAConst() != nil || (b.open && bareName(item) != "") {
		return nil
	}
	return item
}

// groupKeys are the expressions of GROUP BY, where a column comes before an output of its name.
// It yields none if any is not known.
func (b *block) groupKeys() (keys []*pg.Node) {
	for _, key := range b.selection.GetGroupClause() {
		if !slices.Contains(b.sources, b.reference(key).source) {
			key = b.sortKey(key)
		}
		if key == nil || hasGroupingSets(b.selection) {
			return nil
		}
		keys = append(keys, key)
	}
	return keys
}

// results are the clauses that are computed from the rows that FROM and WHERE yield.
func (b *block) results() []*pg.Node {
	q := b.selection
	return slices.Concat(q.TargetList, q.DistinctClause, q.GroupClause, conjuncts(q.HavingClause), q.WindowClause, q.SortClause)
}
