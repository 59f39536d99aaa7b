package observe

import (
	"cmp"
	"context"
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/probe"
	"github.com/pgfeedback/pgfeedback/internal/pg/value"
	"github.com/pgfeedback/pgfeedback/internal/relay/capture"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/parser"
)

// count works out what an execution's count measures, or why nobody can say.
func (d *delivery) count(ctx context.Context, statement *probe.Statement, source *capture.Statement) (int64, Measure, skip.Reason) {
	if source.Rows < 0 {
		return 0, "", skip.UnclearCount
	}
	if reason := cmp.Or(checkRewriting(statement), d.checkCalls(ctx, statement, source.Rows)); reason != "" {
		return 0, "", reason
	}
	return matchingRows(statement, source)
}

// matchingRows reads the result's size, undoing LIMIT and OFFSET where that is exact.
func matchingRows(statement *probe.Statement, source *capture.Statement) (int64, Measure, skip.Reason) {
	shape := statement.Shape
	rows, cut := source.Rows, source.Unfinished || mayBeSpared(statement)
	if shape.Count.Meaning == parser.CountStar {
		var ok bool
		if rows, ok = countedRows(source, shape.Count.Column); !ok {
			return 0, "", skip.UnclearCount
		}
		cut = false
	}
	limit, limitOK := wholeOperand(statement, shape.Limit, -1)
	offset, offsetOK := wholeOperand(statement, shape.Offset, 0)
	cut = cut || (limit >= 0 && rows >= limit)
	switch {
	case !limitOK || !offsetOK:
		return 0, "", skip.Reason(parser.UnclearLimit)
	case rows == 0 && offset > 0:
		return 0, "", skip.EmptyOffset
	case rows == 0 && cut:
		return 0, "", skip.UnclearCount
	case cut:
		return rows + offset, AtLeast, ""
	case statement.Grouped():
		return rows + offset, Groups, ""
	default:
		return rows + offset, Exact, ""
	}
}

// countedRows reads the value of count(*) from the only row.
func countedRows(source *capture.Statement, column int) (int64, bool) {
	if source.Rows != 1 || column >= len(source.FirstRow) {
		return 0, false
	}
	field := source.FirstRow[column]
	rows, ok := value.Integer(field.Value, field.Binary)
	return rows, ok && rows >= 0
}

// mayBeSpared reports an UPDATE or DELETE from whose count a trigger can keep
// rows. A row that moves to another partition is deleted and inserted.
func mayBeSpared(statement *probe.Statement) bool {
	switch statement.Shape.Command {
	case parser.Update:
		target := statement.Source(0)
		return target.BeforeUpdate || (target.Kind == catalog.Partitioned && (target.BeforeDelete || target.BeforeInsert))
	case parser.Delete:
		return statement.Source(0).BeforeDelete
	default:
		return false
	}
}

// wholeOperand reads a LIMIT or OFFSET; NULL is the same as none.
func wholeOperand(statement *probe.Statement, operand *parser.Operand, none int64) (int64, bool) {
	if operand == nil || operand.Keyword == "null" {
		return none, true
	}
	v := statement.Value(operand.Param)
	switch {
	case v.Form == value.Null:
		return none, true
	case operand.Param == 0:
		v.Text = operand.SQL.Render(statement.Binding()) // FETCH FIRST ROW ONLY implies a 1
	}
	n, err := strconv.ParseInt(strings.TrimSpace(v.Text), 10, 64)
	return n, err == nil && n >= 0
}
