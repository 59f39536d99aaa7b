package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pgfeedback/pgfeedback/internal/api"
	"github.com/pgfeedback/pgfeedback/internal/config"
	"github.com/pgfeedback/pgfeedback/internal/serve"
	"github.com/pgfeedback/pgfeedback/internal/store"
)

// source is where a command gets its answers: a running server or a stopped one's store.
type source struct {
	settings *config.Settings
	wait     bool
}

// sourceFlags adds --http, --data-dir and --wait. The other settings of serve are
// accepted but hidden, since a store is read under the same ones.
func sourceFlags(cmd *cobra.Command) *source {
	s := &source{settings: config.Default()}
	s.settings.LogLevel = "error"
	flags := cmd.Flags()
	s.settings.Flags(flags)
	flags.VisitAll(func(flag *pflag.Flag) { flag.Hidden = flag.Hidden || config.IsSetting(flag.Name) })
	for _, shown := range [][2]string{
		{"http", "address of the running server"},
		{"http-token", "its token, if it has one"},
		{"data-dir", "read a stopped server's store instead"},
		{"upstream", "with --data-dir: the database, for what needs it"},
	} {
		flag := flags.Lookup(shown[0])
		flag.Hidden, flag.Usage = false, shown[1]
	}
	flags.BoolVar(&s.wait, "wait", false, "first wait until all that was relayed is stored, explained and fitted")
	return s
}

// use calls work with a client for the source.
func (s *source) use(cmd *cobra.Command, work func(*api.Client) error) error {
	httpOrigin, dirOrigin := config.OriginOf(cmd.Flag("http")), config.OriginOf(cmd.Flag("data-dir"))
	if dirOrigin > httpOrigin {
		// A variable or a file is shared with the server, so a store in use is likely its own.
		if err := s.useStore(cmd, work); dirOrigin == config.FromFlag || !errors.Is(err, store.ErrLocked) {
			return err
		}
	}
	client := api.NewClient(s.settings.HTTP, s.settings.HTTPToken)
	defer client.Close()
	var err error
	if s.wait {
		err = client.Wait(cmd.Context())
	} else {
		_, err = client.Status(cmd.Context())
	}
	switch {
	case err == nil:
		return work(client)
	case !errors.Is(err, api.ErrUnreachable):
		return err
	case dirOrigin == httpOrigin && store.Exists(s.settings.Observe.DataDir):
		fmt.Fprintf(cmd.ErrOrStderr(), "No server answers at %s; reading the store in %s.\n", s.settings.HTTP, s.settings.Observe.DataDir)
		return s.useStore(cmd, work)
	default:
		return fmt.Errorf("%w: start \"pgfeedback serve\", give its address with --http, or read a stopped one's store with --data-dir", err)
	}
}

func (s *source) useStore(cmd *cobra.Command, work func(*api.Client) error) error {
	s.settings.UseLog(cmd.ErrOrStderr())
	client, closeStore, err := serve.OpenStopped(cmd.Context(), s.settings)
	if err != nil {
		return err
	}
	workErr := work(client)
	if err := closeStore(); workErr == nil {
		return err
	}
	return workErr
}
