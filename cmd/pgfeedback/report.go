package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strconv"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/internal/report/web"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
)

// textLimit is how many findings a text report lists unless told otherwise.
const textLimit = 20

func newReportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "report",
		Short: "Show what makes the slow and misestimated queries faster",
		Long: `Lists the regressions, and then the fixes by the time that they save, each with its
query, the reason, the SQL and the gain. --id adds one query's history, plans and
trials, and --details the plans and trials of all. By itself it reads no table data.

--verify tries the fixes on temporary copies of the tables, or on samples of large
ones, and plans the recorded queries again.

--replay also runs the costliest queries again under EXPLAIN ANALYZE, read-only and
one at a time, which finds the misestimates inside their plans, and then times the
fixes. It puts load on the server. Ctrl-C cancels it.`,
		Example: `  pgfeedback report --wait --replay
  pgfeedback report --replay --id 3fa1
  pgfeedback report --database shop --format sql > fixes.sql
  pgfeedback report --since 24h --format html > report.html
  pgfeedback report --wait --fail-on 100
  pgfeedback report --wait --replay --baseline main.json --fail-on regression`,
	}
	from := sourceFlags(cmd)
	reporter := reportFlags(cmd)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) == 1 && reporter.failOn.isBare() {
			return reporter.failOn.Set(args[0])
		}
		return cobra.NoArgs(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return from.use(cmd, func(client *api.Client) error { return reporter.run(cmd, client) })
	}
	return cmd
}

// reporter is the part of a command that asks for a report, prints it and applies --fail-on.
type reporter struct {
	request  advisor.Request
	format   *string
	details  bool
	failOn   gate
	baseline string
	// comparison is with the baseline, once there is a report.
	comparison *advisor.Comparison
	// withoutUpstream says that the database is known to be out of reach.
	withoutUpstream bool
}

func reportFlags(cmd *cobra.Command) *reporter {
	r := &reporter{format: formatFlag(cmd, "text", "json", "markdown", "html", "sql")}
	request := &r.request
	flags := cmd.Flags()
	flags.BoolVar(&request.Verify, "verify", false, "verify the fixes on temporary samples; reads table data")
	flags.BoolVar(&request.Replay, "replay", false, "run the costliest queries again, read-only, and time the fixes; includes --verify")
	flags.StringVar(&request.Selection.Database, "database", "", "only this `DB`")
	flags.StringVar(&request.Selection.Table, "table", "", "only queries on this `TABLE`")
	flags.StringVar(&request.ID, "id", "", "all about the query with this `ID`, or its first four or more digits")
	flags.BoolVar(&r.details, "details", false, "in text and Markdown, add every fix, the plans, the trials and the traffic")
	flags.Var((*momentValue)(&request.Since), "since", "only the calls, regressions and misestimates since then: 24h, 7d, 2026-01-31 or an RFC 3339 time")
	flags.Var((*momentValue)(&request.Until), "until", "only those until then")
	flags.Var((*statesValue)(&request.States), "state", "open, returned, resolved, muted, ended or all, with commas (default open,returned)")
	flags.Var(config.Number(&request.Limit, 0, 1e9), "limit", "most findings, 0 for all (default 20 in text, otherwise all)")
	flags.BoolVar(&request.Values, "values", false, "show the values of each finding's worst execution")
	flags.Var(&r.failOn, "fail-on", "exit 3 on a misestimate that is: any, returned, verified, of a cause, or of at least a q-error; or on any query whose fix is: faster; or on a plan that changed for the worse: regression. With commas. Exit 1 if nothing could be checked")
	flags.StringVar(&r.baseline, "baseline", "", "compare each query's buffers and plan with this `FILE`, an earlier --replay --format json; needs --replay")
	flags.Lookup("fail-on").NoOptDefVal = gateAny
	return r
}

// files returns a command's arguments without the value of "--fail-on WHAT", which
// ends up among them, as the flag may also stand alone.
func (r *reporter) files(args []string) []string {
	if !r.failOn.isBare() {
		return args
	}
	for i, arg := range args {
		conditions, err := parseGate(arg)
		if _, statErr := os.Stat(arg); err == nil && statErr != nil {
			r.failOn = conditions
			return slices.Delete(slices.Clone(args), i, i+1)
		}
	}
	return args
}

