package rewrite

import (
	"cmp"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

var withJoinKey = purpose{
	"give the subquery the join's key, with LATERAL",
	"The subquery groups or ranks the rows of every key, and the join then keeps those of a few.",
}

// joinKeyInside repeats a join's condition inside a subquery that works on each value of the key by itself.
func joinKeyInside(b *block) []edit {
	if b.merges || !b.leftDeep() || all[*pg.LockingClause](b.root) != nil {
		return nil
	}
	changes, inlined := swaps{}, []string(nil)
	for i, src := range b.sources {
		sub := cmp.Or(src.node.GetRangeSubselect(), b.inline(src))
		body := b.blockOf[sub.GetSubquery().GetSelectStmt()]
		if body == nil || sub.Lateral || !body.selfContained() {
			continue
		}
		if keys := b.joinKeys(src, body, b.sources[:i]); keys != nil {
			changed := proto.CloneOf(sub)
			changed.Lateral, changed.Subquery.GetSelectStmt().WhereClause = true, and(append(conjuncts(body.where), keys...)...)
			changes[src.node] = &pg.Node{Node: &pg.Node_RangeSubselect{RangeSubselect: changed}}
			inlined = append(inlined, src.node.GetRangeVar().GetRelname())
		}
	}
	if len(changes) == 0 {
		return nil
	}
	query := substituted(b.selection, changes)
	if with := query.WithClause; with != nil {
		with.Ctes = slices.DeleteFunc(with.Ctes, func(c *pg.Node) bool { return slices.Contains(inlined, c.GetCommonTableExpr().Ctename) })
		if len(with.Ctes) == 0 {
			query.WithClause = nil
		}
	}
	return []edit{{purpose: withJoinKey, old: b.selection, new: query}}
}

// inline is the subquery that can stand for a CTE of the block which only this source reads, or nil.
func (b *block) inline(src *source) *pg.RangeSubselect {
	relation := src.node.GetRangeVar()
	c := b.cteOf[relation]
	if !slices.Contains(b.ctes, c) || c.uses > 1 || c.recursive || c.Aliascolnames != nil || c.Ctematerialized == pg.CTEMaterialize_CTEMaterializeAlways {
		return nil
	}
	// In FROM it would see the later CTEs too.
	later := b.ctes[slices.Index(b.ctes, c)+1:]
	for _, read := range all[*pg.RangeVar](c.Ctequery) {
		if slices.ContainsFunc(later, func(other *cte) bool { return other.Ctename == read.Relname }) {
			return nil
		}
	}
	return &pg.RangeSubselect{Subquery: c.Ctequery, Alias: cmp.Or(relation.Alias, &pg.Alias{Aliasname: src.name})}
}

// joinKeys are the equalities between a subquery and earlier sources that can be tested inside it, spelled for there.
func (b *block) joinKeys(src *source, body *block, earlier []*source) (keys []*pg.Node) {
	for _, gate := range b.gates(src) {
		for _, c := range comparisons(gate) {
			inner, outer, from := body.outputFor(src, c.left), b.qualifiedReference(c.right), b.reference(c.right).source
			if c.op != "=" || outer == nil || !slices.Contains(earlier, from) || !b.typed(inner).comparesLike(b.typed(outer)) || !body.splitsBy(inner) {
				continue
			}
			captured := slices.ContainsFunc(body.sources, func(own *source) bool { return own.name == from.name })
			// Rows that tie may be ranked otherwise each time, so that needs each key to come once.
			once := len(b.sources) == 2 && b.hasKey([]*pg.Node{outer}, from) && b.repeatable(append(conjuncts(body.where), body.from...)...)
			if !captured && (once || b.repeatable(src.node)) {
				keys = append(keys, b.expression("%s = %s", inner, outer))
			}
		}
	}
	return keys
}

// leftDeep reports a SELECT whose joins are inner or left ones, and each add one source.
func (b *block) leftDeep() bool {
	return b.selection != nil && every(b.joins(), func(join *pg.JoinExpr) bool {
		return (join.Jointype == pg.JoinType_JOIN_INNER || join.Jointype == pg.JoinType_JOIN_LEFT) && join.Rarg.GetJoinExpr() == nil
	})
}

// gates are conditions without which a row of a source adds nothing, if they are strict in it.
func (b *block) gates(src *source) []*pg.Node {
	gates := slices.Clone(b.conditions)
	for _, join := range b.joins() {
		if join.Jointype == pg.JoinType_JOIN_LEFT && join.Rarg == src.node {
			gates = append(gates, conjuncts(join.Quals)...)
		}
	}
	return gates
}

// outputFor is the block's expression for a column of the source that is made of it, or nil.
func (b *block) outputFor(src *source, column *pg.Node) *pg.Node {
	ref := b.reference(column)
	if i := slices.IndexFunc(src.columns, func(c Column) bool { return c.Name == ref.name }); ref.source == src && ref.name != "" && i >= 0 && i < len(b.outputs) {
		return b.outputs[i].expression
	}
	return nil
}

// selfContained reports a block that refers to no outer query, whose names LATERAL could capture.
func (b *block) selfContained() bool {
	inside := all[*pg.Node](b.selection)
	return every(all[*pg.ColumnRef](b.selection), func(ref *pg.ColumnRef) bool {
		to, known := b.references[ref]
		return known && (to.source == nil || slices.Contains(inside, to.source.node))
	})
}

// splitsBy reports a column that is in each of the block's GROUP BY, DISTINCT ON and windows, of which it has some.
func (b *block) splitsBy(column *pg.Node) bool {
	q := b.selection
	var splits [][]*pg.Node
	if calls, ok := b.aggregates(); !ok || calls != nil || q.GroupClause != nil || q.HavingClause != nil {
		splits = append(splits, b.groupKeys())
	}
	if distinctOn(q) {
		splits = append(splits, b.distinctKeys())
	}
	for _, window := range all[*pg.WindowDef](b.results()...) {
		splits = append(splits, window.PartitionClause)
	}
	return column.GetColumnRef() != nil && splits != nil && !limited(q) && every(splits, func(keys []*pg.Node) bool {
		return slices.ContainsFunc(keys, func(key *pg.Node) bool { return b.same(key, column) })
	})
}
