package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/internal/server/serve"
)

func newServeCommand() *cobra.Command {
	settings := config.Default()
	cmd := &cobra.Command{
		Use:   "serve --upstream URL",
		Short: "Relay clients to PostgreSQL and learn from what passes",
		Long: `Relays clients to the host of --upstream, where they log in as themselves, and
learns from the row counts that come back. The user of --upstream is the observer:
it reads the catalog and runs plain EXPLAIN in whichever database a client used,
and needs pg_read_all_data and pg_monitor. PG* variables and .pgpass work.

With --role and --nats, many relays feed one learner through NATS JetStream. A relay
needs only the host and port of --upstream, and keeps no store.

SIGTERM drains and stops; a second one stops at once. SIGHUP reloads certificates
and the observer's password. To restart without refusing a client, start a second
serve with --take-over and then send the first a SIGTERM.`,
		Example: `  pgfeedback serve --upstream postgres://observer@db.example.com/shop
  psql -h 127.0.0.1 -p 6432 -U app shop`,
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := checkSettings(settings); err != nil {
				return usageError{err}
			}
			return runServer(cmd, settings)
		},
	}
	settings.Flags(cmd.Flags())
	return cmd
}

// noArguments does not repeat the argument, which may be a URL with its password.
func noArguments(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	if cmd.Flag("upstream") == nil {
		return fmt.Errorf("%s takes flags only, and was given an argument", cmd.Name())
	}
	return fmt.Errorf("%s takes flags only, and was given an argument: a URL goes after --upstream, and a keyword string needs quotes", cmd.Name())
}

// checkSettings lets libpq's variables stand for a missing --upstream.
func checkSettings(settings *config.Settings) error {
	if settings.Observe.Upstream == "" {
		if os.Getenv("PGHOST") == "" && os.Getenv("PGSERVICE") == "" {
			return errors.New("say where PostgreSQL is: --upstream postgres://observer:password@host:5432/database")
		}
		settings.Observe.Upstream = "postgres://"
	}
	return settings.Validate()
}

func runServer(cmd *cobra.Command, settings *config.Settings) error {
	// A closed log pipe must not end the relay.
	signal.Ignore(syscall.SIGPIPE)
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	defer signal.Stop(reload)
	server, err := serve.Start(settings, cmd.ErrOrStderr())
	if err != nil {
		return err
	}
	for err == nil && cmd.Context().Err() == nil {
		select {
		case <-reload:
			server.Reload()
		case cause := <-server.Failed():
			err = fmt.Errorf("a listener stopped: %w", cause)
		case <-cmd.Context().Done():
		}
	}
	impatient, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	server.Shutdown(impatient)
	return err
}
