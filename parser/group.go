package parser

import (
	"maps"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
)

// group fills Groups and gives the probe the query's grouping.
func (b *builder) group(query, probe *pg.SelectStmt) {
	var keys []groupKey
	switch starred := slices.ContainsFunc(query.TargetList, func(t *pg.Node) bool { return isStar(valueOf(t)) }); {
	case len(query.DistinctClause) > 0:
		keepSelectList(query, probe)
		for _, target := range query.TargetList {
			keys = append(keys, groupKey{value: valueOf(target)})
		}
	case starred && slices.ContainsFunc(flatten(query.GroupClause), isOrdinal):
		keepSelectList(query, probe) // only the catalog can count the positions
	default:
		keys = regroup(query, probe)
	}
	for _, key := range keys {
		expression := b.expressionOf(b.qualifyMerged(key.value))
		expression.Alias = key.alias
		b.shape.Groups = append(b.shape.Groups, expression)
	}
}

// groupKey is a value to group by, with the alias by which GROUP BY named it, if any.
type groupKey struct {
	value *pg.Node
	alias string
}

func keepSelectList(query, probe *pg.SelectStmt) {
	probe.TargetList, probe.DistinctClause = query.TargetList, query.DistinctClause
	probe.GroupClause, probe.WindowClause = query.GroupClause, query.WindowClause
}

// regroup copies GROUP BY to the probe, with those items of the select list
// that it may refer to, and returns the keys with such references resolved.
func regroup(query, probe *pg.SelectStmt) (keys []groupKey) {
	named := map[string]*pg.Node{}
	for _, target := range slices.Backward(query.TargetList) {
		named[outputName(target.GetResTarget())] = target
	}
	maps.DeleteFunc(named, func(name string, target *pg.Node) bool { return name == "" || !mayBeMeant(valueOf(target), name) })
	var kept []*pg.Node
	positions := map[*pg.Node]int{}
	keep := func(target *pg.Node) int {
		if positions[target] == 0 {
			kept = append(kept, target)
			positions[target] = len(kept)
		}
		return positions[target]
	}
	resolved := map[groupKey]bool{}
	for _, key := range flatten(query.GroupClause) {
		meant, name := groupKey{value: key}, bareName(key)
		if n := int(key.GetAConst().GetIval().GetIval()); n >= 1 && n <= len(query.TargetList) {
			meant.value, key = valueOf(query.TargetList[n-1]), integerNode(keep(query.TargetList[n-1]))
		} else if target := named[name]; target != nil {
			// A table's column of that name would win; the probe leaves the choice to the server.
			keep(target)
			meant = groupKey{valueOf(target), name}
		}
		probe.GroupClause = append(probe.GroupClause, key)
		if !resolved[meant] {
			resolved[meant], keys = true, append(keys, meant)
		}
	}
	if kept != nil {
		probe.TargetList = kept
	}
	return keys
}

// mayBeMeant reports whether GROUP BY name can refer to the select list's value of that name.
func mayBeMeant(value *pg.Node, name string) bool {
	refs, _ := columnRefs(value)
	if value.GetColumnRef() != nil {
		return bareName(value) != name
	}
	return !callsIn(value).aggregate && value.GetFuncCall().GetOver() == nil &&
		!slices.ContainsFunc(refs, func(ref *pg.ColumnRef) bool { return nameOf(ref.Fields).Name == name })
}

func valueOf(target *pg.Node) *pg.Node { return target.GetResTarget().GetVal() }

func isOrdinal(key *pg.Node) bool { return key.GetAConst().GetIval() != nil }

// flatten turns GROUP BY (a, b) into GROUP BY a, b.
func flatten(keys []*pg.Node) (flat []*pg.Node) {
	for _, key := range keys {
		if row := key.GetRowExpr(); row.GetRowFormat() == pg.CoercionForm_COERCE_IMPLICIT_CAST {
			flat = append(flat, flatten(row.Args)...)
		} else {
			flat = append(flat, key)
		}
	}
	return flat
}

// outputName is a result column's name, in the cases in which people group by it.
func outputName(target *pg.ResTarget) string {
	switch value := uncast(target.Val); {
	case target.Name != "":
		return target.Name
	case value.GetCoalesceExpr() != nil:
		return "coalesce"
	case value.GetColumnRef() != nil:
		return nameOf(value.GetColumnRef().Fields).Name
	default:
		return nameOf(value.GetFuncCall().GetFuncname()).Name
	}
}
