package draw

import (
	"cmp"
	"fmt"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/parser"
)

// source is a table in some FROM of the statement.
type source struct {
	table *catalog.Table
	// name is the statement's for it, and alias the sample's.
	name, alias string
	conditions  []*condition
	// filters are its conditions that have no parameters.
	filters []*expression
	lookups []lookup
}

// lookup is a join that finds one row of another source.
type lookup struct {
	to          *source
	column, key string
}

// expression reads one source, by its alias.
type expression struct {
	node    *pg.Node
	source  *source
	columns []*catalog.Column
}

// places says where a statement's parameters stand.
type places struct {
	version int32
	sources []*source
	// guesses[n-1] is $n unless it is drawn. unknown has those of conditions.
	guesses []Value
	guessed map[int]bool
	unknown map[int]bool
	// twins are the constants that the text still shows in another place, as SQL.
	twins map[int]string

	meanRows float64
	tableOf  func(parser.Name) *catalog.Table
	// scopes has the sources of each level that is being read, the outermost first.
	scopes [][]*source
}

func findPlaces(sql string, params int, meanRows float64, tableOf func(parser.Name) *catalog.Table) (*places, error) {
	tree, err := pg.Parse(sql)
	if err != nil {
		return nil, fmt.Errorf("parse statement: %w", err)
	}
	p := &places{
		version: tree.Version, guesses: slices.Repeat([]Value{one}, params), meanRows: meanRows, tableOf: tableOf,
		guessed: map[int]bool{}, unknown: map[int]bool{}, twins: map[int]string{},
	}
	for _, statement := range tree.Stmts {
		parsetree.Walk(statement.Stmt, p.visit)
	}
	return p, nil
}

func (p *places) visit(m proto.Message) bool {
	switch m := m.(type) {
	case *pg.SelectStmt:
		p.findTwins(m)
		p.guessLimits(m)
		p.readLevel(m, nil, m.FromClause, m.WhereClause)
	case *pg.UpdateStmt:
		p.guessAssigned(m)
		p.readLevel(m, m.Relation, m.FromClause, m.WhereClause)
	case *pg.DeleteStmt:
		p.readLevel(m, m.Relation, m.UsingClause, m.WhereClause)
	default:
		p.guessBelow(m)
		return true
	}
	return false
}

// readLevel reads one SELECT, UPDATE or DELETE, and what is within it.
func (p *places) readLevel(statement proto.Message, target *pg.RangeVar, from []*pg.Node, where *pg.Node) {
	p.scopes = append(p.scopes, nil)
	p.addSource(target)
	quals := []*pg.Node{where}
	for _, item := range from {
		walkLevel(item, func(m proto.Message) {
			switch m := m.(type) {
			case *pg.RangeVar:
				p.addSource(m)
			case *pg.JoinExpr:
				quals = append(quals, m.Quals)
			}
		})
	}
	p.guessAll(quals, truth)
	// The subqueries go first, as a condition may be about a column of theirs.
	parsetree.WalkBelow(statement, p.visit)
	for _, qual := range quals {
		p.readConjuncts(qual)
		walkLevel(qual, func(m proto.Message) {
			switch m := m.(type) {
			case *pg.ParamRef:
				p.unknown[int(m.Number)] = true
			case *pg.A_Expr:
				p.readComparison(m)
			}
		})
	}
	p.scopes = p.scopes[:len(p.scopes)-1]
}

// walkLevel leaves subqueries out.
func walkLevel(node *pg.Node, visit func(proto.Message)) {
	parsetree.Walk(node, func(m proto.Message) bool {
		visit(m)
		_, subquery := m.(*pg.SelectStmt)
		return !subquery
	})
}

func (p *places) tableAt(relation *pg.RangeVar) *catalog.Table {
	return p.tableOf(parser.Name{Schema: relation.GetSchemaname(), Name: relation.GetRelname()})
}

func (p *places) addSource(relation *pg.RangeVar) {
	table := p.tableAt(relation)
	if relation == nil || table == nil {
		return
	}
	s := &source{table: table, name: cmp.Or(relation.GetAlias().GetAliasname(), relation.Relname), alias: fmt.Sprint("t", len(p.sources))}
	level := &p.scopes[len(p.scopes)-1]
	p.sources, *level = append(p.sources, s), append(*level, s)
}

