package teach

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/parser"
)

// literal spells a string in SQL on one line that is safe to show in a terminal.
func literal(text string) string {
	hidden := func(r rune) bool { return !unicode.IsGraphic(r) }
	if !strings.ContainsFunc(text, hidden) {
		return parser.QuoteLiteral(text)
	}
	var sql strings.Builder
	for _, r := range text {
		switch {
		case hidden(r):
			fmt.Fprintf(&sql, `\U%08x`, r)
		case r == '\\' || r == '\'':
			sql.WriteString(string([]rune{r, r}))
		default:
			sql.WriteRune(r)
		}
	}
	return "E'" + sql.String() + "'"
}

var elementEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// arrayLiteral quotes every element, so that none is taken for NULL or trimmed.
func arrayLiteral(items []string) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = `"` + elementEscapes.Replace(item) + `"`
	}
	return literal("{" + strings.Join(quoted, ",") + "}")
}

func realText(x float64) string { return strconv.FormatFloat(x, 'g', -1, 32) }

func realSQL(x float64) string { return "'" + realText(x) + "'::real" }

// A step is an SQL expression that changes statistics and is true if it worked.
type step string

// restore calls pg_restore_attribute_stats or pg_restore_relation_stats.
func restore(what string, table *catalog.Table, arguments ...string) step {
	head := fmt.Sprintf("pg_catalog.pg_restore_%s_stats('schemaname', %s, 'relname', %s", what, literal(table.Schema), literal(table.Name))
	return step(strings.Join(append([]string{head}, arguments...), ",\n    ") + ")")
}

// columnSteps make a column's row of pg_stats equal to r, or remove it if r is
// nil. They clear it first, because restoring keeps whatever it is not given.
func columnSteps(table *catalog.Table, column string, r *row) []step {
	steps := []step{step(fmt.Sprintf("pg_catalog.pg_clear_attribute_stats(%s, %s, %s, false) IS NOT NULL",
		literal(table.Schema), literal(table.Name), literal(column)))}
	if r == nil {
		return steps
	}
	arguments := []string{
		"'attname', " + literal(column) + ", 'inherited', false",
		fmt.Sprintf("'null_frac', %s, 'n_distinct', %s, 'avg_width', %d", realSQL(r.NullFraction), realSQL(r.Distinct), r.Width),
	}
	if len(r.Common) > 0 {
		frequencies := make([]string, len(r.Frequencies))
		for i, frequency := range r.Frequencies {
			frequencies[i] = realText(frequency)
		}
		arguments = append(arguments, "'most_common_vals', "+arrayLiteral(r.Common), "'most_common_freqs', '{"+strings.Join(frequencies, ",")+"}'::real[]")
	}
	if len(r.Bounds) > 0 {
		arguments = append(arguments, "'histogram_bounds', "+arrayLiteral(r.Bounds))
	}
	if r.Correlation != nil {
		arguments = append(arguments, "'correlation', "+realSQL(*r.Correlation))
	}
	return append(steps, restore("attribute", table, arguments...))
}

// sizeSteps set the table's size, unless s is nil. Either way they change its row
// of pg_class and change it back: only that makes sessions drop the plans that they keep.
func sizeSteps(table *catalog.Table, s *size) []step {
	var steps []step
	if s != nil {
		steps = append(steps, restore("relation", table, fmt.Sprintf("'relpages', %d, 'reltuples', %s", s.Pages, realSQL(float64(s.Tuples)))))
	}
	for _, nudge := range []string{"+ 1", "- 1"} {
		steps = append(steps, restore("relation", table,
			fmt.Sprintf("'relpages', (SELECT relpages %s FROM pg_catalog.pg_class WHERE oid = %s::pg_catalog.regclass)", nudge, literal(table.SQL()))))
	}
	return steps
}

const scriptHeader = `-- Statistics learned by pgfeedback, for PostgreSQL 18 or later. Run this as a role with
-- MAINTAIN; "psql -v ON_ERROR_STOP=1" also turns a failure into an exit code.
-- The next ANALYZE overwrites them, and "pgfeedback teach --undo" takes them back.
SET client_encoding = 'UTF8';
`

// scriptBlock is one statement, so a failure leaves nothing half written.
func scriptBlock(update *Update, steps []step) string {
	var body strings.Builder
	for _, s := range steps {
		fmt.Fprintf(&body, "  IF (%s) IS NOT TRUE THEN\n    RAISE EXCEPTION 'PostgreSQL rejected the statistics; see its warning';\n  END IF;\n", s)
	}
	tag := "$teach$"
	for n := 0; strings.Contains(body.String(), tag); n++ {
		tag = fmt.Sprintf("$teach%d$", n)
	}
	return fmt.Sprintf("\n-- %s: p95 q-error %.2f now, %.2f expected\nDO %s BEGIN\n%sEND %[4]s;\n",
		safetext.Line(update.Table+"."+update.Column), update.HeldOut.Before.P95, update.HeldOut.After.P95, tag, body.String())
}
