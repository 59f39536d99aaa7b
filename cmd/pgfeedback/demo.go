package main

import (
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pgfeedback/pgfeedback/internal/demo"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
)

func newDemoCommand() *cobra.Command {
	var opts demo.Options
	var listen []string
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Show it all on a made-up shop in a throwaway PostgreSQL",
		Long: `Starts a throwaway PostgreSQL, stocks a shop with four slow queries, runs them through
the proxy among healthy ones, and prints the report of a replay. It then applies the
fixes, shows the run times before and after, and has a plan flip that the proxy steers
back. With --keep it leaves the findings open, unless --fix is given too. Everything
is removed at the end, also on Ctrl-C.

It uses an installed PostgreSQL if there is one, and downloads one otherwise.`,
		Example: "  pgfeedback demo\n  pgfeedback demo --keep",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// Neither a closed pipe nor a closed terminal may skip the cleaning up.
			signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGHUP)
			defer stop()
			opts.Out = cmd.OutOrStdout()
			opts.Log = cmd.ErrOrStderr()
			opts.Width = textWidth(opts.Out)
			if opts.Keep && !cmd.Flags().Changed("fix") {
				opts.Fix = false
			}
			opts.Listen = demoAddress(cmd.Flag("listen"), strings.Join(listen, ","))
			opts.HTTP = demoAddress(cmd.Flag("http"), opts.HTTP)
			return demo.Run(ctx, opts)
		},
	}
	cmd.Flags().BoolVar(&opts.Keep, "keep", false, "stay up for psql and the web report until Ctrl-C")
	cmd.Flags().BoolVar(&opts.Fix, "fix", true, "apply the fixes at the end; off by default with --keep")
	cmd.Flags().Var(config.List(&listen, "ADDR", func(string) error { return nil }), "listen", "loopback address of the proxy (default 127.0.0.1:6432 with --keep, if it is free)")
	cmd.Flags().StringVar(&opts.HTTP, "http", "", "loopback `ADDR` of the web report (default 127.0.0.1:6480 with --keep, if it is free)")
	cmd.AddCommand(newWorkloadCommand())
	return cmd
}

// demoAddress passes over an unusable address from a variable or a file, which is likely that of a running server.
func demoAddress(flag *pflag.Flag, addr string) string {
	if config.OriginOf(flag) != config.FromFlag && demo.CheckFree(addr) != nil {
		return ""
	}
	return addr
}

func newWorkloadCommand() *cobra.Command {
	const pause = 250 * time.Millisecond
	var url string
	var rounds int
	cmd := &cobra.Command{
		Use:   "workload --shop URL",
		Short: "Run the demo's shop against a database and a proxy of your own",
		Long: `Stocks the shop in the database of --shop, which must be empty or hold the shop
already, and then runs its queries at an easy pace. docker-compose.yml uses it.`,
		Example: "  pgfeedback demo workload --shop postgres://app@127.0.0.1:6432/scratch",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			err := demo.Stock(cmd.Context(), url)
			if err == nil {
				fmt.Fprintln(cmd.ErrOrStderr(), "The shop is open.")
				err = demo.Drive(cmd.Context(), url, func(done int) bool {
					time.Sleep(pause)
					return rounds == 0 || done < rounds
				})
			}
			if cmd.Context().Err() != nil {
				err = nil // Ctrl-C is how it is meant to end
			}
			return err
		},
	}
	cmd.Flags().StringVar(&url, "shop", "", "libpq `URL` of the shop's database, by way of the proxy")
	cmd.Flags().Var(config.Number(&rounds, 0, 1e9), "rounds", "stop after so many rounds of queries; 0 runs until Ctrl-C")
	_ = cmd.MarkFlagRequired("shop")
	return cmd
}
