package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/testutil/served"
)

// The application owns its database. The observer has the privileges that the manual asks for.
const (
	database = "app"
	owner    = "app"
	observer = "observer"
	planLog  = "plans.csv"
)

// endpoint is where the application connects: to the server, or to the proxy.
type endpoint struct{ addr, password string }

func (e endpoint) url() string { return pgserver.URL(e.addr, owner, e.password, database) }

type application interface {
	load(context.Context, endpoint) error
	drive(context.Context, endpoint) error
}

// external is an application given by two shell commands.
type external struct{ loading, driving string }

func (x external) load(ctx context.Context, at endpoint) error  { return shell(ctx, x.loading, at) }
func (x external) drive(ctx context.Context, at endpoint) error { return shell(ctx, x.driving, at) }

func shell(ctx context.Context, command string, at endpoint) error {
	host, port, err := net.SplitHostPort(at.addr)
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, "sh", "-c", command)
	cmd.Env = append(os.Environ(), "PGHOST="+host, "PGPORT="+port, "PGDATABASE="+database, "PGUSER="+owner, "PGPASSWORD="+at.password)
	cmd.Stdout = os.Stderr
	cmd.Stderr = os.Stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("%s: %w", command, err)
	}
	return nil
}

func run(ctx context.Context, s settings) (err error) {
	app, err := s.application()
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "pgfeedback-plans-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	if s.binary == "" {
		s.binary = filepath.Join(dir, "pgfeedback")
		output, err := exec.CommandContext(ctx, "go", "build", "-o", s.binary, "github.com/pgfeedback/pgfeedback/cmd/pgfeedback").CombinedOutput()
		if err != nil {
			return fmt.Errorf("build pgfeedback: %w\n%s", err, output)
		}
	}
	server, err := pgserver.Start(ctx, pgserver.Options{Major: s.major, Settings: []string{
		"autovacuum = off", "logging_collector = on", "log_destination = csvlog", "log_directory = '.'", "log_filename = 'plans.log'",
		"log_rotation_size = 0", "log_rotation_age = 0",
		"auto_explain.log_min_duration = 0", "auto_explain.log_analyze = on", "auto_explain.log_timing = off", "auto_explain.log_format = json",
	}})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, server.Close()) }()
	if err := prepare(ctx, server, app); err != nil {
		return err
	}
	product, err := served.Start(ctx, s.binary, dir, pgserver.URL(server.Addr(), observer, server.Password, database), s.serve...)
	if err != nil {
		return err
	}
	defer product.Stop()
	started := time.Now()
	if err := app.drive(ctx, endpoint{product.Addr, server.Password}); err != nil {
		return err
	}
	if err := printCoverage(ctx, product, time.Since(started)); err != nil {
		return err
	}
	return s.measure(ctx, server, product)
}

// printCoverage says what the default budget paid for: --wait and a report would spend more.
func printCoverage(ctx context.Context, product *served.Server, traffic time.Duration) error {
	client := api.NewClient(product.HTTP, "")
	defer client.Close()
	status, err := client.Status(ctx)
	if err != nil {
		return err
	}
	counted, estimated := map[string]bool{}, map[string]bool{}
	err = client.Observations(ctx, api.ObservationQuery{}, func(o api.Observation) error {
		counted[o.Query] = true
		if o.PlannerRows != nil {
			estimated[o.Query] = true
		}
		return nil
	})
	fmt.Printf("In %.0f s of traffic the observer took %.2f s of the server. Of %d normalized queries with a row count, %d got an estimate, and %d wait for one.\n\n",
		traffic.Seconds(), status.ServerSeconds, len(counted), len(estimated), status.UnexplainedQueries)
	return err
}

// prepare loads the data, and then has only the application's sessions log their plans.
func prepare(ctx context.Context, server *pgserver.Server, app application) error {
	login := " LOGIN PASSWORD '" + server.Password + "'"
	err := pgserver.Execute(ctx, server.URL("postgres"), "CREATE ROLE "+owner+login, "CREATE ROLE "+observer+login+" IN ROLE pg_monitor, "+readerRole(server),
		"CREATE DATABASE "+database+" OWNER "+owner)
	if err != nil {
		return err
	}
	if err := app.load(ctx, endpoint{server.Addr(), server.Password}); err != nil {
		return err
	}
	return pgserver.Execute(ctx, server.URL("postgres"), "ALTER ROLE "+owner+" SET session_preload_libraries = auto_explain")
}

func readerRole(server *pgserver.Server) string {
	if server.Major() < 14 {
		return owner
	}
	return "pg_read_all_data"
}

func (s settings) measure(ctx context.Context, server *pgserver.Server, product *served.Server) error {
	plain, err := s.report(ctx, product, "plain")
	if err != nil {
		return err
	}
	replayed, err := s.report(ctx, product, "replay", "--replay")
	if err != nil {
		return err
	}
	logged, err := os.ReadFile(filepath.Join(server.DataDir(), planLog))
	if err != nil {
		return err
	}
	if err := s.save(planLog, logged); err != nil {
		return err
	}
	truth, err := readTruth(logged)
	if err != nil {
		return err
	}
	printScores(os.Stdout, truth, scoreOf("report", truth, plain), scoreOf("report --replay", truth, replayed))
	return nil
}

func (s settings) report(ctx context.Context, product *served.Server, name string, flags ...string) (*advisor.Report, error) {
	cmd := exec.CommandContext(ctx, s.binary, append([]string{"report", "--http", product.HTTP, "--wait", "--format", "json"}, flags...)...)
	cmd.Stderr = os.Stderr
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("report: %w", err)
	}
	var report advisor.Report
	return &report, errors.Join(json.Unmarshal(output, &report), s.save(name+".json", output))
}

func (s settings) save(name string, content []byte) error {
	if s.keep == "" {
		return nil
	}
	if err := os.MkdirAll(s.keep, 0o750); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(s.keep, name), content, 0o600)
}
