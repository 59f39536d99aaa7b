package compare

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// Source names a column of a live table.
type Source struct {
	// URL is a libpq URL or keyword string. If empty, the PG* variables apply.
	URL           string
	Table, Column string
	// Sample is the most rows to fetch.
	Sample int
	// Seed decides which rows those are.
	Seed uint64
	// Timeout bounds the whole visit.
	Timeout time.Duration
}

// Validate reports a setting that is out of range.
func (s Source) Validate() error {
	if s.Sample < 1 || s.Sample > MaxValues {
		return fmt.Errorf("--sample is %d: use 1 to %d rows", s.Sample, MaxValues)
	}
	if s.Timeout < time.Millisecond || s.Timeout > 24*time.Hour {
		return fmt.Errorf("--timeout is %s: use 1ms to 24h", s.Timeout)
	}
	return nil
}

// oversampling is how many rows are read for each one kept. Rows on a page are
// alike, so a sample of whole pages is thinned out.
const oversampling = 20

// ReadTable samples a column in a read-only transaction.
func ReadTable(ctx context.Context, s Source) (*Column, error) {
	ctx, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	config, err := pgx.ParseConfig(s.URL)
	if err != nil {
		return nil, fmt.Errorf("read --upstream: %w", err)
	}
	config.DefaultQueryExecMode = pgx.QueryExecModeExec // prepares nothing, for poolers
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = "pgfeedback synopsis"
	}
	conn, err := pgx.ConnectConfig(ctx, config)
	if pgconn.Timeout(err) {
		return nil, fmt.Errorf("no connection within %s: %w", s.Timeout, err)
	} else if err != nil {
		return nil, err
	}
	defer conn.Close(ctx)

	column, err := s.read(ctx, conn)
	var refusal *pgconn.PgError
	switch errors.As(err, &refusal); {
	case pgconn.Timeout(err) || (refusal != nil && refusal.Code == "57014"):
		return nil, fmt.Errorf("no sample within %s: lower --sample or raise --timeout", s.Timeout)
	case refusal != nil && refusal.Code == "55P03":
		return nil, fmt.Errorf("table %q is locked by another session: try again later", s.Table)
	case refusal != nil && refusal.Code == "42501":
		return nil, fmt.Errorf("%w: grant role %q USAGE on the schema and SELECT on the table", err, config.User)
	}
	return column, err
}

func (s Source) read(ctx context.Context, conn *pgx.Conn) (*Column, error) {
	err := conn.PgConn().Exec(ctx, fmt.Sprintf(`BEGIN READ ONLY;
		SET LOCAL statement_timeout = %d; SET LOCAL lock_timeout = '1s'; SET LOCAL max_parallel_workers_per_gather = 0;
		SET LOCAL DateStyle = ISO; SET LOCAL TimeZone = UTC; SET LOCAL extra_float_digits = 3;
		SET LOCAL client_encoding = UTF8; SELECT pg_catalog.setseed(%f)`, s.Timeout.Milliseconds(), float64(s.Seed%1e6)/1e6)).Close()
	if err != nil {
		return nil, fmt.Errorf("begin: %w", err)
	}
	table, column, err := s.resolve(ctx, conn)
	if err != nil {
		return nil, err
	}
	query := "SELECT " + pgx.Identifier{column}.Sanitize() + " FROM " + table
	if err := checkType(ctx, conn, query, column); err != nil {
		return nil, err
	}
	var plans []struct {
		Plan struct {
			Rows float64 `json:"Plan Rows"`
		}
	}
	if err := conn.QueryRow(ctx, "EXPLAIN (FORMAT JSON) "+query).Scan(&plans); err != nil {
		return nil, fmt.Errorf("estimate the size of %s: %w", table, err)
	}
	percent := min(100*oversampling*float64(max(s.Sample, 1000))/plans[0].Plan.Rows, 100)
	t, rows, err := fetch(ctx, conn, fmt.Sprintf("%s TABLESAMPLE pg_catalog.system (%g) REPEATABLE (%d) ORDER BY pg_catalog.random() LIMIT %d",
		query, percent, s.Seed%1e6, s.Sample+1), s.Sample)
	if err != nil {
		return nil, fmt.Errorf("sample %s: %w", table, err)
	}
	if percent < 100 || rows > s.Sample {
		t.notes = append(t.notes, fmt.Sprintf("this is a random sample of %s; sizes are those within it", plural(min(rows, s.Sample), "row")))
	}
	return t.column(column, Notation{Decimal: "point", DateOrder: "dmy"}, false)
}

