package proxy_test

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgfeedback/pgfeedback/internal/pgserver"
	"github.com/pgfeedback/pgfeedback/proxy"
)

// printer prints the size of every result. A real Tap would hand its notes to
// another goroutine, since printing can wait.
type printer struct{}

func (p printer) Open(proxy.Startup) proxy.Tap { return p }
func (printer) Parameter(proxy.Setting)        {}
func (printer) Ready(byte)                     {}
func (printer) Close()                         {}

func (printer) Executed(e *proxy.Execution) {
	if e.Outcome == proxy.Completed && !e.Truncated {
		fmt.Printf("%s: %d rows\n", e.SQL, e.Rows)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func Example() {
	ctx := context.Background()
	postgres := must(pgserver.Start(ctx, pgserver.Options{})) // any PostgreSQL will do
	defer postgres.Close()

	server := must(proxy.New(proxy.Options{Upstream: "postgres://" + postgres.Addr(), Observer: printer{}}))
	listener := must(proxy.Listen("127.0.0.1:0"))
	go func() { _ = server.Serve(listener) }()
	defer func() { _ = server.Shutdown(ctx) }()

	client := must(pgconn.Connect(ctx, "postgres://postgres:"+postgres.Password+"@"+listener.Addr().String()))
	defer client.Close(ctx)
	must(client.Exec(ctx, "SELECT generate_series(1, 42)").ReadAll())
	// Output: SELECT generate_series(1, 42): 42 rows
}
