package parser

import (
	"fmt"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// deparser turns rewritten trees into templates, and keeps the first error.
type deparser struct {
	version int32
	err     error
}

func (d *deparser) statement(query *pg.SelectStmt) Template {
	return templateOf(d.sql(selectNode(query)))
}

func (d *deparser) expression(node *pg.Node) Template {
	if param := node.GetParamRef(); param != nil {
		return Template{parts: []part{paramPart(int(param.Number))}}
	}
	return templateOf(strings.TrimPrefix(d.sql(selectNode(selectOf(node, nil, nil))), "SELECT "))
}

// term is an expression that can stand beside an AND.
func (d *deparser) term(node *pg.Node) Template {
	if node.GetBoolExpr().GetBoolop() == pg.BoolExprType_OR_EXPR {
		node = parenthesized(node)
	}
	return d.expression(node)
}

// operand is an expression that can stand beside any operator.
func (d *deparser) operand(node *pg.Node) Template {
	if isOperation(node) {
		node = parenthesized(node)
	}
	return d.expression(node)
}

func (d *deparser) sql(statement *pg.Node) string {
	statement = proto.CloneOf(statement)
	parsetree.Walk(statement, protect)
	sql, err := pg.Deparse(&pg.ParseResult{Version: d.version, Stmts: []*pg.RawStmt{{Stmt: statement}}})
	if err != nil && d.err == nil {
		d.err = fmt.Errorf("deparse: %w", err)
	}
	return sql
}

// protect steers around the places where pg_query's deparser changes the
// meaning: above all, it leaves out parentheses that precedence needs.
func protect(m proto.Message) bool {
	switch m := m.(type) {
	case *pg.A_Expr:
		protectOperands(m)
	case *pg.NullTest:
		enclose(m.Arg)
	case *pg.BooleanTest:
		enclose(m.Arg)
	case *pg.SubLink:
		enclose(m.Testexpr)
	case *pg.CollateClause:
		enclose(m.Arg)
	case *pg.JsonIsPredicate:
		enclose(m.Expr)
	case *pg.XmlExpr:
		enclose(m.Args...)
	case *pg.SelectStmt:
		if m.LimitOption == pg.LimitOption_LIMIT_OPTION_WITH_TIES && m.LimitCount != nil {
			m.LimitCount = parenthesized(m.LimitCount)
		}
	case *pg.A_Indirection:
		if m.Arg.GetColumnRef() == nil {
			m.Arg = parenthesized(m.Arg)
		}
	case *pg.TypeCast:
		enclose(m.Arg)
	case *pg.TypeName:
		// Spelled char, a string of any length would be cut to one character.
		if builtin(m.Names) == "bpchar" && len(m.Typmods) == 0 {
			m.Names = nameNodes("bpchar")
		}
	case *pg.FuncCall:
		protectCall(m)
	}
	return true
}

func protectOperands(e *pg.A_Expr) {
	switch enclose(e.Lexpr); {
	case isBetween(e):
		enclose(e.Rexpr.GetList().GetItems()...)
	case e.Kind == pg.A_Expr_Kind_AEXPR_SIMILAR:
		enclose(e.Rexpr.GetFuncCall().GetArgs()...)
	case e.Kind != pg.A_Expr_Kind_AEXPR_OP_ANY && e.Kind != pg.A_Expr_Kind_AEXPR_OP_ALL:
		enclose(e.Rexpr)
	}
}

func protectCall(call *pg.FuncCall) {
	if call.Funcformat != pg.CoercionForm_COERCE_SQL_SYNTAX {
		return
	}
	enclose(call.Args...)
	switch builtin(call.Funcname) {
	case "xmlexists":
		call.Funcformat = pg.CoercionForm_COERCE_EXPLICIT_CALL
	case "extract":
		// The field is written without any quoting.
		if field := call.Args[0].GetAConst().GetSval().GetSval(); QuoteIdentifier(field) != field {
			call.Funcformat = pg.CoercionForm_COERCE_EXPLICIT_CALL
		}
	}
}

func enclose(nodes ...*pg.Node) {
	for _, node := range nodes {
		if isOperation(node) {
			node.Node = parenthesized(&pg.Node{Node: node.Node}).Node
		}
	}
}

func parenthesized(node *pg.Node) *pg.Node {
	return pg.MakeFuncCallNode(nameNodes(parenthesesMark), []*pg.Node{node}, 0)
}

// isOperation reports whether a node is written with an infix, prefix or suffix.
func isOperation(node *pg.Node) bool {
	switch n := node.GetNode().(type) {
	case *pg.Node_AExpr:
		return n.AExpr.Kind != pg.A_Expr_Kind_AEXPR_NULLIF
	case *pg.Node_BoolExpr, *pg.Node_NullTest, *pg.Node_BooleanTest, *pg.Node_CollateClause,
		*pg.Node_JsonIsPredicate, *pg.Node_XmlExpr:
		return true
	case *pg.Node_SubLink:
		return n.SubLink.Testexpr != nil
	case *pg.Node_FuncCall:
		return n.FuncCall.Funcformat == pg.CoercionForm_COERCE_SQL_SYNTAX &&
			slices.Contains([]string{"timezone", "overlaps", "is_normalized"}, builtin(n.FuncCall.Funcname))
	}
	return false
}

func templateOf(sql string) Template {
	var parts []part
	var text strings.Builder
	flush := func() {
		if text.Len() > 0 {
			parts = append(parts, part{text: strings.Clone(text.String())})
			text.Reset()
		}
	}
	in, copied := sqlscan.New(sql, sqlscan.Options{}), 0
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		constant, isConstant := markedConstant(token)
		if token.Kind != sqlscan.Param && !isConstant && !strings.HasPrefix(token.Text, markPrefix) {
			continue
		}
		text.WriteString(sql[copied:token.Start])
		copied = token.End()
		if index, ok := markedRelation(token.Text); ok {
			flush()
			parts = append(parts, part{hole: relationHole, index: index})
		} else if index, ok := markedRelation(strings.TrimPrefix(token.Text, rowMark)); ok {
			flush()
			parts = append(parts, part{hole: rowHole, index: index})
		} else if token.Kind == sqlscan.Param {
			flush()
			parts = append(parts, paramPart(token.ParamNumber()))
		} else if isConstant {
			flush()
			parts = append(parts, paramPart(constant))
		}
	}
	text.WriteString(sql[copied:])
	flush()
	return Template{parts: slices.Clone(parts)}
}

func paramPart(number int) part {
	switch number {
	case transactionTimeParam:
		return part{hole: transactionTimeHole}
	case statementTimeParam:
		return part{hole: statementTimeHole}
	}
	return part{hole: paramHole, index: number}
}
