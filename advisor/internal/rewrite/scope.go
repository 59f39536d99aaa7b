package rewrite

import (
	"cmp"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// statement is a parse tree with its names resolved.
type statement struct {
	printer
	root       *pg.Node
	schema     *Schema
	executions [][]value.Value

	blocks  []*block
	blockOf map[*pg.SelectStmt]*block
	// references lacks those that could not be resolved for certain.
	references map[*pg.ColumnRef]reference
	cteOf      map[*pg.RangeVar]*cte
	// unclear says that it has syntax whose names are not followed here.
	unclear bool
}

// block is one level of a statement: a SELECT, or the part of an UPDATE or a DELETE that finds rows.
type block struct {
	*statement
	// selection is nil for a write.
	selection *pg.SelectStmt
	// from starts with the target of a write.
	from    []*pg.Node
	where   *pg.Node
	sources []*source
	ctes    []*cte
	// conditions hold for all its rows: the conjuncts of WHERE, and of the inner joins that no outer join undoes.
	conditions []*pg.Node
	// merges says that a join has USING or is NATURAL.
	merges bool
	// outputs are its result's columns; open says that unknown ones follow.
	outputs []output
	open    bool
}

// source is an item of FROM other than a join.
type source struct {
	name string
	node *pg.Node
	// table is nil for a subquery, a CTE or a function.
	table   *Table
	columns []Column
	// open says that it may have more columns, and nullable that any of them can be made NULL.
	open, nullable bool
}

// reference is a column of a source. Its name is empty for the whole row.
type reference struct {
	source *source
	name   string
}

type cte struct {
	*pg.CommonTableExpr
	recursive, repeatable bool
	uses                  int
}

// scope is what names can mean at some place.
type scope struct {
	parent  *scope
	sources []*source
	ctes    []*cte
	// partial says that the level has more sources, which would capture a bare name if it were moved.
	partial bool
}

func analyze(query string, schema *Schema, executions [][]value.Value) (*statement, error) {
	tree, err := pg.Parse(query)
	if err != nil {
		return nil, err
	}
	if len(tree.Stmts) != 1 {
		return nil, parser.ErrNotCounted
	}
	s := &statement{
		printer: printer{text: query, version: tree.Version}, root: tree.Stmts[0].Stmt, schema: schema, executions: executions,
		blockOf: map[*pg.SelectStmt]*block{}, references: map[*pg.ColumnRef]reference{}, cteOf: map[*pg.RangeVar]*cte{},
	}
	s.read(&scope{}, s.root)
	return s, nil
}

func (s *statement) read(in *scope, nodes ...*pg.Node) {
	for _, node := range nodes {
		parsetree.Walk(node, func(m proto.Message) bool {
			switch m := m.(type) {
			case *pg.SelectStmt:
				s.readSelect(m, in)
			case *pg.UpdateStmt:
				s.readWrite(in, m.WithClause, m.Relation, m.FromClause, m.WhereClause, slices.Concat(m.TargetList, m.ReturningList))
			case *pg.DeleteStmt:
				s.readWrite(in, m.WithClause, m.Relation, m.UsingClause, m.WhereClause, m.ReturningList)
			case *pg.InsertStmt:
				s.read(s.newBlock().readWith(m.WithClause, in), m.SelectStmt)
			case *pg.MergeStmt, *pg.CurrentOfExpr, *pg.RangeTableSample:
				s.unclear = true
			case *pg.ColumnRef:
				s.resolve(m, in)
			default:
				return true
			}
			return false
		})
	}
}

func (s *statement) newBlock() *block {
	b := &block{statement: s}
	s.blocks = append(s.blocks, b)
	return b
}

func (s *statement) readWrite(in *scope, with *pg.WithClause, target *pg.RangeVar, from []*pg.Node, where *pg.Node, rest []*pg.Node) {
	b := s.newBlock()
	in = b.readWith(with, in)
	// The target is never a CTE, but would be taken for one in a subquery that a rule writes.
	s.unclear = s.unclear || in.cte(target) != nil
	b.from, b.where = append([]*pg.Node{{Node: &pg.Node_RangeVar{RangeVar: target}}}, from...), where
	s.read(b.readFrom(in), rest...)
}

func (s *statement) readSelect(query *pg.SelectStmt, in *scope) *block {
	b := s.newBlock()
	s.blockOf[query] = b
	b.selection, b.from, b.where = query, query.FromClause, query.WhereClause
	in = b.readFrom(b.readWith(query.WithClause, in))
	if hasGroupingSets(query) {
		setNullable(b.sources)
	}
	s.read(in, slices.Concat(query.TargetList, query.ValuesLists, query.WindowClause, query.GroupClause)...)
	s.read(in, query.HavingClause, query.LimitCount, query.LimitOffset)
	if query.Larg != nil {
		b.combineOutputs(s.readSelect(query.Larg, in), s.readSelect(query.Rarg, in))
	} else {
		b.findOutputs()
	}
	for _, item := range slices.Concat(query.SortClause, query.DistinctClause) {
		item = cmp.Or(item.GetSortBy().GetNode(), item)
		if b.position(item) < 0 {
			s.read(in, item)
		} else if ref := item.GetColumnRef(); ref != nil {
			s.references[ref] = reference{}
		}
	}
	return b
}

// hasGroupingSets also takes GROUP BY (a, b) for one.
func hasGroupingSets(query *pg.SelectStmt) bool {
	return slices.ContainsFunc(query.GetGroupClause(), func(key *pg.Node) bool { return key.GetGroupingSet() != nil || key.GetRowExpr() != nil })
}

func (b *block) readWith(with *pg.WithClause, outer *scope) *scope {
	for _, node := range with.GetCtes() {
		b.ctes = append(b.ctes, &cte{CommonTableExpr: node.GetCommonTableExpr(), recursive: with.Recursive})
	}
	for i, c := range b.ctes {
		visible := b.ctes[:i]
		if c.recursive {
			visible = b.ctes
		}
		b.read(&scope{parent: outer, ctes: visible}, c.Ctequery)
		c.repeatable = !c.recursive && b.repeatable(c.Ctequery)
	}
	return &scope{parent: outer, ctes: b.ctes}
}

// readFrom reads FROM and WHERE, and returns the scope of the other clauses.
func (b *block) readFrom(outer *scope) *scope {
	for _, item := range b.from {
		b.conditions = append(b.conditions, b.readItem(item, outer)...)
	}
	b.conditions = append(b.conditions, conjuncts(b.where)...)
	in := &scope{parent: outer, sources: b.sources}
	b.read(in, b.where)
	return in
}

// readItem adds the sources of an item of FROM, and returns the conditions that hold for its rows.
func (b *block) readItem(item *pg.Node, outer *scope) []*pg.Node {
	if join := item.GetJoinExpr(); join != nil {
		return b.readJoin(join, outer)
	}
	src, lateral := &source{node: item, open: true}, &scope{parent: outer, sources: b.sources}
	var alias *pg.Alias
	switch n := item.Node.(type) {
	case *pg.Node_RangeVar:
		src.name, alias = n.RangeVar.Relname, n.RangeVar.Alias
		b.readRelation(src, n.RangeVar, outer)
	case *pg.Node_RangeSubselect:
		if alias = n.RangeSubselect.Alias; !n.RangeSubselect.Lateral {
			lateral = &scope{parent: outer}
		}
		src.derive(b.readSelect(n.RangeSubselect.Subquery.GetSelectStmt(), lateral))
	case *pg.Node_RangeFunction:
		src.name, alias = outputName(n.RangeFunction.Functions[0].GetList().Items[0]), n.RangeFunction.Alias
		b.read(lateral, item)
	default:
		b.unclear = true
	}
	src.name = cmp.Or(alias.GetAliasname(), src.name)
	src.rename(alias.GetColnames())
	b.sources = append(b.sources, src)
	return nil
}

func (b *block) readRelation(src *source, relation *pg.RangeVar, in *scope) {
	if c := in.cte(relation); c != nil {
		b.cteOf[relation] = c
		c.uses++
		if body := b.blockOf[c.Ctequery.GetSelectStmt()]; body != nil && !c.recursive {
			src.derive(body)
		}
		src.rename(c.Aliascolnames)
	} else if src.table = b.tableOf(relation); src.table != nil {
		src.columns, src.open = src.table.Columns, false
	} else {
		b.unclear = true
	}
}

func (s *statement) tableOf(relation *pg.RangeVar) *Table {
	return s.schema.Tables[parser.Name{Schema: relation.GetSchemaname(), Name: relation.GetRelname()}]
}

func (b *block) readJoin(join *pg.JoinExpr, outer *scope) []*pg.Node {
	b.unclear = b.unclear || join.Alias != nil || join.JoinUsingAlias != nil
	b.merges = b.merges || join.IsNatural || join.UsingClause != nil
	start := len(b.sources)
	left := b.readItem(join.Larg, outer)
	middle := len(b.sources)
	right := b.readItem(join.Rarg, outer)
	b.read(&scope{parent: outer, sources: b.sources[start:], partial: true}, join.Quals)
	switch join.Jointype {
	case pg.JoinType_JOIN_INNER:
		return slices.Concat(left, right, conjuncts(join.Quals))
	case pg.JoinType_JOIN_LEFT:
		setNullable(b.sources[middle:])
		return left
	case pg.JoinType_JOIN_RIGHT:
		setNullable(b.sources[start:middle])
		return right
	}
	setNullable(b.sources[start:])
	return nil
}

func setNullable(sources []*source) {
	for _, src := range sources {
		src.nullable = true
	}
}

func (src *source) derive(body *block) {
	src.open = body.open
	for _, out := range body.outputs {
		src.columns = append(src.columns, out.Column)
	}
}

func (src *source) rename(names []*pg.Node) {
	for i, name := range names {
		src.table, src.columns = nil, slices.Clone(src.columns)
		if i == len(src.columns) {
			src.columns = append(src.columns, Column{})
		}
		src.columns[i].Name = name.GetString_().GetSval()
	}
}

func (src *source) column(name string) (Column, bool) {
	if i := slices.IndexFunc(src.columns, func(c Column) bool { return c.Name == name }); i >= 0 && name != "" {
		return src.columns[i], true
	}
	return Column{}, false
}

func (in *scope) cte(relation *pg.RangeVar) *cte {
	for ; in != nil && relation.Schemaname == ""; in = in.parent {
		if i := slices.IndexFunc(in.ctes, func(c *cte) bool { return c.Ctename == relation.Relname }); i >= 0 {
			return in.ctes[i]
		}
	}
	return nil
}

// find returns the sources that match at the nearest level where any does.
func (in *scope) find(matches func(*source) bool) (found []*source) {
	for ; in != nil && found == nil; in = in.parent {
		for _, src := range in.sources {
			if matches(src) {
				found = append(found, src)
			}
		}
	}
	return found
}

func (s *statement) resolve(ref *pg.ColumnRef, in *scope) {
	name, n := parsetree.LastName(ref.Fields), len(ref.Fields)
	if n == 1 {
		s.resolveBare(ref, name, in)
		return
	}
	table := parsetree.LastName(ref.Fields[:n-1])
	found := in.find(func(src *source) bool { return src.name == table })
	if len(found) == 1 {
		s.references[ref] = reference{found[0], name}
	}
	if n > 2 {
		// The schema goes, so that the name still holds once a subquery stands in for the table.
		meant := s.schema.Tables[parser.Name{Schema: parsetree.LastName(ref.Fields[:n-2]), Name: table}]
		s.unclear = s.unclear || len(found) != 1 || meant == nil || found[0].table != meant || found[0].node.GetRangeVar().Alias != nil
		ref.Fields = ref.Fields[n-2:]
	}
}

func (s *statement) resolveBare(ref *pg.ColumnRef, name string, in *scope) {
	if isStar(ref) {
		s.references[ref] = reference{}
		return
	}
	has := func(src *source) bool { _, ok := src.column(name); return ok }
	for level := in; level != nil; level = level.parent {
		found := (&scope{sources: level.sources}).find(has)
		if len(found) == 1 {
			s.references[ref] = reference{found[0], name}
		}
		if found != nil || level.partial || slices.ContainsFunc(level.sources, func(src *source) bool { return src.open }) {
			return
		}
	}
	if found := in.find(func(src *source) bool { return src.name == name }); len(found) == 1 {
		s.references[ref] = reference{source: found[0]}
	}
}

func (s *statement) function(call *pg.FuncCall) catalog.Function {
	return s.schema.Functions[parsetree.LastName(call.Funcname)]
}
