package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/testutil/served"
)

const planLog = "plans.csv"

type application interface {
	Load(context.Context, harness.Endpoint) error
	Drive(context.Context, harness.Endpoint) error
}

// external is an application given by two shell commands.
type external struct{ loading, driving string }

func (x external) Load(ctx context.Context, at harness.Endpoint) error {
	return shell(ctx, x.loading, at)
}
func (x external) Drive(ctx context.Context, at harness.Endpoint) error {
	return shell(ctx, x.driving, at)
}

func shell(ctx context.Context, command string, at harness.Endpoint) error {
	cmd := at.Command(ctx, "sh", "-c", command)
	cmd.Stdout = os.Stderr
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
	binary, err := harness.Build(ctx, s.binary, dir)
	if err != nil {
		return err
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
	product, err := served.Start(ctx, string(binary), dir, harness.Upstream(server), s.serve...)
	if err != nil {
		return err
	}
	defer product.Stop()
	proxied := harness.Endpoint{Addr: product.Addr, Password: server.Password}
	if s.watch > 0 {
		return s.printAlarms(ctx, server, binary, product.HTTP, func() error { return app.Drive(ctx, proxied) })
	}
	started := time.Now()
	if err := app.Drive(ctx, proxied); err != nil {
		return err
	}
	if err := printCoverage(ctx, product, time.Since(started)); err != nil {
		return err
	}
	advice, err := s.measure(ctx, server, binary, product.HTTP)
	if err != nil {
		return err
	}
	product.Stop()
	return printSaving(ctx, server, app, advice)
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
	if err := harness.CreateDatabase(ctx, server); err != nil {
		return err
	}
	if err := app.Load(ctx, harness.Direct(server)); err != nil {
		return err
	}
	return pgserver.Execute(ctx, server.URL("postgres"), "ALTER ROLE "+harness.Owner+" SET session_preload_libraries = auto_explain")
}

// measure scores both reports, and returns the replay's.
func (s settings) measure(ctx context.Context, server *pgserver.Server, binary harness.Product, http string) (*harness.Advice, error) {
	plain, err := binary.Report(ctx, "report", "--http", http, "--wait")
	if err != nil {
		return nil, err
	}
	replayed, err := binary.Replay(ctx, http)
	if err != nil {
		return nil, err
	}
	logged, err := readPlanLog(server)
	if err := errors.Join(err, plain.Save(s.keep, "plain"), replayed.Save(s.keep, "replay"), harness.Save(s.keep, planLog, logged)); err != nil {
		return nil, err
	}
	truth, err := readTruth(logged)
	if err != nil {
		return nil, err
	}
	printScores(os.Stdout, truth, scoreOf("report", truth, &plain.Report), scoreOf("report --replay", truth, &replayed.Report))
	return replayed, nil
}

func readPlanLog(server *pgserver.Server) ([]byte, error) {
	return os.ReadFile(filepath.Join(server.DataDir(), planLog))
}

// printSaving drives the same requests twice more without the proxy, and applies the script in between.
func printSaving(ctx context.Context, server *pgserver.Server, app application, advice *harness.Advice) error {
	was, err := timePass(ctx, server, app)
	if err != nil {
		return err
	}
	// The superuser's statements are not logged among the application's.
	if err := harness.Apply(ctx, server, server.URL(harness.Database), advice.Script); err != nil {
		return err
	}
	is, err := timePass(ctx, server, app)
	if err != nil {
		return err
	}
	fmt.Printf("\nThe replay took %.1f minutes. With its script the same requests take %.3f of the time: %.0f ms for %.0f ms.\n", advice.Took.Minutes(), is/was, is, was)
	if saving := advice.Report.Saving; saving != nil {
		fmt.Printf("The report promised to save %s.\n", percent(saving.Share, 1))
	}
	return nil
}

// timePass returns the time of one pass as auto_explain logs it, which is without planning.
func timePass(ctx context.Context, server *pgserver.Server, app application) (ms float64, err error) {
	earlier, err := restartForLog(ctx, server)
	if err != nil {
		return 0, err
	}
	if err := app.Drive(ctx, harness.Direct(server)); err != nil {
		return 0, err
	}
	logged, err := restartForLog(ctx, server)
	if err != nil {
		return 0, err
	}
	pass, err := readTruth(logged[len(earlier):])
	return pass.total().totalMS, err
}

// restartForLog has the log written out, and lets every pass start with empty buffers.
func restartForLog(ctx context.Context, server *pgserver.Server) ([]byte, error) {
	server.Stop()
	if err := server.Resume(ctx); err != nil {
		return nil, err
	}
	return readPlanLog(server)
}
