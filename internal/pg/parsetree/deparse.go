package parsetree

import (
	"fmt"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// parenthesesMark is a function whose name is dropped from the output. No statement can
// contain it, since the scanner cuts names shorter.
const parenthesesMark = "pgfeedback_parentheses_with_a_name_longer_than_any_identifier_can_be"

// plainFields are the fields of EXTRACT that need no quotes.
var plainFields = strings.Fields(`century day decade dow doy epoch hour isodow isoyear julian microseconds millennium
	milliseconds minute month quarter second timezone timezone_hour timezone_minute week year`)

// Deparse spells a statement so that it parses to the same meaning. The version is that of its pg.ParseResult.
func Deparse(statement *pg.Node, version int32) (string, error) {
	statement = proto.CloneOf(statement)
	Walk(statement, protect)
	marked, err := pg.Deparse(&pg.ParseResult{Version: version, Stmts: []*pg.RawStmt{{Stmt: statement}}})
	if err != nil {
		return "", fmt.Errorf("deparse: %w", err)
	}
	var sql strings.Builder
	in, copied := sqlscan.New(marked, sqlscan.Options{}), 0
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		if token.Text == parenthesesMark {
			sql.WriteString(marked[copied:token.Start])
			copied = token.End()
		}
	}
	return sql.String() + marked[copied:], nil
}

// Builtin is the name of a function, type or operator that may be the server's own; else empty.
func Builtin(name []*pg.Node) string {
	last := len(name) - 1
	if last < 0 || (last > 0 && name[last-1].GetString_().GetSval() != "pg_catalog") {
		return ""
	}
	return name[last].GetString_().GetSval()
}

// LastName is a name without what qualifies it, and "" for *.
func LastName(parts []*pg.Node) string {
	if len(parts) == 0 {
		return ""
	}
	return parts[len(parts)-1].GetString_().GetSval()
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
			m.LimitCount = Parenthesized(m.LimitCount)
		}
	case *pg.A_Indirection:
		if m.Arg.GetColumnRef() == nil {
			m.Arg = Parenthesized(m.Arg)
		}
	case *pg.TypeCast:
		enclose(m.Arg)
	case *pg.TypeName:
		// Spelled char, a string of any length would be cut to one character.
		if Builtin(m.Names) == "bpchar" && len(m.Typmods) == 0 {
			m.Names = []*pg.Node{pg.MakeStrNode("bpchar")}
		}
	case *pg.FuncCall:
		protectCall(m)
	}
	return true
}

func protectOperands(e *pg.A_Expr) {
	switch enclose(e.Lexpr); {
	case e.Kind >= pg.A_Expr_Kind_AEXPR_BETWEEN && e.Kind <= pg.A_Expr_Kind_AEXPR_NOT_BETWEEN_SYM:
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
	switch Builtin(call.Funcname) {
	case "xmlexists":
		call.Funcformat = pg.CoercionForm_COERCE_EXPLICIT_CALL
	case "extract":
		// The field is written without any quoting.
		if field := call.Args[0].GetAConst().GetSval().GetSval(); !slices.Contains(plainFields, field) {
			call.Funcformat = pg.CoercionForm_COERCE_EXPLICIT_CALL
		}
	}
}

func enclose(nodes ...*pg.Node) {
	for _, node := range nodes {
		if IsOperation(node) {
			node.Node = Parenthesized(&pg.Node{Node: node.Node}).Node
		}
	}
}

// Parenthesized wraps a node so that Deparse writes it in parentheses.
func Parenthesized(node *pg.Node) *pg.Node {
	return pg.MakeFuncCallNode([]*pg.Node{pg.MakeStrNode(parenthesesMark)}, []*pg.Node{node}, 0)
}

// IsOperation reports whether a node is written with an infix, prefix or suffix.
func IsOperation(node *pg.Node) bool {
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
			slices.Contains([]string{"timezone", "overlaps", "is_normalized"}, Builtin(n.FuncCall.Funcname))
	}
	return false
}
