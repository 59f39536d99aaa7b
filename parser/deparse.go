package parser

import (
	"cmp"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// deparser turns rewritten trees into templates, and keeps the first error.
type deparser struct {
	version int32
	err     error
}

func (d *deparser) statement(query *pg.SelectStmt) Template {
	return templateOf(d.sql(selectNode(query)))
}

func (d *deparser) expression(node *pg.Node) Template {
	if param := node.GetParamRef(); param != nil {
		return Template{parts: []part{paramPart(int(param.Number))}}
	}
	return templateOf(strings.TrimPrefix(d.sql(selectNode(selectOf(node, nil, nil))), "SELECT "))
}

// term is an expression that can stand beside an AND.
func (d *deparser) term(node *pg.Node) Template {
	if node.GetBoolExpr().GetBoolop() == pg.BoolExprType_OR_EXPR {
		node = parsetree.Parenthesized(node)
	}
	return d.expression(node)
}

// operand is an expression that can stand beside any operator.
func (d *deparser) operand(node *pg.Node) Template {
	if parsetree.IsOperation(node) {
		node = parsetree.Parenthesized(node)
	}
	return d.expression(node)
}

func (d *deparser) sql(statement *pg.Node) string {
	sql, err := parsetree.Deparse(statement, d.version)
	d.err = cmp.Or(d.err, err)
	return sql
}

func templateOf(sql string) Template {
	var parts []part
	var text strings.Builder
	flush := func() {
		if text.Len() > 0 {
			parts = append(parts, part{text: strings.Clone(text.String())})
			text.Reset()
		}
	}
	in, copied := sqlscan.New(sql, sqlscan.Options{}), 0
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		constant, isConstant := markedConstant(token)
		if token.Kind != sqlscan.Param && !isConstant && !strings.HasPrefix(token.Text, markPrefix) {
			continue
		}
		text.WriteString(sql[copied:token.Start])
		copied = token.End()
		if index, ok := markedRelation(token.Text); ok {
			flush()
			parts = append(parts, part{hole: relationHole, index: index})
		} else if index, ok := markedRelation(strings.TrimPrefix(token.Text, rowMark)); ok {
			flush()
			parts = append(parts, part{hole: rowHole, index: index})
		} else if token.Kind == sqlscan.Param {
			flush()
			parts = append(parts, paramPart(token.ParamNumber()))
		} else if isConstant {
			flush()
			parts = append(parts, paramPart(constant))
		}
	}
	text.WriteString(sql[copied:])
	flush()
	return Template{parts: slices.Clone(parts)}
}

func paramPart(number int) part {
	switch number {
	case transactionTimeParam:
		return part{hole: transactionTimeHole}
	case statementTimeParam:
		return part{hole: statementTimeHole}
	}
	return part{hole: paramHole, index: number}
}
