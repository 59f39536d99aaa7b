package parser

import (
	"slices"
	"strconv"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
)

// Holes travel through the deparser as things that no statement can contain:
// names longer than the scanner lets through, and parameters that Normalize refuses.
const (
	markPrefix   = "pgfeedback_mark_that_is_longer_than_any_identifier_can_ever_be___"
	relationMark = markPrefix + "relation_"
	// rowMark, followed by a relation's mark, stands for the columns that identify its rows.
	rowMark = markPrefix + "row_"

	transactionTimeParam = 1 << 30
	statementTimeParam   = transactionTimeParam + 1
)

// rewriter puts holes into a tree, and notes what rules out learning from it.
type rewriter struct {
	relations []Name
	indexes   map[Name]int
	// ctes counts the CTEs in scope by name.
	ctes map[string]int
	// unqualified are the tables whose schema was taken out of a column reference.
	unqualified   map[string]bool
	why           Why
	locks, writes bool
	usesCursor    bool
}

func rewrite(statement *pg.Node) *rewriter {
	r := &rewriter{indexes: map[Name]int{}, ctes: map[string]int{}, unqualified: map[string]bool{}}
	parsetree.Walk(statement, r.visit)
	seen := map[string]bool{}
	for _, relation := range r.relations {
		if r.unqualified[relation.Name] && seen[relation.Name] {
			r.why = UnclearSyntax // only the schema told a.t.x from b.t.x
		}
		seen[relation.Name] = true
	}
	return r
}

func (r *rewriter) visit(m proto.Message) bool {
	switch m := m.(type) {
	case *pg.Node:
		replaceClock(m)
	case *pg.SelectStmt:
		return r.visitScope(m, m.WithClause, nil)
	case *pg.UpdateStmt:
		return r.visitScope(m, m.WithClause, m.Relation)
	case *pg.DeleteStmt:
		return r.visitScope(m, m.WithClause, m.Relation)
	case *pg.InsertStmt:
		return r.visitScope(m, m.WithClause, m.Relation)
	case *pg.MergeStmt:
		return r.visitScope(m, m.WithClause, m.Relation)
	case *pg.WithClause:
		return false // visitScope has been there
	case *pg.LockingClause:
		r.locks = true
		if m.WaitPolicy == pg.LockWaitPolicy_LockWaitSkip {
			r.why = SkipLocked
		}
		return false // FOR UPDATE OF names aliases
	case *pg.RangeVar:
		if m.Schemaname != "" || r.ctes[m.Relname] == 0 {
			r.replaceRelation(m)
		}
	case *pg.RangeFunction:
		// FROM now() has to remain a call.
		for _, function := range m.Functions {
			parsetree.WalkBelow(function.GetList().GetItems()[0], r.visit)
		}
		walkAll(m.Coldeflist, r.visit)
		return false
	case *pg.ResTarget:
		if name, _ := clockOf(uncast(m.Val)); m.Name == "" {
			m.Name = name
		}
	case *pg.ColumnRef:
		if n := len(m.Fields); n > 2 {
			m.Fields = m.Fields[n-2:]
			r.unqualified[m.Fields[0].GetString_().GetSval()] = true
		}
	case *pg.RangeTableSample:
		r.why = TableSample
	case *pg.CurrentOfExpr:
		r.why = CurrentOf
		r.usesCursor = true
	}
	return true
}

// visitScope visits a statement with its CTEs in scope. A CTE sees those before
// it, or all under RECURSIVE; the target of a write is never one.
func (r *rewriter) visitScope(statement proto.Message, with *pg.WithClause, target *pg.RangeVar) bool {
	if target != nil {
		r.writes = true
		r.replaceRelation(target)
	}
	declare := func(ctes []*pg.Node, change int) {
		for _, cte := range ctes {
			r.ctes[cte.GetCommonTableExpr().GetCtename()] += change
		}
	}
	if with.GetRecursive() {
		declare(with.Ctes, 1)
	}
	for i, cte := range with.GetCtes() {
		parsetree.Walk(cte, r.visit)
		if cte.GetCommonTableExpr().GetCtequery().GetSelectStmt() == nil {
			r.why = ModifyingCTE
		}
		if !with.Recursive {
			declare(with.Ctes[i:i+1], 1)
		}
	}
	parsetree.WalkBelow(statement, r.visit)
	declare(with.GetCtes(), -1)
	return false
}

