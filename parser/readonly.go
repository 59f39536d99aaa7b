package parser

import (
	"maps"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
)

// The names that a read-only form gives to what the statement left unnamed.
const (
	resultName = "pgfeedback_result"
	rowName    = "pgfeedback_row"
)

// readOnly returns the SELECT that does a statement's reading, or nil if it reads no table.
// It takes the tree apart.
func readOnly(statement *pg.Node) *pg.SelectStmt {
	parsetree.Walk(statement, keepMaterialized)
	parsetree.Walk(statement, keepUnflattened)
	dropLocks(statement)
	with := takeWith(statement)
	reader := cteReader{lost: map[string]bool{}}
	for _, cte := range with.GetCtes() {
		reader.add(cte.GetCommonTableExpr(), statement, with)
	}
	var query *pg.SelectStmt
	if !reader.needsLost(statement) {
		query = readingOf(statement)
	}
	query = reader.around(query, with.GetRecursive())
	if query == nil || !hasRelation(query) {
		return nil
	}
	return query
}

// keepMaterialized keeps the planner from inlining a CTE once its locks and writes are gone.
// See contain_dml in src/backend/optimizer/plan/subselect.c.
func keepMaterialized(m proto.Message) bool {
	cte, ok := m.(*pg.CommonTableExpr)
	if ok && (cte.Ctequery.GetSelectStmt() == nil || hasLocks(cte)) {
		cte.Ctematerialized = pg.CTEMaterialize_CTEMaterializeAlways
	}
	return true
}

// keepUnflattened keeps the planner from pulling a subquery up once its locks are gone. ORDER BY a
// constant does that and nothing else. See is_simple_subquery in src/backend/optimizer/prep/prepjointree.c.
func keepUnflattened(m proto.Message) bool {
	var query *pg.SelectStmt
	switch m := m.(type) {
	case *pg.RangeSubselect:
		query = m.Subquery.GetSelectStmt()
	case *pg.SubLink:
		query = m.Subselect.GetSelectStmt()
	}
	if query.GetLockingClause() != nil && query.SortClause == nil && query.LimitCount == nil {
		constant := &pg.TypeCast{Arg: integerNode(0), TypeName: &pg.TypeName{Names: nameNodes("pg_catalog", "int8"), Typemod: -1}}
		key := &pg.Node{Node: &pg.Node_TypeCast{TypeCast: constant}}
		query.SortClause = []*pg.Node{pg.MakeSortByNode(key, pg.SortByDir_SORTBY_DEFAULT, pg.SortByNulls_SORTBY_NULLS_DEFAULT, 0)}
	}
	return true
}

func hasLocks(tree proto.Message) (found bool) {
	parsetree.Walk(tree, func(m proto.Message) bool {
		_, isLock := m.(*pg.LockingClause)
		found = found || isLock
		return !found
	})
	return found
}

// dropLocks removes FOR UPDATE and its kin, which a reader has no privilege for.
func dropLocks(tree proto.Message) {
	parsetree.Walk(tree, func(m proto.Message) bool {
		if query, ok := m.(*pg.SelectStmt); ok {
			query.LockingClause = nil
		}
		return true
	})
}

// takeWith detaches a statement's WITH clause.
func takeWith(statement *pg.Node) *pg.WithClause {
	var field **pg.WithClause
	switch s := statement.Node.(type) {
	case *pg.Node_SelectStmt:
		field = &s.SelectStmt.WithClause
	case *pg.Node_UpdateStmt:
		field = &s.UpdateStmt.WithClause
	case *pg.Node_DeleteStmt:
		field = &s.DeleteStmt.WithClause
	case *pg.Node_InsertStmt:
		field = &s.InsertStmt.WithClause
	case *pg.Node_MergeStmt:
		field = &s.MergeStmt.WithClause
	default:
		return nil
	}
	with := *field
	*field = nil
	return with
}

// cteReader turns the CTEs of the top level, the only ones that may write, into queries.
type cteReader struct {
	ctes []*pg.Node
	// writes names the CTEs that wrote, and so ran to their end whether or not they were read.
	writes []string
	// lost names the CTEs whose rows only a real write could give. What reads them is left out.
	lost map[string]bool
}

