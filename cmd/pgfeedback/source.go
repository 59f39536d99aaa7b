package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pgfeedback/pgfeedback/internal/learn/store"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/internal/server/serve"
)

// source is where a command gets its answers: a running server or a stopped one's store.
type source struct {
	settings *config.Settings
	wait     bool
	// urgent work is tried at once, without first asking whether the learner answers.
	urgent bool
}

// sourceFlags adds --http, --data-dir and --wait.
func sourceFlags(cmd *cobra.Command) *source {
	s := &source{settings: settingsFlags(cmd, [][2]string{
		{"http", "address of the running server"},
		{"http-token", "its token, if it has one"},
		{"data-dir", "read a stopped server's store instead"},
		{"upstream", "with --data-dir: the database, for what needs it"},
	})}
	cmd.Flags().BoolVar(&s.wait, "wait", false, "first wait until all that was relayed is stored, explained and fitted")
	return s
}

// settingsFlags accepts all the settings of serve, since a store is read under the same
// ones. It hides all but the shown: pairs of a name and a help line, "" for serve's.
func settingsFlags(cmd *cobra.Command, shown [][2]string) *config.Settings {
	settings := config.Default()
	settings.LogLevel = "error"
	flags := cmd.Flags()
	settings.Flags(flags)
	flags.VisitAll(func(flag *pflag.Flag) {
		at := slices.IndexFunc(shown, func(pair [2]string) bool { return pair[0] == flag.Name })
		flag.Hidden = at < 0 && (flag.Hidden || config.IsSetting(flag.Name))
		if at >= 0 {
			flag.Usage = cmp.Or(shown[at][1], flag.Usage)
		}
	})
	return settings
}

// use calls work with a client for the source.
func (s *source) use(cmd *cobra.Command, work func(*api.Client) error) error {
	httpOrigin := config.OriginOf(cmd.Flag("http"))
	dirOrigin := config.OriginOf(cmd.Flag("data-dir"))
	if dirOrigin > httpOrigin {
		// A variable or a file is shared with the server, so a store in use is likely its own.
		if err := s.useStore(cmd, work); dirOrigin == config.FromFlag || !errors.Is(err, store.ErrLocked) {
			return err
		}
	}
	client := api.NewClient(s.settings.HTTP, s.settings.HTTPToken)
	defer client.Close()
	var err error
	switch {
	case s.urgent:
		if err = work(client); err == nil {
			return nil
		}
	case s.wait:
		err = client.Wait(cmd.Context())
	default:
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
