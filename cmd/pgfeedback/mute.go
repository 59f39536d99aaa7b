package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/server/api"
)

func newMuteCommand() *cobra.Command {
	var undo bool
	cmd := &cobra.Command{
		Use:   "mute ID...",
		Short: "Take findings out of the report, or put them back",
		Long: `A muted finding is still followed, but is left out of the report, the advice and
--fail-on. "report --state muted" lists them. The first four or more digits of an
ID are enough.`,
		Example: "  pgfeedback mute 3fa1\n  pgfeedback mute --undo 3fa1",
		Args:    cobra.MinimumNArgs(1),
	}
	from := sourceFlags(cmd)
	cmd.Flags().BoolVar(&undo, "undo", false, "put them back")
	cmd.RunE = func(cmd *cobra.Command, ids []string) error {
		done := "Muted"
		if undo {
			done = "Unmuted"
		}
		return from.use(cmd, func(client *api.Client) error {
			for _, id := range ids {
				if err := client.Mute(cmd.Context(), id, !undo); err != nil {
					return err
				}
				fmt.Fprintf(cmd.OutOrStdout(), "%s %s.\n", done, id)
			}
			return nil
		})
	}
	return cmd
}
