package rewrite

import (
	"cmp"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

var (
	asExists = purpose{
		"test the joined table with EXISTS",
		"The join repeats a row for each of its matches only for DISTINCT or GROUP BY to undo it, while EXISTS stops at the first.",
	}
	asAntiJoin = purpose{
		"write the test for a missing match as NOT EXISTS",
		"The LEFT JOIN finds every match only for IS NULL to drop it, and the planner cannot tell how many rows are left.",
	}
)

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
	if b.rowByRow() && !distinctOn(query) && every(b.sources, func(src *source) bool { return slices.Contains(filtering, src) || b.hasKey(b.distinctKeys(), src) }) {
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
	uses := b.shown()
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
	quals, loose := b.notAbout(sources, conjuncts(join.Quals)), slices.Concat(looseLeft, looseRight)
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

// antiJoins turns LEFT JOIN … WHERE x.id IS NULL into NOT EXISTS.
func antiJoins(b *block) (edits []edit) {
	clauses := append(conjuncts(b.where), b.from...)
	if b.merges || b.open || !b.leftDeep() || all[*pg.LockingClause](b.root) != nil || !b.resolved(append(b.results(), clauses...)...) || b.shadows(clauses) {
		return nil
	}
	for _, test := range conjuncts(b.where) {
		ref := b.reference(test.GetNullTest().GetArg())
		i := slices.IndexFunc(b.joins(), func(join *pg.JoinExpr) bool { return ref.source != nil && join.Rarg == ref.source.node })
		if i < 0 || test.GetNullTest().Nulltesttype != pg.NullTestType_IS_NULL {
			continue
		}
		join, moved := b.joins()[i], []*source{ref.source}
		column, _ := ref.source.column(ref.name)
		inside := all[*pg.ColumnRef](test, join.Quals)
		usedElsewhere := slices.ContainsFunc(all[*pg.ColumnRef](slices.Concat(b.shown(), clauses)...), func(other *pg.ColumnRef) bool {
			return b.references[other].source == ref.source && !slices.Contains(inside, other)
		})
		if join.Jointype != pg.JoinType_JOIN_LEFT || ref.source.table == nil || !column.NotNull || !column.ordered() || usedElsewhere || !b.repeatable(join.Rarg, join.Quals) {
			continue
		}
		query := proto.CloneOf(b.selection)
		for i, item := range b.from {
			query.FromClause[i], _ = b.pruned(item, moved)
		}
		unmatched := b.expression("NOT EXISTS %s", selectOf(one(), []*pg.Node{join.Rarg}, b.qualified(join.Quals)))
		query.WhereClause = and(append(without(conjuncts(b.where), test), unmatched)...)
		edits = append(edits, edit{purpose: asAntiJoin, old: b.selection, new: query})
	}
	return edits
}

// shown are the results, and the columns that a star stands for.
func (b *block) shown() []*pg.Node {
	shown := b.results()
	for _, out := range b.outputs {
		shown = append(shown, out.expression)
	}
	return shown
}
