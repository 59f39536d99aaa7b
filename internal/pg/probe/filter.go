package probe

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/parser"
)

// condition gathers all that a query's predicates ask of one column.
type condition struct {
	source int
	column *catalog.Column

	isNull, notNull bool
	// members counts only if listed; impossible overrides everything.
	listed, impossible bool
	members, excluded  []model.Value
	low, high          *model.Bound
}

// add narrows the condition by a predicate, and fails on one that the model has
// no form for.
func (c *condition) add(s *Statement, predicate *parser.Predicate, evaluations *Evaluations) bool {
	if predicate.Op == parser.IsNull {
		c.isNull = true
		return true
	}
	c.notNull = true
	class := c.column.Type.Class()
	if class == value.Other {
		return predicate.Op == parser.IsNotNull
	}
	var all constants
	complete := true
	for _, operand := range predicate.Operands {
		one, ok := s.constantsOf(operand, predicate.Op == parser.Any || predicate.Op == parser.NotAll, c.column, evaluations)
		all.values, all.hasNull, complete = append(all.values, one.values...), all.hasNull || one.hasNull, complete && ok
	}
	if !complete {
		return false
	}
	switch predicate.Op {
	case parser.IsNotNull:
	case parser.Equal, parser.In, parser.Any:
		c.keep(all.values)
	case parser.NotEqual, parser.NotIn, parser.NotAll:
		c.excluded, c.impossible = append(c.excluded, all.values...), c.impossible || all.hasNull
		// "<> ALL" of nothing holds even for NULL.
		return len(all.values) > 0 || all.hasNull
	case parser.Like:
		c.keep(all.values)
		return class == value.Text && !slices.ContainsFunc(all.values, func(v model.Value) bool { return strings.ContainsAny(v.Text, `%_\`) })
	default:
		return class.Kind() != model.Categorical && c.addRange(predicate.Op, all)
	}
	return true
}

func (c *condition) addRange(op parser.Op, ends constants) bool {
	switch {
	case ends.hasNull:
		c.impossible = true
	case op == parser.Between && len(ends.values) == 2:
		c.raise(model.Bound{At: ends.values[0].Num, Inclusive: true})
		c.lower(model.Bound{At: ends.values[1].Num, Inclusive: true})
	case len(ends.values) != 1:
		return false
	case op == parser.Greater || op == parser.GreaterEqual:
		c.raise(model.Bound{At: ends.values[0].Num, Inclusive: op == parser.GreaterEqual})
	default:
		c.lower(model.Bound{At: ends.values[0].Num, Inclusive: op == parser.LessEqual})
	}
	return true
}

func (c *condition) raise(low model.Bound) {
	if c.discrete() {
		if at := math.Ceil(low.At); at == low.At && !low.Inclusive {
			low.At++
		}
		low = model.Bound{At: math.Ceil(low.At), Inclusive: true}
	}
	if !math.IsInf(low.At, -1) && (c.low == nil || low.At > c.low.At || (low.At == c.low.At && !low.Inclusive)) {
		c.low = &low
	}
}

func (c *condition) lower(high model.Bound) {
	if c.discrete() {
		if at := math.Floor(high.At); at == high.At && !high.Inclusive {
			high.At--
		}
		high = model.Bound{At: math.Floor(high.At), Inclusive: true}
	}
	if !math.IsInf(high.At, 1) && (c.high == nil || high.At < c.high.At || (high.At == c.high.At && !high.Inclusive)) {
		c.high = &high
	}
}

func (c *condition) discrete() bool { return c.column.Type.Class().Kind() == model.Discrete }

func compareValues(a, b model.Value) int {
	return cmp.Or(cmp.Compare(a.Num, b.Num), strings.Compare(a.Text, b.Text))
}

func sortedSet(values []model.Value) []model.Value {
	slices.SortFunc(values, compareValues)
	return slices.Compact(values)
}

func contains(set []model.Value, v model.Value) bool {
	_, found := slices.BinarySearchFunc(set, v, compareValues)
	return found
}

// keep intersects the members with values.
func (c *condition) keep(values []model.Value) {
	values = sortedSet(values)
	if c.listed {
		values = slices.DeleteFunc(values, func(v model.Value) bool { return !contains(c.members, v) })
	}
	c.listed, c.members = true, values
}

func (c *condition) inRange(num float64) bool {
	return (c.low == nil || num > c.low.At || (num == c.low.At && c.low.Inclusive)) &&
		(c.high == nil || num < c.high.At || (num == c.high.At && c.high.Inclusive))
}

// filter states the condition in the model's terms, if it has any for it.
func (c *condition) filter() (model.Filter, bool) {
	filter := model.Filter{Column: c.column.Name, Op: model.In}
	excluded := sortedSet(c.excluded)
	switch {
	case c.impossible || (c.isNull && c.notNull):
	case c.isNull:
		filter.Op = model.IsNull
	case c.listed:
		filter.Values = slices.DeleteFunc(c.members, func(v model.Value) bool {
			return !c.inRange(v.Num) || contains(excluded, v) || (c.discrete() && v.Num != math.Trunc(v.Num))
		})
	case c.low == nil && c.high == nil:
		filter.Op, filter.Values = model.NotIn, excluded
	case c.low != nil && c.high != nil && c.low.At >= c.high.At:
		if c.inRange(c.low.At) && !contains(excluded, model.Value{Num: c.low.At}) {
			filter.Values = []model.Value{{Num: c.low.At}}
		}
	default:
		filter.Op, filter.Low, filter.High = model.Range, c.low, c.high
		finite := (c.low == nil || !math.IsInf(c.low.At, 0)) && (c.high == nil || !math.IsInf(c.high.At, 0))
		return filter, finite && !slices.ContainsFunc(excluded, func(v model.Value) bool { return c.inRange(v.Num) })
	}
	return filter, !slices.ContainsFunc(filter.Values, func(v model.Value) bool { return math.IsInf(v.Num, 0) })
}
