package main

import (
	"bytes"
	"context"
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

// recording is all that PostgreSQL says in one scenario with one seed. Given that,
// every learner can be scored without a server, and always with the same result.
type recording struct {
	// Before is what precedes a shift, if there is one. Train follows it.
	Before, Train phase
	Test          []model.Feedback
	// Rivals has PostgreSQL's estimates for Test under other statistics.
	Rivals map[statistics][]float64
}

// phase is a catalog with the feedback given under it, the planner's estimates included.
type phase struct {
	Tables   []model.Table
	Feedback []model.Feedback
}

// recording makes a recording, or reads the one that an earlier run has kept.
func (b *bench) recording(ctx context.Context, s *workload.Scenario, seed uint64) (*recording, error) {
	if b.keep == "" {
		return b.record(ctx, s, seed)
	}
	file := filepath.Join(b.keep, fmt.Sprintf("%s-%d-%d-%d-%t.gob", s.Name, seed, b.tests, b.orders, b.rivals))
	kept, err := os.ReadFile(file)
	if err == nil {
		r := &recording{}
		return r, gob.NewDecoder(bytes.NewReader(kept)).Decode(r)
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	r, err := b.record(ctx, s, seed)
	if err != nil {
		return nil, err
	}
	var encoded bytes.Buffer
	return r, errors.Join(gob.NewEncoder(&encoded).Encode(r), os.MkdirAll(b.keep, 0o755), os.WriteFile(file, encoded.Bytes(), 0o644))
}

func (b *bench) record(ctx context.Context, s *workload.Scenario, seed uint64) (*recording, error) {
	log.Printf("asking PostgreSQL: %s, seed %d", s.Name, seed)
	train, recovery, test := s.Split(seed, b.tests)
	r := &recording{Test: test, Rivals: map[statistics][]float64{}}
	db, err := b.create(ctx, s, slices.Concat(train, recovery, test), defaultTarget)
	if err != nil {
		return nil, err
	}
	defer db.drop(ctx)
	if s.Shifts() {
		if r.Before, err = db.phase(ctx, train); err != nil {
			return nil, err
		}
		if err := db.shift(ctx); err != nil {
			return nil, err
		}
		train = recovery
	}
	if r.Train, err = db.phase(ctx, train); err != nil {
		return nil, err
	}
	if err := db.fillPlanner(ctx, test); err != nil || !b.rivals {
		return r, err
	}
	if s.Changing != "" {
		if err := pgserver.Execute(ctx, db.url, "VACUUM ANALYZE "+s.Changing); err != nil {
			return nil, err
		}
		if r.Rivals[reanalyzed], err = db.plan(ctx, test); err != nil {
			return nil, err
		}
	}
	for _, kind := range []statistics{largestTarget, extended} {
		if kind == extended && len(s.Extended) == 0 {
			continue
		}
		if r.Rivals[kind], err = b.rival(ctx, s, test, kind); err != nil {
			return nil, err
		}
	}
	return r, nil
}

// rival asks PostgreSQL with better statistics, taken at the same moment of the data's history.
func (b *bench) rival(ctx context.Context, s *workload.Scenario, test []model.Feedback, kind statistics) ([]float64, error) {
	db, err := b.create(ctx, s, test, kind)
	if err != nil {
		return nil, err
	}
	defer db.drop(ctx)
	if err := db.shift(ctx); err != nil {
		return nil, err
	}
	return db.plan(ctx, test)
}

func (d *database) fillPlanner(ctx context.Context, feedback []model.Feedback) error {
	estimates, err := d.plan(ctx, feedback)
	for i, rows := range estimates {
		feedback[i].Planner = max(rows, 1)
	}
	return err
}

func (d *database) phase(ctx context.Context, feedback []model.Feedback) (phase, error) {
	p := phase{Feedback: feedback}
	err := connected(ctx, d.url, func(conn *pgconn.PgConn) error {
		for _, id := range d.tables {
			table, err := d.catalog(ctx, conn, id)
			if err != nil {
				return err
			}
			p.Tables = append(p.Tables, table)
		}
		return nil
	})
	return p, errors.Join(err, d.fillPlanner(ctx, feedback))
}

const statsSQL = `SELECT json_object_agg(attname, json_build_object('NullFraction', null_frac, 'Distinct', n_distinct,
	'Common', most_common_vals::text::text[], 'Frequencies', most_common_freqs, 'Bounds', histogram_bounds::text::text[]))
FROM pg_stats WHERE schemaname = 'public' AND tablename = '%s'`

// catalog reads a table's statistics. Its counters are those that the server shows
// once they have caught up.
func (d *database) catalog(ctx context.Context, conn *pgconn.PgConn, id model.TableID) (model.Table, error) {
	t := d.scenario.At(d.part)[id]
	table := model.Table{ID: id, LiveRows: float64(t.Rows()), Analyzed: time.Unix(1, 0)}
	if t.Name == d.scenario.Changing {
		table.Modified = d.modified
	}
	var err error
	if table.PlannerRows, err = planRows(ctx, conn, "SELECT FROM "+t.Name); err != nil {
		return table, err
	}
	encoded, err := value(ctx, conn, fmt.Sprintf(statsSQL, t.Name))
	if err != nil {
		return table, err
	}
	var rows map[string]struct {
		NullFraction, Distinct float64
		Common, Bounds         []string
		Frequencies            []float64
	}
	if err := json.Unmarshal(encoded, &rows); err != nil {
		return table, fmt.Errorf("read the statistics of %s: %w", t.Name, err)
	}
	for i, c := range t.Columns {
		parse := func(texts []string) (values []model.Value) {
			for _, text := range texts {
				v, parseErr := c.Parse(text)
				values = append(values, v)
				err = errors.Join(err, parseErr)
			}
			return values
		}
		row := rows[c.Name]
		stats := &model.Stats{NullFraction: row.NullFraction, Distinct: row.Distinct, Common: parse(row.Common), Frequencies: row.Frequencies}
		if c.Kind() != model.Categorical {
			stats.Bounds = parse(row.Bounds)
		}
		table.Columns = append(table.Columns, model.Column{Name: c.Name, Kind: c.Kind(), Type: c.TypeOID(), Unique: i == 0, NotNull: i == 0, Stats: stats})
	}
	return table, err
}
