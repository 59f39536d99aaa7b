package proxy_test

import (
	"context"
	"fmt"
	"net"
	"os"

	"github.com/jackc/pgx/v5/pgconn"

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
	upstream := os.Getenv("DATABASE_URL")
	server := must(proxy.New(proxy.Options{Upstream: upstream, Observer: printer{}}))
	listener := must(proxy.Listen("127.0.0.1:0"))
	go func() { _ = server.Serve(listener) }()
	defer func() { _ = server.Shutdown(ctx) }()

	config := must(pgconn.ParseConfig(upstream))
	config.Host, config.Port = "127.0.0.1", uint16(listener.Addr().(*net.TCPAddr).Port)
	config.TLSConfig, config.Fallbacks = nil, nil
	client := must(pgconn.ConnectConfig(ctx, config))
	defer client.Close(ctx)
	must(client.Exec(ctx, "SELECT generate_series(1, 42)").ReadAll())
	// Output: SELECT generate_series(1, 42): 42 rows
}
