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
		Use:   "check FILE...",
		Short: "Report on a log, saved plans or a file of SQL, with no proxy",
		Long: `Prints the same report as "report", from files. It needs no running server and
leaves no files. It tells by itself what each is:

  a log of slow statements or of plans      stderr, syslog, csvlog or jsonlog
  the saved output of EXPLAIN ANALYZE       text or JSON, with psql's borders or not
  SQL statements                            they are run only with --replay

A file may be gzipped, or as a container, a cloud, a GUI or a mail program left it,
and - is standard input. Without --upstream the report names the misestimated nodes;
with it, their causes and fixes too.`,
		Example: `  pgfeedback check plan.txt
  pgfeedback check --upstream postgres://observer@db/shop --verify postgresql.log
  pgfeedback check --upstream postgres://observer@db/shop --replay --fail-on any queries.sql`,
		Args: needFiles,
	}
	settings := settingsFlags(cmd, [][2]string{
		{"upstream", "the database, as a libpq URL or keyword string"},
		{"sandbox", ""},
	})
	reporter := reportFlags(cmd)
	files := fileFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		names := reporter.files(args)
		if err := needFiles(cmd, names); err != nil {
			return usageError{err}
		}
		reporter.withoutUpstream = settings.Observe.Upstream == ""
		if reporter.withoutUpstream && (reporter.request.Verify || reporter.request.Replay) {
			return usageError{errors.New("--verify and --replay need the database: give --upstream")}
		}
		if err := files.open(names); err != nil {
			return err
		}
		files.unnamedDatabase = reporter.request.Selection.Database
		return withTemporaryStore(cmd, settings, func(client *api.Client) error {
			counts, readErr := files.feed(cmd, cmd.ErrOrStderr(), names, client.Import)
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
