package indexes

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/advisor/internal/facts"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
)

// planSyntax turns what only EXPLAIN writes into SQL: a value from elsewhere becomes a parameter, and
// a subquery that runs for each row the call of an unknown function.
var planSyntax = []struct {
	pattern *regexp.Regexp
	sql     string
}{
	{regexp.MustCompile(`\(InitPlan \w+\)\.col\d+|(EXISTS|ARRAY)\(InitPlan \w+\)|\$\?`), "$$0"},
	{regexp.MustCompile(`(EXISTS|ARRAY)?\((alternatives: |hashed |rescan )*SubPlan [\w ]+\)(\.col\d+)?`), "subplan()"},
	{regexp.MustCompile(`\((ANY|ALL) \(`), "(subplan("},
	{regexp.MustCompile(`\bPARTIAL (\w+\()`), "$1"},
	{regexp.MustCompile(`\) OVER \(\?\)`), ") OVER ()"},
}

// maxBrackets bounds how deep the parser recurses: the server brackets every operation.
const maxBrackets = 2000

// parseSorted reads an expression of a plan, with any direction. It is nil if that cannot be done.
func parseSorted(sql string) *pg.SortBy {
	if sql == "" || strings.Count(sql, "(") > maxBrackets {
		return nil
	}
	for _, rule := range planSyntax {
		sql = rule.pattern.ReplaceAllString(sql, rule.sql)
	}
	tree, err := pg.Parse("SELECT ORDER BY " + sql)
	if err != nil || len(tree.Stmts) != 1 || len(tree.Stmts[0].Stmt.GetSelectStmt().GetSortClause()) != 1 {
		return nil
	}
	return tree.Stmts[0].Stmt.GetSelectStmt().SortClause[0].GetSortBy()
}

func parse(sql string) *pg.Node { return parseSorted(sql).GetNode() }

// find returns the nodes of one type in an expression, outermost first.
func find[T proto.Message](e *pg.Node) (found []T) {
	parsetree.Walk(e, func(m proto.Message) bool {
		if node, ok := m.(T); ok {
			found = append(found, node)
		}
		return true
	})
	return found
}

// spell writes an expression on one table without that table's name, and without the casts to
// text that the server adds to an operator's strings.
func spell(e *pg.Node) string {
	e = proto.Clone(e).(*pg.Node)
	for _, column := range find[*pg.ColumnRef](e) {
		column.Fields = column.Fields[len(column.Fields)-1:]
	}
	for _, operation := range find[*pg.A_Expr](e) {
		if cast := operation.Rexpr.GetTypeCast(); cast.GetArg().GetAConst().GetSval() != nil && typeName(cast.TypeName) == "text" {
			operation.Rexpr = cast.Arg
		}
	}
	tree, err := pg.Parse("SELECT 1")
	if err != nil {
		return ""
	}
	tree.Stmts[0].Stmt.GetSelectStmt().TargetList[0].GetResTarget().Val = e
	sql, err := pg.Deparse(tree)
	if err != nil {
		return ""
	}
	return strings.TrimPrefix(sql, "SELECT ")
}

func typeName(name *pg.TypeName) string {
	return parsetree.LastName(name.GetNames()) + strings.Repeat("[]", len(name.GetArrayBounds()))
}

// aliasOf is the table of a column, if the plan says.
func aliasOf(column *pg.ColumnRef) string {
	return parsetree.LastName(column.Fields[:len(column.Fields)-1])
}

// literals returns the values in an expression as text, an array's one by one.
func literals(e *pg.Node) (texts []string) {
	for _, constant := range find[*pg.A_Const](e) {
		switch v := constant.Val.(type) {
		case *pg.A_Const_Ival:
			texts = append(texts, strconv.Itoa(int(v.Ival.Ival)))
		case *pg.A_Const_Fval:
			texts = append(texts, v.Fval.Fval)
		case *pg.A_Const_Bsval:
			texts = append(texts, v.Bsval.Bsval)
		case *pg.A_Const_Sval:
			texts = append(texts, itemsOf(v.Sval.Sval)...)
		}
	}
	return texts
}

func itemsOf(text string) (texts []string) {
	items, err := value.ArrayItems(text)
	if err != nil {
		return []string{text}
	}
	for _, item := range items {
		texts = append(texts, item.Text)
	}
	return texts
}

func isConstant(e *pg.Node) bool {
	for e.GetTypeCast() != nil {
		e = e.GetTypeCast().Arg
	}
	return e.GetAConst() != nil
}

// scope reads expressions from the side of one table.
type scope struct {
	// table is nil without a catalog.
	table *facts.Table
	// aliases are its names in the plan. A column without a table is taken to be its own.
	aliases []string
	// fixed and varying are as in Input.
	fixed, varying []string
}

func (s scope) owns(column *pg.ColumnRef) bool {
	return len(column.Fields) == 1 || slices.Contains(s.aliases, aliasOf(column))
}

// columns are the table's own in an expression; "" stands for the whole row.
func (s scope) columns(e *pg.Node) (names []string) {
	for _, column := range those(find[*pg.ColumnRef](e), s.owns) {
		names = append(names, parsetree.LastName(column.Fields))
	}
	return union(names, nil)
}

// column is nil unless the key is a column that the catalog describes.
func (s scope) column(key facts.Key) *catalog.Column {
	if s.table == nil {
		return nil
	}
	return s.table.Column(key.Column)
}

// term reads a column of the table, or an expression on its columns that an index can hold.
func (s scope) term(e *pg.Node) (facts.Key, bool) {
	// The server shows a varchar, or a domain, with a cast that an index on the column serves.
	if cast := e.GetTypeCast(); cast.GetArg().GetColumnRef() != nil {
		from, to := s.typeOf(cast.Arg), typeName(cast.TypeName)
		if from == to || (to == "text" && (from == "varchar" || s.table == nil)) {
			e = cast.Arg
		}
	}
	varies := func(text string) bool { return slices.Contains(s.varying, text) }
	if len(s.columns(e)) == 0 || !s.immutable(e) || slices.ContainsFunc(literals(e), varies) {
		return facts.Key{}, false
	}
	if column := e.GetColumnRef(); column != nil {
		return facts.Key{Column: parsetree.LastName(column.Fields)}, true
	}
	sql := spell(e)
	return facts.Key{Expression: sql}, sql != ""
}
