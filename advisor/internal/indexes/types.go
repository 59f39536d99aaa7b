package indexes

import (
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
)

// This file knows what the server allows in an index. A plan shows the types of casts only, so
// where one is not known the answer is the cautious one.

var (
	systemColumns = strings.Fields("ctid xmin xmax cmin cmax tableoid")
	// steadyFunctions are immutable in every overload that a column can be given to.
	steadyFunctions = strings.Fields(`lower upper initcap btrim ltrim rtrim lpad rpad left right substr substring split_part reverse replace
		regexp_replace translate md5 sha256 encode decode length char_length octet_length strpos abs round floor ceil trunc mod
		array_length cardinality string_to_array json_extract_path_text jsonb_extract_path jsonb_extract_path_text jsonb_array_length
		jsonb_typeof jsonb_path_query_array setweight int4range int8range numrange daterange tsrange tstzrange`)
	// zonedFunctions read the session's time zone if they are given a timestamptz.
	zonedFunctions = strings.Fields("date_trunc date_part extract date")
	// plainTypes are cast to each other by no setting of the session.
	plainTypes = strings.Fields("text varchar bpchar citext int2 int4 int8 numeric float4 float8 bool uuid json jsonb inet text[] varchar[] int4[] int8[]")
	// unorderedTypes have no operator class for a B-tree.
	unorderedTypes = strings.Fields("json xml point line lseg box path polygon circle xid cid aclitem jsonpath")
	shortTypes     = strings.Fields("int2 int4 int8 float4 float8 bool uuid date timestamp timestamptz")
)

// typeOf names the type of an expression as pg_type does, with [] for an array, or is "".
func (s scope) typeOf(e *pg.Node) string {
	switch node := e.GetNode().(type) {
	case *pg.Node_TypeCast:
		return typeName(node.TypeCast.TypeName)
	case *pg.Node_ColumnRef:
		if column := s.column(facts.Key{Column: parsetree.LastName(node.ColumnRef.Fields)}); column != nil && s.owns(node.ColumnRef) {
			return nameOfType(column.Type)
		}
	case *pg.Node_CoalesceExpr:
		return s.typeOf(node.CoalesceExpr.Args[0])
	case *pg.Node_AExpr:
		switch parsetree.LastName(node.AExpr.Name) {
		case "->>", "#>>":
			return "text"
		case "->", "#>", "||":
			return s.typeOf(node.AExpr.Lexpr)
		}
	case *pg.Node_FuncCall:
		return s.resultOf(node.FuncCall)
	}
	return ""
}

func (s scope) resultOf(call *pg.FuncCall) string {
	switch name := parsetree.LastName(call.Funcname); {
	case name == "date", strings.HasSuffix(name, "range"):
		return name
	case name == "timezone" && len(call.Args) == 2 && s.typeOf(call.Args[1]) == "timestamp":
		return "timestamptz"
	case name == "timezone":
		return "timestamp"
	case name == "date_trunc" && len(call.Args) > 1:
		return s.typeOf(call.Args[1])
	case strings.HasSuffix(name, "_text"), name == "lower", name == "upper", name == "split_part":
		return "text"
	}
	return ""
}

func nameOfType(t value.Type) string {
	if t.Element != nil {
		return nameOfType(*t.Element) + "[]"
	}
	if base, ok := value.Builtin(t.Base); ok {
		t = base
	}
	return strings.Trim(t.SQL[strings.LastIndex(t.SQL, ".")+1:], `"`)
}

// immutable reports an expression that depends on nothing but a row of the table.
func (s scope) immutable(e *pg.Node) bool {
	all := func(parts ...*pg.Node) bool { return every(parts, s.immutable) }
	switch node := e.GetNode().(type) {
	case nil, *pg.Node_AConst:
		return true
	case *pg.Node_ColumnRef:
		name := parsetree.LastName(node.ColumnRef.Fields)
		known := s.table == nil || s.table.Column(name) != nil
		return s.owns(node.ColumnRef) && name != "" && known && !slices.Contains(systemColumns, name)
	case *pg.Node_TypeCast:
		from, to := s.typeOf(node.TypeCast.Arg), typeName(node.TypeCast.TypeName)
		plain := slices.Contains(plainTypes, to) && (from == "" || slices.Contains(plainTypes, from))
		local := isLocalTime(from) && isLocalTime(to)
		return node.TypeCast.Arg.GetAConst() != nil || ((plain || local || from == to) && all(node.TypeCast.Arg))
	case *pg.Node_AExpr:
		return s.steadyOperator(node.AExpr) && all(node.AExpr.Lexpr, node.AExpr.Rexpr)
	case *pg.Node_FuncCall:
		return s.steadyCall(node.FuncCall) && all(node.FuncCall.Args...)
	case *pg.Node_BoolExpr:
		return all(node.BoolExpr.Args...)
	case *pg.Node_NullTest:
		return all(node.NullTest.Arg)
	case *pg.Node_BooleanTest:
		return all(node.BooleanTest.Arg)
	case *pg.Node_CoalesceExpr:
		return all(node.CoalesceExpr.Args...)
	case *pg.Node_MinMaxExpr:
		return all(node.MinMaxExpr.Args...)
	case *pg.Node_AArrayExpr:
		return all(node.AArrayExpr.Elements...)
	case *pg.Node_CaseExpr:
		return all(node.CaseExpr.Arg, node.CaseExpr.Defresult) && all(node.CaseExpr.Args...)
	case *pg.Node_CaseWhen:
		return all(node.CaseWhen.Expr, node.CaseWhen.Result)
	}
	return false
}

func isLocalTime(name string) bool { return name == "timestamp" || name == "date" }

func (s scope) steadyOperator(operation *pg.A_Expr) bool {
	left, right := s.typeOf(operation.Lexpr), s.typeOf(operation.Rexpr)
	if left == "timestamptz" || right == "timestamptz" {
		return left == right
	}
	return right != "interval" || left != ""
}

func (s scope) steadyCall(call *pg.FuncCall) bool {
	switch name := parsetree.LastName(call.Funcname); {
	case name == "to_tsvector", name == "timezone":
		return len(call.Args) == 2 // with one, the session gives the other
	case slices.Contains(zonedFunctions, name):
		return len(call.Args) == 3 || (len(call.Args) > 0 && isLocalTime(s.typeOf(call.Args[len(call.Args)-1])))
	default:
		return slices.Contains(steadyFunctions, name) || (s.table != nil && slices.Contains(s.table.Server.Immutable, name))
	}
}

// ordered reports whether a B-tree can hold the values of an expression.
func (s scope) ordered(e *pg.Node) bool { return !slices.Contains(unorderedTypes, s.typeOf(e)) }

// isShort reports an expression whose values are short, however long its columns' are.
func (s scope) isShort(e *pg.Node) bool {
	digests := []string{"md5", "sha256", "length", "char_length", "octet_length"}
	return slices.Contains(shortTypes, s.typeOf(e)) || slices.Contains(digests, parsetree.LastName(e.GetFuncCall().GetFuncname()))
}
