package rewrite

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// volatile reports a statement whose result may depend on how often its parts are evaluated, which every rule changes.
func (s *statement) volatile() bool {
	return s.schema.Overloaded || slices.ContainsFunc(all[proto.Message](s.root), func(m proto.Message) bool {
		switch m := m.(type) {
		case *pg.FuncCall:
			function := s.function(m)
			return function.Volatile || !function.Exists
		case *pg.A_Expr:
			return slices.Contains(s.schema.VolatileOperators, parsetree.LastName(m.Name))
		case *pg.RangeVar:
			return s.tableOf(m) != nil && s.tableOf(m).Volatile
		}
		return false
	})
}

// orderlessAggregates do not depend on the order of their input, but for the rounding of floats.
var orderlessAggregates = []string{"count", "min", "max", "sum", "avg", "bool_and", "bool_or", "every"}

// repeatable reports that some trees give the same rows each time they are evaluated in one snapshot.
func (s *statement) repeatable(trees ...*pg.Node) bool {
	return every(all[proto.Message](trees...), func(m proto.Message) bool {
		switch m := m.(type) {
		case *pg.SubLink:
			return m.SubLinkType != pg.SubLinkType_ARRAY_SUBLINK
		case *pg.SelectStmt:
			return m.LockingClause == nil && !distinctOn(m) && (!limited(m) || s.onlyTested(m))
		case *pg.FuncCall:
			return m.Over == nil && (!s.function(m).Aggregate || slices.Contains(orderlessAggregates, parsetree.Builtin(m.Funcname)))
		case *pg.JsonAggConstructor, *pg.JsonArrayQueryConstructor:
			return false
		case *pg.RangeVar:
			if c := s.cteOf[m]; c != nil {
				return c.repeatable
			}
			return s.tableOf(m) != nil && !s.tableOf(m).Arbitrary
		}
		return true
	})
}

// onlyTested reports the query of an EXISTS, where it does not matter which rows a LIMIT keeps.
func (s *statement) onlyTested(query *pg.SelectStmt) bool {
	return slices.ContainsFunc(all[*pg.SubLink](s.root), func(link *pg.SubLink) bool {
		return link.SubLinkType == pg.SubLinkType_EXISTS_SUBLINK && link.Subselect.GetSelectStmt() == query
	})
}

func limited(query *pg.SelectStmt) bool { return query.LimitCount != nil || query.LimitOffset != nil }

func distinctOn(query *pg.SelectStmt) bool {
	return query.DistinctClause != nil && query.DistinctClause[0].GetNode() != nil
}

// reference is zero for a node that is no column.
func (s *statement) reference(node *pg.Node) reference { return s.references[node.GetColumnRef()] }

// resolved reports that it is known of every name in some trees what it means.
func (s *statement) resolved(trees ...*pg.Node) bool {
	return every(all[*pg.ColumnRef](trees...), func(ref *pg.ColumnRef) bool { _, ok := s.references[ref]; return ok })
}

// mentioned lists those of the block's sources that some trees refer to, in the order of FROM.
func (b *block) mentioned(trees ...*pg.Node) []*source {
	refs := all[*pg.ColumnRef](trees...)
	return slices.DeleteFunc(slices.Clone(b.sources), func(src *source) bool {
		return !slices.ContainsFunc(refs, func(ref *pg.ColumnRef) bool { return b.references[ref].source == src })
	})
}

func (b *block) mentions(tree *pg.Node, src *source) bool {
	return slices.Contains(b.mentioned(tree), src)
}

// constant reports an expression that is the same for all rows of the block.
func (b *block) constant(node *pg.Node) bool { return b.resolved(node) && len(b.mentioned(node)) == 0 }

// filters are the conditions and all below them through AND and OR: the places where NULL acts as false.
func (b *block) filters() []*pg.Node {
	found := slices.Clone(b.conditions)
	for i := 0; i < len(found); i++ {
		if negated(found[i]) == nil {
			found = append(found, found[i].GetBoolExpr().GetArgs()...)
		}
	}
	return found
}

