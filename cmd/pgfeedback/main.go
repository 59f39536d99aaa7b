// Command pgfeedback is a PostgreSQL proxy that learns real row counts and tells
// which queries are slow or misestimated, why, and what fixes it.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	// Sessions name their time zones; a container may have none installed.
	_ "time/tzdata"

	"github.com/pgfeedback/pgfeedback/internal/server/serve"
)

func main() {
	if len(os.Args) == 2 && os.Args[1] == serve.LearnerCommand {
		if err := serve.RunLearner(); err != nil {
			fmt.Fprintln(os.Stderr, "pgfeedback: learner:", err)
			os.Exit(exitFailure)
		}
		return
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	code := run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}
