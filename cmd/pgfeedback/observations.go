package main

import (
	"bufio"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
)

func newObservationsCommand() *cobra.Command {
	var query api.ObservationQuery
	cmd := &cobra.Command{
		Use:   "observations",
		Short: "List the recorded row counts, oldest first",
		Long: `Lists each observed execution with its true row count and the estimates for it.
The measure is "exact", "at_least" (a filled LIMIT, an unfinished cursor) or "groups".`,
		Example: "  pgfeedback observations --wait --table orders --format csv > orders.csv",
		Args:    cobra.NoArgs,
	}
	from, format := sourceFlags(cmd), formatFlag(cmd, "text", "json", "csv")
	cmd.Flags().StringVar(&query.Database, "database", "", "only this `DB`")
	cmd.Flags().StringVar(&query.Table, "table", "", "only statements on this `TABLE`")
	cmd.Flags().Uint64Var(&query.After, "after", 0, "only those after sequence number `N`")
	cmd.Flags().BoolVar(&query.Values, "values", false, "show each execution's values")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return from.use(cmd, func(client *api.Client) error {
			out := bufio.NewWriter(cmd.OutOrStdout())
			write, listed := observationWriter(out, *format), 0
			err := client.Observations(cmd.Context(), query, func(o api.Observation) error {
				listed++
				return write(o)
			})
			err = errors.Join(err, out.Flush())
			if err == nil && listed == 0 && *format == "text" {
				fmt.Fprintln(cmd.ErrOrStderr(), `None yet. Send queries through the proxy; "pgfeedback report" says why any were skipped.`)
			}
			return err
		})
	}
	return cmd
}

func observationWriter(out io.Writer, format string) func(api.Observation) error {
	switch format {
	case "json":
		encoder := api.NewEncoder(out)
		return func(o api.Observation) error { return encoder.Encode(o) }
	case "csv":
		return observationCSV(csv.NewWriter(out))
	}
	const row = "%-19s  %10v  %-8s  %10s  %10s  %s\n"
	fmt.Fprintf(out, row, "TIME", "ROWS", "MEASURE", "PLANNER", "LEARNED", "DATABASE: QUERY")
	return func(o api.Observation) error {
		text := o.Database + ": " + o.Query
		if len(o.Values) > 0 {
			text += "  -- " + strings.Join(o.Values, "; ")
		}
		_, err := fmt.Fprintf(out, row, o.Time.Local().Format(time.DateTime), o.Rows, o.Measure,
			rowsOr(o.PlannerRows, "-"), rowsOr(o.LearnedRows, "-"), safetext.Line(text))
		return err
	}
}

func observationCSV(out *csv.Writer) func(api.Observation) error {
	write := func(record ...string) error { return out.WriteAll([][]string{record}) }
	_ = write("database", "query", "tables", "rows", "measure", "planner_rows", "learned_rows", "time", "duration_ms", "weight", "sequence", "values")
	return func(o api.Observation) error {
		return write(safetext.Cell(o.Database), safetext.Cell(o.Query), safetext.Cell(strings.Join(o.Tables, " ")),
			fmt.Sprint(o.Rows), string(o.Measure), rowsOr(o.PlannerRows, ""), rowsOr(o.LearnedRows, ""), o.Time.Format(time.RFC3339Nano),
			strconv.FormatFloat(o.DurationMS, 'f', -1, 64), fmt.Sprint(o.Weight), fmt.Sprint(o.Sequence), safetext.Cell(strings.Join(o.Values, "; ")))
	}
}

func rowsOr(rows *float64, missing string) string {
	if rows == nil {
		return missing
	}
	return strconv.FormatFloat(*rows, 'f', 0, 64)
}
