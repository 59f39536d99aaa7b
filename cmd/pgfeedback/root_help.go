package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pgfeedback/pgfeedback/internal/server/config"
)

// flagGroup is a section of serve's help. A flag belongs to the first that has its name or a prefix of it.
type flagGroup struct {
	title    string
	prefixes []string
}

var flagGroups = []flagGroup{
	{"To start with", []string{"upstream", "listen", "data-dir", "config", "help"}},
	{"The web report and the API", []string{"http"}},
	{"Clients", []string{"tls", "proxy", "limits"}},
	{"Restarting and stopping", []string{"take-over", "shutdown", "drain"}},
	{"What is observed, and at what cost", []string{"learning", "sampling", "observer"}},
	{"The store", []string{"store"}},
	{"The model", []string{"model"}},
	{"Findings, verification and replay", []string{"advisor", "sandbox"}},
	{"Steering plans", []string{"steer"}},
	{"Writing statistics", []string{"teach"}},
	{"A fleet", []string{"role", "nats", "fleet"}},
	{"The log and alerts", []string{"log", "alert"}},
	{"Others", []string{""}},
}

func groupOf(flag *pflag.Flag) int {
	return slices.IndexFunc(flagGroups, func(group flagGroup) bool {
		return slices.ContainsFunc(group.prefixes, func(prefix string) bool { return strings.HasPrefix(flag.Name, prefix) })
	})
}

// withGroupedFlags makes a command's help list its flags by topic.
func withGroupedFlags(cmd *cobra.Command) *cobra.Command {
	cmd.SetUsageFunc(func(cmd *cobra.Command) error {
		text := fmt.Sprintf("Usage:\n  %s\n\nExamples:\n%s\n", cmd.UseLine(), cmd.Example)
		for i, group := range flagGroups {
			members := pflag.NewFlagSet(group.title, pflag.ContinueOnError)
			members.SortFlags = false
			cmd.Flags().VisitAll(func(flag *pflag.Flag) {
				if groupOf(flag) == i {
					members.AddFlag(flag)
				}
			})
			if members.HasAvailableFlags() {
				text += fmt.Sprintf("\n%s:\n%s", group.title, members.FlagUsages())
			}
		}
		_, err := fmt.Fprint(cmd.OutOrStderr(), text)
		return err
	})
	return cmd
}

// explainFlagError suggests a flag for an unknown one, and drops a value that may hold a password.
func explainFlagError(cmd *cobra.Command, err error) error {
	invalid, isInvalid := errors.AsType[*pflag.InvalidValueError](err)
	if isInvalid && invalid.GetFlag().Value.Type() == "URL" {
		return fmt.Errorf("--%s: %w", invalid.GetFlag().Name, invalid.Unwrap())
	}
	unknown, isUnknown := errors.AsType[*pflag.NotExistError](err)
	if !isUnknown {
		return err
	}
	// A long flag with one dash is taken for a run of short ones.
	name, _, _ := strings.Cut(unknown.GetSpecifiedShortnames(), "=")
	if name == "" {
		name = unknown.GetSpecifiedName()
	}
	similar := similarFlags(cmd.Flags(), strings.ToLower(strings.ReplaceAll(name, "_", "-")))
	if len(similar) == 0 {
		return err
	}
	return fmt.Errorf("%w; did you mean --%s?", err, strings.Join(similar, " or --"))
}

// similarFlags returns those that the name is a misspelling or a part of, at most a few.
func similarFlags(flags *pflag.FlagSet, name string) []string {
	const (
		mostTypos       = 2
		shortestPart    = 3
		mostSuggestions = 3
	)
	var nearest, containing []string
	// Two changes make any short word into another.
	least := min(mostTypos, len(name)/2)
	flags.VisitAll(func(flag *pflag.Flag) {
		distance := config.EditDistance(name, flag.Name)
		if distance < least {
			least = distance
			nearest = nil
		}
		if distance == least {
			nearest = append(nearest, flag.Name)
		}
		if !flag.Hidden && len(name) >= shortestPart && strings.Contains(flag.Name, name) {
			containing = append(containing, flag.Name)
		}
	})
	if len(nearest) == 0 {
		nearest = containing
	}
	return nearest[:min(len(nearest), mostSuggestions)]
}