// resolve returns the table's quoted name and the column's own spelling. The
// table is taken letter for letter if there is such a one, and else as in SQL.
func (s Source) resolve(ctx context.Context, conn *pgx.Conn) (table, column string, err error) {
	var kind string
	var columns []string
	for _, name := range []string{pgx.Identifier{s.Table}.Sanitize(), pgx.Identifier(strings.SplitN(s.Table, ".", 2)).Sanitize(), s.Table} {
		err = conn.QueryRow(ctx, `SELECT c.oid::pg_catalog.regclass::text, c.relkind::text,
				ARRAY(SELECT attname::text FROM pg_catalog.pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum)
			FROM pg_catalog.pg_class c WHERE c.oid = pg_catalog.to_regclass($1)`, name).Scan(&table, &kind, &columns)
		if !errors.Is(err, pgx.ErrNoRows) {
			break
		}
	}
	var refusal *pgconn.PgError
	switch matches := matching(columns, s.Column); {
	case errors.Is(err, pgx.ErrNoRows) || (errors.As(err, &refusal) && slices.Contains([]string{"42601", "42602"}, refusal.Code)):
		return "", "", fmt.Errorf("no table %q in database %q: check the name, or give it as schema.table", s.Table, conn.Config().Database)
	case err != nil:
		return "", "", fmt.Errorf("look up table %q: %w", s.Table, err)
	case !slices.Contains([]string{"r", "p", "m"}, kind):
		return "", "", fmt.Errorf("%q is not a table or a materialized view, so it cannot be sampled: export its column and use --csv", s.Table)
	case len(matches) != 1:
		return "", "", fmt.Errorf("no column %q in table %q: choose from %q", s.Column, s.Table, columns)
	default:
		return table, columns[matches[0]], nil
	}
}

var orderedTypes = []uint32{
	pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.OIDOID, pgtype.NumericOID, pgtype.Float4OID, pgtype.Float8OID,
	pgtype.DateOID, pgtype.TimestampOID, pgtype.TimestamptzOID,
}

// checkType asks a result, not the catalog, since there a domain shows as its base type.
func checkType(ctx context.Context, conn *pgx.Conn, query, column string) error {
	description, err := conn.PgConn().Prepare(ctx, "", query, nil)
	if err != nil {
		return fmt.Errorf("describe column %q: %w", column, err)
	}
	oid := description.Fields[0].DataTypeOID
	if slices.Contains(orderedTypes, oid) {
		return nil
	}
	var name string
	if err := conn.QueryRow(ctx, "SELECT pg_catalog.format_type($1::pg_catalog.oid, NULL)", oid).Scan(&name); err != nil {
		return fmt.Errorf("describe column %q: %w", column, err)
	}
	return fmt.Errorf("column %q has type %q: choose one of integers, decimals, dates or timestamps", column, name)
}

// fetch tallies the first limit rows of a query, and counts them all.
func fetch(ctx context.Context, conn *pgx.Conn, query string, limit int) (t *tally, rows int, err error) {
	t = &tally{}
	result := conn.PgConn().ExecParams(ctx, query, nil, nil, nil, nil)
	for ; err == nil && result.NextRow(); rows++ {
		if rows < limit {
			err = t.add(string(result.Values()[0]), 0)
		}
	}
	_, closing := result.Close()
	return t, rows, errors.Join(err, closing)
}
