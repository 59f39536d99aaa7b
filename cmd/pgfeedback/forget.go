package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/observe"
)

func newForgetCommand() *cobra.Command {
	var selection observe.Selection
	cmd := &cobra.Command{
		Use:   "forget --database DB [--table TABLE]",
		Short: "Remove all that was recorded and learned of a database or a table",
		Long: `Removes the observations, models and findings of a database, or of one table with
every join that it is part of. PostgreSQL is not touched, and what "teach" needs
for an undo is kept. A name of which nothing is recorded is an error.`,
		Example: "  pgfeedback forget --database shop --table public.orders",
		Args:    cobra.NoArgs,
	}
	from := sourceFlags(cmd)
	cmd.Flags().StringVar(&selection.Database, "database", "", "the `DB` to forget")
	cmd.Flags().StringVar(&selection.Table, "table", "", "forget only this `TABLE`")
	_ = cmd.MarkFlagRequired("database")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return from.use(cmd, func(client *api.Client) error {
			removed, err := client.Forget(cmd.Context(), selection)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Forgot %d observations and what was learned from them.\n", removed)
			return err
		})
	}
	return cmd
}
