package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/pg/logfile"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/internal/server/serve"
)

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check [FILE...]",
		Short: "Report on pg_stat_statements, a log, saved plans or SQL, with no proxy",
		Long: `Prints the same report as "report". It needs no running server and leaves no files.

With --upstream alone it reads pg_stat_statements. That has no values, so they are
drawn from the statistics, or with --replay from a few rows, and each result says so.

Of files, it tells by itself what each is:

  a log of slow statements or of plans      stderr, syslog, csvlog or jsonlog
  the saved output of EXPLAIN ANALYZE       text or JSON, with psql's borders or not
  SQL statements                            they are run only with --replay

A file may be gzipped, or as a container, a cloud, a GUI or a mail program left it,
and - is standard input. Without --upstream the report names the misestimated nodes;
with it, their causes and fixes too.`,
		Example: `  pgfeedback check --upstream postgres://observer@db/shop --replay
  pgfeedback check plan.txt
  pgfeedback check --upstream postgres://observer@db/shop --verify postgresql.log
  pgfeedback check --upstream postgres://observer@db/shop --replay --fail-on any queries.sql
  pgfeedback check --upstream postgres://observer@db/shop --replay --baseline main.json --fail-on regression queries.sql`,
		Args: cobra.ArbitraryArgs,
	}
	settings := settingsFlags(cmd, [][2]string{
		{"upstream", "the database, as a libpq URL or keyword string"},
		{"sandbox", ""},
	})
	reporter := reportFlags(cmd)
	files := fileFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		names := reporter.files(args)
		reporter.withoutUpstream = settings.Observe.Upstream == ""
		if err := needFiles(cmd, names); err != nil && reporter.withoutUpstream {
			return usageError{fmt.Errorf("%w. Or give --upstream, to read pg_stat_statements", err)}
		}
		if reporter.withoutUpstream && (reporter.request.Verify || reporter.request.Replay) {
			return usageError{errors.New("--verify and --replay need the database: give --upstream")}
		}
		if err := files.open(names); err != nil {
			return err
		}
		files.unnamedDatabase = reporter.request.Selection.Database
		return withTemporaryStore(cmd, settings, func(client *api.Client) error {
			send := client.Import
			if !reporter.withoutUpstream {
				values, err := newChooser(settings.Observe, reporter.request.Replay || reporter.request.Verify)
				if err != nil {
					return err
				}
				defer values.cluster.Close()
				if len(names) == 0 {
					return checkStatements(cmd, values, files, reporter, client)
				}
				send = values.filling(send)
			}
			counts, readErr := files.feed(cmd, cmd.ErrOrStderr(), names, send)
			if counts == nil {
				return readErr
			}
			if !reporter.request.Replay && slices.ContainsFunc(counts, func(c fileCounts) bool { return c.Format == logfile.SQL }) {
				fmt.Fprintln(cmd.ErrOrStderr(), "SQL statements are run, read-only, only with --upstream and --replay.")
			}
			if err := client.Wait(cmd.Context()); err != nil {
				return err
			}
			// What could be read is reported, but a file that could not must not pass unnoticed.
			return errors.Join(reporter.run(cmd, client), readErr)
		})
	}
	return cmd
}

func checkStatements(cmd *cobra.Command, values *chooser, files *fileReader, reporter *reporter, client *api.Client) error {
	if err := values.feedStatements(cmd.Context(), cmd.ErrOrStderr(), files, client.Import); err != nil {
		return err
	}
	// The replay is to have the connections that the server allows us.
	values.cluster.Close()
	if err := client.Wait(cmd.Context()); err != nil {
		return err
	}
	return reporter.run(cmd, client)
}

// withTemporaryStore runs a learner of this process on a store that is removed afterwards.
func withTemporaryStore(cmd *cobra.Command, settings *config.Settings, work func(*api.Client) error) error {
	// A closed terminal or pipe would otherwise end the process before it has cleaned up.
	// SIGPIPE must not cancel the work: a write to any closed socket raises it too.
	brokenPipes := make(chan os.Signal, 1)
	signal.Notify(brokenPipes, syscall.SIGPIPE)
	defer signal.Stop(brokenPipes)
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGHUP)
	defer stop()
	cmd.SetContext(ctx)
	settings.UseLog(cmd.ErrOrStderr())
	client, closeStore, err := serve.OpenTemporary(ctx, *settings)
	if err != nil {
		return err
	}
	return cmp.Or(work(client), closeStore())
}
