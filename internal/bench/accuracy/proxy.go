package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"math"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/learn/model"
	"github.com/pgfeedback/pgfeedback/internal/testutil/served"
	"github.com/pgfeedback/pgfeedback/internal/testutil/workload"
)

// product is "pgfeedback serve" at its defaults, with an empty store.
type product struct {
	binary, url, http string
	db                *database
}

func (b *bench) build(ctx context.Context) (err error) {
	if b.dir != "" {
		return nil
	}
	if b.dir, err = os.MkdirTemp("", "pgfeedback-accuracy-"); err != nil {
		return err
	}
	binary, err := harness.Build(ctx, b.binary, b.dir)
	b.binary = string(binary)
	return err
}

// runProxy gives the whole product the recorded queries, on a new copy of the data.
func (b *bench) runProxy(ctx context.Context, s *workload.Scenario, rec *recording, r *result) error {
	if err := b.build(ctx); err != nil {
		return err
	}
	log.Print("through the proxy: ", s.Name)
	db, err := b.create(ctx, s, slices.Concat(rec.Before.Feedback, rec.Train.Feedback, rec.Test), defaultTarget)
	if err != nil {
		return err
	}
	defer db.drop(ctx)
	server, err := served.Start(ctx, b.binary, b.dir, db.url)
	if err != nil {
		return err
	}
	defer server.Stop()
	p := &product{binary: b.binary, db: db, http: server.HTTP, url: pgserver.URL(server.Addr, pgserver.Superuser, b.server.Password, db.name)}
	if s.Shifts() {
		// Asking for an estimate waits until the learner has caught up.
		if _, err := p.trainAndEstimate(ctx, rec.Before.Feedback, rec.Test[:1]); err != nil {
			return err
		}
		if err := db.shift(ctx); err != nil {
			return err
		}
	}
	estimates, err := p.trainAndEstimate(ctx, rec.Train.Feedback, rec.Test)
	r.add(estimator{name: throughProxy, observations: r.last()}, estimates...)
	return err
}

// train runs the queries through the proxy. It also checks the counts that were
// made in memory, which is where those of the test queries come from.
func (p *product) train(ctx context.Context, observations []model.Feedback) error {
	return connected(ctx, p.url, func(conn *pgconn.PgConn) error {
		for _, f := range observations {
			sql := p.db.scenario.DB.SQL(f.Query)
			results, err := conn.Exec(ctx, sql).ReadAll()
			if err != nil {
				return fmt.Errorf("%s: %w", sql, err)
			}
			rows := strconv.Itoa(len(results[0].Rows))
			if len(f.Query.Groups) == 0 {
				rows = string(results[0].Rows[0][0])
			}
			if rows != fmt.Sprintf("%.0f", f.Rows) {
				return fmt.Errorf("%s: PostgreSQL counts %s, the benchmark %.0f", sql, rows, f.Rows)
			}
		}
		return nil
	})
}

// trainAndEstimate trains, and then asks "pgfeedback estimate --wait".
func (p *product) trainAndEstimate(ctx context.Context, train, test []model.Feedback) (learned []float64, err error) {
	if err := p.train(ctx, train); err != nil {
		return nil, err
	}
	var statements strings.Builder
	for _, f := range test {
		statements.WriteString(p.db.scenario.DB.SQL(f.Query) + ";\n")
	}
	cmd := exec.CommandContext(ctx, p.binary, "estimate", "--http", p.http, "--wait", "--database", p.db.name, "--format", "json")
	cmd.Stdin = strings.NewReader(statements.String())
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("pgfeedback estimate: %w", err)
	}
	for line := range strings.Lines(string(out)) {
		var estimate struct {
			Learned float64 `json:"learned_rows"`
		}
		if err := json.Unmarshal([]byte(line), &estimate); err != nil {
			return nil, fmt.Errorf("read an estimate: %w", err)
		}
		learned = append(learned, math.Round(estimate.Learned))
	}
	if len(learned) != len(test) {
		return nil, fmt.Errorf("got %d estimates for %d statements", len(learned), len(test))
	}
	return learned, nil
}
