package remedy

import (
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
)

// unsortable are the built-in types without a default B-tree operator class, which
// CREATE STATISTICS demands of a column (CreateStatistics in statscmds.c).
var unsortable = []uint32{
	pgtype.XIDOID, pgtype.CIDOID, pgtype.JSONOID, pgtype.XMLOID, pgtype.JSONPathOID, pgtype.ACLItemOID,
	pgtype.PointOID, pgtype.LsegOID, pgtype.PathOID, pgtype.BoxOID, pgtype.PolygonOID, pgtype.LineOID, pgtype.CircleOID,
}

// stable are common functions that no index may call, since they depend on settings.
var stable = []string{"to_char", "to_date", "to_number", "concat", "concat_ws", "format", "array_to_string", "to_json", "to_jsonb", "unaccent"}

// Doubtful reports that the server may well refuse the fix, which then must not be
// advised before a trial has shown otherwise.
func (f Fix) Doubtful() bool { return slices.ContainsFunc(f, Step.doubtful) }

func (s Step) doubtful() bool {
	for _, name := range s.Columns {
		column := s.Table.Column(name)
		if column == nil {
			continue
		}
		elementUnsortable := column.Type.Element != nil && slices.Contains(unsortable, column.Type.Element.Base)
		if column.Virtual != "" || (s.Verb == Extend && (elementUnsortable || slices.Contains(unsortable, column.Type.Base))) {
			return true
		}
	}
	return s.Verb == Extend && s.indexes() && s.mayBeMutable(s.Expressions[0].SQL)
}

// mayBeMutable looks for what makes an expression depend on TimeZone, DateStyle or the locale.
func (s Step) mayBeMutable(expression string) bool {
	var zoned, timed, casts, namesZone bool
	scanner := sqlscan.New(expression, sqlscan.Options{})
	for token := scanner.Next(); token.Kind != sqlscan.EOF; token = scanner.Next() {
		if token.IsAny(stable...) {
			return true
		}
		if column := s.Table.Column(scanner.Value(token)); token.IsName() && column != nil {
			zoned = zoned || column.Type.Base == pgtype.TimestamptzOID
			timed = timed || column.Type.Class().IsTime()
		}
		namesZone = namesZone || (token.Is("at") && scanner.Peek().Is("time")) || (token.Is("timezone") && scanner.Peek().IsMark("("))
		if token.IsMark("::") {
			target := scanner.Peek()
			// A time is spelled, and text is read as one, by DateStyle.
			casts = casts || (timed && target.IsAny("text", "varchar", "timestamptz")) || (!timed && target.IsAny("date", "timestamp", "timestamptz"))
		}
	}
	return casts || (zoned && !namesZone)
}
