package advisor_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net"
	"os"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/proxy"
)

func Example() {
	if err := advise(context.Background()); err != nil {
		log.Fatal(err)
	}
	// Output:
	// correlated_columns in public.pairs (a, b): 8 rows expected, 400 found
	// Create statistics on public.pairs (a, b)
	// verified: true, q-error 50 to 1
}

func advise(ctx context.Context) error {
	upstream := os.Getenv("DATABASE_URL")
	dataDir, err := os.MkdirTemp("", "advice")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dataDir)
	opts := observe.DefaultOptions(upstream, dataDir)
	opts.Logger = slog.New(slog.DiscardHandler)
	observer, err := observe.Open(opts)
	if err != nil {
		return err
	}
	defer observer.Close()

	a, err := advisor.Open(observer, advisor.DefaultOptions())
	if err != nil {
		return err
	}
	defer a.Close()
	if err := relay(ctx, observer, upstream,
		"CREATE TABLE pairs AS SELECT i % 50 AS a, i % 50 AS b FROM generate_series(1, 20000) i; ANALYZE pairs",
		"SELECT * FROM pairs WHERE a = 7 AND b = 7"); err != nil {
		return err
	}
	report, err := a.Report(ctx, advisor.Request{Verify: true})
	if err != nil {
		return err
	}
	for _, f := range report.Findings {
		fmt.Printf("%s in %s: %g rows expected, %d found\n%s\n", f.Cause, f.Blame, f.PlannerRows, f.ActualRows, f.Fix.Summary)
		fmt.Printf("verified: %t, q-error %g to %g\n", f.Fix.Verified, f.Proof.QErrorBefore, f.Proof.QErrorAfter)
	}
	return nil
}

// relay plays an application that sends statements through a proxy.
func relay(ctx context.Context, observer *observe.Observer, upstream string, statements ...string) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	tap, wait := observer.Attach(ctx)
	server, err := proxy.New(proxy.Options{Upstream: upstream, Observer: tap})
	if err != nil {
		return err
	}
	listener, err := proxy.Listen("127.0.0.1:0")
	if err != nil {
		return err
	}
	go func() { _ = server.Serve(listener) }()
	defer func() { _ = server.Shutdown(ctx) }()
	config, err := pgx.ParseConfig(upstream)
	if err != nil {
		return err
	}
	config.Host, config.Port = "127.0.0.1", uint16(listener.Addr().(*net.TCPAddr).Port)
	config.TLSConfig, config.Fallbacks = nil, nil
	app, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return err
	}
	defer app.Close(ctx)
	for _, sql := range statements {
		if _, err := app.Exec(ctx, sql); err != nil {
			return err
		}
	}
	return wait(ctx)
}
