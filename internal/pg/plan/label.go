package plan

import (
	"cmp"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// Label names the node as EXPLAIN's text format does, without VERBOSE. It holds no values.
// See ExplainNode in https://git.postgresql.org/gitweb/?p=postgresql.git;a=blob;f=src/backend/commands/explain.c.
func (n *Node) Label() string {
	label := n.operation()
	if n.PartialMode != "" && n.PartialMode != "Simple" {
		label = n.PartialMode + " " + label
	}
	if n.ParallelAware {
		label = "Parallel " + label
	}
	if n.Type == "Bitmap Index Scan" {
		return label + " on " + sqlscan.QuoteName(n.Index)
	}
	if n.ScanDirection == "Backward" {
		label += " Backward"
	}
	if n.Index != "" {
		label += " using " + sqlscan.QuoteName(n.Index)
	}
	object := cmp.Or(n.Relation, n.CTE, n.Function)
	if object != "" || n.Alias != "" {
		label += " on"
	}
	if object != "" {
		label += " " + sqlscan.QuoteName(object)
	}
	if n.Alias != "" && n.Alias != object {
		label += " " + sqlscan.QuoteName(n.Alias)
	}
	return label
}

var aggregateNames = map[string]string{"Sorted": "GroupAggregate", "Hashed": "HashAggregate", "Mixed": "MixedAggregate"}

func (n *Node) operation() string {
	switch {
	case n.Type == "Aggregate":
		return cmp.Or(aggregateNames[n.Strategy], n.Type)
	case n.Type == "SetOp" && n.Strategy == "Hashed":
		return strings.TrimSpace("HashSetOp " + n.Command)
	case n.Type == "SetOp":
		return strings.TrimSpace("SetOp " + n.Command)
	case n.Type == "ModifyTable":
		return cmp.Or(n.Operation, n.Type)
	case n.IsJoin() && n.joinType() != innerJoin:
		return strings.TrimSuffix(n.Type, " Join") + " " + n.JoinType + " Join"
	default:
		return n.Type
	}
}

// Conditions are the node's lines such as "Filter: (total > 5)". Without values each
// constant is $?.
func (n *Node) Conditions(values bool) []string {
	var lines []string
	add := func(name, sql string) {
		if !values {
			sql = HideValues(sql)
		}
		if sql != "" {
			lines = append(lines, name+": "+sql)
		}
	}
	add("Sort Key", strings.Join(n.SortKey, ", "))
	add("Group Key", strings.Join(n.GroupKey, ", "))
	for _, c := range n.conditions() {
		add(c.name, *c.sql)
	}
	return lines
}

type namedCondition struct {
	name string
	sql  *string
}

// conditions lists every field that holds one expression, in EXPLAIN's order.
func (n *Node) conditions() []namedCondition {
	return []namedCondition{
		{"Index Cond", &n.IndexCond}, {"Recheck Cond", &n.RecheckCond}, {"TID Cond", &n.TIDCond}, {"Order By", &n.OrderBy},
		{"Hash Cond", &n.HashCond}, {"Merge Cond", &n.MergeCond}, {"Join Filter", &n.JoinFilter},
		{"One-Time Filter", &n.OneTimeFilter}, {"Run Condition", &n.RunCondition}, {"Filter", &n.Filter},
	}
}