// column resolves a reference. That of a subquery's column is taken for a table's of the same name.
func (p *places) column(ref *pg.ColumnRef) (*source, *catalog.Column) {
	fields := ref.GetFields()
	if len(fields) == 0 {
		return nil, nil
	}
	name, qualifier := fields[len(fields)-1].GetString_().GetSval(), ""
	if len(fields) > 1 {
		qualifier = fields[len(fields)-2].GetString_().GetSval()
	}
	for _, level := range slices.Backward(p.scopes) {
		for _, s := range level {
			if column := s.table.Column(name); column != nil && (qualifier == "" || qualifier == s.name) {
				return s, column
			}
		}
	}
	for _, s := range p.sources {
		if column := s.table.Column(name); column != nil {
			return s, column
		}
	}
	return nil, nil
}

// expressionOf returns nil unless a node reads the columns of one source, and has no subquery.
func (p *places) expressionOf(node *pg.Node) *expression {
	e, usable := &expression{node: proto.CloneOf(node)}, true
	walkLevel(e.node, func(m proto.Message) {
		switch m := m.(type) {
		case *pg.SelectStmt:
			usable = false
		case *pg.ColumnRef:
			s, column := p.column(m)
			if s == nil || (e.source != nil && s != e.source) {
				usable = false
				return
			}
			e.source, e.columns = s, append(e.columns, column)
			m.Fields = []*pg.Node{pg.MakeStrNode(s.alias), pg.MakeStrNode(column.Name)}
		}
	})
	if !usable || e.source == nil {
		return nil
	}
	return e
}

// readConjuncts notes the joins and filters that every row must pass.
func (p *places) readConjuncts(qual *pg.Node) {
	if and := qual.GetBoolExpr(); and.GetBoolop() == pg.BoolExprType_AND_EXPR {
		for _, arg := range and.Args {
			p.readConjuncts(arg)
		}
		return
	}
	if e := qual.GetAExpr(); e.GetKind() == pg.A_Expr_Kind_AEXPR_OP && operatorOf(e) == "=" {
		left, leftColumn := p.column(e.Lexpr.GetColumnRef())
		right, rightColumn := p.column(e.Rexpr.GetColumnRef())
		if left != nil && right != nil && left != right {
			left.join(leftColumn, right, rightColumn)
			right.join(rightColumn, left, leftColumn)
		}
	}
	if qual != nil && len(paramsOf(qual)) == 0 {
		if filter := p.expressionOf(qual); filter != nil {
			filter.source.filters = append(filter.source.filters, filter)
		}
	}
}

func (s *source) join(column *catalog.Column, other *source, key *catalog.Column) {
	if key.Unique {
		s.lookups = append(s.lookups, lookup{other, column.Name, key.Name})
	}
}

func paramsOf(node *pg.Node) (params []int) {
	walkLevel(node, func(m proto.Message) {
		if param, ok := m.(*pg.ParamRef); ok {
			params = append(params, int(param.Number))
		}
	})
	return params
}

func readsColumn(node *pg.Node) (reads bool) {
	walkLevel(node, func(m proto.Message) {
		_, isColumn := m.(*pg.ColumnRef)
		reads = reads || isColumn
	})
	return reads
}

func operatorOf(e *pg.A_Expr) string { return parsetree.LastName(e.GetName()) }

// uncast looks through casts and collations.
func uncast(node *pg.Node) *pg.Node {
	if inner := cmp.Or(node.GetTypeCast().GetArg(), node.GetCollateClause().GetArg()); inner != nil {
		return uncast(inner)
	}
	return node
}

// sqlOf spells an expression, with its parameters.
func (p *places) sqlOf(node *pg.Node) string {
	const keyword = "SELECT "
	query := &pg.SelectStmt{
		TargetList: []*pg.Node{pg.MakeResTargetNodeWithVal(node, 0)},
		Op:         pg.SetOperation_SETOP_NONE, LimitOption: pg.LimitOption_LIMIT_OPTION_DEFAULT,
	}
	sql, err := parsetree.Deparse(&pg.Node{Node: &pg.Node_SelectStmt{SelectStmt: query}}, p.version)
	if err != nil {
		return "NULL"
	}
	return sql[len(keyword):]
}