func (r *rewriter) replaceRelation(table *pg.RangeVar) {
	if _, done := markedRelation(table.Relname); done {
		return
	}
	name := Name{Schema: table.Schemaname, Name: table.Relname}
	index, known := r.indexes[name]
	if !known {
		index = len(r.relations)
		r.indexes[name], r.relations = index, append(r.relations, name)
	}
	if table.Alias == nil {
		table.Alias = &pg.Alias{Aliasname: table.Relname}
	}
	table.Catalogname, table.Schemaname, table.Relname = "", "", relationMark+strconv.Itoa(index)
}

func markedRelation(name string) (index int, ok bool) {
	digits, ok := strings.CutPrefix(name, relationMark)
	if ok {
		index, _ = strconv.Atoi(digits)
	}
	return index, ok
}

func uncast(node *pg.Node) *pg.Node {
	for node.GetTypeCast() != nil {
		node = node.GetTypeCast().Arg
	}
	return node
}

var clockKeywords = map[pg.SQLValueFunctionOp]struct{ name, typeName string }{
	pg.SQLValueFunctionOp_SVFOP_CURRENT_DATE:        {"current_date", "date"},
	pg.SQLValueFunctionOp_SVFOP_CURRENT_TIME:        {"current_time", "timetz"},
	pg.SQLValueFunctionOp_SVFOP_CURRENT_TIME_N:      {"current_time", "timetz"},
	pg.SQLValueFunctionOp_SVFOP_CURRENT_TIMESTAMP:   {"current_timestamp", "timestamptz"},
	pg.SQLValueFunctionOp_SVFOP_CURRENT_TIMESTAMP_N: {"current_timestamp", "timestamptz"},
	pg.SQLValueFunctionOp_SVFOP_LOCALTIME:           {"localtime", "time"},
	pg.SQLValueFunctionOp_SVFOP_LOCALTIME_N:         {"localtime", "time"},
	pg.SQLValueFunctionOp_SVFOP_LOCALTIMESTAMP:      {"localtimestamp", "timestamp"},
	pg.SQLValueFunctionOp_SVFOP_LOCALTIMESTAMP_N:    {"localtimestamp", "timestamp"},
}

// clockOf returns, for a node that reads the clock, its name as a result column and its hole.
func clockOf(node *pg.Node) (name string, hole *pg.Node) {
	if call := node.GetFuncCall(); call != nil && len(call.Args) == 0 && !call.AggStar && call.Over == nil {
		switch name := builtin(call.Funcname); name {
		case "now", "transaction_timestamp":
			return name, pg.MakeParamRefNode(transactionTimeParam, 0)
		case "statement_timestamp", "clock_timestamp":
			return name, pg.MakeParamRefNode(statementTimeParam, 0)
		}
	}
	function := node.GetSqlvalueFunction()
	keyword, ok := clockKeywords[function.GetOp()]
	if !ok {
		return "", nil
	}
	hole = pg.MakeParamRefNode(transactionTimeParam, 0)
	if function.Op == pg.SQLValueFunctionOp_SVFOP_CURRENT_TIMESTAMP {
		return keyword.name, hole
	}
	typeName := &pg.TypeName{Names: nameNodes("pg_catalog", keyword.typeName), Typemod: -1}
	if function.Typmod >= 0 {
		typeName.Typmods = []*pg.Node{integerNode(int(function.Typmod))}
	}
	return keyword.name, &pg.Node{Node: &pg.Node_TypeCast{TypeCast: &pg.TypeCast{Arg: hole, TypeName: typeName}}}
}

func replaceClock(node *pg.Node) {
	if _, hole := clockOf(node); hole != nil {
		node.Node = hole.Node
	}
}

func hasRelation(tree proto.Message) (found bool) {
	parsetree.Walk(tree, func(m proto.Message) bool {
		if table, ok := m.(*pg.RangeVar); ok && !found {
			_, found = markedRelation(table.Relname)
		}
		return !found
	})
	return found
}

// appendNew keeps a list free of repeats.
func appendNew[T comparable](list []T, item T) []T {
	// Looking only this far back keeps a huge statement linear; a repeat does no harm.
	const window = 256
	if slices.Contains(list[max(0, len(list)-window):], item) {
		return list
	}
	return append(list, item)
}
