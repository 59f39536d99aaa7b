package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/observe"
)

// retryInterval spaces the attempts to reach a server that went away during an import from a pipe.
const retryInterval = 2 * time.Second

func newImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE...",
		Short: "Feed logs, saved plans or SQL files to a running server",
		Long: `Gives a running server the executions that did not pass its proxy. It learns from
them, and they appear in its report. The files are those that "check" reads, and
- is standard input, which may be a pipe that never ends.

An entry counts once, however often it is imported, so a log that has grown can
be imported again. Nothing is run.`,
		Example: `  pgfeedback import /var/log/postgresql/postgresql-*.log*
  tail -F /var/log/postgresql/postgresql-15-main.log | pgfeedback import -`,
		Args: needFiles,
	}
	to := sourceFlags(cmd)
	files := fileFlags(cmd)
	cmd.Flags().StringVar(&files.unnamedDatabase, "database", "", "the `DB` of entries that name none (default: the upstream's)")
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		if err := files.open(names); err != nil {
			return err
		}
		return to.use(cmd, func(client *api.Client) error {
			send := client.Import
			if slices.Contains(names, standardInput) {
				send = outlastRestarts(cmd, client)
			}
			_, err := files.feed(cmd, cmd.OutOrStdout(), names, send)
			if errors.Is(err, context.Canceled) {
				return errors.New("interrupted; what was counted above is stored")
			}
			if err == nil && to.wait {
				err = client.Wait(cmd.Context())
			}
			return err
		})
	}
	return cmd
}

// outlastRestarts keeps trying while the server is away, since a pipe cannot be read again.
func outlastRestarts(cmd *cobra.Command, client *api.Client) sendFunc {
	return func(ctx context.Context, entries []observe.Entry) (observe.Imported, error) {
		for attempt := 0; ; attempt++ {
			imported, err := client.Import(ctx, entries)
			if !api.IsTemporary(err) {
				return imported, err
			}
			if attempt == 0 {
				fmt.Fprintln(cmd.ErrOrStderr(), "Waiting to try again:", safetext.Line(err.Error()))
			}
			select {
			case <-ctx.Done():
				return imported, ctx.Err()
			case <-time.After(retryInterval):
			}
		}
	}
}
