package parser

import (
	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
)

func walkAll(nodes []*pg.Node, visit func(proto.Message) bool) {
	for _, node := range nodes {
		parsetree.Walk(node, visit)
	}
}

// nameOf reads a dotted name, without its database.
func nameOf(parts []*pg.Node) (name Name) {
	for _, part := range parts {
		name = Name{Schema: name.Name, Name: part.GetString_().GetSval()}
	}
	return name
}

// builtin is the name of a function, type or operator that may be the server's own; else empty.
func builtin(parts []*pg.Node) string {
	if name := nameOf(parts); name.Schema == "" || name.Schema == "pg_catalog" {
		return name.Name
	}
	return ""
}

func nameNodes(parts ...string) []*pg.Node {
	nodes := make([]*pg.Node, len(parts))
	for i, part := range parts {
		nodes[i] = pg.MakeStrNode(part)
	}
	return nodes
}

func selectNode(query *pg.SelectStmt) *pg.Node {
	return &pg.Node{Node: &pg.Node_SelectStmt{SelectStmt: query}}
}

// selectOf is SELECT value FROM from WHERE where.
func selectOf(value *pg.Node, from []*pg.Node, where *pg.Node) *pg.SelectStmt {
	return &pg.SelectStmt{
		TargetList: []*pg.Node{pg.MakeResTargetNodeWithVal(value, 0)}, FromClause: from, WhereClause: where,
		Op: pg.SetOperation_SETOP_NONE, LimitOption: pg.LimitOption_LIMIT_OPTION_DEFAULT,
	}
}

func integerNode(n int) *pg.Node { return pg.MakeAConstIntNode(int64(n), 0) }

// isStar recognizes *, t.* and (x).*.
func isStar(node *pg.Node) bool {
	parts := node.GetColumnRef().GetFields()
	if parts == nil {
		parts = node.GetAIndirection().GetIndirection()
	}
	return len(parts) > 0 && parts[len(parts)-1].GetAStar() != nil
}

// bareName is the name of a column that is written without its table; else empty.
func bareName(node *pg.Node) string {
	if fields := node.GetColumnRef().GetFields(); len(fields) == 1 {
		return fields[0].GetString_().GetSval()
	}
	return ""
}

// columnRefs lists the column references outside subqueries.
func columnRefs(node *pg.Node) (refs []*pg.ColumnRef, subquery bool) {
	parsetree.Walk(node, func(m proto.Message) bool {
		switch m := m.(type) {
		case *pg.ColumnRef:
			refs = append(refs, m)
		case *pg.SelectStmt:
			subquery = true
			return false
		}
		return true
	})
	return refs, subquery
}

func isConstant(node *pg.Node) bool {
	refs, subquery := columnRefs(node)
	return len(refs) == 0 && !subquery
}
