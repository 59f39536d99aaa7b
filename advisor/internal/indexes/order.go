package indexes

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// order is that in which a plan wants a scan's rows.
type order struct {
	keys []facts.Key
	// sort is the node that makes it, or nil where the scan walks an index.
	sort *plan.Node
	// limited says that the plan stops when it has enough, having taken a fraction of the rows.
	limited  bool
	fraction float64
}

func (o order) isWalk() bool { return o.limited && o.sort == nil }

// wantedOrder is that of a sort under a LIMIT, of min or max, of the index that a LIMIT walks, or
// else of the nearest sort.
func (s *scan) wantedOrder() order {
	nearest := order{fraction: 1}
	if keys := s.walkedKeys(); len(keys) > 0 && s.q.limitOf(s.node) != nil {
		// The rows that match may all lie at the far end of the walk, so more may follow than it suggests.
		taken := s.q.work[s.node].Rows / s.runs / max(s.q.tree.Planned(s.node), 1)
		if s.node.Loops == nil {
			taken = s.q.plannedFraction(s.node)
		}
		nearest = order{keys: keys, limited: true, fraction: min(s.done, taken)}
	}
	for n, input := range s.q.above(s.node) {
		parent := s.q.tree.Parent(n)
		switch {
		case n.Type == "Limit", n.IsJoin() && !drives(n, input), s.q.work[n].Runs < s.runs:
			return nearest
		case n.Type == "Aggregate" && n.Strategy == "Plain":
			if key, ok := s.extreme(n); ok {
				return order{keys: []facts.Key{key}, sort: n, limited: true, fraction: min(s.runs/max(s.q.work[input].Rows, 1), 1)}
			}
			return nearest
		case len(n.SortKey) == 0 || len(n.Inputs()) != 1 || (parent != nil && parent.Type == "Merge Join"):
		case s.q.limitOf(n) != nil:
			return order{keys: s.sortKeys(n), sort: n, limited: true, fraction: s.done * s.q.taken(n)}
		case nearest.keys == nil:
			nearest = order{keys: s.sortKeys(n), sort: n, fraction: 1}
		}
	}
	return nearest
}

// limitOf finds the Limit that can stop a node before its end.
func (q *query) limitOf(n *plan.Node) *plan.Node {
	for above := range q.above(n) {
		switch {
		case above.Type == "Limit":
			return above
		case above.Type == "Sort", above.Type == "Hash", above.Type == "Aggregate" && above.Strategy != "Sorted":
			return nil
		}
	}
	return nil
}

// plannedFraction is how much of a node's rows the planner expects a Limit to take.
func (q *query) plannedFraction(n *plan.Node) float64 {
	limit := q.limitOf(n)
	if limit == nil || len(limit.Inputs()) != 1 || q.work[n].Runs > q.work[limit].Runs {
		return 1
	}
	return min(limit.Rows*q.work[limit].Runs/max(q.work[limit.Inputs()[0]].Rows, 1), 1)
}

// taken is the fraction of a sort's input that was asked of it.
func (q *query) taken(sort *plan.Node) float64 {
	if sort.Loops == nil {
		if sort.Type != "Sort" && !q.TimedOut {
			return 1 // the scan's own fraction has it
		}
		return q.plannedFraction(sort)
	}
	return min(max(q.work[sort].Rows, 1)/max(q.work[sort.Inputs()[0]].Rows, 1), 1)
}

// sortKeys are the leading keys of a sort that are the table's own.
func (s *scan) sortKeys(sort *plan.Node) (keys []facts.Key) {
	for _, sql := range sort.SortKey {
		by := parseSorted(sql)
		e, collation := by.GetNode(), ""
		if collate := e.GetCollateClause(); collate != nil {
			e, collation = collate.Arg, parsetree.LastName(collate.Collname)
		}
		key, ok := s.term(e)
		if !ok || by.SortbyDir == pg.SortByDir_SORTBY_USING {
			break
		}
		key.Collation, key.Descending = collation, by.SortbyDir == pg.SortByDir_SORTBY_DESC
		key.NullsFirst = by.SortbyNulls == pg.SortByNulls_SORTBY_NULLS_FIRST || (key.Descending && by.SortbyNulls != pg.SortByNulls_SORTBY_NULLS_LAST)
		keys = append(keys, key)
	}
	// A backward scan gives the reverse, and an ascending index fills its pages better.
	if every(keys, func(key facts.Key) bool { return key.Descending && key.NullsFirst }) {
		return reversed(keys)
	}
	return keys
}

// walkedKeys are those of the index that the scan reads in order, after the ones that it holds to a value.
func (s *scan) walkedKeys() (keys []facts.Key) {
	if s.node.Index == "" {
		return nil
	}
	if s.table == nil {
		for _, c := range those(s.conditionsIn(s.node.IndexCond), is(bound, notNull)) {
			keys = append(keys, c.key)
		}
		return keys
	}
	if s.used.Method != BTree {
		return nil
	}
	return those(s.used.Keys, func(key facts.Key) bool { return !slices.ContainsFunc(on(key, s.conditions), is(equal)) })
}

// extreme finds the one key of which an aggregate wants only the least or the greatest value.
func (s *scan) extreme(aggregate *plan.Node) (key facts.Key, found bool) {
	if s.q.tree.Parent(s.top) != aggregate {
		return key, false
	}
	for _, sql := range aggregate.Output {
		for _, call := range find[*pg.FuncCall](parse(sql)) {
			name := parsetree.LastName(call.Funcname)
			if name != "min" && name != "max" {
				if s.steadyCall(call) {
					continue
				}
				return key, false
			}
			if len(call.Args) != 1 || call.AggFilter != nil {
				return key, false
			}
			own, ok := s.term(call.Args[0])
			if !ok || (found && own != key) {
				return key, false
			}
			key, found = own, true
		}
	}
	return key, found
}