func (r *cteReader) add(cte *pg.CommonTableExpr, statement *pg.Node, with *pg.WithClause) {
	if r.needsLost(cte.Ctequery) {
		r.lost[cte.Ctename] = true
		return
	}
	if cte.Ctequery.GetSelectStmt() == nil {
		isRead := namesIn(statement)[cte.Ctename] || namesIn(with)[cte.Ctename]
		own := takeWith(cte.Ctequery)
		query := readingOf(cte.Ctequery)
		returns := isRead && query != nil && selectReturning(cte.Ctequery, query)
		if !returns {
			r.lost[cte.Ctename] = true
			cte.Aliascolnames = nil
		}
		if query == nil {
			return
		}
		cte.Ctequery = selectNode(under(own, query))
		r.writes = append(r.writes, cte.Ctename)
	}
	r.ctes = append(r.ctes, &pg.Node{Node: &pg.Node_CommonTableExpr{CommonTableExpr: cte}})
}

func (r *cteReader) needsLost(statement *pg.Node) bool {
	return len(r.lost) > 0 && slices.ContainsFunc(slices.Collect(maps.Keys(namesIn(statement))), func(name string) bool { return r.lost[name] })
}

// around puts the CTEs before a query, which may be nil. The server drops a query in WITH that
// nothing reads, so the former writes among those become branches of a UNION ALL.
func (r *cteReader) around(query *pg.SelectStmt, recursive bool) *pg.SelectStmt {
	if len(r.ctes) == 0 {
		return query
	}
	with := &pg.WithClause{Ctes: r.ctes, Recursive: recursive}
	read := namesIn(with)
	maps.Copy(read, namesIn(query))
	unread := slices.DeleteFunc(r.writes, func(name string) bool { return read[name] })
	if len(unread) == 0 {
		if query == nil {
			return nil
		}
		return under(with, query)
	}
	if query != nil {
		with.Ctes = append(with.Ctes, &pg.Node{Node: &pg.Node_CommonTableExpr{CommonTableExpr: &pg.CommonTableExpr{
			Ctename: resultName, Ctequery: selectNode(query), Ctematerialized: pg.CTEMaterialize_CTEMaterializeAlways,
		}}})
		unread = slices.Insert(unread, 0, resultName)
	}
	union := scanOf(unread[0])
	for _, name := range unread[1:] {
		union = &pg.SelectStmt{
			Op: pg.SetOperation_SETOP_UNION, All: true, Larg: union, Rarg: scanOf(name),
			LimitOption: pg.LimitOption_LIMIT_OPTION_DEFAULT,
		}
	}
	return under(with, union)
}

func scanOf(cte string) *pg.SelectStmt {
	return selectOf(integerNode(1), []*pg.Node{tableNode(&pg.RangeVar{Relname: cte, Inh: true, Relpersistence: "p"})}, nil)
}

// under puts a WITH clause, which may be nil, before a query that may have its own.
func under(with *pg.WithClause, query *pg.SelectStmt) *pg.SelectStmt {
	if with == nil {
		return query
	}
	if query.WithClause != nil {
		query = selectOf(starOf(), []*pg.Node{derivedTable(query)}, nil)
	}
	query.WithClause = with
	return query
}

// namesIn lists the names in FROM that are no tables, and so CTEs.
func namesIn(tree proto.Message) map[string]bool {
	names := map[string]bool{}
	parsetree.Walk(tree, func(m proto.Message) bool {
		if table, ok := m.(*pg.RangeVar); ok {
			names[table.Relname] = true
		}
		return true
	})
	return names
}

// readingOf returns the query that finds a statement's rows; nil for an INSERT of VALUES.
func readingOf(statement *pg.Node) *pg.SelectStmt {
	switch s := statement.Node.(type) {
	case *pg.Node_SelectStmt:
		return s.SelectStmt
	case *pg.Node_UpdateStmt:
		update := s.UpdateStmt
		query := targetRows(update.Relation, update.FromClause, update.WhereClause)
		query.TargetList = append(query.TargetList, subqueriesOf(update.TargetList)...)
		return query
	case *pg.Node_DeleteStmt:
		return targetRows(s.DeleteStmt.Relation, s.DeleteStmt.UsingClause, s.DeleteStmt.WhereClause)
	case *pg.Node_InsertStmt:
		if query := s.InsertStmt.SelectStmt.GetSelectStmt(); query.GetValuesLists() == nil {
			return query
		}
	case *pg.Node_MergeStmt:
		return selectOf(rowOf(s.MergeStmt.Relation), []*pg.Node{mergeJoin(s.MergeStmt)}, nil)
	}
	return nil
}

func targetRows(target *pg.RangeVar, others []*pg.Node, where *pg.Node) *pg.SelectStmt {
	return selectOf(rowOf(target), append([]*pg.Node{tableNode(target)}, others...), where)
}

func rowOf(target *pg.RangeVar) *pg.Node {
	return pg.MakeColumnRefNode(nameNodes(target.Alias.Aliasname, rowMark+target.Relname), 0)
}

