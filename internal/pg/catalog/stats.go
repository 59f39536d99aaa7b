package catalog

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/pgfeedback/pgfeedback/internal/pg/value"
)

// Stats is a row of pg_stats, with values in text form (ISO dates, UTC).
type Stats struct {
	NullFraction float64   `json:"null_frac"`
	Distinct     float64   `json:"n_distinct"`
	Common       []string  `json:"common"`
	Frequencies  []float64 `json:"frequencies"`
	Bounds       []string  `json:"bounds"`
	Width        int       `json:"avg_width"`
	Correlation  *float64  `json:"correlation"`
}

// statsJSON is the one spelling of a row of pg_stats. Its query says whether the type is
// scalar and ordered enough for the MCV list and the histogram to be wanted.
const statsJSON = `json_build_object('null_frac', null_frac, 'n_distinct', n_distinct, 'avg_width', avg_width, 'correlation', correlation,
	'common', CASE WHEN scalar THEN most_common_vals::text::text[] END, 'frequencies', CASE WHEN scalar THEN most_common_freqs END,
	'bounds', CASE WHEN ordered THEN histogram_bounds::text::text[] END)`

// statisticsSQL finds nothing if the name has passed to another table.
const statisticsSQL = `SELECT json_build_object('visible', has_table_privilege(c.oid, 'SELECT') AND NOT row_security_active(c.oid),
	'rows', (SELECT json_object_agg(attname, ` + statsJSON + `) FROM pg_stats, (SELECT true, true) every(scalar, ordered)
		WHERE schemaname = $2 AND tablename = $3 AND attname = ANY ($4::name[]) AND NOT inherited))
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = $1 AND nspname = $2 AND relname = $3`

// ErrHiddenStatistics says that the role cannot see what there is.
var ErrHiddenStatistics = errors.New("pg_stats hides the table's statistics from a role without SELECT on it, or under row-level security")

// ReadStatistics reads, uncached and whole, the statistics of a table's own rows for some
// columns. A column that has none is left out.
func ReadStatistics(ctx context.Context, e Executor, table *Table, columns ...string) (map[string]*Stats, error) {
	read, err := Query[*struct {
		Visible bool
		Rows    map[string]*Stats
	}](ctx, e, statisticsSQL, table.OID, table.Schema, table.Name, columns)
	switch {
	case err != nil:
		return nil, fmt.Errorf("read the statistics: %w", err)
	case read == nil:
		return nil, fmt.Errorf("%w: %s was dropped or renamed meanwhile", ErrNoTable, table)
	case !read.Visible:
		return nil, ErrHiddenStatistics
	}
	return read.Rows, nil
}

// queryValues is Query for an answer with users' values in it. In a database that is not
// UTF8 the server refuses a whole answer for one byte that it cannot convert; so there the
// answer comes as bytes, and such a value is spelled so as to match no other.
func queryValues[T any](ctx context.Context, d *Database, sql ownSQL, args ...any) (decoded T, err error) {
	const characterNotInRepertoire, untranslatableCharacter = "22021", "22P05"
	if !d.foreignText.Load() {
		decoded, err = Query[T](ctx, d, sql, args...)
		if state := SQLState(err); state != characterNotInRepertoire && state != untranslatableCharacter {
			return decoded, err
		}
		d.foreignText.Store(true)
	}
	raw, err := Query[struct{ Encoding, Hex string }](ctx, d, `SELECT json_build_object('encoding', getdatabaseencoding(),
		'hex', encode(convert_to(coalesce((`+sql+`)::text, 'null'), getdatabaseencoding()), 'hex'))`, args...)
	if err != nil {
		return decoded, err
	}
	text, err := hex.DecodeString(raw.Hex)
	if err != nil {
		return decoded, err
	}
	err = json.Unmarshal([]byte(value.DecodeLossily(raw.Encoding, string(text))), &decoded)
	return decoded, err
}
