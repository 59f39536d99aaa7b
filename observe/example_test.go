package observe_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"os"

	"github.com/jackc/pgx/v5"

	"github.com/pgfeedback/pgfeedback/internal/pgserver"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/proxy"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}

func Example() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	postgres := must(pgserver.Start(ctx, pgserver.Options{})) // any server will do
	defer postgres.Close()
	dataDir := must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dataDir)

	opts := observe.DefaultOptions(postgres.URL("postgres"), dataDir)
	opts.Logger = slog.New(slog.DiscardHandler)
	observer := must(observe.Open(opts))
	defer observer.Close()
	tap, wait := observer.Attach(ctx)
	relay := must(proxy.New(proxy.Options{Upstream: opts.Upstream, Observer: tap}))
	listener := must(proxy.Listen("127.0.0.1:0"))
	go func() { _ = relay.Serve(listener) }()
	defer func() { _ = relay.Shutdown(ctx) }()

	app := must(pgx.Connect(ctx, pgserver.URL(listener.Addr().String(), "postgres", postgres.Password, "postgres")))
	must(app.Exec(ctx, "CREATE TABLE pairs AS SELECT i % 10 AS a, i % 10 AS b FROM generate_series(1, 1000) i; ANALYZE pairs"))
	must(app.Exec(ctx, "SELECT * FROM pairs WHERE a = 1 AND b = 1"))
	if err := wait(ctx); err != nil {
		log.Panic(err)
	}
	for o, err := range observer.Observations(0) {
		fmt.Println(o.Query, "had", must(o, err).Rows, "rows; the planner expected", o.PlannerRows)
	}
	// Output: SELECT * FROM pairs WHERE a = $1 AND b = $2 had 100 rows; the planner expected 10
}
