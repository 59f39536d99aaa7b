package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/learn/teach"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/observe"
)

func newTeachCommand() *cobra.Command {
	var selection observe.Selection
	var apply, undo, log bool
	cmd := &cobra.Command{
		Use:   "teach --database DB [--apply | --undo]",
		Short: "Write what was learned into the planner's statistics (PostgreSQL 18)",
		Long: `Turns what feedback has shown of each column into the planner's own statistics.
By default it only prints what would change, and --format sql the script.

--apply writes them, replans recent queries that the fit did not use, and commits
only if those improve and the rest do not suffer. The previous statistics are saved
first; --undo restores them, unless a newer ANALYZE has replaced ours.

` + teach.Setup,
		Example: `  pgfeedback teach --database shop
  pgfeedback teach --database shop --format sql | psql -v ON_ERROR_STOP=1 shop
  pgfeedback teach --database shop --table orders --apply`,
		Args: cobra.NoArgs,
	}
	from, format, flags := sourceFlags(cmd), formatFlag(cmd, "text", "sql", "json"), cmd.Flags()
	role := flags.Lookup("teach-upstream")
	role.Hidden, role.Usage = false, "with --data-dir: the role that writes; a running server uses its own"
	flags.StringVar(&selection.Database, "database", "", "the `DB` to teach")
	flags.StringVar(&selection.Table, "table", "", "only this `TABLE`, with or without its schema")
	flags.BoolVar(&apply, "apply", false, "write the statistics that prove better")
	flags.BoolVar(&undo, "undo", false, "restore the statistics from before")
	flags.BoolVar(&log, "log", false, "print the audit log of what was written and taken back")
	_ = cmd.MarkFlagRequired("database")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		action := api.TeachPreview
		switch {
		case selection.Database == "":
			return usageError{errors.New("--database needs a name")}
		case apply && undo, log && (apply || undo):
			return usageError{errors.New("give only one of --apply, --undo and --log")}
		case *format == "sql" && (apply || undo || log):
			return usageError{errors.New("--format sql only prints the script: drop it, or --apply, --undo and --log")}
		case log:
			return from.use(cmd, func(client *api.Client) error { return printTeachLog(cmd, client, selection, *format) })
		case apply:
			action = api.TeachApply
		case undo:
			action = api.TeachUndo
		case *format == "sql":
			action = api.TeachScript
		}
		return from.use(cmd, func(client *api.Client) error {
			report, err := client.Teach(cmd.Context(), action, selection)
			if err != nil {
				return err
			}
			return errors.Join(printTeachReport(cmd, report, action, *format), failedUpdates(report))
		})
	}
	return cmd
}

func printTeachReport(cmd *cobra.Command, report teach.Report, action api.TeachAction, format string) error {
	if format == "json" {
		return api.NewEncoder(cmd.OutOrStdout()).Encode(report)
	}
	var text strings.Builder
	for _, update := range report.Updates {
		text.WriteString(updateText(update))
	}
	if format == "sql" {
		fmt.Fprint(cmd.ErrOrStderr(), text.String())
		text.Reset()
		text.WriteString(report.Script)
	} else {
		text.WriteString(teachFooter(report, action))
	}
	_, err := io.WriteString(cmd.OutOrStdout(), text.String())
	return err
}

func teachFooter(report teach.Report, action api.TeachAction) string {
	has := func(outcome teach.Outcome) bool {
		return slices.ContainsFunc(report.Updates, func(l teach.Update) bool { return l.Outcome == outcome })
	}
	switch {
	case len(report.Updates) == 0 && action == api.TeachUndo:
		return "No taught statistics are in force there.\n"
	case len(report.Updates) == 0:
		return "No column there has had feedback yet: check the names, and run queries through the proxy.\n"
	case has(teach.Proposed):
		return "\nNothing was changed. --apply writes these statistics; --format sql prints the script.\n"
	case has(teach.Taught):
		return "\nThey last until the next ANALYZE; --undo takes them back.\n"
	}
	return ""
}

func updateText(l teach.Update) string {
	head := strings.TrimSuffix(l.Table+"."+l.Column, ".") + ": " + string(l.Outcome)
	if l.Reason != "" {
		head += ": " + l.Reason
	}
	lines := []string{safetext.Line(head)}
	add := func(label, format string, args ...any) {
		lines = append(lines, fmt.Sprintf("  %-14s", label)+fmt.Sprintf(format, args...))
	}
	if l.Outcome == teach.Proposed || l.Outcome == teach.Taught || l.Outcome == teach.Restored {
		add("from", "%s", summaryText(l.Before))
		add("to", "%s", summaryText(l.After))
		if l.Rows > 0 {
			add("table size", "%.0f rows, where the planner believed %.0f", l.Rows, l.PlannerRows)
		}
	} else if l.InForce {
		add("in force", "taught statistics: %s", summaryText(l.Before))
	}
	if l.HeldOut != nil {
		add("held out", "%s", comparisonText(l.HeldOut))
	}
	if l.Others != nil {
		add("other queries", "%s", comparisonText(l.Others))
	}
	return strings.Join(lines, "\n") + "\n"
}

func summaryText(s *teach.Summary) string {
	if s == nil {
		return "no statistics"
	}
	distinct := fmt.Sprintf("%.0f", s.Distinct)
	if s.Distinct < 0 {
		distinct = fmt.Sprintf("%.0f%%", -100*s.Distinct)
	}
	return fmt.Sprintf("%.1f%% NULL, %s distinct, %d common values, %d buckets", 100*s.NullFraction, distinct, s.Common, s.Buckets)
}

func comparisonText(c *teach.Comparison) string {
	before, after := "now", "expected"
	if c.Measured {
		before, after = "before", "after"
	}
	return fmt.Sprintf("q-error %.2f (p95 %.2f) %s, %.2f (p95 %.2f) %s; queries: %d",
		c.Before.Mean, c.Before.P95, before, c.After.Mean, c.After.P95, after, c.Queries)
}

func failedUpdates(report teach.Report) error {
	var failures []error
	for _, l := range report.Updates {
		if l.Outcome == teach.Failed {
			failures = append(failures, fmt.Errorf("%s: %s", l.Table, l.Reason))
		}
	}
	if len(failures) > 1 {
		return fmt.Errorf("%d failed; the first: %w", len(failures), failures[0])
	}
	return errors.Join(failures...)
}

func printTeachLog(cmd *cobra.Command, client *api.Client, selection observe.Selection, format string) error {
	events, err := client.TeachLog(cmd.Context(), selection)
	for _, event := range events {
		by := "on request"
		if event.Continuous {
			by = "continuous"
		}
		if format == "json" {
			err = api.NewEncoder(cmd.OutOrStdout()).Encode(event)
		} else {
			_, err = fmt.Fprint(cmd.OutOrStdout(), event.Time.Format(time.RFC3339), " ", by, " ", updateText(event.Update))
		}
		if err != nil {
			break
		}
	}
	return err
}