// subqueriesOf returns, as a select list, the values of SET that have a subquery.
func subqueriesOf(assignments []*pg.Node) (targets []*pg.Node) {
	for _, assignment := range assignments {
		value := valueOf(assignment)
		if several := value.GetMultiAssignRef(); several != nil {
			value = assignedValue(several)
		}
		if _, subquery := columnRefs(value); subquery {
			targets = append(targets, pg.MakeResTargetNodeWithVal(value, 0))
		}
	}
	return targets
}

// assignedValue returns one column's part of SET (a, b) = …. A subquery counts for the first.
func assignedValue(ref *pg.MultiAssignRef) *pg.Node {
	if items := ref.Source.GetRowExpr().GetArgs(); int(ref.Colno) <= len(items) {
		return items[ref.Colno-1]
	}
	query := ref.Source.GetSubLink().GetSubselect().GetSelectStmt()
	if query == nil || ref.Colno > 1 {
		return nil
	}
	row := selectOf(pg.MakeColumnRefNode(nameNodes(rowName), 0), []*pg.Node{derivedTable(query)}, nil)
	return &pg.Node{Node: &pg.Node_SubLink{SubLink: &pg.SubLink{SubLinkType: pg.SubLinkType_EXPR_SUBLINK, Subselect: selectNode(row)}}}
}

// mergeJoin is the join that transform_MERGE_to_join makes, in src/backend/optimizer/prep/prepjointree.c.
func mergeJoin(merge *pg.MergeStmt) *pg.Node {
	acts := map[pg.MergeMatchKind]bool{}
	for _, node := range merge.MergeWhenClauses {
		if clause := node.GetMergeWhenClause(); clause.CommandType != pg.CmdType_CMD_NOTHING {
			acts[clause.MatchKind] = true
		}
	}
	keepsTarget := acts[pg.MergeMatchKind_MERGE_WHEN_NOT_MATCHED_BY_SOURCE]
	keepsSource := acts[pg.MergeMatchKind_MERGE_WHEN_NOT_MATCHED_BY_TARGET]
	join := &pg.JoinExpr{Jointype: pg.JoinType_JOIN_INNER, Larg: merge.SourceRelation, Rarg: tableNode(merge.Relation), Quals: merge.JoinCondition}
	switch {
	case keepsTarget && keepsSource:
		join.Jointype = pg.JoinType_JOIN_FULL
	case keepsTarget:
		join.Jointype = pg.JoinType_JOIN_RIGHT
	case keepsSource:
		join.Jointype = pg.JoinType_JOIN_LEFT
	}
	return &pg.Node{Node: &pg.Node_JoinExpr{JoinExpr: join}}
}

// selectReturning makes a write's RETURNING list the select list of its query, if that has
// the columns. They have their values from before an UPDATE.
func selectReturning(statement *pg.Node, query *pg.SelectStmt) bool {
	var target *pg.RangeVar
	switch s := statement.Node.(type) {
	case *pg.Node_UpdateStmt:
		target = s.UpdateStmt.Relation
		query.TargetList = s.UpdateStmt.ReturningList
	case *pg.Node_DeleteStmt:
		target = s.DeleteStmt.Relation
		query.TargetList = s.DeleteStmt.ReturningList
	default:
		return false
	}
	// PostgreSQL 18 lets RETURNING call the target old and new.
	for _, item := range query.TargetList {
		refs, _ := columnRefs(item)
		for _, ref := range refs {
			if table := nameOf(ref.Fields).Schema; (table == "old" || table == "new") && !hasAlias(query.FromClause, table) {
				ref.Fields[0] = pg.MakeStrNode(target.Alias.Aliasname)
			}
		}
	}
	return true
}

func hasAlias(from []*pg.Node, name string) (found bool) {
	walkAll(from, func(m proto.Message) bool {
		switch m := m.(type) {
		case *pg.Alias:
			found = found || m.Aliasname == name
		case *pg.RangeVar:
			found = found || m.Relname == name
		}
		return !found
	})
	return found
}

func tableNode(table *pg.RangeVar) *pg.Node {
	return &pg.Node{Node: &pg.Node_RangeVar{RangeVar: table}}
}

func derivedTable(query *pg.SelectStmt) *pg.Node {
	return &pg.Node{Node: &pg.Node_RangeSubselect{RangeSubselect: &pg.RangeSubselect{
		Subquery: selectNode(query), Alias: &pg.Alias{Aliasname: rowName},
	}}}
}

func starOf() *pg.Node {
	return pg.MakeColumnRefNode([]*pg.Node{pg.MakeAStarNode()}, 0)
}
