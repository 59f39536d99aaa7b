package rewrite

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgfeedback/pgfeedback/internal/pg/parsetree"
)

var withTimeRange = purpose{
	"add a range on the timestamp itself",
	"An index on a timestamp serves no condition on its date, but it does serve a range around it, with a day to spare for changes of the clock.",
}

// periodDays is the longest that a unit of date_trunc lasts.
var periodDays = map[string]int{"second": 1, "minute": 1, "hour": 1, "day": 1, "week": 7, "month": 31, "quarter": 92, "year": 366}

// A period is the days in which a timestamp lies, if some function of it equals a value.
type period struct {
	column, start *pg.Node
	days          int
	assumed       []string
}

// timeRange adds to a comparison of a timestamp's day, month or year the bounds that follow for the
// timestamp. The comparison stays: a day can begin twice, so no exact range is the same in all time zones.
func timeRange(b *block) (edits []edit) {
	for _, filter := range b.filters() {
		bounds, assumed := []*pg.Node{filter}, []string(nil)
		for _, c := range slices.Concat(comparisons(filter), between(filter)) {
			p := b.periodOf(c)
			if p.start == nil || c.op == "<>" || !b.repeatable(c.right) || b.mentions(c.right, b.reference(p.column).source) {
				continue
			}
			if !strings.HasPrefix(c.op, "<") {
				bounds = append(bounds, b.expression("%s >= %s - 1", p.column, p.start))
			}
			if !strings.HasPrefix(c.op, ">") {
				bounds = append(bounds, b.expression("%s <= %s + %d", p.column, p.start, p.days+1))
			}
			assumed = append(assumed, p.assumed...)
		}
		if len(bounds) > 1 {
			edits = append(edits, edit{withTimeRange, filter, and(bounds...), assumed})
		}
	}
	return edits
}

func between(node *pg.Node) []comparison {
	if e := node.GetAExpr(); e.GetKind() == pg.A_Expr_Kind_AEXPR_BETWEEN {
		ends := e.Rexpr.GetList().Items
		return []comparison{{e.Lexpr, ends[0], ">="}, {e.Lexpr, ends[1], "<="}}
	}
	return nil
}

// periodOf reads t::date, date(t), date_trunc(unit, t) and extract(year FROM t).
func (b *block) periodOf(c comparison) period {
	cast := c.left.GetTypeCast()
	name, unit, column := timeFunction(c.left)
	if cast != nil && cast.TypeName.ArrayBounds == nil {
		name, column = parsetree.Builtin(cast.TypeName.Names), cast.Arg
	}
	t := b.typed(column).Type
	if !slices.Contains(b.sources, b.reference(column).source) || (t.OID != pgtype.TimestampOID && t.OID != pgtype.TimestamptzOID) {
		return period{}
	}
	switch {
	case name == "date" && unit == "":
		return period{column: column, start: b.expression("%s::date", c.right), days: 1}
	case name == "date_trunc" && periodDays[unit] > 0:
		return period{column: column, start: b.expression("%s::%s::date", c.right, t.SQL), days: periodDays[unit]}
	case extracts(name) && unit == "year":
		return b.calendarPeriod(column, c)
	}
	return period{}
}

// timeFunction takes a call apart whose last argument may follow a unit.
func timeFunction(node *pg.Node) (name, unit string, argument *pg.Node) {
	switch call := node.GetFuncCall(); len(call.GetArgs()) {
	case 1:
		return parsetree.Builtin(call.Funcname), "", call.Args[0]
	case 2:
		return parsetree.Builtin(call.Funcname), strings.ToLower(call.Args[0].GetAConst().GetSval().GetSval()), call.Args[1]
	}
	return "", "", nil
}

func extracts(name string) bool { return name == "extract" || name == "date_part" }

// calendarPeriod is a year, or the month of it that another condition asks for. make_date fails on any other number.
func (b *block) calendarPeriod(column *pg.Node, year comparison) period {
	const lastYear, lastMonth = 9999, 12
	assumed, ok := b.within(year.right, lastYear)
	if !ok {
		return period{}
	}
	for _, condition := range b.conditions {
		for _, c := range comparisons(condition) {
			name, unit, of := timeFunction(c.left)
			if more, ok := b.within(c.right, lastMonth); ok && year.op == "=" && c.op == "=" && extracts(name) && unit == "month" && b.same(of, column) {
				return period{column, b.expression("make_date(%s::int, %s::int, 1)", year.right, c.right), periodDays["month"], append(assumed, more...)}
			}
		}
	}
	return period{column, b.expression("make_date(%s::int, 1, 1)", year.right), periodDays["year"], assumed}
}

// within reports a parameter that has always been a whole number from 1 to some limit.
func (s *statement) within(node *pg.Node, most int) (assumed []string, ok bool) {
	n := node.GetParamRef().GetNumber()
	values := s.recorded(n)
	for _, v := range values {
		if number, _ := strconv.Atoi(v.Text); number < 1 || number > most {
			return nil, false
		}
	}
	if most == 1 {
		return []string{fmt.Sprintf("$%d = 1", n)}, values != nil
	}
	return []string{fmt.Sprintf("$%d is from 1 to %d", n, most)}, values != nil
}
