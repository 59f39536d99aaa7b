package rewrite

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

var asLateral = purpose{
	"fetch each key's first row with LATERAL and LIMIT",
	"The query reads every row of a key to keep one, while LIMIT 1 stops at the first entry of an index.",
}

// A pick is a way to choose the row of a group that decides its result.
type pick struct {
	order []*pg.Node
	where []*pg.Node
}

// newestRows cuts the table under a DISTINCT, under min and max, or under row_number() = 1 down to the
// rows that can win. What picks among them stays, and so a key that comes twice does no harm.
func newestRows(b *block) []edit {
	if b.selection == nil || b.merges {
		return nil
	}
	keys, picks := b.extremes()
	window, assumed := b.firstRanked()
	switch q := b.selection; {
	case window != nil:
		keys, picks = window.PartitionClause, b.orderWithin(window.PartitionClause, window.OrderClause, func(key *pg.Node) *pg.Node { return key })
	case q.DistinctClause != nil && b.rowByRow():
		keys = b.distinctKeys()
		picks = b.orderWithin(keys, q.SortClause, b.sortKey)
	}
	if keys == nil || picks == nil {
		return nil
	}
	var order []*pg.Node
	for _, p := range picks {
		order = append(order, p.order...)
	}
	ranked := b.mentioned(order...)
	if order == nil && len(b.outputs) == 1 && b.same(b.outputs[0].expression, keys[0]) {
		ranked = b.mentioned(keys...) // any row shows that its key is there
	}
	clauses := slices.Concat(b.from, conjuncts(b.where), order)
	if len(ranked) != 1 || ranked[0].table == nil || !b.resolved(slices.Concat(clauses, b.selection.TargetList, keys)...) || !b.repeatable(clauses...) {
		return nil
	}
	if query := b.cutDown(ranked[0], keys, picks); query != nil {
		return []edit{{purpose: asLateral, old: b.selection, new: query, assumed: assumed}}
	}
	return nil
}

// distinctKeys are the expressions of DISTINCT ON, or all outputs. One that is not known is nil.
func (b *block) distinctKeys() (keys []*pg.Node) {
	if distinctOn(b.selection) {
		for _, item := range b.selection.DistinctClause {
			keys = append(keys, b.sortKey(item))
		}
	} else if !b.open {
		for _, out := range b.outputs {
			keys = append(keys, out.expression)
		}
	}
	return keys
}

// orderWithin is what is left of an ORDER BY among the rows of one key.
func (b *block) orderWithin(keys, sort []*pg.Node, meaning func(*pg.Node) *pg.Node) []pick {
	var order []*pg.Node
	for _, item := range sort {
		by := item.GetSortBy()
		key := meaning(by.Node)
		if key == nil || by.UseOp != nil {
			return nil
		}
		if !slices.ContainsFunc(keys, func(other *pg.Node) bool { return b.same(key, other) }) {
			order = append(order, pg.MakeSortByNode(cmp.Or(b.qualifiedReference(key), key), by.SortbyDir, by.SortbyNulls, 0))
		}
	}
	if slices.Contains(keys, nil) {
		return nil
	}
	return []pick{{order: order}}
}

// firstRanked returns the window of a block that only numbers its rows, for a reader that keeps those with number 1.
func (b *block) firstRanked() (window *pg.WindowDef, assumed []string) {
	q := b.selection
	special := slices.DeleteFunc(all[*pg.FuncCall](b.results()...), func(call *pg.FuncCall) bool {
		return call.Over == nil && !b.function(call).Aggregate && !b.function(call).SetReturning
	})
	if len(special) != 1 || parsetree.Builtin(special[0].Funcname) != "row_number" || q.WindowClause != nil ||
		q.GroupClause != nil || q.HavingClause != nil || q.DistinctClause != nil || limited(q) || all[*pg.JsonAggConstructor](b.results()...) != nil {
		return nil, nil
	}
	for _, reader := range b.blocks {
		for _, src := range reader.sources {
			query := src.node.GetRangeSubselect().GetSubquery()
			if c := b.cteOf[src.node.GetRangeVar()]; c != nil && c.uses == 1 && !c.recursive {
				query = c.Ctequery
			}
			for _, gate := range reader.gates(src) {
				for _, c := range comparisons(gate) {
					if query.GetSelectStmt() != q || b.outputFor(src, c.left).GetFuncCall() != special[0] || (c.op != "=" && c.op != "<=") {
						continue
					}
					if assumed, ok := b.within(c.right, 1); ok {
						return special[0].Over, assumed
					}
				}
			}
		}
	}
	return nil, nil
}

