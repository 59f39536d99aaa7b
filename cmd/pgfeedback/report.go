package main

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/api"
	"github.com/pgfeedback/pgfeedback/internal/config"
	"github.com/pgfeedback/pgfeedback/internal/phrase"
	"github.com/pgfeedback/pgfeedback/internal/render"
	"github.com/pgfeedback/pgfeedback/internal/safetext"
	"github.com/pgfeedback/pgfeedback/internal/web"
)

// textLimit is how many findings a text report lists unless told otherwise.
const textLimit = 20

func newReportCommand() *cobra.Command {
	var request advisor.Request
	var failOn gate
	cmd := &cobra.Command{
		Use:   "report",
		Short: "Show the queries that the planner misjudges, why, and what fixes them",
		Long: `Lists the misjudged query shapes, worst first, each with its cause and its fix.

--verify proves the fixes: it copies a bounded sample of each table concerned into
a temporary table of the observer's, tries them there, and plans the recorded
queries again. It is the only part of a report that reads table data.`,
		Example: `  pgfeedback report --wait --verify
  pgfeedback report --database shop --format sql > fixes.sql
  pgfeedback report --since 24h --format html > report.html
  pgfeedback report --wait --fail-on 100`,
		Args: failOn.args,
	}
	from, format := sourceFlags(cmd), formatFlag(cmd, "text", "json", "markdown", "html", "sql")
	flags := cmd.Flags()
	flags.BoolVar(&request.Verify, "verify", false, "prove the fixes on temporary samples; reads table data")
	flags.StringVar(&request.Selection.Database, "database", "", "only this `DB`")
	flags.StringVar(&request.Selection.Table, "table", "", "only queries on this `TABLE`")
	flags.Var((*momentValue)(&request.Since), "since", "only what was misjudged since then: 24h, 7d, 2026-01-31 or an RFC 3339 time")
	flags.Var((*momentValue)(&request.Until), "until", "only what was misjudged until then")
	flags.Var((*statesValue)(&request.States), "state", "open, returned, resolved, muted or all, with commas (default open,returned)")
	flags.Var(config.Number(&request.Limit, 0, 1e9), "limit", "most findings, 0 for all (default 20 in text, otherwise all)")
	flags.BoolVar(&request.Values, "values", false, "show the values of each finding's worst execution")
	flags.Var(&failOn, "fail-on", "exit 3 on an open or returned finding that is: any, returned, verified, of a cause, or of at least a q-error; with commas")
	flags.Lookup("fail-on").NoOptDefVal = gateAny
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *format == "text" && !flags.Changed("limit") {
			request.Limit = textLimit
		}
		request.Progress = func(step string) { fmt.Fprintln(cmd.ErrOrStderr(), safetext.Line(step)) }
		return from.use(cmd, func(client *api.Client) error {
			if err := printReport(cmd, client, request, *format); err != nil {
				return err
			}
			return checkGate(cmd, client, request, failOn)
		})
	}
	return cmd
}

func printReport(cmd *cobra.Command, client *api.Client, request advisor.Request, format string) error {
	report, err := client.Report(cmd.Context(), request)
	if err != nil {
		return err
	}
	out := cmd.OutOrStdout()
	switch format {
	case "json":
		err = api.NewEncoder(out).Encode(report)
	case "markdown":
		_, err = io.WriteString(out, render.Markdown(report))
	case "sql":
		_, err = io.WriteString(out, render.SQL(report))
	case "html":
		// The server draws it, from its models and the proofs that it has just kept.
		var page io.ReadCloser
		if page, err = client.Open(cmd.Context(), http.MethodGet, web.DocumentPath, api.ReportQuery(request), nil); err == nil {
			defer page.Close()
			_, err = io.Copy(out, page)
		}
	default:
		_, err = io.WriteString(out, render.Text(report, textWidth(out)))
	}
	return err
}

// checkGate looks at all findings that pass the filters, whatever the limit showed.
func checkGate(cmd *cobra.Command, client *api.Client, request advisor.Request, failOn gate) error {
	if len(failOn) == 0 {
		return nil
	}
	request.Limit, request.Verify, request.States = 0, false, nil
	report, err := client.Report(cmd.Context(), request)
	if err != nil {
		return err
	}
	if caught := failOn.catches(report.Findings); caught > 0 {
		return exitError{exitFindings, fmt.Errorf("--fail-on %s caught %s", failOn.String(), phrase.Count(caught, "finding"))}
	}
	return nil
}

// textWidth is the terminal's, within what reads well.
func textWidth(out io.Writer) int {
	width, _ := strconv.Atoi(os.Getenv("COLUMNS"))
	if file, ok := out.(*os.File); ok && width <= 0 {
		width, _, _ = term.GetSize(int(file.Fd()))
	}
	if width <= 0 {
		return 80
	}
	return min(max(width, 40), 110)
}