// typed gives what is known of an expression's values. For most that is nothing.
func (s *statement) typed(node *pg.Node) Column {
	text, _ := value.Builtin(pgtype.TextOID)
	switch n := node.GetNode().(type) {
	case *pg.Node_ColumnRef:
		if ref := s.reference(node); ref.source != nil {
			column, _ := ref.source.column(ref.name)
			column.NotNull = column.NotNull && !ref.source.nullable
			return column
		}
	case *pg.Node_TypeCast:
		to := castType(n.TypeCast)
		if from := s.typed(n.TypeCast.Arg); from.ordered() && n.TypeCast.TypeName.ArrayBounds == nil {
			from.Type, from.Indexed = to, from.Indexed && familyOf(to) == familyOf(from.Type)
			return from
		}
	case *pg.Node_CoalesceExpr:
		first := s.typed(n.CoalesceExpr.Args[0])
		if every(n.CoalesceExpr.Args, func(arg *pg.Node) bool { return s.fits(first, arg) }) {
			first.Indexed = false
			return first
		}
	case *pg.Node_AExpr:
		if from := s.typed(n.AExpr.Lexpr).Type.OID; parsetree.Builtin(n.AExpr.Name) == "->>" && (from == pgtype.JSONOID || from == pgtype.JSONBOID) {
			return Column{Type: text}
		}
	case *pg.Node_FuncCall:
		if name := parsetree.Builtin(n.FuncCall.Funcname); (name == "lower" || name == "upper") && len(n.FuncCall.Args) == 1 {
			if from := s.typed(n.FuncCall.Args[0]); familyOf(from.Type) == pgtype.TextOID {
				from.Type = text
				return from
			}
		}
	}
	return Column{}
}

// castType is the built-in type that a cast leads to, or that of the elements if it is an array.
func castType(cast *pg.TypeCast) value.Type {
	to, _ := value.BuiltinNamed(parser.Name{Name: parsetree.Builtin(cast.TypeName.Names)})
	return to
}

// same reports that two expressions of one block have the same value.
func (s *statement) same(a, b *pg.Node) bool {
	if a == nil || b == nil || a.GetColumnRef() != nil || b.GetColumnRef() != nil {
		return s.reference(a).source != nil && s.reference(a) == s.reference(b)
	}
	return s.resolved(a, b) && s.show(a) == s.show(b)
}

// sameAsRecorded is same, but takes two parameters for one if they always were. It returns what it assumed.
func (s *statement) sameAsRecorded(a, b *pg.Node) (assumed []string, ok bool) {
	ours, theirs := all[*pg.ParamRef](a), all[*pg.ParamRef](b)
	if len(ours) == 0 || len(ours) != len(theirs) {
		return nil, s.same(a, b)
	}
	changes := swaps{}
	for i, param := range ours {
		m, n := param.Number, theirs[i].Number
		if m == n {
			continue
		}
		if values := s.recorded(m); values == nil || !reflect.DeepEqual(values, s.recorded(n)) {
			return nil, false
		}
		changes[theirs[i]] = param
		assumed = append(assumed, fmt.Sprintf("$%d = $%d", min(m, n), max(m, n)))
	}
	return assumed, s.resolved(a, b) && s.show(a) == s.show(substituted(b, changes))
}

// recorded is $n of each execution, or nil if any is not known.
func (s *statement) recorded(n int32) (values []value.Value) {
	for _, execution := range s.executions {
		if n < 1 || int(n) > len(execution) || execution[n-1].Form == value.Unknown {
			return nil
		}
		values = append(values, execution[n-1])
	}
	return values
}

// fits reports that comparing a column with an operand, or with the elements of one, uses the
// column's own equality. With a float or another collation, one value could match two of the column's.
func (s *statement) fits(column Column, operand *pg.Node) bool {
	switch n := operand.GetNode().(type) {
	case *pg.Node_AConst:
		return column.ordered()
	case *pg.Node_ParamRef:
		values := s.recorded(n.ParamRef.Number)
		return column.ordered() && values != nil && every(values, column.takes)
	case *pg.Node_AArrayExpr:
		return every(n.AArrayExpr.Elements, func(element *pg.Node) bool { return s.fits(column, element) })
	case *pg.Node_TypeCast:
		if len(all[*pg.ColumnRef](operand)) == 0 && len(all[*pg.CollateClause](operand)) == 0 {
			ownEnum := column.Type.Enum && strings.HasSuffix(column.Type.SQL, "."+parser.QuoteIdentifier(parsetree.LastName(n.TypeCast.TypeName.Names)))
			return ownEnum || (column.ordered() && familyOf(castType(n.TypeCast)) == familyOf(column.Type))
		}
	}
	return column.comparesLike(s.typed(operand))
}

// takes looks only at a value's type, which the client's code fixes.
func (c Column) takes(v value.Value) bool {
	own := familyOf(c.Type)
	given, _ := value.Builtin(v.OID)
	if given.Element != nil {
		given = *given.Element
	}
	switch {
	case v.Form == value.List:
		return every(v.Items, c.takes)
	case v.OID != 0:
		return c.Type.Enum || familyOf(given) == own
	case v.Form == value.Number:
		return own == pgtype.Int8OID || own == pgtype.NumericOID
	}
	return true
}

