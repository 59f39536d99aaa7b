package observe_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net"
	"os"

	"github.com/jackc/pgx/v5"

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
	dataDir := must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dataDir)

	opts := observe.DefaultOptions(os.Getenv("DATABASE_URL"), dataDir)
	opts.Logger = slog.New(slog.DiscardHandler)
	observer := must(observe.Open(opts))
	defer observer.Close()
	tap, wait := observer.Attach(ctx)
	relay := must(proxy.New(proxy.Options{Upstream: opts.Upstream, Observer: tap}))
	listener := must(proxy.Listen("127.0.0.1:0"))
	go func() { _ = relay.Serve(listener) }()
	defer func() { _ = relay.Shutdown(ctx) }()

	config := must(pgx.ParseConfig(opts.Upstream))
	config.Host, config.Port = "127.0.0.1", uint16(listener.Addr().(*net.TCPAddr).Port)
	config.TLSConfig, config.Fallbacks = nil, nil
	app := must(pgx.ConnectConfig(ctx, config))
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
