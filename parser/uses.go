package parser

import (
	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
)

// sessionFunctions answer differently on another connection.
var sessionFunctions = wordSet(`
	current_setting set_config current_schema current_schemas current_user session_user system_user getpgusername
	currval lastval pg_backend_pid pg_my_temp_schema pg_has_role inet_client_addr inet_client_port
	txid_current txid_current_if_assigned pg_current_xact_id pg_current_xact_id_if_assigned`)

func usesOf(statement proto.Message) (uses Uses) {
	parsetree.Walk(statement, uses.note)
	return uses
}

func (u *Uses) note(m proto.Message) bool {
	switch m := m.(type) {
	case *pg.FuncCall:
		u.Functions = appendNew(u.Functions, nameOf(m.Funcname))
		u.Session = u.Session || sessionFunctions[builtin(m.Funcname)]
	case *pg.RangeTableSample:
		u.Functions = appendNew(u.Functions, nameOf(m.Method))
	case *pg.SQLValueFunction:
		u.Session = u.Session || m.Op != pg.SQLValueFunctionOp_SVFOP_CURRENT_CATALOG
	case *pg.TypeName:
		u.Types = appendNew(u.Types, nameOf(m.Names))
	case *pg.ColumnRef:
		u.noteFields(m.Fields[1:])
	case *pg.A_Indirection:
		u.noteFields(m.Indirection)
	default:
		for _, operator := range operatorsOf(m) {
			u.Operators = appendNew(u.Operators, operator)
		}
	}
	return true
}

func (u *Uses) noteFields(parts []*pg.Node) {
	for _, part := range parts {
		if field := part.GetString_(); field != nil {
			u.Fields = appendNew(u.Fields, field.Sval)
		}
	}
}

// operatorsOf lists the operators that the server looks up by name for a node.
func operatorsOf(m proto.Message) []Name {
	equates := false
	switch m := m.(type) {
	case *pg.A_Expr:
		switch {
		case !isBetween(m):
			return []Name{nameOf(m.Name)}
		case m.Kind == pg.A_Expr_Kind_AEXPR_BETWEEN || m.Kind == pg.A_Expr_Kind_AEXPR_BETWEEN_SYM:
			return []Name{{Name: ">="}, {Name: "<="}}
		}
		return []Name{{Name: "<"}, {Name: ">"}}
	case *pg.SubLink:
		if m.OperName != nil {
			return []Name{nameOf(m.OperName)}
		}
		equates = m.Testexpr != nil
	case *pg.SortBy:
		if m.UseOp != nil {
			return []Name{nameOf(m.UseOp)}
		}
	case *pg.CTECycleClause:
		return []Name{{Name: "="}, {Name: "<>"}}
	case *pg.CaseExpr:
		equates = m.Arg != nil
	case *pg.JoinExpr:
		equates = m.IsNatural || m.UsingClause != nil
	}
	if equates {
		return []Name{{Name: "="}}
	}
	return nil
}

func isBetween(e *pg.A_Expr) bool {
	return e.Kind >= pg.A_Expr_Kind_AEXPR_BETWEEN && e.Kind <= pg.A_Expr_Kind_AEXPR_NOT_BETWEEN_SYM
}
