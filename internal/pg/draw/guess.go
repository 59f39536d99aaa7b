package draw

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
)

// This file guesses a parameter from where it stands. The first guess holds, and the tree is read from the top.

var (
	one   = number("1")
	truth = Value{Text: "true", Type: "bool"}
	week  = Value{Text: "7 days", Type: "interval"}
	// anything is valid for numbers, texts, booleans and JSON.
	anything = Value{Text: "1"}
)

// usualArguments are those of functions that accept few values. An empty one is left to the other rules.
var usualArguments = map[string][]string{
	"date_trunc": {"day", "", "UTC"}, "date_part": {"year"}, "timezone": {"UTC"}, "date_bin": {"1 hour", "", "2000-01-01"},
	"to_char": {"", "YYYY-MM-DD"}, "like_escape": {"", `\`}, "string_agg": {"", ","}, "split_part": {"", "@"},
	"setweight": {"", "A"}, "encode": {"", "hex"}, "decode": {"00", "hex"}, "percentile_cont": {"0.5"}, "percentile_disc": {"0.5"},
	"jsonb_set": {"", "{a}"}, "replace": {"", "\x01", "\x01"},
}

func (p *places) guess(node *pg.Node, v Value) {
	param := uncast(node).GetParamRef()
	if param == nil || p.guessed[int(param.Number)] {
		return
	}
	p.guessed[int(param.Number)] = true
	if cast := node.GetTypeCast(); cast != nil {
		v = v.castTo(cast.TypeName)
	}
	p.guesses[param.Number-1] = v
}

// castTo keeps a guess that the type may accept.
func (v Value) castTo(name *pg.TypeName) Value {
	usual, special := usualOf(parsetree.LastName(name.Names))
	if name.ArrayBounds != nil {
		usual, special = "{}", true
	}
	if special && (v == one || v == anything || v.Text == "") {
		return Value{Text: usual}
	}
	return Value{Text: v.Text}
}

// usualOf returns a value for the types that do not accept a 1.
func usualOf(typeName string) (text string, special bool) {
	switch typeName {
	case "date", "timestamp", "timestamptz":
		return time.Now().UTC().Format(time.DateOnly), true
	case "time", "timetz":
		return "12:00", true
	case "interval":
		return week.Text, true
	case "uuid":
		return "00000000-0000-0000-0000-000000000000", true
	case "inet", "cidr":
		return "192.0.2.0", true
	case "regconfig":
		return "english", true
	case "json", "jsonb":
		return "{}", true
	case "jsonpath":
		return "$", true
	}
	return anything.Text, false
}

// blankOf is what an application puts in the place of a column's NULL.
func blankOf(column *catalog.Column) Value {
	switch class := column.Type.Class(); {
	case class == value.Whole || class == value.Decimal || class == value.Boolean:
		return Value{Text: "0"}
	case class == value.Text || class == value.PaddedText:
		return Value{}
	case column.Type.Element != nil:
		return Value{Text: "{}"}
	case class == value.Enum && column.Stats != nil && len(column.Stats.Common) > 0:
		return Value{Text: column.Stats.Common[0]}
	case class == value.Enum:
		return Value{Null: true}
	}
	base, _ := value.Builtin(column.Type.Base)
	text, _ := usualOf(strings.Trim(strings.TrimPrefix(base.SQL, "pg_catalog."), `"`))
	return Value{Text: text}
}

// likeColumn is a value of the type of the first of some nodes that is a column.
func (p *places) likeColumn(otherwise Value, nodes ...*pg.Node) Value {
	for _, node := range nodes {
		if _, column := p.column(uncast(node).GetColumnRef()); column != nil {
			return blankOf(column)
		}
	}
	if slices.ContainsFunc(nodes, p.isMoment) {
		text, _ := usualOf("date")
		return Value{Text: text}
	}
	if slices.ContainsFunc(nodes, readsColumn) {
		return Value{Text: "0"}
	}
	return otherwise
}

func (p *places) classOf(node *pg.Node) value.Class {
	if _, column := p.column(node.GetColumnRef()); column != nil {
		return column.Type.Class()
	}
	return value.Other
}

func (p *places) isNumeric(node *pg.Node) bool {
	return p.classOf(node) == value.Whole || p.classOf(node) == value.Decimal
}

// isMoment reports what is plainly a timestamp.
func (p *places) isMoment(node *pg.Node) bool {
	if clock := node.GetSqlvalueFunction(); clock != nil {
		return clock.Op != pg.SQLValueFunctionOp_SVFOP_CURRENT_DATE
	}
	if call := node.GetFuncCall(); call != nil {
		name := parsetree.LastName(call.Funcname)
		passes := (name == "max" || name == "min") && slices.ContainsFunc(call.Args, p.isMoment)
		return passes || name == "now" || name == "date_trunc" || name == "timezone" || strings.HasSuffix(name, "_timestamp")
	}
	cast := parsetree.LastName(node.GetTypeCast().GetTypeName().GetNames())
	return strings.HasPrefix(cast, "timestamp") || p.classOf(node) == value.Timestamp || p.classOf(node) == value.Timestamptz
}

func (p *places) guessAll(nodes []*pg.Node, v Value) {
	for _, node := range nodes {
		p.guess(node, v)
	}
}

// guessBelow guesses the parameters right below a node.
func (p *places) guessBelow(m proto.Message) {
	switch m := m.(type) {
	case *pg.Node:
		if m.GetTypeCast() != nil {
			p.guess(m, one)
		}
	case *pg.BoolExpr:
		p.guessAll(m.Args, truth)
	case *pg.CoalesceExpr:
		p.guessAll(m.Args, p.likeColumn(one, m.Args...))
	case *pg.MinMaxExpr:
		p.guessAll(m.Args, p.likeColumn(one, m.Args...))
	case *pg.CaseExpr:
		results := []*pg.Node{m.Defresult}
		for _, when := range m.Args {
			p.guess(when.GetCaseWhen().Expr, p.likeColumn(truth, m.Arg))
			results = append(results, when.GetCaseWhen().Result)
		}
		p.guessAll(results, p.likeColumn(one, results...))
	case *pg.FuncCall:
		p.guessArguments(parsetree.LastName(m.Funcname), m.Args)
	case *pg.A_Expr:
		p.guessOperand(m.Lexpr, m, m.Rexpr)
		p.guessOperand(m.Rexpr, m, m.Lexpr)
	}
}

func (p *places) guessArguments(function string, args []*pg.Node) {
	usual := usualArguments[function]
	if len(args) > 1 && (strings.HasSuffix(function, "to_tsvector") || strings.HasSuffix(function, "to_tsquery")) {
		usual = []string{"english"}
	}
	for i, arg := range args {
		switch {
		case i < len(usual) && usual[i] != "":
			p.guess(arg, Value{Text: usual[i]})
		case slices.Contains([]string{"sum", "count", "generate_series"}, function):
			p.guess(arg, one)
		default:
			p.guess(arg, anything)
		}
	}
}

func (p *places) guessOperand(node *pg.Node, e *pg.A_Expr, other *pg.Node) {
	switch operator := operatorOf(e); {
	case operator == "#>" || operator == "#>>" || (node == e.Rexpr && (e.Kind == pg.A_Expr_Kind_AEXPR_OP_ANY || e.Kind == pg.A_Expr_Kind_AEXPR_OP_ALL)):
		p.guess(node, Value{Text: "{}"})
	case operator == "->" || operator == "->>":
		p.guess(node, anything)
	case operator == "||":
		p.guess(node, p.likeColumn(Value{Text: " "}, other))
	case isComparison(operator) && operator != "%":
		p.guessAll(append([]*pg.Node{node}, node.GetList().GetItems()...), p.likeColumn(anything, other))
	case (operator == "+" || operator == "-") && p.isMoment(other):
		p.guess(node, week)
	default:
		p.guess(node, one)
	}
}

func (p *places) guessAssigned(update *pg.UpdateStmt) {
	table := p.tableAt(update.Relation)
	for _, item := range update.TargetList {
		target := item.GetResTarget()
		if table == nil || table.Column(target.Name) == nil {
			continue
		}
		column := table.Column(target.Name)
		if column.Stats != nil && len(column.Stats.Common) > 0 {
			p.guess(target.Val, Value{Text: column.Stats.Common[0]})
		}
		p.guess(target.Val, blankOf(column))
	}
}

// guessLimits takes a page to be as long as the mean result if that is always full, and
// else longer. A subquery of one column may have to yield one value.
func (p *places) guessLimits(query *pg.SelectStmt) {
	const page = 20
	limit := 1.0
	switch {
	case len(p.scopes) > 0 && len(query.TargetList) == 1:
	case p.meanRows < 0 || len(p.scopes) > 0 || (p.meanRows > 1 && p.meanRows != math.Ceil(p.meanRows)):
		limit = max(page, math.Ceil(p.meanRows))
	case p.meanRows > 1:
		limit = p.meanRows
	}
	p.guess(query.LimitCount, number(strconv.FormatFloat(limit, 'f', 0, 64)))
	p.guess(query.LimitOffset, number("0"))
}

// findTwins recovers constants. An expression of GROUP BY or ORDER BY that repeats an
// output keeps them in pg_stat_statements, and the server wants the two to be equal.
func (p *places) findTwins(query *pg.SelectStmt) {
	for _, key := range slices.Concat(query.GroupClause, query.SortClause, query.DistinctClause) {
		if sort := key.GetSortBy(); sort != nil {
			key = sort.Node
		}
		outline, constants := outlineOf(key)
		if len(constants) == 0 || !readsColumn(key) {
			continue
		}
		for _, target := range query.TargetList {
			other, params := outlineOf(target.GetResTarget().GetVal())
			for i, param := range params {
				if other == outline && param.GetParamRef() != nil && constants[i].GetAConst() != nil {
					p.twins[int(param.GetParamRef().Number)] = p.sqlOf(constants[i])
				}
			}
		}
	}
}

// outlineOf returns an expression's structure and names, and apart from them its constants and parameters.
func outlineOf(node *pg.Node) (outline string, leaves []*pg.Node) {
	var text strings.Builder
	parsetree.Walk(node, func(m proto.Message) bool {
		switch m := m.(type) {
		case *pg.Node:
			if m.GetAConst() != nil || m.GetParamRef() != nil {
				leaves = append(leaves, m)
				text.WriteString("? ")
				return false
			}
		case *pg.String:
			text.WriteString(strconv.Quote(m.Sval))
		default:
			fmt.Fprintf(&text, "%T ", m)
		}
		return true
	})
	return text.String(), leaves
}
