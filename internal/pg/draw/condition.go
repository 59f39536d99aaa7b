package draw

import (
	"cmp"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
)

// test is what a condition asks of its subject.
type test uint8

const (
	equals test = iota
	differs
	above
	below
	like
	// resembles is a regular expression or a similarity, which a bare word satisfies.
	resembles
	contains
	hasKey
	matches
)

var tests = map[string]test{
	"<>": differs, ">": above, ">=": above, "<": below, "<=": below,
	"~~": like, "~~*": like, "!~~": like, "!~~*": like,
	"~": resembles, "~*": resembles, "!~": resembles, "!~*": resembles, "%": resembles, "%>": resembles, "<%": resembles,
	"@>": contains, "&&": contains, "?": hasKey, "?|": hasKey, "?&": hasKey, "@@": matches,
}

var commutators = map[string]string{">": "<", ">=": "<=", "<": ">", "<=": ">=", "<@": "@>", "@>": "<@"}

// condition compares an expression of a table with parameters.
type condition struct {
	*expression
	operand
	test test
	// foldsCase says that it is blind to case, as a search is.
	foldsCase bool
}

// operand has the parameters that carry a compared value.
type operand struct {
	params []int
	// array says that one parameter is a whole array.
	array bool
	// elements says that they stand in ARRAY[…], where the server takes them for text.
	elements bool
	// wildcards are the parameters around a pattern's text, as in $1 || $2 || $3.
	wildcards []int
	// joined says that the value is a part of a longer text.
	joined bool
}

func (p *places) readComparison(e *pg.A_Expr) {
	operator := operatorOf(e)
	switch e.Kind {
	case pg.A_Expr_Kind_AEXPR_BETWEEN, pg.A_Expr_Kind_AEXPR_NOT_BETWEEN, pg.A_Expr_Kind_AEXPR_BETWEEN_SYM:
		p.compare(e.Lexpr, ">=", e.Rexpr.GetList().Items[0], false)
		p.compare(e.Lexpr, "<=", e.Rexpr.GetList().Items[1], false)
	case pg.A_Expr_Kind_AEXPR_OP_ANY, pg.A_Expr_Kind_AEXPR_OP_ALL:
		if readsColumn(e.Lexpr) {
			p.compare(e.Lexpr, operator, e.Rexpr, true)
		} else {
			p.compare(e.Rexpr, "@>", e.Lexpr, false)
		}
	case pg.A_Expr_Kind_AEXPR_NULLIF:
	default:
		if !isComparison(operator) || (operator == "%" && p.isNumeric(e.Lexpr)) {
			return
		}
		subject, other := e.Lexpr, e.Rexpr
		if !readsColumn(subject) {
			subject, other = other, subject
			if commutator, differs := commutators[operator]; differs {
				operator = commutator
			}
		}
		p.compare(subject, operator, other, slices.Contains([]string{"@>", "&&", "?|", "?&"}, operator))
	}
}

func isComparison(operator string) bool {
	_, listed := tests[operator]
	return listed || operator == "=" || operator == "<@"
}

// compare notes a condition. array says that the other side is one, unless the subject is JSON.
func (p *places) compare(subject *pg.Node, operator string, other *pg.Node, array bool) {
	if row := subject.GetRowExpr(); row != nil {
		p.compareRows(row, operator, other)
		return
	}
	if subject == nil || other == nil || readsColumn(other) {
		return
	}
	c := &condition{expression: p.expressionOf(subject), test: tests[operator], operand: operand{array: array}}
	c.carry(other)
	if c.expression == nil || len(c.params) == 0 {
		return
	}
	function := parsetree.LastName(uncast(subject).GetFuncCall().GetFuncname())
	c.foldsCase = strings.HasSuffix(operator, "*") || function == "upper" || function == "lower"
	c.source.conditions = append(c.source.conditions, c)
}

// compareRows takes (a, b) > ($1, $2) and (a, b) IN (($1, $2), …) column by column.
func (p *places) compareRows(row *pg.RowExpr, operator string, other *pg.Node) {
	for _, item := range append([]*pg.Node{other}, other.GetList().GetItems()...) {
		for i, arg := range item.GetRowExpr().GetArgs() {
			if i < len(row.Args) {
				p.compare(row.Args[i], operator, arg, false)
			}
		}
	}
}

// carry finds the parameters whose values pass through an expression much as they are.
func (o *operand) carry(node *pg.Node) {
	node = uncast(node)
	switch n := node.GetNode().(type) {
	case *pg.Node_ParamRef:
		o.params = append(o.params, int(n.ParamRef.Number))
	case *pg.Node_List, *pg.Node_AArrayExpr:
		o.array, o.elements = false, node.GetAArrayExpr() != nil
		for _, item := range slices.Concat(node.GetList().GetItems(), node.GetAArrayExpr().GetElements()) {
			o.carry(item)
		}
	case *pg.Node_AExpr:
		if operatorOf(n.AExpr) == "||" {
			o.carryJoined(concatenated(node))
		} else if uncast(n.AExpr.Lexpr).GetParamRef() != nil {
			o.carry(n.AExpr.Lexpr)
		}
	case *pg.Node_FuncCall:
		name, args := parsetree.LastName(n.FuncCall.Funcname), n.FuncCall.Args
		switch {
		case name == "concat":
			o.carryJoined(args)
		case len(args) == 0:
		case strings.HasSuffix(name, "tsquery") || name == "date_trunc" || name == "timezone":
			o.carry(args[len(args)-1])
		case slices.Contains([]string{"upper", "lower", "unaccent", "btrim", "like_escape", "replace", "date"}, name):
			o.carry(args[0])
		}
	}
}

func concatenated(node *pg.Node) []*pg.Node {
	if e := node.GetAExpr(); operatorOf(e) == "||" && e.Lexpr != nil {
		return append(concatenated(e.Lexpr), e.Rexpr)
	}
	return []*pg.Node{node}
}

// carryJoined takes the middle one of three parts for the value, and the first of two.
func (o *operand) carryJoined(parts []*pg.Node) {
	parts = slices.DeleteFunc(slices.Clone(parts), func(part *pg.Node) bool { return len(paramsOf(part)) == 0 })
	o.joined = true
	for i, part := range parts {
		if i == (len(parts)-1)/2 {
			o.carry(part)
		} else {
			o.wildcards = append(o.wildcards, paramsOf(part)...)
		}
	}
}

// typeOfParams is empty unless the parameters need a type that their literals had.
func (c *condition) typeOfParams() string {
	own := cmp.Or(c.columns[0].Type.Element, &c.columns[0].Type)
	if class := own.Class(); c.elements && c.bare() && (class == value.Whole || class == value.Decimal) {
		base, _ := value.Builtin(own.Base)
		return base.SQL
	}
	return ""
}

// bare reports a subject that is just a column.
func (c *condition) bare() bool { return uncast(c.node).GetColumnRef() != nil }

// isState reports a column of so few values that an application names them, such as a status.
func (c *condition) isState() bool {
	const mostStates = 32
	stats := c.columns[0].Stats
	return c.bare() && stats != nil && stats.Distinct > 0 && stats.Distinct <= mostStates
}
