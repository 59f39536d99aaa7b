package rewrite

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/internal/pg/value"
)

var asOneMembership = purpose{
	"write the ORed subqueries as one IN over their UNION ALL",
	"Subqueries under an OR are tested row by row, while a single IN can be planned as a join that starts from the few matches.",
}

// A listing is an arm of an OR that says: this column is among the rows of that query.
type listing struct {
	sought  *pg.Node
	query   *pg.SelectStmt
	listed  Column
	assumed []string
}

// oneMembership turns EXISTS (… a.x = t.id) OR t.id IN (…) into t.id IN (… UNION ALL …).
func oneMembership(b *block) (edits []edit) {
	for _, condition := range b.conditions {
		if arms := disjuncts(condition); len(arms) > 1 && b.resolved(condition) && b.repeatable(condition) {
			if test, assumed := b.mergeListings(arms); test != nil {
				edits = append(edits, edit{asOneMembership, condition, test, assumed})
			}
		}
	}
	return edits
}

func (b *block) mergeListings(arms []*pg.Node) (test *pg.Node, assumed []string) {
	var sought *pg.Node
	var queries []string
	for _, arm := range arms {
		l := b.listingOf(arm)
		if sought == nil {
			sought = l.sought
		}
		if l.query == nil || !b.same(sought, l.sought) || !b.typed(sought).comparesLike(l.listed) {
			return nil, nil
		}
		queries, assumed = append(queries, "("+b.show(l.query)+")"), append(assumed, l.assumed...)
	}
	return b.expression("%s IN (%s)", sought, strings.Join(queries, " UNION ALL ")), assumed
}

func (b *block) listingOf(arm *pg.Node) listing {
	link := arm.GetSubLink()
	inner := b.blockOf[link.GetSubselect().GetSelectStmt()]
	if membership(arm) != nil && len(inner.outputs) == 1 && b.constant(link.Subselect) {
		return listing{sought: link.Testexpr, query: inner.selection, listed: inner.outputs[0].Column}
	}
	if link.GetSubLinkType() != pg.SubLinkType_EXISTS_SUBLINK || !inner.rowByRow() || inner.selection.WithClause != nil {
		return listing{}
	}
	assumed, ok := inner.keepsARow()
	for _, condition := range conjuncts(inner.where) {
		rest := without(conjuncts(inner.where), condition)
		for _, c := range comparisons(condition) {
			correlates := c.op == "=" && inner.constant(c.left) && !b.constant(c.left) && b.constant(c.right)
			if ok && correlates && len(b.mentioned(slices.Concat(inner.from, rest)...)) == 0 {
				return listing{b.qualifiedReference(c.left), selectOf([]*pg.Node{c.right}, inner.from, rest...), b.typed(c.right), assumed}
			}
		}
	}
	return listing{}
}

// qualifiedReference names a column of the block as the block itself can, or gives nil for any other expression.
func (b *block) qualifiedReference(node *pg.Node) *pg.Node {
	if ref := b.reference(node); ref.name != "" && ref.source.name != "" {
		return b.columnOf(ref.source, ref.name)
	}
	return nil
}

// keepsARow reports that a block has a row after its LIMIT if it has one before.
func (b *block) keepsARow() (assumed []string, ok bool) {
	if b.selection.LimitCount == nil || b.selection.LimitOffset != nil {
		return nil, !limited(b.selection)
	}
	n := b.selection.LimitCount.GetParamRef().GetNumber()
	positive := func(v value.Value) bool { count, _ := strconv.Atoi(v.Text); return count > 0 }
	return []string{fmt.Sprintf("$%d > 0", n)}, b.recorded(n) != nil && every(b.recorded(n), positive)
}
