package parser

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
)

// InnerCall is a call, in a subquery of the select list, on columns that may all be the top level's.
// If it is an aggregate, and none of Columns is a column of Relations, it aggregates the top level.
// See https://www.postgresql.org/docs/current/sql-expressions.html#SYNTAX-AGGREGATES.
type InnerCall struct {
	Name Name
	// Columns are those of its references that are written without a table.
	Columns []string
	// Relations index Shape.Relations; they are the tables of the subqueries around the call.
	Relations []int
}

// maxInnerCalls keeps a huge statement linear. Beyond it, a count is not trusted.
const maxInnerCalls = 256

// scope is what the subqueries around an expression read.
type scope struct {
	aliases   []string
	relations []int
}

func (s scope) with(from []*pg.Node) scope {
	s.aliases, s.relations = slices.Clip(s.aliases), slices.Clip(s.relations)
	walkAll(from, func(m proto.Message) bool {
		switch m := m.(type) {
		case *pg.Alias:
			s.aliases = append(s.aliases, m.Aliasname)
		case *pg.RangeVar:
			if index, isTable := markedRelation(m.Relname); isTable {
				s.relations = append(s.relations, index)
			} else if m.Alias == nil {
				s.aliases = append(s.aliases, m.Relname)
			}
		case *pg.SelectStmt:
			return false
		}
		return true
	})
	return s
}

func (b *builder) findInnerCalls(query *pg.SelectStmt) {
	walkAll(slices.Concat(query.TargetList, query.SortClause, query.WindowClause), func(m proto.Message) bool {
		subquery, ok := m.(*pg.SelectStmt)
		if ok {
			b.findCallsWithin(subquery, scope{})
		}
		return !ok
	})
	if len(b.shape.InnerCalls) > maxInnerCalls {
		b.learnNothing(UnclearSyntax)
	}
}

func (b *builder) findCallsWithin(subquery *pg.SelectStmt, around scope) {
	within := around.with(subquery.FromClause)
	parsetree.WalkBelow(subquery, func(m proto.Message) bool {
		switch m := m.(type) {
		case *pg.SelectStmt:
			b.findCallsWithin(m, within)
			return false
		case *pg.FuncCall:
			if call, ok := within.innerCall(m); ok && len(b.shape.InnerCalls) <= maxInnerCalls {
				b.shape.InnerCalls = append(b.shape.InnerCalls, call)
			}
		}
		return true
	})
}

func (s scope) innerCall(call *pg.FuncCall) (InnerCall, bool) {
	refs, _ := columnRefs(&pg.Node{Node: &pg.Node_FuncCall{FuncCall: call}})
	inner := InnerCall{Name: nameOf(call.Funcname), Relations: s.relations}
	for _, ref := range refs {
		first := ref.Fields[0].GetString_().GetSval()
		if slices.Contains(s.aliases, first) {
			return inner, false
		}
		if len(ref.Fields) == 1 {
			inner.Columns = appendNew(inner.Columns, first)
		}
	}
	return inner, len(refs) > 0 && call.Over == nil
}
