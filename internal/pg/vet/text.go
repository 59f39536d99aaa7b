package vet

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/parser"
)

const (
	systemSchema = "pg_catalog"
	tempSchema   = "pg_temp"
)

// text is what the parse tree of one statement says.
type text struct {
	// source is the SQL as it was given; bound is the same with parameters for its literals.
	source string
	bound  bound

	relations, functions, operators, types []parser.Name
	// fields are the f of t.f and (x).f, which the server tries as a column, a function and a type.
	fields []string
	// written are the relations whose rows it changes.
	written []parser.Name
	// targets are the relations and statistics objects that it makes, alters or writes to.
	targets []parser.Name
	// ctes are the names that WITH gives.
	ctes []string

	params         int
	utility        bool
	vacuums, locks bool
	// identity says that it asks for current_user or its kin.
	identity bool
	// searches says that the server may look other names up in the search path, such as a collation's.
	searches bool
	err      error
}

func (t *text) writes() bool { return t.locks || len(t.written) > 0 }

// querySyntax lists the nodes that a query may have. Any other is refused.
var querySyntax = words(`
	A_ArrayExpr A_Const A_Expr A_Indices A_Indirection A_Star Alias BitString BoolExpr Boolean BooleanTest CTECycleClause
	CTESearchClause CaseExpr CaseWhen CoalesceExpr CollateClause ColumnDef ColumnRef CommonTableExpr DeleteStmt Float FuncCall
	GroupingFunc GroupingSet IndexElem InferClause InsertStmt Integer JoinExpr JsonAggConstructor JsonArgument JsonArrayAgg
	JsonArrayConstructor JsonArrayQueryConstructor JsonBehavior JsonFormat JsonFuncExpr JsonIsPredicate JsonKeyValue JsonObjectAgg
	JsonObjectConstructor JsonOutput JsonParseExpr JsonReturning JsonScalarExpr JsonSerializeExpr JsonTable JsonTableColumn
	JsonTablePathSpec JsonValueExpr List LockingClause MergeStmt MergeSupportFunc MergeWhenClause MinMaxExpr MultiAssignRef
	NamedArgExpr Node NullTest OnConflictClause ParamRef RangeFunction RangeSubselect RangeTableFunc RangeTableFuncCol
	RangeTableSample RangeVar ResTarget RowExpr SQLValueFunction SelectStmt SetToDefault SortBy String SubLink TypeCast TypeName
	UpdateStmt WindowDef WithClause XmlExpr XmlSerialize`)

func parseOne(sql string) (*pg.Node, error) {
	// The parser would stop at a zero byte, and its message may quote a value.
	tree, err := pg.Parse(sql)
	if err != nil || len(tree.Stmts) != 1 || strings.ContainsRune(sql, 0) {
		return nil, fmt.Errorf("%w: it does not parse as one statement", ErrNotAllowed)
	}
	return tree.Stmts[0].Stmt, nil
}

// parseQuery reads a SELECT or a write that has so many parameters of the client's.
func parseQuery(sql string, params int) (*text, error) {
	root, err := parseOne(sql)
	if err != nil {
		return nil, err
	}
	t := &text{source: sql, params: params}
	t.read(root)
	if t.err != nil {
		return nil, t.err
	}
	t.bound, err = bindLiterals(sql, root, params)
	return t, err
}

// read notes all that a part of a query names.
func (t *text) read(tree proto.Message) {
	parsetree.Walk(tree, func(m proto.Message) bool {
		if kind := reflect.TypeOf(m).Elem().Name(); !querySyntax[kind] {
			t.refuse(kind)
			return false
		}
		t.note(m)
		return true
	})
}

func (t *text) refuse(what string) {
	if t.err == nil {
		t.err = fmt.Errorf("%w: %s", ErrNotAllowed, what)
	}
}

