package teach

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
)

// The functions that write statistics came with PostgreSQL 18. Any version can parse the
// calls, so these stand-ins note the arguments as the server understood them.
const standIns = `CREATE TABLE calls (n serial, name text, arguments jsonb);
	CREATE FUNCTION note(name text, arguments jsonb) RETURNS bool LANGUAGE sql
		AS 'INSERT INTO calls (name, arguments) VALUES (name, arguments) RETURNING arguments->>''attname'' IS DISTINCT FROM ''refused''';
	CREATE TABLE "Odd ""t" (a text)`

func noted(steps []step) (rewritten []step) {
	for _, s := range steps {
		name, arguments, _ := strings.Cut(strings.TrimPrefix(string(s), "pg_catalog."), "(")
		build := "jsonb_build_object"
		if strings.HasSuffix(arguments, " IS NOT NULL") {
			build = "jsonb_build_array"
		}
		rewritten = append(rewritten, step("note('"+name+"', "+build+"("+strings.TrimSuffix(arguments, " IS NOT NULL")+")"))
	}
	return rewritten
}

func TestTheServerReadsWhatTheScriptMeans(t *testing.T) {
	conn := pgtest.NewDatabase(t, pgtest.Shared(t, pgtest.AnyMajor), standIns).Conn
	table := &catalog.Table{Schema: "public", Name: `Odd "t`}
	update := &Update{Table: "t\nDROP TABLE calls;", HeldOut: &Comparison{}}
	text := rapid.OneOf(rapid.SampledFrom([]string{"", "NULL", " a ", `\`, `"`, "'", "$teach$", "{,}", "\u202e\n"}), rapid.StringMatching(`[^\x00]*`))
	rapid.Check(t, func(t *rapid.T) {
		column, values := "c"+text.Draw(t, "column"), rapid.SliceOfN(text, 1, 4).Draw(t, "values")
		written := &row{Width: 7, Correlation: new(-0.5)}
		written.NullFraction, written.Distinct = 0.125, -0.25
		written.Common, written.Frequencies, written.Bounds = values, slices.Repeat([]float64{0.1}, len(values)), values
		steps := slices.Concat(columnSteps(table, column, written), sizeSteps(table, &size{Pages: 3, Tuples: 1e6}))
		conn.Run("TRUNCATE calls RESTART IDENTITY", scriptHeader+scriptBlock(update, noted(steps)))

		for _, key := range []string{"most_common_vals", "histogram_bounds"} {
			if got := pgtest.Value[[]string](conn, "SELECT (arguments->>'"+key+"')::text[] FROM calls WHERE n = 2"); !slices.Equal(got, values) {
				t.Fatalf("%s arrived as %q", key, got)
			}
		}
		got := pgtest.Value[[]string](conn, `SELECT array_agg(concat_ws('|', name, arguments->>2, arguments->>'relname', arguments->>'attname',
			arguments->>'null_frac', arguments->>'n_distinct', arguments->>'avg_width', arguments->>'correlation',
			arguments->'most_common_freqs'->>0, arguments->>'relpages', arguments->>'reltuples') ORDER BY n) FROM calls`)
		want := []string{
			"pg_clear_attribute_stats|" + column,
			`pg_restore_attribute_stats|Odd "t|` + column + "|0.125|-0.25|7|-0.5|0.1",
			`pg_restore_relation_stats|Odd "t|3|1000000`, `pg_restore_relation_stats|Odd "t|1`, `pg_restore_relation_stats|Odd "t|-1`,
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	})

	conn.Run("TRUNCATE calls")
	_, err := conn.Exec(t.Context(), scriptBlock(update, noted(columnSteps(table, "refused", &row{}))))
	if left := pgtest.Value[int](conn, "SELECT count(*) FROM calls"); err == nil || left > 0 {
		t.Errorf("a refused step gave error %v and left %d steps done", err, left)
	}
}