// extremes reads a GROUP BY whose only aggregates are min and max of columns.
func (b *block) extremes() (keys []*pg.Node, picks []pick) {
	directions := map[string]pg.SortByDir{"min": pg.SortByDir_SORTBY_DEFAULT, "max": pg.SortByDir_SORTBY_DESC}
	calls, _ := b.aggregates()
	for i, node := range calls {
		call := node.GetFuncCall()
		direction, ok := directions[parsetree.Builtin(call.Funcname)]
		if !ok || len(call.Args) != 1 || call.AggFilter != nil || !b.typed(call.Args[0]).ordered() || b.qualifiedReference(call.Args[0]) == nil {
			return nil, nil
		}
		if slices.ContainsFunc(calls[:i], func(earlier *pg.Node) bool { return b.same(earlier, node) }) {
			continue
		}
		column := b.qualifiedReference(call.Args[0])
		order := []*pg.Node{pg.MakeSortByNode(column, direction, pg.SortByNulls_SORTBY_NULLS_DEFAULT, 0)}
		picks = append(picks, pick{order: order})
		if stored, _ := b.reference(column).source.column(b.reference(column).name); direction == pg.SortByDir_SORTBY_DESC && !stored.NotNull {
			// NULLs come first, as in an index read backwards. They still show that the group is there.
			picks = append(picks, pick{order, []*pg.Node{b.expression("%s IS NOT NULL", column)}})
		}
	}
	return b.groupKeys(), picks
}

// cutDown puts a subquery in the place of a source. All that decides whether one of its rows
// counts is repeated there, and its columns among the keys have one value in each lookup.
func (b *block) cutDown(src *source, keys []*pg.Node, picks []pick) *pg.SelectStmt {
	conditions, ok := b.conditionsOn(src)
	columns := b.columnsUsed(src)
	if !ok || columns == nil || slices.ContainsFunc(src.table.Keys, func(key Key) bool { return b.covers(keys, src, key) }) {
		return nil
	}
	lookup := slices.Clone(conditions)
	var from []*pg.Node
	for _, key := range keys {
		if !b.mentions(key, src) || slices.ContainsFunc(conditions, func(condition *pg.Node) bool { return b.pins(condition, key) }) {
			continue
		}
		name := b.fresh("key" + strconv.Itoa(len(from)+1))
		values, replaced := b.valuesOf(key, conditions, name)
		if values == nil {
			return nil
		}
		from = append(from, values)
		lookup = append([]*pg.Node{b.expression("%s = %s.%[2]s", key, name)}, without(lookup, replaced)...)
	}
	var lookups []string
	for _, p := range picks {
		query := selectOf(columns, []*pg.Node{src.node}, slices.Concat(lookup, p.where)...)
		query.SortClause = p.order
		lookups = append(lookups, "("+b.show(query)+" LIMIT 1)")
	}
	rows, alias := strings.Join(lookups, " UNION ALL "), parser.QuoteIdentifier(src.name)
	if from != nil {
		from = append(from, b.fromItem("LATERAL (%s) %s", rows, alias))
		rows = b.show(selectOf([]*pg.Node{b.expression("%s.*", alias)}, from))
	}
	item := b.fromItem("(%s) %s", rows, alias)
	item.GetRangeSubselect().Lateral = len(b.mentioned(conditions...)) > 1
	return b.withItem(src, item, conditions)
}

// conditionsOn returns the conditions that decide which rows of a source count. It fails if an outer join has a say as well.
func (b *block) conditionsOn(src *source) (conditions []*pg.Node, ok bool) {
	for _, condition := range b.conditions {
		if b.mentions(condition, src) {
			conditions = append(conditions, condition)
		}
	}
	if src.nullable && conditions != nil {
		return nil, false
	}
	ok = !src.nullable
	for _, join := range b.joins() {
		switch {
		case join.Jointype == pg.JoinType_JOIN_LEFT && join.Rarg == src.node:
			conditions, ok = conjuncts(join.Quals), true
		case join.Jointype == pg.JoinType_JOIN_INNER && every(conjuncts(join.Quals), func(c *pg.Node) bool { return slices.Contains(b.conditions, c) }):
		case join.Jointype != pg.JoinType_JOIN_LEFT || b.mentions(join.Quals, src):
			return nil, false
		}
	}
	return conditions, ok && every(b.sources, func(other *source) bool { return !b.mentions(other.node, src) })
}

// joins lists those of the block itself, from the top down.
func (b *block) joins() (joins []*pg.JoinExpr) {
	for items := slices.Clone(b.from); len(items) > 0; items = items[1:] {
		if join := items[0].GetJoinExpr(); join != nil {
			joins, items = append(joins, join), append(items, join.Larg, join.Rarg)
		}
	}
	return joins
}