func (t *text) note(m proto.Message) {
	switch m := m.(type) {
	case *pg.RangeVar:
		t.relations = append(t.relations, relationName(m))
	case *pg.CommonTableExpr:
		t.ctes = append(t.ctes, m.Ctename)
	case *pg.FuncCall:
		name := nameOf(m.Funcname)
		t.functions = append(t.functions, name)
		t.searches = t.searches || takesConfiguration(name.Name)
	case *pg.RangeTableSample:
		t.functions = append(t.functions, nameOf(m.Method))
	case *pg.TypeName:
		name := nameOf(m.Names)
		t.types = append(t.types, name)
		t.searches = t.searches || strings.HasPrefix(name.Name, "reg")
	case *pg.ColumnRef:
		t.noteFields(m.Fields[1:])
	case *pg.A_Indirection:
		t.noteFields(m.Indirection)
	case *pg.SQLValueFunction:
		t.identity = t.identity || asksIdentity(int(m.Op)-1)
	case *pg.CollateClause, *pg.IndexElem:
		t.searches = true
	case *pg.LockingClause:
		t.locks = true
	case *pg.ParamRef:
		if m.Number < 1 || int(m.Number) > t.params {
			t.refuse(fmt.Sprintf("$%d has no value", m.Number))
		}
	case *pg.InsertStmt, *pg.UpdateStmt, *pg.DeleteStmt, *pg.MergeStmt:
		target := relationName(m.(interface{ GetRelation() *pg.RangeVar }).GetRelation())
		t.written = append(t.written, target)
		t.targets = append(t.targets, target)
	default:
		t.operators = append(t.operators, operatorsOf(m)...)
	}
}

// takesConfiguration reports a function of text search, which may be given a configuration's name.
func takesConfiguration(function string) bool {
	return strings.HasPrefix(function, "ts_") || strings.HasSuffix(function, "_tsvector") || strings.HasSuffix(function, "_tsquery")
}

// asksIdentity takes an SQLValueFunctionOp of primnodes.h, where the clock comes first.
func asksIdentity(op int) bool {
	const currentRole, currentCatalog = 9, 13
	return op >= currentRole && op != currentCatalog
}

func (t *text) noteFields(parts []*pg.Node) {
	for _, part := range parts {
		if field := part.GetString_(); field != nil {
			t.fields = append(t.fields, field.Sval)
		}
	}
}

// operatorsOf lists the operators that the server looks up by name for a node.
func operatorsOf(m proto.Message) []parser.Name {
	equates := false
	switch m := m.(type) {
	case *pg.A_Expr:
		if m.Kind >= pg.A_Expr_Kind_AEXPR_BETWEEN && m.Kind <= pg.A_Expr_Kind_AEXPR_NOT_BETWEEN_SYM {
			return []parser.Name{{Name: "<"}, {Name: "<="}, {Name: ">"}, {Name: ">="}}
		}
		return []parser.Name{nameOf(m.Name)}
	case *pg.SubLink:
		if m.OperName != nil {
			return []parser.Name{nameOf(m.OperName)}
		}
		equates = m.Testexpr != nil
	case *pg.SortBy:
		if m.UseOp != nil {
			return []parser.Name{nameOf(m.UseOp)}
		}
	case *pg.CTECycleClause:
		return []parser.Name{{Name: "="}, {Name: "<>"}}
	case *pg.CaseExpr:
		equates = m.Arg != nil
	case *pg.JoinExpr:
		equates = m.IsNatural || m.UsingClause != nil
	}
	if equates {
		return []parser.Name{{Name: "="}}
	}
	return nil
}

func relationName(relation *pg.RangeVar) parser.Name {
	return parser.Name{Schema: relation.GetSchemaname(), Name: relation.GetRelname()}
}

// nameOf reads a dotted name, without its database.
func nameOf(parts []*pg.Node) (name parser.Name) {
	for _, part := range parts {
		name = parser.Name{Schema: name.Name, Name: part.GetString_().GetSval()}
	}
	return name
}

// onlyTemporary reports whether all that the statement changes ends with the session.
func (t *text) onlyTemporary() bool {
	return !slices.ContainsFunc(t.targets, func(name parser.Name) bool { return name.Schema != tempSchema })
}
