package parser

import (
	"maps"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
)

// opaque stands for a source whose columns are not a table's.
const opaque = -2

// joinSide is what USING needs to know of one side of a join.
type joinSide struct {
	// only is the side's source if it is a single table, else opaque.
	only int
	// using maps the columns that USING merged within the side to a source of theirs.
	using map[string]int
}

func (s joinSide) sourceOf(column string) int {
	if source, ok := s.using[column]; ok {
		return source
	}
	return s.only
}

// readTopLevel fills From and Conjuncts, and clears Plain if need be.
func (b *builder) readTopLevel(from []*pg.Node, where *pg.Node) {
	b.aliases, b.merged = map[string]int{}, map[string]int{}
	for _, item := range from {
		maps.Copy(b.merged, b.readSource(item, false).using)
	}
	b.addTerms(where)
	for _, term := range b.terms {
		b.shape.Conjuncts = append(b.shape.Conjuncts, b.conjunctOf(b.qualifyMerged(term)))
	}
	b.shape.From, b.shape.Conjuncts = slices.Clone(b.shape.From), slices.Clone(b.shape.Conjuncts)
}

func (b *builder) readSource(item *pg.Node, nullable bool) joinSide {
	if join := item.GetJoinExpr(); join != nil && join.Alias == nil {
		return b.readJoin(join, nullable)
	}
	table := item.GetRangeVar()
	relation, isTable := markedRelation(table.GetRelname())
	if !isTable {
		b.shape.Plain = false
		return joinSide{only: opaque}
	}
	alias, source := table.Alias.Aliasname, len(b.shape.From)
	b.shape.From = append(b.shape.From, Source{Relation: relation, Alias: alias, Only: !table.Inh, Nullable: nullable})
	if _, taken := b.aliases[alias]; taken {
		b.learnNothing(UnclearSyntax) // FROM a.t, b.t
	}
	if len(table.Alias.Colnames) > 0 {
		b.shape.Plain, source = false, opaque
	}
	b.aliases[alias] = source
	return joinSide{only: source}
}

func (b *builder) readJoin(join *pg.JoinExpr, nullable bool) joinSide {
	full := join.Jointype == pg.JoinType_JOIN_FULL
	left := b.readSource(join.Larg, nullable || full || join.Jointype == pg.JoinType_JOIN_RIGHT)
	right := b.readSource(join.Rarg, nullable || full || join.Jointype == pg.JoinType_JOIN_LEFT)
	both := joinSide{only: opaque, using: map[string]int{}}
	// Under an outer join, a condition does not hold for every row of the result.
	if join.Jointype != pg.JoinType_JOIN_INNER || join.IsNatural || nullable {
		b.shape.Plain = false
		return both
	}
	if join.JoinUsingAlias != nil {
		b.shape.Plain = false
	}
	maps.Copy(both.using, right.using)
	maps.Copy(both.using, left.using)
	for _, column := range join.UsingClause {
		name := column.GetString_().GetSval()
		l, r := left.sourceOf(name), right.sourceOf(name)
		if l == opaque || r == opaque {
			b.shape.Plain = false
			continue
		}
		both.using[name] = l
		b.addTerms(pg.MakeAExprNode(pg.A_Expr_Kind_AEXPR_OP, nameNodes("="), b.columnNode(l, name), b.columnNode(r, name), 0))
	}
	b.addTerms(join.Quals)
	return both
}

func (b *builder) columnNode(source int, name string) *pg.Node {
	return pg.MakeColumnRefNode(nameNodes(b.shape.From[source].Alias, name), 0)
}

func (b *builder) addTerms(condition *pg.Node) {
	if and := condition.GetBoolExpr(); and.GetBoolop() == pg.BoolExprType_AND_EXPR {
		for _, term := range and.Args {
			b.addTerms(term)
		}
	} else if condition != nil && !isFiller(condition) {
		b.terms = append(b.terms, condition)
	}
}

// isFiller recognizes true and 1 = 1, with which query builders start a condition.
func isFiller(term *pg.Node) bool {
	isOne := func(operand *pg.Node) bool { return operand.GetAConst().GetIval().GetIval() == 1 }
	e := term.GetAExpr()
	return term.GetAConst().GetBoolval().GetBoolval() ||
		(e.GetKind() == pg.A_Expr_Kind_AEXPR_OP && builtin(e.Name) == "=" && isOne(e.Lexpr) && isOne(e.Rexpr))
}

// qualifyMerged gives the columns of USING a table, without which they would be
// ambiguous outside their join.
func (b *builder) qualifyMerged(node *pg.Node) *pg.Node {
	if len(b.merged) == 0 {
		return node
	}
	return editColumns(node, func(fields []*pg.Node) []*pg.Node {
		name := fields[0].GetString_().GetSval()
		if source, ok := b.merged[name]; ok && len(fields) == 1 {
			return nameNodes(b.shape.From[source].Alias, name)
		}
		return fields
	})
}

// columnOf resolves a reference, unless it is a * or belongs to no table of From.
func (b *builder) columnOf(ref *pg.ColumnRef) (Column, bool) {
	name := nameOf(ref.GetFields())
	if name.Schema == "" {
		return Column{Source: Unqualified, Name: name.Name}, name.Name != ""
	}
	source, known := b.aliases[name.Schema]
	return Column{Source: source, Name: name.Name}, known && source != opaque && name.Name != ""
}

func (b *builder) columnsOf(refs []*pg.ColumnRef) (columns []Column) {
	for _, ref := range refs {
		if column, ok := b.columnOf(ref); ok {
			columns = appendNew(columns, column)
		}
	}
	return columns
}