// notNull reports that an expression is NULL in none of the block's rows.
func (b *block) notNull(node *pg.Node) bool {
	column := b.typed(node)
	if !column.ordered() || hasGroupingSets(b.selection) {
		return false
	}
	return column.NotNull || slices.ContainsFunc(b.conditions, func(condition *pg.Node) bool {
		return slices.ContainsFunc(strictOperands(condition), func(operand *pg.Node) bool { return b.same(operand, node) })
	})
}

// strictOperands are those that are not NULL where a condition is true, if their type is ordered.
func strictOperands(condition *pg.Node) (found []*pg.Node) {
	for _, c := range comparisons(condition) {
		found = append(found, c.left)
	}
	if tested := testedNotNull(condition); tested != nil {
		found = append(found, tested)
	}
	return found
}

// testedNotNull is the x of x IS NOT NULL, or nil.
func testedNotNull(node *pg.Node) *pg.Node {
	if test := node.GetNullTest(); test.GetNulltesttype() == pg.NullTestType_IS_NOT_NULL {
		return test.Arg
	}
	if test := negated(node).GetNullTest(); test.GetNulltesttype() == pg.NullTestType_IS_NULL {
		return test.Arg
	}
	return nil
}

// qualified spells an expression so that it means the same inside a subquery, unless that has a source of the same name.
func (s *statement) qualified(node *pg.Node) *pg.Node {
	changes := swaps{}
	for _, ref := range all[*pg.ColumnRef](node) {
		if to := s.references[ref]; len(ref.Fields) == 1 && to.name != "" && to.source.name != "" {
			changes[ref] = columnNode(to.source.name, to.name).GetColumnRef()
		}
	}
	return substituted(node, changes)
}

// aggregates lists the calls that aggregate the block's rows. It fails if there may be others.
func (b *block) aggregates() (calls []*pg.Node, ok bool) {
	var nested []*pg.Node
	for _, link := range all[*pg.SubLink](b.results()...) {
		nested = append(nested, all[*pg.Node](link.Subselect)...)
	}
	for _, node := range all[*pg.Node](b.results()...) {
		call := node.GetFuncCall()
		switch {
		case node.GetJsonArrayAgg() != nil || node.GetJsonObjectAgg() != nil:
			return nil, false
		case call == nil || call.Over != nil || !b.function(call).Aggregate:
		case !slices.Contains(nested, node):
			calls = append(calls, node)
		case !b.constant(node):
			return nil, false
		}
	}
	return calls, true
}

// rowByRow reports a SELECT that has one row for each that FROM and WHERE yield, before any DISTINCT and LIMIT.
func (b *block) rowByRow() bool {
	q := b.selection
	if q == nil || q.FromClause == nil || q.GroupClause != nil || q.HavingClause != nil {
		return false
	}
	aggregates, ok := b.aggregates()
	return ok && aggregates == nil && every(all[*pg.FuncCall](b.results()...), func(call *pg.FuncCall) bool {
		return call.Over == nil && !b.function(call).SetReturning
	})
}

// key returns columns that tell the rows of a source apart and are never NULL, or nil.
func (b *block) key(src *source) []*pg.Node {
	if src.table == nil {
		return nil
	}
	for _, key := range src.table.Keys {
		var columns []*pg.Node
		for _, name := range key.Columns {
			columns = append(columns, b.columnOf(src, name))
		}
		if every(columns, func(column *pg.Node) bool { return b.typed(column).NotNull && b.typed(column).ordered() }) {
			return columns
		}
	}
	return nil
}

// hasKey reports that some expressions tell the rows of a source apart.
func (b *block) hasKey(expressions []*pg.Node, src *source) bool {
	key := b.key(src)
	return key != nil && every(key, func(column *pg.Node) bool {
		return slices.ContainsFunc(expressions, func(node *pg.Node) bool { return b.same(node, column) })
	})
}

// covers reports that all the columns of a key are among some expressions.
func (s *statement) covers(expressions []*pg.Node, src *source, key Key) bool {
	return every(key.Columns, func(name string) bool {
		return slices.ContainsFunc(expressions, func(node *pg.Node) bool { return s.reference(node) == reference{src, name} })
	})
}

// pins reports a condition that gives a column one value, for given rows of the other sources.
func (b *block) pins(condition, column *pg.Node) bool {
	src := b.reference(column).source
	return src != nil && slices.ContainsFunc(comparisons(condition), func(c comparison) bool {
		return c.op == "=" && b.same(c.left, column) && b.fits(b.typed(column), c.right) && !b.mentions(c.right, src)
	})
}