// columnsUsed is the select list of a subquery that stands in for a table. It is nil if the
// block needs the table itself, for a system column or its row type.
func (b *block) columnsUsed(src *source) (columns []*pg.Node) {
	var names []string
	star := false
	for _, ref := range all[*pg.ColumnRef](b.selection) {
		to := b.references[ref]
		_, known := src.column(to.name)
		isTarget := slices.ContainsFunc(b.selection.TargetList, func(t *pg.Node) bool { return t.GetResTarget().Val.GetColumnRef() == ref })
		switch {
		case isStar(ref) && isTarget:
			star = true
		case to.source == src && !known:
			return nil
		case to.source == src && !slices.Contains(names, to.name):
			names, columns = append(names, to.name), append(columns, columnNode(src.name, to.name))
		}
	}
	if star {
		return []*pg.Node{b.expression("*")}
	}
	return columns
}

// valuesOf returns an item of FROM that has all the values that a key can have, in a column
// of its own name, and the condition that it makes needless.
func (b *block) valuesOf(key *pg.Node, conditions []*pg.Node, name string) (item, replaced *pg.Node) {
	column := b.typed(key)
	if key.GetColumnRef() == nil || !column.ordered() {
		return nil, nil
	}
	var pinning []*pg.Node
	for _, condition := range conditions {
		if array := b.arrayOf(condition, key); array != nil {
			return b.fromItem("unnest(%s) %s(%[2]s)", array, name), condition
		}
		if link := membership(condition); link != nil && b.same(link.Testexpr, key) && b.constant(link.Subselect) {
			if list := b.blockOf[link.Subselect.GetSelectStmt()]; len(list.outputs) == 1 && column.comparesLike(list.outputs[0].Column) {
				return b.fromItem("%s %s(%[2]s)", list.selection, name), condition
			}
		}
		if b.againstConstant(condition).op == "=" {
			pinning = append(pinning, condition)
		}
	}
	if !column.NotNull {
		return nil, nil
	}
	// With no list, step from each value to the next, as an index can.
	next := func(where ...*pg.Node) string {
		return b.show(selectOf([]*pg.Node{key}, []*pg.Node{b.reference(key).source.node}, where...)) + " ORDER BY 1 LIMIT 1"
	}
	return b.fromItem(`(WITH RECURSIVE %[1]s(%[1]s) AS ((%[2]s) UNION ALL SELECT (%[3]s) FROM %[1]s WHERE %[1]s.%[1]s IS NOT NULL)
		SELECT * FROM %[1]s WHERE %[1]s IS NOT NULL) %[1]s`,
		name, next(pinning...), next(append(pinning, b.expression("%s > %s.%[2]s", key, name))...)), nil
}

// arrayOf returns the values of key IN (…) or key = ANY (…), with the type that the server gives them there.
func (b *block) arrayOf(condition, key *pg.Node) *pg.Node {
	e, column := condition.GetAExpr(), b.typed(key)
	if parsetree.Builtin(e.GetName()) != "=" || !b.same(e.Lexpr, key) || !b.constant(e.Rexpr) {
		return nil
	}
	items := e.Rexpr.GetList().GetItems()
	untyped := func(v value.Value) bool { return v.OID == 0 }
	switch {
	case e.Kind == pg.A_Expr_Kind_AEXPR_IN && every(items, func(item *pg.Node) bool { return b.fits(column, item) }):
		// The NULL matches no row. Unlike a cast, it can neither round a value nor overflow.
		return b.expression("ARRAY[NULL::%s, %s]", column.Type.SQL, b.list(items))
	case e.Kind != pg.A_Expr_Kind_AEXPR_OP_ANY || !b.fits(column, e.Rexpr):
		return nil
	case e.Rexpr.GetParamRef() != nil && slices.ContainsFunc(b.recorded(e.Rexpr.GetParamRef().Number), untyped):
		return b.expression("%s::%s[]", e.Rexpr, column.Type.SQL)
	}
	return e.Rexpr
}

// withItem returns the block with an item in a source's place. If the item's conditions refer
// to a later source, it has to come last, which only inner joins allow.
func (b *block) withItem(src *source, item *pg.Node, conditions []*pg.Node) *pg.SelectStmt {
	query := substituted(b.selection, swaps{src.node: item})
	if used := b.mentioned(conditions...); len(used) == 0 || slices.Index(b.sources, used[len(used)-1]) <= slices.Index(b.sources, src) {
		query.WhereClause = and(without(conjuncts(b.where), conditions...)...)
		return query
	}
	bareStar := func(target *pg.Node) bool {
		ref := target.GetResTarget().Val.GetColumnRef()
		return isStar(ref) && len(ref.Fields) == 1
	}
	if slices.ContainsFunc(b.selection.TargetList, bareStar) || !every(b.sources, func(other *source) bool { return !other.nullable && other.table != nil }) {
		return nil
	}
	query = proto.CloneOf(b.selection)
	query.FromClause, query.WhereClause = nil, and(without(b.conditions, conditions...)...)
	for _, other := range b.sources {
		query.FromClause = append(query.FromClause, other.node)
	}
	query.FromClause = append(without(query.FromClause, src.node), item)
	return query
}
