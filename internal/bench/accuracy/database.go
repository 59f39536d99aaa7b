package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

// statistics is how PostgreSQL is set up to estimate.
type statistics string

const (
	defaultTarget statistics = "default"
	largestTarget statistics = "largest"
	extended      statistics = "extended"
	// reanalyzed is the default target, with an ANALYZE after the last change.
	reanalyzed statistics = "reanalyzed"
)

// database is one copy of a scenario's tables. All changes to it bypass the proxy.
type database struct {
	name, url, adminURL string
	scenario            *workload.Scenario
	tables              []model.TableID
	// part is what the changing table holds, and modified its writes since ANALYZE.
	part     workload.Part
	modified float64
}

// create loads and analyzes the tables that the queries use, and then brings
// the changing table to its state during training.
func (b *bench) create(ctx context.Context, s *workload.Scenario, queries []model.Feedback, kind statistics) (*database, error) {
	if err := b.start(ctx); err != nil {
		return nil, err
	}
	d := &database{name: s.Name + "_" + string(kind), adminURL: b.server.URL("postgres"), scenario: s, part: s.Analyzed}
	d.url = b.server.URL(d.name)
	if err := pgserver.Execute(ctx, d.adminURL, "CREATE DATABASE "+d.name); err != nil {
		return nil, err
	}
	for id, t := range s.At(s.Analyzed) {
		uses := func(f model.Feedback) bool {
			return slices.ContainsFunc(f.Query.Relations, func(r model.Relation) bool { return int(r.Table) == id })
		}
		if !slices.ContainsFunc(queries, uses) {
			continue
		}
		d.tables = append(d.tables, model.TableID(id))
		if err := d.load(ctx, t, kind); err != nil {
			return nil, fmt.Errorf("load %s: %w", t.Name, err)
		}
	}
	return d, d.move(ctx, s.Live)
}

func (d *database) drop(ctx context.Context) {
	_ = pgserver.Execute(ctx, d.adminURL, "DROP DATABASE "+d.name+" WITH (FORCE)")
}

func (d *database) load(ctx context.Context, t *workload.Table, kind statistics) error {
	var columns []string
	for _, c := range t.Columns {
		columns = append(columns, c.Name+" "+string(c.Type))
	}
	if err := pgserver.Execute(ctx, d.url, fmt.Sprintf("CREATE TABLE %s (%s)", t.Name, strings.Join(columns, ", "))); err != nil {
		return err
	}
	if err := d.insert(ctx, t); err != nil {
		return err
	}
	statements := []string{"ALTER TABLE " + t.Name + " ADD PRIMARY KEY (id)"}
	switch kind {
	case largestTarget:
		statements = append(statements, "SET default_statistics_target = 10000")
	case extended:
		for i, set := range d.scenario.Extended[t.Name] {
			statements = append(statements, fmt.Sprintf("CREATE STATISTICS %s_%d ON %s FROM %[1]s", t.Name, i, strings.ReplaceAll(set, " ", ", ")))
		}
	}
	return pgserver.Execute(ctx, d.url, append(statements, "VACUUM ANALYZE "+t.Name)...)
}

func (d *database) insert(ctx context.Context, t *workload.Table) error {
	var rows bytes.Buffer
	for row := range t.Rows() {
		for _, c := range t.Columns {
			if x := c.Values[row]; !math.IsNaN(x) {
				rows.WriteString(c.Format(x))
			}
			rows.WriteByte(',')
		}
		rows.Bytes()[rows.Len()-1] = '\n'
	}
	return connected(ctx, d.url, func(conn *pgconn.PgConn) error {
		_, err := conn.CopyFrom(ctx, &rows, "COPY "+t.Name+" FROM STDIN (FORMAT csv)")
		return err
	})
}

// move deletes and inserts rows of the changing table, whose ids rise with its rows.
func (d *database) move(ctx context.Context, to workload.Part) error {
	from := d.part
	if from == to {
		return nil
	}
	t := d.scenario.DB[d.scenario.DB.ID(d.scenario.Changing)]
	if err := pgserver.Execute(ctx, d.url, fmt.Sprintf("DELETE FROM %s WHERE id < %.0f", t.Name, t.Part(to).Columns[0].Values[0])); err != nil {
		return err
	}
	added := t.Part(workload.Part{From: from.To, To: to.To})
	d.part = to
	d.modified += float64(added.Rows() + t.Part(workload.Part{From: from.From, To: to.From}).Rows())
	return d.insert(ctx, added)
}

// shift makes the change that follows training, if there is one.
func (d *database) shift(ctx context.Context) error {
	if !d.scenario.Shifts() {
		return nil
	}
	return d.move(ctx, d.scenario.Shifted)
}

// plan returns the planner's estimate for each query.
func (d *database) plan(ctx context.Context, feedback []model.Feedback) (estimates []float64, err error) {
	err = connected(ctx, d.url, func(conn *pgconn.PgConn) error {
		for _, f := range feedback {
			rows, err := planRows(ctx, conn, d.scenario.DB.Rows(f.Query))
			if err != nil {
				return err
			}
			estimates = append(estimates, rows)
		}
		return nil
	})
	return estimates, err
}

func planRows(ctx context.Context, conn *pgconn.PgConn, sql string) (float64, error) {
	text, err := value(ctx, conn, "EXPLAIN (FORMAT JSON) "+sql)
	if err != nil {
		return 0, err
	}
	var plans [1]struct {
		Plan struct {
			Rows float64 `json:"Plan Rows"`
		}
	}
	if err := json.Unmarshal(text, &plans); err != nil {
		return 0, fmt.Errorf("read a plan: %w", err)
	}
	return plans[0].Plan.Rows, nil
}

// connected gives work a connection of its own. Closing it also makes the server
// bring the table's counters up to date.
func connected(ctx context.Context, url string, work func(*pgconn.PgConn) error) error {
	conn, err := pgconn.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	return work(conn)
}

func value(ctx context.Context, conn *pgconn.PgConn, sql string) ([]byte, error) {
	results, err := conn.Exec(ctx, sql).ReadAll()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", sql, err)
	}
	return results[0].Rows[0][0], nil
}
