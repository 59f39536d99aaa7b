package main

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/compare/textfile"
	"github.com/pgfeedback/pgfeedback/internal/pg/logfile"
	"github.com/pgfeedback/pgfeedback/internal/report/safetext"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
)

const (
	maxEstimateInput = 256 << 20
	// statementsPerRequest keeps a request of long statements under the API's size limit.
	statementsPerRequest = 100
)

func newEstimateCommand() *cobra.Command {
	var request api.EstimateRequest
	cmd := &cobra.Command{
		Use:   "estimate --database DB [SQL]",
		Short: "Give the planner's and the learned row estimate, running nothing",
		Long: `Estimates one statement, or those on standard input, and prints a line for each.
There they may be one a line or run over several, with or without semicolons.
For count(*) the numbers are the rows counted; a LIMIT is left out. A statement
that cannot be estimated gets a line with its error, and exit code 1.`,
		Example: `  pgfeedback estimate --database shop "SELECT * FROM orders WHERE total > 500"
  pgfeedback estimate --database shop --format json < queries.sql`,
		Args: cobra.MaximumNArgs(1),
	}
	from := sourceFlags(cmd)
	format := formatFlag(cmd, "text", "json")
	cmd.Flags().StringVar(&request.Database, "database", "", "the `DB` that the statements are for")
	cmd.Flags().StringVar(&request.User, "user", "", "resolve names as this `ROLE` would (default: the observer)")
	cmd.Flags().StringVar(&request.SearchPath, "search-path", "", "resolve names on this `PATH`")
	_ = cmd.MarkFlagRequired("database")
	cmd.RunE = func(cmd *cobra.Command, statements []string) (err error) {
		if len(statements) == 0 || statements[0] == "-" {
			if statements, err = readStatements(cmd.InOrStdin()); err != nil {
				return err
			}
		}
		return from.use(cmd, func(client *api.Client) error { return estimateAll(cmd, client, request, statements, *format) })
	}
	return cmd
}

func readStatements(in io.Reader) ([]string, error) {
	data, err := io.ReadAll(io.LimitReader(in, maxEstimateInput+1))
	if err == nil && len(data) > maxEstimateInput {
		err = errors.New("over 256 MB: split it")
	}
	if err == nil {
		data, err = textfile.Decode(data)
	}
	if err != nil {
		return nil, fmt.Errorf("read standard input: %w", err)
	}
	var statements []string
	for _, statement := range logfile.Statements(string(data)) {
		statements = append(statements, statement.Text)
	}
	if len(statements) == 0 {
		return nil, usageError{errors.New("give a statement as the argument, or several on standard input")}
	}
	return statements, nil
}

func estimateAll(cmd *cobra.Command, client *api.Client, request api.EstimateRequest, statements []string, format string) error {
	var firstFailure error
	var done, failed int
	for request.Statements = range slices.Chunk(statements, statementsPerRequest) {
		estimates, err := client.Estimate(cmd.Context(), request)
		if err != nil {
			return err
		}
		for _, estimate := range estimates {
			done++
			if estimate.Error != "" {
				failed++
				if failed == 1 {
					firstFailure = fmt.Errorf("statement %d: %s", done, estimate.Error)
				}
			}
			if err := printEstimate(cmd.OutOrStdout(), estimate, format); err != nil {
				return err
			}
		}
	}
	if failed > 0 {
		return fmt.Errorf("%d of %d could not be estimated; %w", failed, done, firstFailure)
	}
	return nil
}

func printEstimate(out io.Writer, estimate api.Estimate, format string) (err error) {
	switch {
	case format == "json":
		err = api.NewEncoder(out).Encode(estimate)
	case estimate.Estimate == nil:
		_, err = fmt.Fprintln(out, "error:", safetext.Line(estimate.Error))
	default:
		_, err = fmt.Fprintf(out, "planner %.0f rows, learned %.0f rows (source: %s, observations: %d)\n",
			estimate.PlannerRows, estimate.LearnedRows, estimate.Source, estimate.Support)
	}
	return err
}
