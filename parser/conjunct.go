package parser

import (
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"
)

// maxExpressions bounds what is kept of one term, such as a chain of a thousand ORs.
const maxExpressions = 16

func (b *builder) conjunctOf(term *pg.Node) Conjunct {
	refs, subquery := columnRefs(term)
	conjunct := Conjunct{SQL: b.term(term), Columns: b.columnsOf(refs), Subquery: subquery}
	conjunct.Predicate = b.predicateOf(term)
	if conjunct.Predicate == nil {
		conjunct.Join = b.joinOf(term)
		conjunct.uncast = b.uncastOf(term)
	}
	for _, operand := range comparedIn(term, nil) {
		if len(conjunct.Expressions) < maxExpressions && b.computesOnColumns(operand) {
			conjunct.Expressions = append(conjunct.Expressions, b.expressionOf(operand))
		}
	}
	return conjunct
}

func (b *builder) joinOf(term *pg.Node) *Join {
	e := term.GetAExpr()
	if e.GetKind() != pg.A_Expr_Kind_AEXPR_OP || builtin(e.Name) != "=" {
		return nil
	}
	left, leftOK := b.columnOf(e.Lexpr.GetColumnRef())
	right, rightOK := b.columnOf(e.Rexpr.GetColumnRef())
	if !leftOK || !rightOK {
		return nil
	}
	return &Join{Left: left, Right: right}
}

var (
	// mirrored maps a comparison to the one with its operands swapped.
	mirrored = map[Op]Op{Equal: Equal, NotEqual: NotEqual, Less: Greater, LessEqual: GreaterEqual, Greater: Less, GreaterEqual: LessEqual}
	// negated maps a comparison to its NOT. Both reject NULL, or neither can yield it.
	negated = map[Op]Op{
		Equal: NotEqual, NotEqual: Equal, Less: GreaterEqual, LessEqual: Greater, Greater: LessEqual, GreaterEqual: Less,
		In: NotIn, NotIn: In, Any: NotAll, NotAll: Any, IsNull: IsNotNull, IsNotNull: IsNull,
	}
)

func (b *builder) predicateOf(term *pg.Node) *Predicate {
	switch n := term.Node.(type) {
	case *pg.Node_ColumnRef:
		return b.compare(term, Equal, booleanNode(true))
	case *pg.Node_BoolExpr:
		if n.BoolExpr.Boolop == pg.BoolExprType_NOT_EXPR {
			return b.negationOf(n.BoolExpr.Args[0])
		}
	case *pg.Node_BooleanTest:
		if test := n.BooleanTest.Booltesttype; test == pg.BoolTestType_IS_TRUE || test == pg.BoolTestType_IS_FALSE {
			return b.compare(n.BooleanTest.Arg, Equal, booleanNode(test == pg.BoolTestType_IS_TRUE))
		}
	case *pg.Node_NullTest:
		if n.NullTest.Nulltesttype == pg.NullTestType_IS_NULL {
			return b.compare(n.NullTest.Arg, IsNull)
		}
		return b.compare(n.NullTest.Arg, IsNotNull)
	case *pg.Node_AExpr:
		return b.comparisonOf(n.AExpr)
	}
	return nil
}

func (b *builder) negationOf(term *pg.Node) *Predicate {
	if term.GetColumnRef() != nil {
		return b.compare(term, Equal, booleanNode(false))
	}
	if term.GetAExpr() == nil && term.GetNullTest() == nil {
		return nil
	}
	predicate := b.predicateOf(term)
	if predicate == nil || negated[predicate.Op] == "" {
		return nil
	}
	predicate.Op = negated[predicate.Op]
	return predicate
}

func (b *builder) comparisonOf(e *pg.A_Expr) *Predicate {
	op, items := Op(builtin(e.Name)), e.Rexpr.GetList().GetItems()
	switch kind := e.Kind; {
	case kind == pg.A_Expr_Kind_AEXPR_OP && mirrored[op] != "" && e.Lexpr != nil:
		if e.Lexpr.GetColumnRef() == nil {
			return b.compare(e.Rexpr, mirrored[op], e.Lexpr)
		}
		return b.compare(e.Lexpr, op, e.Rexpr)
	case kind == pg.A_Expr_Kind_AEXPR_BETWEEN:
		return b.compare(e.Lexpr, Between, items...)
	case kind == pg.A_Expr_Kind_AEXPR_IN && op == Equal:
		return b.compare(e.Lexpr, In, items...)
	case kind == pg.A_Expr_Kind_AEXPR_IN:
		return b.compare(e.Lexpr, NotIn, items...)
	case kind == pg.A_Expr_Kind_AEXPR_OP_ANY && op == Equal:
		return b.compare(e.Lexpr, Any, e.Rexpr)
	case kind == pg.A_Expr_Kind_AEXPR_OP_ALL && op == NotEqual:
		return b.compare(e.Lexpr, NotAll, e.Rexpr)
	case (kind == pg.A_Expr_Kind_AEXPR_LIKE || kind == pg.A_Expr_Kind_AEXPR_OP) && op == "~~":
		return b.likeOf(e.Lexpr, e.Rexpr)
	}
	return nil
}

