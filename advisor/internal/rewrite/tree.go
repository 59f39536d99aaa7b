package rewrite

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/parser"
)

// all lists the nodes of one type in some trees, from the top down.
func all[T proto.Message, Tree proto.Message](trees ...Tree) (found []T) {
	for _, tree := range trees {
		parsetree.Walk(tree, func(m proto.Message) bool {
			if node, ok := m.(T); ok {
				found = append(found, node)
			}
			return true
		})
	}
	return found
}

func contains(tree, part proto.Message) bool { return slices.Contains(all[proto.Message](tree), part) }

func every[T any](items []T, holds func(T) bool) bool {
	return !slices.ContainsFunc(items, func(item T) bool { return !holds(item) })
}

func paramsOf(tree *pg.Node) (numbers []int) {
	for _, param := range all[*pg.ParamRef](tree) {
		numbers = append(numbers, int(param.Number))
	}
	slices.Sort(numbers)
	return slices.Compact(numbers)
}

// swaps maps parts of a tree to what takes their place, which is of the same type.
type swaps map[proto.Message]proto.Message

// substituted returns a changed copy of a tree.
func substituted[T proto.Message](tree T, changes swaps) T {
	clone := proto.CloneOf(tree)
	copies := all[proto.Message](clone)
	for i, part := range all[proto.Message](tree) {
		if replacement, ok := changes[part]; ok {
			proto.Reset(copies[i])
			proto.Merge(copies[i], replacement)
		}
	}
	return clone
}

// operands flattens nested ANDs, or ORs. Any other node is its own only operand.
func operands(node *pg.Node, op pg.BoolExprType) (flat []*pg.Node) {
	if node == nil {
		return nil
	}
	if node.GetBoolExpr().GetBoolop() != op {
		return []*pg.Node{node}
	}
	for _, arg := range node.GetBoolExpr().Args {
		flat = append(flat, operands(arg, op)...)
	}
	return flat
}

func conjuncts(node *pg.Node) []*pg.Node { return operands(node, pg.BoolExprType_AND_EXPR) }
func disjuncts(node *pg.Node) []*pg.Node { return operands(node, pg.BoolExprType_OR_EXPR) }

// and is nil for no terms.
func and(terms ...*pg.Node) *pg.Node {
	switch len(terms) {
	case 0:
		return nil
	case 1:
		return terms[0]
	}
	return pg.MakeBoolExprNode(pg.BoolExprType_AND_EXPR, terms, 0)
}

func without(nodes []*pg.Node, unwanted ...*pg.Node) []*pg.Node {
	return slices.DeleteFunc(slices.Clone(nodes), func(node *pg.Node) bool { return slices.Contains(unwanted, node) })
}

// negated is the x of NOT x, or nil.
func negated(node *pg.Node) *pg.Node {
	if node.GetBoolExpr().GetBoolop() == pg.BoolExprType_NOT_EXPR {
		return node.GetBoolExpr().Args[0]
	}
	return nil
}

// comparison is left op right, with one of the six operators of a B-tree.
type comparison struct {
	left, right *pg.Node
	op          string
}

var commutators = map[string]string{"=": "=", "<>": "<>", "<": ">", "<=": ">=", ">": "<", ">=": "<="}

// comparisons reads a node both ways round. It yields none if the node is no comparison.
func comparisons(node *pg.Node) []comparison {
	e := node.GetAExpr()
	op := parsetree.Builtin(e.GetName())
	if e.GetKind() != pg.A_Expr_Kind_AEXPR_OP || e.Lexpr == nil || commutators[op] == "" {
		return nil
	}
	return []comparison{{e.Lexpr, e.Rexpr, op}, {e.Rexpr, e.Lexpr, commutators[op]}}
}

// membership recognizes x IN (SELECT …) and x = ANY (SELECT …).
func membership(node *pg.Node) *pg.SubLink {
	link := node.GetSubLink()
	if link.GetSubLinkType() == pg.SubLinkType_ANY_SUBLINK && (link.OperName == nil || parsetree.Builtin(link.OperName) == "=") {
		return link
	}
	return nil
}

// bareName is the name of a column that is written without its table; else empty.
func bareName(node *pg.Node) string {
	if fields := node.GetColumnRef().GetFields(); len(fields) == 1 {
		return parsetree.LastName(fields)
	}
	return ""
}

