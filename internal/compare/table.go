package compare

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgfeedback/pgfeedback/internal/pg/catalog"
	"github.com/pgfeedback/pgfeedback/internal/pg/vet"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/parser"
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
	config, err := catalog.ParseURL(s.URL)
	if err != nil {
		return nil, fmt.Errorf("read --upstream: %w", err)
	}
	opts := catalog.DefaultOptions(s.URL)
	opts.Timeout = s.Timeout
	opts.Logins = []string{s.URL}
	cluster, err := catalog.Open(opts)
	if err != nil {
		return nil, err
	}
	defer cluster.Close()

	column, err := s.read(ctx, cluster.Database(cmp.Or(config.Database, config.User)), config.User)
	lost, isLost := errors.AsType[*catalog.ConnectError](err)
	switch {
	case err == nil:
		return column, nil
	case ctx.Err() != nil || catalog.TookTooLong(err):
		return nil, fmt.Errorf("no sample within %s: lower --sample or raise --timeout", s.Timeout)
	case isLost:
		return nil, lost.Err
	case catalog.TimedOut(err) || errors.Is(err, catalog.ErrInTheWay):
		return nil, fmt.Errorf("table %q is locked by another session: try again later", s.Table)
	case catalog.SQLState(err) == catalog.InsufficientPrivilege || errors.Is(err, vet.ErrUnreadable):
		return nil, fmt.Errorf("%w: grant role %q USAGE on the schema and SELECT on the table", err, config.User)
	case errors.Is(err, vet.ErrClientCode) || errors.Is(err, vet.ErrSessionState):
		return nil, fmt.Errorf("%w: connect as the table's owner", err)
	}
	return nil, err
}

// sampleSQL yields a value a line, with an empty line for NULL. The hash shuffles the rows by the seed.
const sampleSQL = `SELECT string_agg(coalesce(v::text, ''), E'\n') FROM (SELECT %s AS v FROM %s TABLESAMPLE system (%g) REPEATABLE (%d)
	ORDER BY hashtextextended(concat(tableoid, ctid), %[4]d) LIMIT %d) sample`

// trustedSQL says whether the role has nothing to fear from the code of a table's owner.
const trustedSQL = `SELECT to_json(rolsuper OR rolname = session_user) FROM pg_class c JOIN pg_roles r ON r.oid = relowner WHERE c.oid = $1`

func (s Source) read(ctx context.Context, db *catalog.Database, user string) (*Column, error) {
	table, column, err := s.resolve(ctx, db, user)
	if err != nil {
		return nil, err
	}
	trusted, err := catalog.Query[bool](ctx, db, trustedSQL, table.OID)
	if err != nil {
		return nil, err
	}
	client := vet.Client{Role: user}.With(vet.Setting{Name: "max_parallel_workers_per_gather", Value: "0"})
	do := func(statement vet.Statement) catalog.Result {
		if !trusted {
			statement = statement.AsObserver()
		}
		results, err := db.Do(ctx, statement)
		if err != nil {
			return catalog.Result{Err: err}
		}
		return results[0]
	}
	planned, err := do(vet.Explain(client, "SELECT FROM "+table.SQL(), vet.ExplainOptions{})).Explained()
	if err != nil {
		return nil, fmt.Errorf("estimate the size of %s: %w", table, err)
	}
	percent := min(100*oversampling*float64(max(s.Sample, 1000))/planned.Root.Rows, 100)
	sample := do(vet.Select(client, fmt.Sprintf(sampleSQL, parser.QuoteIdentifier(column), table.SQL(), percent, s.Seed%1e6, s.Sample+1)))
	if sample.Err != nil {
		return nil, fmt.Errorf("sample %s: %w", table, sample.Err)
	}
	t, rows, err := tallyLines(sample.Value, s.Sample)
	if err != nil {
		return nil, fmt.Errorf("sample %s: %w", table, err)
	}
	if percent < 100 || rows > s.Sample {
		t.notes = append(t.notes, fmt.Sprintf("this is a random sample of %s; sizes are those within it", phrase.Count(min(rows, s.Sample), "row")))
	}
	return t.column(column, Notation{Decimal: "point", DateOrder: "dmy"}, false)
}

// resolve returns the table and the column's own spelling.
func (s Source) resolve(ctx context.Context, db *catalog.Database, user string) (*catalog.Table, string, error) {
	table, err := s.find(ctx, db, user)
	switch {
	case errors.Is(err, catalog.ErrNoTable):
		return nil, "", fmt.Errorf("no table %q in database %q: check the name, or give it as schema.table", s.Table, db.Name)
	case err != nil:
		return nil, "", fmt.Errorf("look up table %q: %w", s.Table, err)
	case !table.Stored() || table.System():
		return nil, "", fmt.Errorf("%q is not a user's table or a materialized view, so it cannot be sampled: export its column and use --csv", s.Table)
	}
	var columns []string
	for _, column := range table.Columns {
		columns = append(columns, column.Name)
	}
	matches := matching(columns, s.Column)
	if len(matches) != 1 {
		return nil, "", fmt.Errorf("no column %q in table %q: choose from %q", s.Column, s.Table, columns)
	}
	column := table.Columns[matches[0]]
	if !slices.Contains(orderedTypes, column.Type.Base) {
		return nil, "", fmt.Errorf("column %q has type %q: choose one of integers, decimals, dates or timestamps",
			column.Name, strings.TrimPrefix(column.Type.SQL, "pg_catalog."))
	}
	return table, column.Name, nil
}

// find takes the table's name letter for letter if there is such a one, and else as in SQL.
func (s Source) find(ctx context.Context, db *catalog.Database, user string) (*catalog.Table, error) {
	var always time.Time
	path, err := db.Path(ctx, catalog.Scope{User: user}, always)
	if err != nil {
		return nil, err
	}
	names := []parser.Name{{Name: s.Table}}
	if schema, name, qualified := strings.Cut(s.Table, "."); qualified {
		names = append(names, parser.Name{Schema: schema, Name: name})
	}
	if shape, err := parser.Parse("TABLE " + s.Table); err == nil && len(shape.Relations) == 1 {
		names = append(names, shape.Relations[0])
	}
	for _, name := range names {
		if table, err := db.Resolve(ctx, path, name, always); !errors.Is(err, catalog.ErrNoTable) {
			return table, err
		}
	}
	return nil, catalog.ErrNoTable
}

var orderedTypes = []uint32{
	pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.OIDOID, pgtype.NumericOID, pgtype.Float4OID, pgtype.Float8OID,
	pgtype.DateOID, pgtype.TimestampOID, pgtype.TimestamptzOID,
}

// tallyLines tallies the first limit lines of a text, and counts them all.
func tallyLines(text []byte, limit int) (t *tally, rows int, err error) {
	t = &tally{}
	if text == nil {
		return t, 0, nil
	}
	for line := range strings.SplitSeq(string(text), "\n") {
		if rows < limit && err == nil {
			err = t.add(line, 0)
		}
		rows++
	}
	return t, rows, err
}
