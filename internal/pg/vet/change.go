package vet

import (
	"reflect"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/parser"
)

// changeSyntax lists the nodes that DDL may have besides those of a query.
var changeSyntax = words(`
	AlterStatsStmt AlterTableCmd AlterTableStmt Constraint CreateExtensionStmt CreateStatsStmt CreateStmt CreateTableAsStmt
	DefElem DropStmt IndexStmt IntoClause PartitionBoundSpec PartitionElem PartitionSpec StatsElem TableLikeClause TruncateStmt VacuumRelation VacuumStmt ViewStmt`)

var alterations = []pg.AlterTableType{
	pg.AlterTableType_AT_AddColumn, pg.AlterTableType_AT_DropColumn, pg.AlterTableType_AT_AddConstraint,
	pg.AlterTableType_AT_SetNotNull, pg.AlterTableType_AT_SetStatistics, pg.AlterTableType_AT_SetStorage,
	pg.AlterTableType_AT_SetOptions, pg.AlterTableType_AT_ResetOptions,
	pg.AlterTableType_AT_SetRelOptions, pg.AlterTableType_AT_ResetRelOptions,
}

var droppable = []pg.ObjectType{
	pg.ObjectType_OBJECT_TABLE, pg.ObjectType_OBJECT_VIEW, pg.ObjectType_OBJECT_INDEX, pg.ObjectType_OBJECT_STATISTIC_EXT,
}

// indexExtensions bring the operator classes that an advised index may need.
var indexExtensions = words("btree_gin pg_trgm")

func parseChange(sql string) (*text, error) {
	root, err := parseOne(withoutVirtual(sql))
	if err != nil {
		return nil, err
	}
	if root.GetInsertStmt() != nil || root.GetDeleteStmt() != nil {
		return parseQuery(sql, 0)
	}
	t := &text{source: sql, bound: bound{sql: sql}, utility: true, searches: true}
	parsetree.Walk(root, func(m proto.Message) bool {
		switch kind := reflect.TypeOf(m).Elem().Name(); {
		case changeSyntax[kind]:
			t.noteChange(m)
		case querySyntax[kind]:
			t.note(m)
		default:
			t.refuse(kind)
		}
		return true
	})
	if len(t.targets) == 0 {
		t.refuse("it names nothing to change")
	}
	if t.locks {
		t.refuse("a locking clause")
	}
	return t, t.err
}

// withoutVirtual respells the virtual generated columns of PostgreSQL 18 as stored ones,
// for the parser, which is that of 17.
func withoutVirtual(sql string) string {
	scanned, err := pg.Scan(sql)
	if err != nil {
		return sql
	}
	respelled := []byte(sql)
	for i, token := range scanned.Tokens {
		if i > 0 && scanned.Tokens[i-1].Token == pg.Token_ASCII_41 && sql[token.Start:token.End] == "VIRTUAL" {
			copy(respelled[token.Start:], "STORED ")
		}
	}
	return string(respelled)
}

func (t *text) noteChange(m proto.Message) {
	switch m := m.(type) {
	case *pg.CreateStmt:
		t.target(m.Relation)
		t.targetAll(m.InhRelations)
	case *pg.IntoClause:
		t.target(m.Rel)
	case *pg.ViewStmt:
		t.target(m.View)
	case *pg.IndexStmt:
		t.target(m.Relation)
	case *pg.AlterTableStmt:
		t.target(m.Relation)
	case *pg.AlterTableCmd:
		if !slices.Contains(alterations, m.Subtype) {
			t.refuse(m.Subtype.String())
		}
	case *pg.Constraint:
		if m.Pktable != nil {
			t.target(m.Pktable)
		}
		if m.Contype == pg.ConstrType_CONSTR_EXCLUSION {
			t.refuse("an exclusion constraint")
		}
	case *pg.CreateStatsStmt:
		t.targets = append(t.targets, nameOf(m.Defnames))
		t.targetAll(m.Relations)
	case *pg.AlterStatsStmt:
		t.targets = append(t.targets, nameOf(m.Defnames))
	case *pg.CreateExtensionStmt:
		if !indexExtensions[m.Extname] {
			t.refuse("the extension " + m.Extname)
		}
		t.targets = append(t.targets, parser.Name{Name: m.Extname})
	case *pg.TruncateStmt:
		t.targetAll(m.Relations)
	case *pg.VacuumStmt:
		t.vacuums = m.IsVacuumcmd
	case *pg.VacuumRelation:
		t.target(m.Relation)
	case *pg.DropStmt:
		if !slices.Contains(droppable, m.RemoveType) {
			t.refuse("DROP of " + m.RemoveType.String())
		}
		for _, object := range m.Objects {
			t.targets = append(t.targets, nameOf(object.GetList().GetItems()))
		}
	}
}

func (t *text) target(relation *pg.RangeVar) {
	name := relationName(relation)
	if relation.GetRelpersistence() == "t" {
		name = parser.Name{Schema: tempSchema, Name: name.Name}
	}
	t.targets = append(t.targets, name)
}

func (t *text) targetAll(relations []*pg.Node) {
	for _, relation := range relations {
		t.target(relation.GetRangeVar())
	}
}