func isStar(ref *pg.ColumnRef) bool {
	return ref != nil && ref.Fields[len(ref.Fields)-1].GetAStar() != nil
}

func columnNode(table, column string) *pg.Node {
	return pg.MakeColumnRefNode([]*pg.Node{pg.MakeStrNode(table), pg.MakeStrNode(column)}, 0)
}

func selectNode(query *pg.SelectStmt) *pg.Node {
	return &pg.Node{Node: &pg.Node_SelectStmt{SelectStmt: query}}
}

func selectOf(values, from []*pg.Node, where ...*pg.Node) *pg.SelectStmt {
	query := &pg.SelectStmt{
		FromClause: from, WhereClause: and(where...), Op: pg.SetOperation_SETOP_NONE, LimitOption: pg.LimitOption_LIMIT_OPTION_DEFAULT,
	}
	for _, node := range values {
		query.TargetList = append(query.TargetList, pg.MakeResTargetNodeWithVal(node, 0))
	}
	return query
}

func one() []*pg.Node { return []*pg.Node{pg.MakeAConstIntNode(1, 0)} }

// printer goes between trees and text, so that a rule can say in SQL what it builds. It keeps the first error.
type printer struct {
	text    string
	version int32
	err     error
}

func (p *printer) deparse(statement *pg.Node) string {
	sql, err := parsetree.Deparse(statement, p.version)
	p.err = cmp.Or(p.err, err)
	return sql
}

// show spells a query, an expression, a sort key or the head of a CTE.
func (p *printer) show(m proto.Message) string {
	switch m := m.(type) {
	case *pg.SelectStmt:
		return p.deparse(selectNode(m))
	case *pg.SortBy:
		query := selectOf(nil, nil)
		query.SortClause = []*pg.Node{{Node: &pg.Node_SortBy{SortBy: m}}}
		return strings.TrimPrefix(p.show(query), "SELECT ")
	case *pg.CommonTableExpr:
		return parser.QuoteIdentifier(m.Ctename) + " AS " + materializeWords[m.Ctematerialized] + "(…)"
	}
	return strings.TrimPrefix(p.show(selectOf([]*pg.Node{m.(*pg.Node)}, nil)), "SELECT ")
}

// list spells expressions with commas between them.
func (p *printer) list(nodes []*pg.Node) string {
	return strings.TrimPrefix(p.show(selectOf(nodes, nil)), "SELECT ")
}

// query parses a SELECT. An argument that is a tree is put in parentheses.
func (p *printer) query(format string, args ...any) *pg.SelectStmt {
	for i, arg := range args {
		if tree, ok := arg.(proto.Message); ok {
			args[i] = "(" + p.show(tree) + ")"
		}
	}
	tree, err := pg.Parse(fmt.Sprintf(format, args...))
	if err != nil {
		p.err = cmp.Or(p.err, err)
		return selectOf(one(), []*pg.Node{pg.MakeSimpleRangeVarNode("unparsed", 0)})
	}
	return tree.Stmts[0].Stmt.GetSelectStmt()
}

func (p *printer) expression(format string, args ...any) *pg.Node {
	return p.query("SELECT "+format, args...).TargetList[0].GetResTarget().Val
}

func (p *printer) fromItem(format string, args ...any) *pg.Node {
	return p.query("SELECT FROM "+format, args...).FromClause[0]
}

// fresh returns a name that captures none of the statement's.
func (p *printer) fresh(name string) string {
	for strings.Contains(strings.ToLower(p.text), name) {
		name += "_"
	}
	return name
}

// listMark follows a parameter that stands for a whole list.
const listMark = " /*, ... */"

// markLists puts back the marks that parsing dropped.
func (p *printer) markLists(sql string) string {
	return respellParams(sql, func(n int) string {
		param := fmt.Sprintf("$%d", n)
		if strings.Contains(p.text, param+listMark) {
			return param + listMark
		}
		return param
	})
}

func respellParams(sql string, spelling func(n int) string) string {
	var out strings.Builder
	in, copied := sqlscan.New(sql, sqlscan.Options{}), 0
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		if token.Kind == sqlscan.Param {
			out.WriteString(sql[copied:token.Start] + spelling(token.ParamNumber()))
			copied = token.End()
		}
	}
	return out.String() + sql[copied:]
}
