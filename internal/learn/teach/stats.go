package teach

import (
	"context"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
)

// row is a whole row of pg_stats. The types that are learned have no element or
// range statistics, and the server refuses to give them any.
type row catalog.Stats

func (r *row) summary() *Summary {
	if r == nil {
		return nil
	}
	return &Summary{NullFraction: r.NullFraction, Distinct: r.Distinct, Common: len(r.Common), Buckets: max(len(r.Bounds)-1, 0)}
}

// mark recognises statistics of ours by their content, since pg_statistic does
// not say who wrote it.
type mark struct {
	// Fractions covers what the model reads. Carried covers the rest, which tells
	// our statistics from those of an ANALYZE that found the very same fractions.
	Fractions uint64 `json:"shares"`
	Carried   uint64 `json:"carried"`
}

func (r *row) mark(column *catalog.Column) mark {
	carried := fmt.Sprint(r.Width)
	if r.Correlation != nil {
		carried = fmt.Sprint(r.Width, float32(*r.Correlation))
	}
	return mark{Fractions: hashFractions((*catalog.Stats)(r), column), Carried: xxhash.Sum64String(carried)}
}

func hashFractions(stats *catalog.Stats, column *catalog.Column) uint64 {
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
	Pages int64           `json:"pages"`
	Rows  map[string]*row `json:"-"`
}

const sizeSQL = `SELECT json_build_object('size', json_build_object('relpages', relpages, 'reltuples', reltuples,
		'upkeep', pg_stat_get_vacuum_count(oid) + pg_stat_get_autovacuum_count(oid) + pg_stat_get_analyze_count(oid) + pg_stat_get_autoanalyze_count(oid)),
	'pages', pg_relation_size(oid) / current_setting('block_size')::int)
FROM pg_class WHERE oid = $1`

// readState reads only the columns asked for, as other types' output may be anything.
func readState(ctx context.Context, conn catalog.Executor, table *catalog.Table, columns ...string) (*state, error) {
	statistics, err := catalog.ReadStatistics(ctx, conn, table, columns...)
	if err != nil {
		return nil, err
	}
	now, err := catalog.Query[state](ctx, conn, sizeSQL, table.OID)
	if err != nil {
		return nil, fmt.Errorf("read the table's size: %w", err)
	}
	now.Rows = make(map[string]*row, len(statistics))
	for column, stats := range statistics {
		now.Rows[column] = (*row)(stats)
	}
	return &now, nil
}