func (r *reporter) run(cmd *cobra.Command, client *api.Client) error {
	// Whoever asks for one query wants to see it in any state. Scripts get what they always got.
	if r.request.ID != "" && len(r.request.States) == 0 && *r.format != "json" {
		r.request.States = advisor.States()
	}
	baseline, err := r.loadBaseline(cmd)
	if err != nil {
		return err
	}
	request := r.request
	if *r.format == "text" && !cmd.Flags().Changed("limit") {
		request.Limit = textLimit
	}
	request.Progress = func(step string) { fmt.Fprintln(cmd.ErrOrStderr(), safetext.Line(step)) }
	report, err := client.Report(cmd.Context(), request)
	if errors.Is(err, context.Canceled) {
		return errors.New("cancelled before the report was done; a running server keeps what was found so far, which `pgfeedback report` shows")
	}
	if err != nil {
		return err
	}
	if baseline != nil {
		r.comparison = advisor.Compare(baseline, report)
	}
	if err := r.print(cmd, client, report); err != nil {
		return err
	}
	return r.failOn.check(cmd.Context(), client, r)
}

func (r *reporter) print(cmd *cobra.Command, client *api.Client, report *advisor.Report) error {
	out := cmd.OutOrStdout()
	var detail *advisor.QueryDetail
	if r.request.ID != "" && len(report.Queries) > 0 {
		var err error
		if detail, err = client.QueryDetail(cmd.Context(), report.Queries[0].ID); err != nil {
			return err
		}
	}
	switch *r.format {
	case "json":
		return api.NewEncoder(out).Encode(newPrintedReport(*report, detail, r.comparison))
	case "html":
		// The server draws it, from its models and the verifications that it has just kept.
		page, err := client.Open(cmd.Context(), http.MethodGet, web.DocumentPath, api.ReportQuery(r.request), nil)
		if err != nil {
			return err
		}
		defer page.Close()
		_, err = io.Copy(out, page)
		return err
	}
	unmatched, err := api.Unmatched(cmd.Context(), client, r.request.Selection, report)
	if err != nil {
		return err
	}
	opts := render.Options{Details: r.details, OneQuery: r.request.ID != "", Headline: phrase.Sentence(unmatched)}
	opts.Detail, opts.Baseline = detail, r.comparison
	var text string
	switch {
	case *r.format == "markdown":
		text = render.Markdown(report, opts)
	case *r.format == "sql" && unmatched != "":
		text = render.Comment(opts.Headline)
	case *r.format == "sql":
		text = render.SQL(report)
	default:
		opts.Hint = r.replayHint(report)
		text = render.Text(report, textWidth(out), opts)
	}
	_, err = io.WriteString(out, text)
	return err
}

// printedReport is the JSON of a report, with what --id and --baseline add.
type printedReport struct {
	advisor.Report
	Detail   *advisor.QueryDetail `json:"detail,omitempty"`
	Baseline *advisor.Comparison  `json:"baseline,omitempty"`
}

func newPrintedReport(report advisor.Report, detail *advisor.QueryDetail, comparison *advisor.Comparison) printedReport {
	if comparison != nil {
		found := make([]advisor.PlanRegression, len(comparison.Worse))
		for i, worse := range comparison.Worse {
			found[i] = worse.Regression(report.Time)
		}
		report.Regressions = append(found, report.Regressions...)
	}
	return printedReport{report, detail, comparison}
}

// replayHint tells what --replay would add; it is empty if that is nothing.
func (r *reporter) replayHint(report *advisor.Report) string {
	// After a replay, each query that is still not checked has its own reason and remedy.
	unchecked := report.Checked.Queries+report.Checked.NeedLogin < report.Checked.All && report.Saving == nil
	if r.request.Replay || (!unchecked && !hasUntimed(report)) {
		return ""
	}
	const hint = "--replay runs the costliest queries again, read-only, to look inside their plans, and measures what the fixes gain."
	if r.withoutUpstream {
		return "--upstream finds the causes and the fixes. With it, " + hint
	}
	return hint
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
