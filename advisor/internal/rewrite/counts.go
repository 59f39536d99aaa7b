package rewrite

import (
	"maps"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
)

var (
	asSubqueries = purpose{
		"count each joined table in a subquery of its own",
		"The joins multiply each other's rows only for DISTINCT to undo it, while a subquery reads each row once.",
	}
	asSubqueryOfPage = purpose{
		"aggregate the joined table in a subquery",
		"The join aggregates every group before the LIMIT keeps a few, while a subquery runs only for those.",
	}
)

// A branch is a joined table, with those that are left-joined to it in turn.
type branch struct {
	joins   []*pg.JoinExpr
	sources []*source
}

// separateCounts moves branches that are only aggregated out of FROM. That changes how often the
// other rows are repeated, so every aggregate has to be blind to repeats, unless a group is one
// row and its one branch.
func separateCounts(b *block) []edit {
	keys := b.groupKeys()
	if keys == nil || len(b.from) != 1 || len(b.sources) < 2 || b.merges {
		return nil
	}
	calls, _ := b.aggregates()
	clauses := append(conjuncts(b.where), b.from...)
	if calls == nil || !b.resolved(slices.Concat(clauses, b.selection.TargetList, calls)...) || !b.repeatable(b.from...) {
		return nil
	}
	first, joins := b.from[0], []*pg.JoinExpr(nil)
	for ; first.GetJoinExpr() != nil; first = first.GetJoinExpr().Larg {
		joins = slices.Insert(joins, 0, first.GetJoinExpr())
	}
	branches, goal := b.branches(joins), asSubqueries
	if len(b.sources) < 3 || !every(calls, ignoresRepeats) {
		if goal = asSubqueryOfPage; len(branches) != 1 || b.selection.LimitCount == nil || !b.hasKey(keys, b.sources[0]) {
			return nil
		}
	}
	changes, where := swaps{}, conjuncts(b.where)
	for _, br := range branches {
		subqueries := b.subqueriesOf(br, calls, keys)
		if len(subqueries) == 0 {
			continue
		}
		maps.Copy(changes, subqueries)
		joins = slices.DeleteFunc(joins, func(join *pg.JoinExpr) bool { return slices.Contains(br.joins, join) })
		if root := br.joins[0]; root.Jointype == pg.JoinType_JOIN_INNER {
			where = append(where, b.expression("EXISTS %s", selectOf(one(), []*pg.Node{root.Rarg}, conjuncts(root.Quals)...)))
		}
	}
	if len(changes) == 0 || (goal == asSubqueryOfPage && len(changes) < len(calls)) {
		return nil
	}
	query := substituted(b.selection, changes)
	query.FromClause, query.WhereClause = joined(first, joins), and(where...)
	return []edit{{purpose: goal, old: b.selection, new: query}}
}

func ignoresRepeats(node *pg.Node) bool {
	call := node.GetFuncCall()
	return call.AggDistinct || slices.Contains([]string{"min", "max"}, parsetree.Builtin(call.Funcname))
}

func joined(first *pg.Node, joins []*pg.JoinExpr) []*pg.Node {
	for _, join := range joins {
		first = pg.MakeJoinExprNode(join.Jointype, first, join.Rarg, join.Quals)
	}
	return []*pg.Node{first}
}

// branches splits a chain of inner and left joins, each of which adds one source.
func (b *block) branches(joins []*pg.JoinExpr) (branches []*branch) {
	if len(joins) != len(b.sources)-1 {
		return nil
	}
	for i, join := range joins {
		if join.Jointype != pg.JoinType_JOIN_LEFT && join.Jointype != pg.JoinType_JOIN_INNER {
			return nil
		}
		// A join belongs to a branch only if it finds nothing where the branch has found nothing.
		at := slices.IndexFunc(branches, func(br *branch) bool {
			return join.Jointype == pg.JoinType_JOIN_LEFT && slices.ContainsFunc(conjuncts(join.Quals), func(condition *pg.Node) bool {
				return slices.ContainsFunc(strictOperands(condition), func(operand *pg.Node) bool { return b.nullWithout(br, operand) })
			})
		})
		if at < 0 {
			at, branches = len(branches), append(branches, &branch{})
		}
		branches[at].joins = append(branches[at].joins, join)
		branches[at].sources = append(branches[at].sources, b.sources[i+1])
	}
	return branches
}

// nullWithout reports an expression that is NULL where a branch has no row.
func (b *block) nullWithout(br *branch, node *pg.Node) bool {
	if choice := node.GetCaseExpr(); choice != nil {
		return (choice.Defresult == nil || choice.Defresult.GetAConst().GetIsnull()) &&
			every(choice.Args, func(when *pg.Node) bool { return b.nullWithout(br, when.GetCaseWhen().Result) })
	}
	return slices.Contains(br.sources, b.reference(node).source) && b.typed(node).ordered()
}

// subqueriesOf returns a subquery for each aggregate of a branch, or none if the block needs the branch for more.
func (b *block) subqueriesOf(br *branch, calls, keys []*pg.Node) swaps {
	subqueries := swaps{}
	var moved []*pg.Node
	for _, join := range br.joins {
		moved = append(moved, join.Rarg, join.Quals)
	}
	from, where := joined(br.joins[0].Rarg, br.joins[1:]), conjuncts(br.joins[0].Quals)
	for _, node := range calls {
		call := node.GetFuncCall()
		if slices.Contains(orderlessAggregates, parsetree.Builtin(call.Funcname)) && len(call.Args) == 1 && b.nullWithout(br, call.Args[0]) {
			moved = append(moved, node)
			subqueries[node] = b.expression("%s", selectOf([]*pg.Node{node}, from, where...))
		}
	}
	inside := all[*pg.ColumnRef](moved...)
	for _, ref := range all[*pg.ColumnRef](b.selection) {
		to, moves := b.references[ref], slices.Contains(inside, ref)
		own := slices.Contains(br.sources, to.source)
		if (own && !moves) || (moves && !own && slices.Contains(b.sources, to.source) && !b.fixedByGroup(to, keys)) {
			return nil
		}
	}
	return subqueries
}

// fixedByGroup reports a column that has one value in a group, in a way that the server accepts.
func (b *block) fixedByGroup(ref reference, keys []*pg.Node) bool {
	column, _ := ref.source.column(ref.name)
	if column.equalIsIdentical() && b.covers(keys, ref.source, Key{Columns: []string{ref.name}}) {
		return true
	}
	return ref.source.table != nil && slices.ContainsFunc(ref.source.table.Keys, func(key Key) bool {
		return key.Primary && b.covers(keys, ref.source, key)
	})
}
