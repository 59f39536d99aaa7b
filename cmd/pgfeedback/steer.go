package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/learn/steering"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
)

func newSteerCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "steer [ID | --undo ID | --undo all]",
		Short: "Have the proxy give a query its faster plan, or list or withdraw such rules",
		Long: `A rule makes the proxy plan one query of one role under other planner settings: those
that bring back the last good plan of a regression, or that a replay measured to be
faster. It starts as a trial, and is withdrawn by itself when it fails or is no longer
needed. serve must run with --steer manual or --steer auto.

Without an ID the rules are listed. An ID is that of a query in the report, of which
the first four or more digits are enough. "--undo all" works with the learner down.`,
		Example: "  pgfeedback steer\n  pgfeedback steer 3fa1\n  pgfeedback steer --undo all",
		Args:    cobra.MaximumNArgs(1),
	}
	from, format := sourceFlags(cmd), formatFlag(cmd, "text", "json")
	undo := cmd.Flags().String("undo", "", "withdraw the rule with this `ID`, or all")
	cmd.RunE = func(cmd *cobra.Command, ids []string) error {
		undoing := cmd.Flags().Changed("undo")
		switch {
		case undoing && len(ids) > 0:
			return errors.New("give either an ID to steer or --undo, not both")
		case (undoing && *undo == "") || (len(ids) > 0 && ids[0] == ""):
			return errors.New(`the ID is empty: "report" and "steer" list them`)
		}
		from.urgent = *undo == steering.All
		return from.use(cmd, func(client *api.Client) (err error) {
			var reply api.Steering
			none := "No rules. A regression's way back or a replay's faster plan can be one: see steer --help."
			switch {
			case undoing:
				reply, err = client.UndoSteering(cmd.Context(), *undo)
				none = "There was no live rule to withdraw."
			case len(ids) > 0:
				reply, err = client.Steer(cmd.Context(), ids[0])
			default:
				reply, err = client.Rules(cmd.Context())
			}
			if err != nil {
				return err
			}
			if *format == "json" {
				return api.NewEncoder(cmd.OutOrStdout()).Encode(reply)
			}
			return writeRules(cmd.OutOrStdout(), reply, none)
		})
	}
	return cmd
}

func writeRules(w io.Writer, reply api.Steering, none string) error {
	const indent = "  "
	var paragraphs []string
	for _, r := range reply.Rules {
		lines := []string{
			fmt.Sprintf("%s  %s  %s  %s, role %s", phrase.ShortID(r.ID), r.State, phrase.Change(r.BeforeMS, r.AfterMS), r.Database, r.Role),
			indent + phrase.Abridge(r.Query, textWidth(w)-len(indent)),
			indent + r.SettingsText(),
		}
		for _, detail := range r.Details() {
			lines = append(lines, indent+detail)
		}
		for i := range lines {
			lines[i] = safetext.Line(lines[i])
		}
		paragraphs = append(paragraphs, strings.Join(lines, "\n"))
	}
	if reply.Note != "" {
		paragraphs = append(paragraphs, safetext.Line(phrase.Sentence(reply.Note)))
	}
	if len(paragraphs) == 0 {
		paragraphs = append(paragraphs, none)
	}
	_, err := fmt.Fprintln(w, strings.Join(paragraphs, "\n\n"))
	return err
}
