package parser

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
)

// countOf decides what the result of a SELECT measures, and lists the calls
// that could prove it wrong.
func countOf(query *pg.SelectStmt) (Count, []Name) {
	calls := callsIn(slices.Concat(query.TargetList, query.SortClause, query.WindowClause, query.GroupClause)...)
	grouped, distinct := len(query.GroupClause) > 0, len(query.DistinctClause) > 0
	count := Count{Meaning: Nothing}
	switch {
	case query.HavingClause != nil:
		count.Why = Having
	case distinct && query.DistinctClause[0].Node != nil:
		count.Why = DistinctOn
	case slices.ContainsFunc(query.GroupClause, func(key *pg.Node) bool { return key.GetGroupingSet() != nil }):
		count.Why = GroupingSets
	case calls.setReturning:
		count.Why = SetReturning
	case grouped && distinct && calls.aggregate:
		count.Why = Aggregate
	case grouped:
		count = Count{Meaning: GroupCount, Distinct: distinct}
	case calls.aggregate:
		count = countStarOf(query.TargetList)
	case distinct:
		count = Count{Meaning: GroupCount, Distinct: true}
	default:
		count.Meaning = RowCount
	}
	return count, calls.others
}

func countStarOf(targets []*pg.Node) Count {
	for column, target := range targets {
		value := target.GetResTarget().GetVal()
		if isStar(value) {
			break
		}
		if isCountStar(value) {
			return Count{Meaning: CountStar, Column: column}
		}
	}
	return Count{Meaning: Nothing, Why: Aggregate}
}

// countedQuery returns the q of SELECT count(*) FROM (q), the way in which ORMs
// count, if q is certain to return the rows that match it.
func countedQuery(query *pg.SelectStmt) *pg.SelectStmt {
	if len(query.FromClause) != 1 || query.WhereClause != nil || query.WithClause != nil {
		return nil
	}
	inner := query.FromClause[0].GetRangeSubselect().GetSubquery().GetSelectStmt()
	if inner == nil {
		return nil
	}
	if count, calls := countOf(inner); count.Meaning != RowCount || len(calls) > 0 {
		return nil
	}
	return inner
}

// aggregateNames lists the qualified columns that are named like an aggregate.
func (b *builder) aggregateNames(targets []*pg.Node) (columns []Column) {
	for _, target := range targets {
		refs, _ := columnRefs(target)
		for _, column := range b.columnsOf(refs) {
			if column.Source != Unqualified && aggregateFunctions[column.Name] {
				columns = appendNew(columns, column)
			}
		}
	}
	return columns
}

// isCountStar recognizes count(*) and count(1), also when cast to an integer.
func isCountStar(node *pg.Node) bool {
	if cast := node.GetTypeCast(); cast != nil {
		to := castName(cast.TypeName)
		return (to == Name{Name: "int4"} || to == Name{Name: "int8"}) && isCountStar(cast.Arg)
	}
	call := node.GetFuncCall()
	if builtin(call.GetFuncname()) != "count" || call.Over != nil || call.AggFilter != nil || call.AggDistinct {
		return false
	}
	return call.AggStar || (len(call.Args) == 1 && call.Args[0].GetAConst().GetIval() != nil)
}

// calls is what some expressions call on their own query level.
type calls struct {
	aggregate, setReturning bool
	others                  []Name
}

func callsIn(nodes ...*pg.Node) (found calls) {
	walkAll(nodes, func(m proto.Message) bool {
		switch m := m.(type) {
		case *pg.SelectStmt:
			found.aggregate = found.aggregate || aggregatesOuterRows(m)
			return false
		case *pg.JsonAggConstructor:
			found.aggregate = found.aggregate || m.Over == nil
		case *pg.FuncCall:
			switch {
			case m.Over != nil:
			case isAggregate(m):
				found.aggregate = true
			case setReturningFunctions[builtin(m.Funcname)]:
				found.setReturning = true
			default:
				found.others = appendNew(found.others, nameOf(m.Funcname))
			}
		}
		return true
	})
	return found
}

func isAggregate(call *pg.FuncCall) bool {
	return call.Over == nil && (call.AggStar || call.AggDistinct || call.AggWithinGroup || call.AggFilter != nil ||
		len(call.AggOrder) > 0 || aggregateFunctions[builtin(call.Funcname)])
}

// aggregatesOuterRows recognizes SELECT (SELECT max(t.x)) FROM t. An aggregate
// of outer columns alone belongs to the outer query, which then returns one row.
func aggregatesOuterRows(subquery *pg.SelectStmt) bool {
	var aggregates []*pg.FuncCall
	inner := map[string]bool{}
	parsetree.Walk(subquery, func(m proto.Message) bool {
		switch m := m.(type) {
		case *pg.Alias:
			inner[m.Aliasname] = true
		case *pg.RangeVar:
			inner[m.Relname] = true
		case *pg.RangeFunction:
			inner[nameOf(m.Functions[0].GetList().GetItems()[0].GetFuncCall().GetFuncname()).Name] = true
		case *pg.FuncCall:
			if isAggregate(m) {
				aggregates = append(aggregates, m)
			}
		}
		return true
	})
	return slices.ContainsFunc(aggregates, func(call *pg.FuncCall) bool {
		refs, _ := columnRefs(&pg.Node{Node: &pg.Node_FuncCall{FuncCall: call}})
		return len(refs) > 0 && !slices.ContainsFunc(refs, func(ref *pg.ColumnRef) bool {
			table := nameOf(ref.Fields).Schema
			return inner[table] || (table == "" && len(inner) > 0)
		})
	})
}

// The built-in functions that change the number of rows. The catalog knows the rest.
var (
	aggregateFunctions = wordSet(`
		any_value array_agg avg bit_and bit_or bit_xor bool_and bool_or corr count covar_pop covar_samp every
		json_agg json_agg_strict json_object_agg json_object_agg_strict json_object_agg_unique
		json_object_agg_unique_strict jsonb_agg jsonb_agg_strict jsonb_object_agg jsonb_object_agg_strict
		jsonb_object_agg_unique jsonb_object_agg_unique_strict max min range_agg range_intersect_agg regr_avgx
		regr_avgy regr_count regr_intercept regr_r2 regr_slope regr_sxx regr_sxy regr_syy stddev stddev_pop
		stddev_samp string_agg sum var_pop var_samp variance xmlagg`)
	setReturningFunctions = wordSet(`
		aclexplode generate_series generate_subscripts json_array_elements json_array_elements_text json_each
		json_each_text json_object_keys json_populate_recordset json_to_recordset jsonb_array_elements
		jsonb_array_elements_text jsonb_each jsonb_each_text jsonb_object_keys jsonb_path_query
		jsonb_path_query_tz jsonb_populate_recordset jsonb_to_recordset regexp_matches regexp_split_to_table
		string_to_table ts_debug ts_parse ts_stat ts_token_type txid_snapshot_xip unnest`)
)
