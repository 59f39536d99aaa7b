package advisor

import (
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/internal/relay/sqlscan"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// explainSQL is what a DBA can paste to see an execution's plan. EXPLAIN ANALYZE runs
// the statement, so one that writes or locks is rolled back.
func explainSQL(o *observe.Observation, withValues bool) string {
	var sql strings.Builder
	var settings []observe.Setting
	if withValues {
		settings = o.Replay.Settings
	}
	contained, copied := len(settings) > 0, 0
	in := sqlscan.New(o.Query, sqlscan.Options{})
	for token := in.Next(); token.Kind != sqlscan.EOF; token = in.Next() {
		contained = contained || token.IsAny("insert", "update", "delete", "merge", "share")
		if token.Kind != sqlscan.Param || !withValues {
			continue
		}
		if n, err := strconv.Atoi(token.Text[1:]); err == nil && n >= 1 && n <= len(o.Replay.Values) {
			sql.WriteString(o.Query[copied:token.Start] + o.Replay.Values[n-1].SQL())
			copied = token.Start + len(token.Text)
		}
	}
	explain := "EXPLAIN (ANALYZE, BUFFERS) " + sql.String() + o.Query[copied:] + ";"
	if !contained {
		return explain
	}
	lines := []string{"BEGIN;"}
	for _, s := range settings {
		lines = append(lines, "SELECT set_config("+parser.QuoteLiteral(s.Name)+", "+parser.QuoteLiteral(s.Value)+", true);")
	}
	return strings.Join(append(lines, explain, "ROLLBACK;"), "\n")
}