func (b *builder) likeOf(subject, pattern *pg.Node) *Predicate {
	if call := pattern.GetFuncCall(); builtin(call.GetFuncname()) == "like_escape" {
		if len(call.Args) != 2 || call.Args[1].GetAConst().GetSval().GetSval() != `\` {
			return nil
		}
		pattern = call.Args[0]
	}
	return b.compare(subject, Like, pattern)
}

func (b *builder) compare(subject *pg.Node, op Op, operands ...*pg.Node) *Predicate {
	column, ok := b.columnOf(subject.GetColumnRef())
	for _, operand := range operands {
		ok = ok && isConstant(operand)
	}
	if !ok {
		return nil
	}
	predicate := &Predicate{Column: column, Op: op}
	for _, operand := range operands {
		predicate.Operands = append(predicate.Operands, b.operandOf(operand))
	}
	return predicate
}

func booleanNode(value bool) *pg.Node {
	return &pg.Node{Node: &pg.Node_AConst{AConst: &pg.A_Const{Val: &pg.A_Const_Boolval{Boolval: &pg.Boolean{Boolval: value}}}}}
}

func (b *builder) operandOf(node *pg.Node) Operand {
	operand := Operand{SQL: b.operand(node)}
	switch constant := node.GetAConst(); {
	case constant.GetIsnull():
		operand.Keyword = "null"
	case constant.GetBoolval().GetBoolval():
		operand.Keyword = "true"
	case constant.GetBoolval() != nil:
		operand.Keyword = "false"
	}
	cast := node.GetTypeCast()
	if cast != nil && len(cast.TypeName.Typmods) == 0 {
		node = cast.Arg
	}
	if number := node.GetParamRef().GetNumber(); number > 0 && number < transactionTimeParam {
		operand.Param = int(number)
		if cast != nil {
			operand.Cast = castName(cast.TypeName)
		}
	}
	return operand
}

func castName(typeName *pg.TypeName) Name {
	name := nameOf(typeName.Names)
	if name.Schema == "pg_catalog" {
		name.Schema = ""
	}
	name.Name += strings.Repeat("[]", min(len(typeName.ArrayBounds), 1))
	return name
}

// comparedIn lists the operands of the comparisons in a condition.
func comparedIn(condition *pg.Node, operands []*pg.Node) []*pg.Node {
	switch n := condition.Node.(type) {
	case *pg.Node_BoolExpr:
		for _, term := range n.BoolExpr.Args {
			operands = comparedIn(term, operands)
		}
	case *pg.Node_AExpr:
		for _, side := range []*pg.Node{n.AExpr.Lexpr, n.AExpr.Rexpr} {
			if side != nil && side.GetList() == nil {
				operands = append(operands, side)
			}
		}
	case *pg.Node_NullTest:
		return append(operands, n.NullTest.Arg)
	case *pg.Node_BooleanTest:
		return comparedIn(n.BooleanTest.Arg, operands)
	case *pg.Node_SubLink:
		if n.SubLink.Testexpr != nil {
			return append(operands, n.SubLink.Testexpr)
		}
	default:
		return append(operands, condition) // a boolean expression, compared with true
	}
	return operands
}

func (b *builder) computesOnColumns(node *pg.Node) bool {
	refs, subquery := columnRefs(node)
	for _, ref := range refs {
		if _, ok := b.columnOf(ref); !ok {
			return false
		}
	}
	return len(refs) > 0 && !subquery && node.GetColumnRef() == nil && node.GetRowExpr() == nil
}

func (b *builder) expressionOf(node *pg.Node) Expression {
	refs, _ := columnRefs(node)
	e := Expression{SQL: b.expression(node), Columns: b.columnsOf(refs)}
	e.IsColumn = node.GetColumnRef() != nil && len(e.Columns) == 1
	e.Bare = e.SQL
	for _, ref := range refs {
		if len(ref.Fields) > 1 {
			e.Bare = b.expression(editColumns(node, func(fields []*pg.Node) []*pg.Node {
				if last := fields[len(fields)-1:]; last[0].GetAStar() == nil {
					return last
				}
				return fields
			}))
			break
		}
	}
	return e
}

// editColumns returns a copy with other names in its column references.
func editColumns(node *pg.Node, edit func(fields []*pg.Node) []*pg.Node) *pg.Node {
	node = proto.CloneOf(node)
	refs, _ := columnRefs(node)
	for _, ref := range refs {
		ref.Fields = edit(ref.Fields)
	}
	return node
}
