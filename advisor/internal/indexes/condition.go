package indexes

import (
	"cmp"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// test is what a condition asks of its key, by what an index can do for it.
type test uint8

const (
	// other is served by no key, though perhaps by a predicate.
	other test = iota
	equal
	list
	// bound is one end of a range, or with patternClass a prefix.
	bound
	null
	notNull
	// unequal is <> or NOT IN.
	unequal
	// search is what GIN or GiST serves.
	search
)

// condition is one of the ANDed conditions on a table's rows.
type condition struct {
	test test
	// key has the operator class that the test needs, and method is that of a search.
	key    facts.Key
	method string
	// values are what the key is compared with, if that is constant.
	values []string
	// others are the aliases of the other tables that it names.
	others []string
	// columns are the table's own that it names.
	columns []string
	// arms are the ANDed conditions of each arm of an OR.
	arms [][]*condition

	// sql is set if the server would take the condition as a predicate; fixed, if every execution
	// has it; and literal, if there is a value in it other than true, false and NULL.
	sql            string
	fixed, literal bool

	// keeps is the fraction of rows that meet it. It is guessed where statistics do not tell.
	keeps   float64
	guessed bool
}

func (c *condition) asPredicate() Condition {
	part := Condition{SQL: c.sql, Keeps: c.keeps}
	if c.test == equal {
		part.Pins = c.key
	}
	return part
}

// Selection is a scan's conditions as one predicate that names no table; "true" if it has none. It is
// false if they need more than a row of the table: another table, a parameter or a subquery.
func Selection(scan *plan.Node) (string, bool) {
	own, parts := scope{aliases: []string{scan.Alias}}, []string{}
	for _, sql := range without([]string{scan.IndexCond, scan.RecheckCond, scan.TIDCond, scan.Filter}, []string{""}) {
		e := parse(sql)
		foreign := !every(find[*pg.ColumnRef](e), own.owns) || len(find[*pg.ParamRef](e)) > 0
		if e == nil || foreign || slices.ContainsFunc(find[*pg.FuncCall](e), changesWithEachRow) {
			return "", false
		}
		parts = append(parts, "("+spell(e)+")")
	}
	return cmp.Or(strings.Join(parts, " AND "), "true"), !slices.Contains(parts, "()")
}

// conditionsIn reads lines of a plan such as its Filter.
func (s scope) conditionsIn(lines ...string) (all []*condition) {
	for _, sql := range those(lines, func(sql string) bool { return sql != "" }) {
		all = append(all, s.conjuncts(parse(sql))...)
	}
	return all
}

func (s scope) conjuncts(e *pg.Node) (all []*condition) {
	if e.GetBoolExpr().GetBoolop() == pg.BoolExprType_AND_EXPR {
		for _, part := range e.GetBoolExpr().Args {
			all = append(all, s.conjuncts(part)...)
		}
		return all
	}
	e = withoutTruth(e)
	c := s.classify(e)
	c.columns = s.columns(e)
	for _, column := range find[*pg.ColumnRef](e) {
		if !s.owns(column) {
			c.others = union(c.others, []string{aliasOf(column)})
		}
	}
	if len(c.columns) > 0 && s.immutable(e) {
		c.sql = spell(e)
	}
	if c.sql != "" {
		if len(c.arms) > 0 {
			c.sql = "(" + c.sql + ")"
		}
		c.literal = len(literals(e)) > 0
		c.fixed = every(literals(e), s.isFixed) && (c.literal || !slices.ContainsFunc(s.varying, sameTruth(c.values)))
	}
	c.keeps, c.guessed = s.selectivity(c)
	return []*condition{c}
}

func (s scope) isFixed(text string) bool {
	return slices.Contains(s.fixed, text) && !slices.Contains(s.varying, text)
}

// sameTruth matches the spellings of a boolean's value. The planner folds "flag = $1" to "flag"
// or "NOT flag", which then may have come from any such parameter.
func sameTruth(values []string) func(string) bool {
	return func(text string) bool {
		truth, ok := sqlscan.ParseBool(text)
		return ok && text != "0" && text != "1" && slices.Equal(values, truthValue(truth))
	}
}

// truthValue is a boolean as the statistics have it.
func truthValue(truth bool) []string {
	if truth {
		return []string{"t"}
	}
	return []string{"f"}
}

// withoutTruth folds "flag = false" as the planner does.
func withoutTruth(e *pg.Node) *pg.Node {
	operation := e.GetAExpr()
	switch truth := operation.GetRexpr().GetAConst().GetBoolval(); {
	case truth == nil || parsetree.LastName(operation.Name) != "=" || operation.Kind != pg.A_Expr_Kind_AEXPR_OP:
		return e
	case truth.Boolval:
		return operation.Lexpr
	default:
		return pg.MakeBoolExprNode(pg.BoolExprType_NOT_EXPR, []*pg.Node{operation.Lexpr}, 0)
	}
}

func (s scope) classify(e *pg.Node) *condition {
	switch node := e.GetNode().(type) {
	case *pg.Node_AExpr:
		return s.comparison(node.AExpr)
	case *pg.Node_NullTest:
		if node.NullTest.Nulltesttype == pg.NullTestType_IS_NULL {
			return s.on(node.NullTest.Arg, null, nil)
		}
		return s.on(node.NullTest.Arg, notNull, nil)
	case *pg.Node_BooleanTest:
		if kind := node.BooleanTest.Booltesttype; kind == pg.BoolTestType_IS_TRUE || kind == pg.BoolTestType_IS_FALSE {
			return s.on(node.BooleanTest.Arg, equal, truthValue(kind == pg.BoolTestType_IS_TRUE))
		}
	case *pg.Node_ColumnRef, *pg.Node_TypeCast:
		return s.on(e, equal, truthValue(true))
	case *pg.Node_BoolExpr:
		c := &condition{}
		if args := node.BoolExpr.Args; node.BoolExpr.Boolop == pg.BoolExprType_OR_EXPR {
			for _, arm := range args {
				c.arms = append(c.arms, s.conjuncts(arm))
			}
		} else if args[0].GetColumnRef() != nil || args[0].GetTypeCast() != nil {
			c = s.on(args[0], equal, truthValue(false))
		}
		return c
	}
	return &condition{}
}

// on makes a test of an expression, if that can be a key.
func (s scope) on(e *pg.Node, t test, values []string) *condition {
	key, ok := s.term(e)
	if !ok || (t != search && !s.ordered(e)) {
		return &condition{}
	}
	return &condition{test: t, key: key, values: values}
}

// commutators are the operators that can change sides.
var commutators = map[string]string{
	"=": "=", "<>": "<>", "<": ">", "<=": ">=", ">": "<", ">=": "<=", "@>": "<@", "<@": "@>", "&&": "&&", "@@": "@@", "%": "%", "<%": "%>",
}

func (s scope) comparison(operation *pg.A_Expr) *condition {
	own, given, operator := operation.Lexpr, operation.Rexpr, parsetree.LastName(operation.Name)
	plain, anyOf := operation.Kind == pg.A_Expr_Kind_AEXPR_OP, operation.Kind == pg.A_Expr_Kind_AEXPR_OP_ANY
	if plain && len(s.columns(own)) == 0 {
		own, given, operator = given, own, commutators[operator]
	}
	// An index seeks to a row comparison by its first column.
	if row := own.GetRowExpr().GetArgs(); len(row) > 0 {
		own = row[0]
	}
	var values []string
	if isConstant(given) {
		values = literals(given)
	}
	switch {
	case len(s.columns(given)) > 0, slices.ContainsFunc(find[*pg.FuncCall](given), changesWithEachRow):
	case operator == "<>" && (plain || operation.Kind == pg.A_Expr_Kind_AEXPR_OP_ALL):
		return s.on(own, unequal, values)
	case operator == "=" && anyOf:
		return s.on(own, list, values)
	case operator == "=" && plain:
		return s.on(own, equal, values)
	case slices.Contains([]string{"<", "<=", ">", ">="}, operator) && plain:
		return s.on(own, bound, values)
	case plain, anyOf:
		return s.match(own, operator, given, values)
	}
	return &condition{}
}

func changesWithEachRow(call *pg.FuncCall) bool {
	return slices.Contains([]string{"subplan", "random", "clock_timestamp", "nextval", "gen_random_uuid"}, parsetree.LastName(call.Funcname))
}

// match reads the operators that need another operator class than a B-tree's default.
func (s scope) match(own *pg.Node, operator string, given *pg.Node, values []string) *condition {
	c := s.on(own, search, nil)
	kind := cmp.Or(s.typeOf(own), s.typeOf(given))
	isText := kind == "text" || kind == ""
	wildcard := 0
	if operator == "~~" && len(values) == 1 {
		wildcard = strings.IndexAny(values[0], "%_")
	}
	switch {
	case c.test == other:
	case isText && wildcard < 0:
		c.test = equal
	case isText && (wildcard > 0 || operator == "^@" || operator == "~>=~"):
		c.test, c.key.Class = bound, patternClass
	case isText && slices.Contains([]string{"~~", "~~*", "~", "~*", "%", "%>"}, operator):
		c.method, c.key.Class = GIN, trigramClass
	case !slices.Contains([]string{"@>", "<@", "&&", "?", "?|", "?&", "@@", "@?"}, operator):
		c.test = other
	case strings.HasSuffix(kind, "range"), slices.Contains([]string{"geometry", "geography", "ltree", "box", "point", "polygon"}, kind):
		c.method = GiST
	case operator == "<@", kind == "inet", operator == "@@" && s.typeOf(own) == "text":
		c.test = other
	case kind == "jsonb" && !strings.HasPrefix(operator, "?"):
		c.method, c.key.Class = GIN, pathClass
	default:
		c.method = GIN
	}
	return c
}
