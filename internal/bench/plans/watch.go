package main

import (
	"context"
	"fmt"
	"time"

	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
	"github.com/pgfeedback/pgfeedback/internal/demo/pgserver"
)

// printAlarms turns autovacuum on after the first pass, so that what it changes meets known plans.
func (s settings) printAlarms(ctx context.Context, server *pgserver.Server, binary harness.Product, http string, drive func() error) error {
	if err := pgserver.Execute(ctx, server.URL("postgres"), "ALTER ROLE "+harness.Owner+" RESET session_preload_libraries"); err != nil {
		return err
	}
	if err := drive(); err != nil {
		return err
	}
	for _, statement := range []string{"ALTER SYSTEM SET autovacuum = on", "SELECT pg_reload_conf()"} {
		if err := pgserver.Execute(ctx, server.URL("postgres"), statement); err != nil {
			return err
		}
	}
	passes := 1
	for end := time.Now().Add(s.watch); time.Now().Before(end); passes++ {
		if err := drive(); err != nil {
			return err
		}
	}
	advice, err := binary.Report(ctx, "report", "--http", http)
	if err != nil {
		return err
	}
	fmt.Printf("%d passes of %d normalized queries gave %d regressions.\n", passes, len(advice.Report.Queries), len(advice.Report.Regressions))
	for _, r := range advice.Report.Regressions {
		fmt.Printf("- %s, %s: %g ms to %g ms in %d calls. %s %s\n", r.ID, r.State, r.BeforeMS, r.AfterMS, r.Calls, r.Why, r.Changes)
	}
	return advice.Save(s.keep, "watched")
}
