package rewrite

import (
	"cmp"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

var asExists = purpose{
	"test the joined table with EXISTS",
	"The join repeats a row for each of its matches only for DISTINCT or GROUP BY to undo it, while EXISTS stops at the first.",
}

// semiJoins moves the sources that only filter out of FROM, where the result is blind to repeated rows.
func semiJoins(b *block) []edit {
	if b.selection == nil || b.merges || b.open || !b.blindToRepeats() {
		return nil
	}
	clauses := append(conjuncts(b.where), b.from...)
	filtering := b.filteringSources()
	if len(filtering) == 0 || len(filtering) == len(b.sources) || !b.resolved(append(b.results(), clauses...)...) || !b.repeatable(clauses...) || b.shadows(clauses) {
		return nil
	}
	query, where := proto.CloneOf(b.selection), b.notAbout(filtering, conjuncts(b.where))
	query.FromClause = nil
	for _, item := range b.from {
		rest, loose := b.pruned(item, filtering)
		if where = append(where, loose...); rest != nil {
			query.FromClause = append(query.FromClause, rest)
		}
	}
	for _, group := range b.connected(filtering) {
		var from, conditions []*pg.Node
		for _, src := range group {
			from = append(from, src.node)
		}
		for _, condition := range without(b.conditions, b.notAbout(group, b.conditions)...) {
			conditions = append(conditions, b.qualified(condition))
		}
		where = append(where, b.expression("EXISTS %s", selectOf(one(), from, conditions...)))
	}
	query.WhereClause = and(where...)
	if b.rowByRow() && !distinctOn(query) && every(b.sources, func(src *source) bool { return slices.Contains(filtering, src) || b.showsKey(src) }) {
		query.DistinctClause = nil
	}
	return []edit{{purpose: asExists, old: b.selection, new: query}}
}

func (b *block) blindToRepeats() bool {
	if b.rowByRow() {
		return b.selection.DistinctClause != nil
	}
	calls, ok := b.aggregates()
	return ok && (calls != nil || b.selection.GroupClause != nil) && every(calls, ignoresRepeats)
}

// filteringSources are those that nothing but the block's conditions refers to, and that refer to no other.
func (b *block) filteringSources() []*source {
	var anchors []*pg.Node
	uses := b.results()
	for _, out := range b.outputs {
		uses = append(uses, out.expression)
	}
	for _, join := range b.joins() {
		if join.Jointype == pg.JoinType_JOIN_INNER {
			continue
		}
		// An outer join needs both of its sides, so the first source of each stays.
		uses = append(uses, join.Quals)
		for _, side := range []*pg.Node{join.Larg, join.Rarg} {
			for side.GetJoinExpr() != nil {
				side = side.GetJoinExpr().Larg
			}
			anchors = append(anchors, side)
		}
	}
	for _, src := range b.sources {
		uses = append(uses, src.node)
	}
	used := b.mentioned(uses...)
	return slices.DeleteFunc(slices.Clone(b.sources), func(src *source) bool {
		return src.nullable || src.name == "" || slices.Contains(used, src) || slices.Contains(anchors, src.node) || len(b.mentioned(src.node)) > 0
	})
}

// shadows reports an outer query's source that has the name of one of the block's. Moved, a reference to it could change its meaning.
func (b *block) shadows(clauses []*pg.Node) bool {
	inside := all[*pg.Node](clauses...)
	return slices.ContainsFunc(all[*pg.ColumnRef](clauses...), func(ref *pg.ColumnRef) bool {
		meant := b.references[ref].source
		return meant != nil && !slices.Contains(inside, meant.node) && slices.ContainsFunc(b.sources, func(src *source) bool { return src.name == meant.name })
	})
}

// notAbout returns the conditions that mention none of some sources.
func (b *block) notAbout(sources []*source, conditions []*pg.Node) []*pg.Node {
	return slices.DeleteFunc(slices.Clone(conditions), func(condition *pg.Node) bool {
		return slices.ContainsFunc(sources, func(src *source) bool { return b.mentions(condition, src) })
	})
}

// pruned is an item of FROM without some sources, or nil. It also returns the other conditions of the joins that went with them.
func (b *block) pruned(item *pg.Node, sources []*source) (rest *pg.Node, loose []*pg.Node) {
	join := item.GetJoinExpr()
	if join == nil {
		if slices.ContainsFunc(sources, func(src *source) bool { return src.node == item }) {
			return nil, nil
		}
		return item, nil
	}
	left, looseLeft := b.pruned(join.Larg, sources)
	right, looseRight := b.pruned(join.Rarg, sources)
	quals, loose := b.notAbout(sources, conjuncts(join.Quals)), append(looseLeft, looseRight...)
	if left != nil && right != nil {
		return pg.MakeJoinExprNode(join.Jointype, left, right, and(quals...)), loose
	}
	for _, condition := range quals {
		loose = append(loose, b.qualified(condition))
	}
	return cmp.Or(left, right), loose
}

// connected groups the sources that conditions tie to each other.
func (b *block) connected(sources []*source) (groups [][]*source) {
	for _, src := range sources {
		own := without(b.conditions, b.notAbout([]*source{src}, b.conditions)...)
		var merged []*source
		groups = slices.DeleteFunc(groups, func(group []*source) bool {
			tied := len(b.notAbout(group, own)) < len(own)
			if tied {
				merged = append(merged, group...)
			}
			return tied
		})
		groups = append(groups, append(merged, src))
	}
	return groups
}

// showsKey reports that the outputs tell the rows of a source apart.
func (b *block) showsKey(src *source) bool {
	key := b.key(src)
	return key != nil && every(key, func(column *pg.Node) bool {
		return slices.ContainsFunc(b.outputs, func(out output) bool { return b.same(out.expression, column) })
	})
}
