package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/bouncer"
	"github.com/pgfeedback/pgfeedback/internal/model"
	"github.com/pgfeedback/pgfeedback/internal/pgserver"
)

// product is "pgfeedback serve" at its defaults, with an empty store.
type product struct {
	binary, url, http string
	db                *database
	stop              func()
}

func (b *bench) serve(ctx context.Context, db *database) (*product, error) {
	port, portErr := pgserver.FreePort()
	httpPort, httpErr := pgserver.FreePort()
	if err := errors.Join(portErr, httpErr); err != nil {
		return nil, err
	}
	addr := fmt.Sprintf("127.0.0.1:%d", port)
	p := &product{binary: b.binary, db: db, http: fmt.Sprintf("127.0.0.1:%d", httpPort), url: pgserver.URL(addr, pgserver.Superuser, b.server.Password, db.name)}
	running, cancel := context.WithCancel(ctx)
	cmd := exec.CommandContext(running, b.binary, "serve", "--upstream", db.url, "--listen", addr, "--http", p.http,
		"--data-dir", filepath.Join(b.dir, db.name), "--log-level", "error")
	cmd.Stderr, cmd.WaitDelay = os.Stderr, 10*time.Second
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	if err := cmd.Start(); err != nil {
		cancel()
		return nil, fmt.Errorf("start pgfeedback: %w", err)
	}
	exited := make(chan struct{})
	go func() { _ = cmd.Wait(); close(exited) }()
	p.stop = func() { cancel(); <-exited }
	if err := errors.Join(bouncer.AwaitListener(ctx, addr, exited), bouncer.AwaitListener(ctx, p.http, exited)); err != nil {
		p.stop()
		return nil, fmt.Errorf("start pgfeedback: %w", err)
	}
	return p, nil
}

// train runs the queries through the proxy. It also checks the counts that were
// made in memory, which is where those of the test queries come from.
func (p *product) train(ctx context.Context, feedbacks []model.Feedback) error {
	return connected(ctx, p.url, func(conn *pgconn.PgConn) error {
		for _, f := range feedbacks {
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

// estimate asks "pgfeedback estimate --wait".
func (p *product) estimate(ctx context.Context, tests []model.Feedback) (planner, learned []float64, err error) {
	var statements strings.Builder
	for _, f := range tests {
		statements.WriteString(p.db.scenario.DB.SQL(f.Query) + "\n")
	}
	cmd := exec.CommandContext(ctx, p.binary, "estimate", "--http", p.http, "--wait", "--database", p.db.name, "--format", "json")
	cmd.Stdin, cmd.Stderr = strings.NewReader(statements.String()), os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, nil, fmt.Errorf("pgfeedback estimate: %w", err)
	}
	for line := range strings.Lines(string(out)) {
		var estimate struct {
			Planner float64 `json:"planner_rows"`
			Learned float64 `json:"learned_rows"`
		}
		if err := json.Unmarshal([]byte(line), &estimate); err != nil {
			return nil, nil, fmt.Errorf("read an estimate: %w", err)
		}
		planner, learned = append(planner, estimate.Planner), append(learned, estimate.Learned)
	}
	if len(learned) != len(tests) {
		return nil, nil, fmt.Errorf("got %d estimates for %d statements", len(learned), len(tests))
	}
	return planner, learned, nil
}
