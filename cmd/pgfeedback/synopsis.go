package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/internal/compare"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/internal/server/config"
	"github.com/pgfeedback/pgfeedback/synopsis/kinds"
)

func newSynopsisCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "synopsis",
		Short: "Try splines, histograms and wavelets on a column of your own",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return usageError{errors.New("synopsis needs a subcommand: compare")}
		},
	}
	cmd.AddCommand(newCompareCommand())
	return cmd
}

// comparison is a call of synopsis compare.
type comparison struct {
	csv, plot string
	source    compare.Source
	notation  compare.Notation
	kinds     []string
	options   compare.Options
	format    *string
}

func newCompareCommand() *cobra.Command {
	c := comparison{source: compare.Source{Sample: 30_000}, options: compare.Options{Budget: 60, Build: kinds.Options{Epsilon: 0.1}}}
	cmd := &cobra.Command{
		Use:   "compare (--csv FILE | --table NAME) --column NAME",
		Short: "Build every kind of synopsis of a column at equal storage, and score them",
		Long: `Reads a column of integers, decimals, dates or timestamps from a CSV file, or a
bounded read-only sample of it from a table. Builds each kind of synopsis within
the same budget, and prints its errors on equalities, ranges and groupings.

The kinds, and what each pays from the budget:
  4 numbers a bucket       spline-optimal, spline-greedy-merge, spline-greedy-split
  3 a bucket               equi-width, equi-depth, maxdiff, v-optimal, v-optimal-approx
  1 a bucket, 1 a value    serial, end-biased
  2 a coefficient          wavelet, wavelet-greedy, wavelet-minl2, wavelet-minrelvar

The file's encoding and separator, and the column's type, are worked out.
"serve --model-synopsis" takes the same kinds.`,
		Example: `  pgfeedback synopsis compare --csv orders.csv --column total --budget 60 --plot total.svg
  pgfeedback synopsis compare --upstream postgres://localhost/shop --table orders --column placed_at`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return c.run(cmd) },
	}
	flags := cmd.Flags()
	flags.StringVar(&c.csv, "csv", "", "CSV `FILE` with a header row, gzipped or not; - is standard input")
	flags.StringVar(&c.source.Column, "column", "", "the column's `NAME`")
	flags.Var(config.Number(&c.options.Budget, 1, 1e6), "budget", "numbers that each synopsis may store")
	flags.Var(config.List(&c.kinds, "KIND,...", nil), "kinds", "compare only these kinds")
	flags.StringVar(&c.plot, "plot", "", "draw the data under each fit into this SVG `FILE`")
	c.format = formatFlag(cmd, "text", "json")
	flags.Var(config.Choice(&c.notation.Decimal, "point", "comma"), "decimal", "the decimal mark, for a file that leaves it in doubt")
	flags.Var(config.Choice(&c.notation.DateOrder, "dmy", "mdy"), "date-order", "how to read 01/02/2024, for a file that leaves it in doubt")
	flags.StringVar(&c.source.URL, "upstream", "", "PostgreSQL as a libpq `URL` or keyword string")
	flags.StringVar(&c.source.Table, "table", "", "sample the table of this `NAME` instead of reading a file")
	flags.Var(config.Number(&c.source.Sample, 1, compare.MaxValues), "sample", "most rows to fetch from the table")
	flags.DurationVar(&c.source.Timeout, "timeout", 30*time.Second, "give up on the table after this `DURATION`")
	flags.Var(config.Number(&c.options.Build.Epsilon, 0.001, 100), "epsilon", "v-optimal-approx may have 1+N times the least error")
	flags.Uint64Var(&c.source.Seed, "seed", 0, "the `N` that decides the sample and the probabilistic wavelets")
	return cmd
}

func (c *comparison) prepare() error {
	switch {
	case (c.csv == "") == (c.source.Table == ""):
		return errors.New("give either --csv FILE or --table NAME")
	case strings.TrimSpace(c.source.Column) == "":
		return errors.New("name the column with --column")
	case isSameFile(c.csv, c.plot):
		return errors.New("--plot would overwrite the --csv file: give it another name")
	}
	for _, name := range c.kinds {
		kind, err := kinds.Parse(name)
		if err != nil {
			return err
		}
		c.options.Kinds = append(c.options.Kinds, kind)
	}
	c.options.Build.Seed = c.source.Seed
	return errors.Join(c.options.Validate(), c.source.Validate())
}

func isSameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}

func (c *comparison) run(cmd *cobra.Command) error {
	if err := c.prepare(); err != nil {
		return usageError{err}
	}
	// Neither a read of standard input nor a builder can be interrupted, so
	// Ctrl-C leaves them behind.
	var report *compare.Report
	done := make(chan error, 1)
	go func() {
		column, err := c.read(cmd.Context(), cmd.InOrStdin())
		if err == nil {
			report, err = compare.Run(cmd.Context(), column, c.options)
		}
		done <- err
	}()
	select {
	case <-cmd.Context().Done():
		return errors.New("interrupted")
	case err := <-done:
		if err != nil {
			return err
		}
	}
	return c.write(cmd.OutOrStdout(), report)
}

func (c *comparison) read(ctx context.Context, input io.Reader) (*compare.Column, error) {
	if c.csv == "" {
		return compare.ReadTable(ctx, c.source)
	}
	name := "standard input"
	if c.csv != "-" {
		file, err := os.Open(c.csv)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		input, name = file, c.csv
	}
	column, err := compare.ReadCSV(input, c.source.Column, c.notation)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return column, nil
}

func (c *comparison) write(out io.Writer, report *compare.Report) (err error) {
	if *c.format == "json" {
		err = api.NewEncoder(out).Encode(report)
	} else {
		err = report.WriteText(out)
	}
	if err != nil || c.plot == "" {
		return err
	}
	if err := os.WriteFile(c.plot, report.Plot(), 0o644); err != nil {
		return fmt.Errorf("write the plot: %w", err)
	}
	return nil
}
