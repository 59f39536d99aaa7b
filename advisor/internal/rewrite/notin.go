package rewrite

import (
	"fmt"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
)

var asNotExists = purpose{
	"write NOT IN as NOT EXISTS",
	"NOT IN cannot be planned as a join, and once its list outgrows hash memory it is read again for every row.",
}

// notExists makes an anti-join of NOT IN. Where a side may be NULL, further tests keep what NOT IN does then.
func notExists(b *block) (edits []edit) {
	for _, filter := range b.filters() {
		if link, passesNull := b.exclusion(filter); link != nil {
			if tests := b.antiJoin(link, passesNull); tests != nil {
				edits = append(edits, edit{purpose: asNotExists, old: filter, new: and(tests...)})
			}
		}
	}
	return edits
}

// exclusion recognizes x NOT IN (…), x <> ALL (…), and Django's NOT (x IN (…) AND x IS NOT NULL), which a NULL passes.
func (b *block) exclusion(node *pg.Node) (link *pg.SubLink, passesNull bool) {
	if link := node.GetSubLink(); link.GetSubLinkType() == pg.SubLinkType_ALL_SUBLINK && parsetree.Builtin(link.OperName) == "<>" {
		return link, false
	}
	switch terms := conjuncts(negated(node)); len(terms) {
	case 1:
		return membership(terms[0]), false
	case 2:
		if link, tested := membership(terms[0]), testedNotNull(terms[1]); link != nil && tested != nil && b.same(link.Testexpr, tested) {
			return link, true
		}
	}
	return nil, false
}

func (b *block) antiJoin(link *pg.SubLink, passesNull bool) []*pg.Node {
	sought := []*pg.Node{link.Testexpr}
	if row := link.Testexpr.GetRowExpr(); row != nil {
		sought = row.Args
	}
	list := b.blockOf[link.Subselect.GetSelectStmt()]
	if list.open || len(list.outputs) != len(sought) || !b.repeatable(link.Subselect) {
		return nil
	}
	from, where, listed := list.asRows(link.Testexpr)
	none := func(more ...*pg.Node) *pg.Node {
		return b.expression("NOT EXISTS %s", selectOf(one(), from, slices.Concat(where, more)...))
	}
	var matches, guards []*pg.Node
	for i, x := range sought {
		if !b.typed(x).ordered() || !list.outputs[i].ordered() {
			return nil
		}
		matches = append(matches, b.expression("%s = %s", listed[i], b.qualified(x)))
		if !list.outputs[i].NotNull {
			guard := none(b.expression("%s IS NULL", listed[i]))
			if passesNull {
				guard = b.expression("%s IS NULL OR %s", x, guard)
			}
			guards = append(guards, guard)
		}
		if !passesNull && !b.notNull(x) {
			guards = append(guards, b.expression("%s IS NOT NULL OR %s", x, none()))
		}
	}
	if len(sought) > 1 && (guards != nil || passesNull) {
		return nil // a row with a NULL in it may still differ from another
	}
	return append([]*pg.Node{none(matches...)}, guards...)
}

// asRows gives a subquery as a FROM, conditions and its outputs, to which a comparison with an
// outer expression can be added. If that cannot be done in place, the subquery is the FROM.
func (b *block) asRows(outer *pg.Node) (from, where, outputs []*pg.Node) {
	captures := slices.ContainsFunc(all[*pg.ColumnRef](outer), func(ref *pg.ColumnRef) bool {
		meant := b.references[ref].source
		return meant == nil || meant.name == "" || slices.ContainsFunc(b.sources, func(src *source) bool { return src.name == meant.name })
	})
	if b.rowByRow() && b.selection.WithClause == nil && !captures {
		for _, out := range b.outputs {
			outputs = append(outputs, b.qualified(out.expression))
		}
		return b.from, conjuncts(b.where), outputs
	}
	alias := b.fresh("listed")
	var names []string
	for i := range b.outputs {
		names = append(names, fmt.Sprintf("%s_%d", alias, i+1))
		outputs = append(outputs, columnNode(alias, names[i]))
	}
	return []*pg.Node{b.fromItem("%s %s(%s)", b.selection, alias, strings.Join(names, ", "))}, nil, outputs
}
