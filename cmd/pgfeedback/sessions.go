package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/proxy"
)

func newSessionsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sessions",
		Short: "List the live sessions, with each client's address and backend PID",
		Long: `PostgreSQL sees the proxy's address for every client. This tells which client is
behind a pid of pg_stat_activity or of the server's log. In a fleet, ask each relay.`,
		Example: "  pgfeedback sessions --pid 4711",
		Args:    noArguments,
	}
	format := formatFlag(cmd, "text", "json")
	addr := cmd.Flags().String("http", config.DefaultHTTP, "`ADDR` of the running server")
	token := cmd.Flags().String("http-token", "", "its `TOKEN`, if it has one")
	pid := cmd.Flags().Uint32("pid", 0, "show only the session of the backend with this `PID`")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		client := api.NewClient(*addr, *token)
		defer client.Close()
		reply, err := client.Sessions(cmd.Context())
		if err != nil {
			return err
		}
		if *pid != 0 {
			reply.Sessions = slices.DeleteFunc(reply.Sessions, func(s proxy.Session) bool { return s.BackendPID != *pid })
			if len(reply.Sessions) == 0 {
				return fmt.Errorf("backend %d serves no client of this proxy", *pid)
			}
		}
		if *format == "json" {
			return api.NewEncoder(cmd.OutOrStdout()).Encode(reply)
		}
		return writeSessions(cmd.OutOrStdout(), reply.Sessions)
	}
	return cmd
}

func writeSessions(w io.Writer, sessions []proxy.Session) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "PID\tCLIENT\tUSER\tDATABASE\tAPPLICATION\tTLS\tSERVER\tAGE")
	for _, s := range sessions {
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\t%t\t%s\t%s\n", s.BackendPID, s.Client, safetext.Line(s.User), safetext.Line(s.Database),
			cmp.Or(safetext.Line(s.Application), "-"), s.TLS, s.Server, time.Since(s.Since).Round(time.Second))
	}
	return table.Flush()
}
