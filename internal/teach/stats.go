package teach

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/internal/catalog"
	"github.com/pgfeedback/pgfeedback/internal/model"
)

// runner is a connection: the observer's or the writing role's.
type runner interface {
	Run(ctx context.Context, settings catalog.Settings, statements ...string) ([]catalog.Result, error)
}

// read runs a query that yields one JSON value. No row, or NULL, gives the zero value.
func read[T any](ctx context.Context, conn runner, sql string) (decoded T, err error) {
	results, err := conn.Run(ctx, catalog.Settings{}, sql)
	if err != nil || results[0].Err != nil {
		return decoded, cmp.Or(err, results[0].Err)
	}
	if results[0].Value == nil {
		return decoded, nil
	}
	return decoded, json.Unmarshal(results[0].Value, &decoded)
}

// row is a whole row of pg_stats. The types that are learned have no element or
// range statistics, and the server refuses to give them any.
type row struct {
	catalog.Stats
	Width       int      `json:"avg_width"`
	Correlation *float64 `json:"correlation"`
}

func (r *row) summary() *Summary {
	if r == nil {
		return nil
	}
	return &Summary{NullFraction: r.NullFraction, Distinct: r.Distinct, Common: len(r.Common), Buckets: max(len(r.Bounds)-1, 0)}
}

// mark recognises statistics of ours by their content, since pg_statistic does
// not say who wrote it.
type mark struct {
	// Shares covers what the model reads. Carried covers the rest, which tells
	// our statistics from those of an ANALYZE that found the very same shares.
	Shares  uint64 `json:"shares"`
	Carried uint64 `json:"carried"`
}

func (r *row) mark(column *catalog.Column) mark {
	carried := fmt.Sprint(r.Width)
	if r.Correlation != nil {
		carried = fmt.Sprint(r.Width, float32(*r.Correlation))
	}
	return mark{Shares: hashShares(&r.Stats, column), Carried: xxhash.Sum64String(carried)}
}

func hashShares(stats *catalog.Stats, column *catalog.Column) uint64 {
	hash := xxhash.New()
	fmt.Fprintf(hash, "%v %v %q", float32(stats.NullFraction), float32(stats.Distinct), stats.Common)
	for _, frequency := range stats.Frequencies {
		fmt.Fprint(hash, " ", float32(frequency))
	}
	if ordered(column) {
		fmt.Fprintf(hash, "%q", stats.Bounds)
	}
	return hash.Sum64()
}

// ordered reports whether the model learns where a column's values lie.
func ordered(column *catalog.Column) bool { return column.Type.Class().Kind() != model.Categorical }

// size is what pg_class says of a table's size.
type size struct {
	Pages  int64   `json:"relpages"`
	Tuples float32 `json:"reltuples"`
	// Upkeep counts the table's VACUUMs and ANALYZEs, which may find the very size that was taught.
	Upkeep int64 `json:"upkeep"`
}

// state is what the planner is told of a table at one moment.
type state struct {
	Size size `json:"size"`
	// Pages is the present size, to which the planner scales Size.
	Pages int64 `json:"pages"`
	// Visible says that pg_stats shows the role all that there is.
	Visible bool            `json:"visible"`
	Rows    map[string]*row `json:"rows"`
}

// stateSQL finds nothing if the name has passed to another table. Only the
// columns asked for are read, as other types' output may be anything.
const stateSQL = `SELECT json_build_object('size', json_build_object('relpages', relpages, 'reltuples', reltuples,
		'upkeep', pg_stat_get_vacuum_count(c.oid) + pg_stat_get_autovacuum_count(c.oid) + pg_stat_get_analyze_count(c.oid) + pg_stat_get_autoanalyze_count(c.oid)),
	'pages', pg_relation_size(c.oid) / current_setting('block_size')::int,
	'visible', has_table_privilege(c.oid, 'SELECT') AND NOT row_security_active(c.oid),
	'rows', (SELECT json_object_agg(attname, json_build_object('null_frac', null_frac, 'n_distinct', n_distinct,
			'common', most_common_vals::text::text[], 'frequencies', most_common_freqs, 'bounds', histogram_bounds::text::text[],
			'avg_width', avg_width, 'correlation', correlation))
		FROM pg_stats WHERE schemaname = %[2]s AND tablename = %[3]s AND attname = ANY (%[4]s::name[]) AND NOT inherited))
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = %[1]d AND nspname = %[2]s AND relname = %[3]s`

func readState(ctx context.Context, conn runner, table *catalog.Table, columns ...string) (*state, error) {
	now, err := read[*state](ctx, conn, fmt.Sprintf(stateSQL, table.OID, literal(table.Schema), literal(table.Name), arrayLiteral(columns)))
	switch {
	case err != nil:
		return nil, fmt.Errorf("read the statistics: %w", err)
	case now == nil:
		return nil, fmt.Errorf("%s was dropped or renamed meanwhile", table)
	case !now.Visible:
		return nil, errHidden
	}
	return now, nil
}

var errHidden = errors.New("pg_stats hides the table's statistics from a role without SELECT on it, or under row-level security")
