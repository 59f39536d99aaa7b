package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
)

// The exit codes, besides 0.
const (
	exitFailure  = 1
	exitUsage    = 2
	exitFindings = 3
)

// usageError is a wrong call.
type usageError struct{ err error }

func (e usageError) Error() string { return e.err.Error() }
func (e usageError) Unwrap() error { return e.err }

// exitError ends the program with a code of its own.
type exitError struct {
	code int
	err  error
}

func (e exitError) Error() string { return e.err.Error() }

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "pgfeedback",
		Short: "Find the queries that PostgreSQL's planner misestimates, and what fixes them",
		Long: `pgfeedback tells which of PostgreSQL's queries are slow or misestimated, why, and
what is measured to make them faster. As a proxy it also notices plans that flip.

Try "pgfeedback demo" first, and then "check" on pg_stat_statements, a log or a saved
plan. For live traffic run "serve", point an application at it, and read "report".

Every flag has a variable (--data-dir is PGFEEDBACK_DATA_DIR) and a key in the
--config file (data_dir); a flag beats a variable, which beats the file.
Exit codes: 0 success, 1 failure, 2 a wrong call, 3 --fail-on found something.`,
		Version:       version(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.PersistentFlags().String("config", "", "YAML `FILE` of settings; config.yaml shows them all")
	root.AddCommand(
		newDemoCommand(),
		newCheckCommand(),
		withGroupedFlags(newServeCommand()),
		newImportCommand(),
		newReportCommand(),
		newMuteCommand(),
		newSteerCommand(),
		newObservationsCommand(),
		newEstimateCommand(),
		newTeachCommand(),
		newSynopsisCommand(),
		newDoctorCommand(),
		newSessionsCommand(),
		newForgetCommand(),
		newBackupCommand(),
		newRestoreCommand(),
		newVersionCommand(),
	)
	return root
}

// run executes one command line and returns the exit code.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	root.SetFlagErrorFunc(explainFlagError)
	root.InitDefaultHelpCmd()
	// Whatever fails before a command's own work has begun is a wrong call.
	begun := false
	for _, cmd := range allCommands(root) {
		prepare(cmd, &begun)
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	fmt.Fprintln(stderr, "pgfeedback:", safetext.Lines(withoutPasswords(err.Error(), args)))
	if exit, ok := errors.AsType[exitError](err); ok {
		return exit.code
	}
	if _, wrongCall := errors.AsType[usageError](err); wrongCall || !begun {
		fmt.Fprintf(stderr, "See \"%s --help\".\n", cmd.CommandPath())
		return exitUsage
	}
	return exitFailure
}

func allCommands(parent *cobra.Command) []*cobra.Command {
	var all []*cobra.Command
	for _, cmd := range parent.Commands() {
		all = append(all, cmd)
		all = append(all, allCommands(cmd)...)
	}
	return all
}

// ownConfig marks a command that reads the configuration itself, or needs none.
const ownConfig = "own-config"

// prepare makes a command take its missing flags from the variables and the file.
func prepare(cmd *cobra.Command, begun *bool) {
	cmd.Flags().SortFlags = false
	cmd.Args = refuseConnectionStrings(cmd.Args)
	work := cmd.RunE
	if work == nil {
		return
	}
	if cmd.Annotations[ownConfig] == "" {
		cmd.PreRunE = func(cmd *cobra.Command, _ []string) error { return loadConfig(cmd) }
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		*begun = true
		return work(cmd, args)
	}
}

func loadConfig(cmd *cobra.Command) error {
	path := cmd.Flag("config").Value.String()
	if path == "" {
		path = os.Getenv(config.Variable("config"))
	}
	file, err := config.ReadFile(path)
	if err != nil {
		return err
	}
	var commands []config.Command
	for _, other := range allCommands(cmd.Root()) {
		commands = append(commands, configCommand(other))
	}
	return errors.Join(file.CheckKeys(commands), file.Apply(configCommand(cmd)))
}

func configCommand(cmd *cobra.Command) config.Command {
	return config.Command{Name: strings.Join(strings.Fields(cmd.CommandPath())[1:], "-"), Flags: cmd.Flags()}
}

// formatFlag adds --format; the first choice is the default.
func formatFlag(cmd *cobra.Command, choices ...string) *string {
	format := choices[0]
	cmd.Flags().Var(config.Choice(&format, choices...), "format", "form of the output")
	_ = cmd.RegisterFlagCompletionFunc("format", cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
	return &format
}
