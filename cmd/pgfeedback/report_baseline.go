package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/compare/textfile"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
)

const maxBaselineBytes = 512 << 20

// loadBaseline returns nil without --baseline.
func (r *reporter) loadBaseline(cmd *cobra.Command) (*advisor.Report, error) {
	switch {
	case r.baseline == "" && cmd.Name() == "check" && slices.Contains(r.failOn, gateRegression):
		return nil, usageError{errors.New("--fail-on regression has nothing to compare with: give --baseline, an earlier --replay --format json")}
	case r.baseline == "":
		return nil, nil
	case !r.request.Replay:
		return nil, usageError{errors.New("--baseline compares what the queries read when they run: add --replay")}
	case r.request.ID != "":
		return nil, usageError{errors.New("--baseline compares all queries: drop --id, or narrow them down with --table")}
	}
	baseline, err := readReport(r.baseline)
	if err != nil {
		return nil, fmt.Errorf("--baseline %s: %w. A baseline is the output of check or report with --replay --format json", r.baseline, err)
	}
	// A baseline that lacks the database may have it under another name.
	selection := r.request.Selection
	if !slices.ContainsFunc(baseline.Queries, func(q advisor.Query) bool { return q.Database == selection.Database }) {
		selection.Database = ""
	}
	baseline.Queries = slices.DeleteFunc(baseline.Queries, func(q advisor.Query) bool { return !selection.Covers(q.Database, q.Tables...) })
	return baseline, nil
}

func readReport(path string) (*advisor.Report, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxBaselineBytes+1))
	switch {
	case err != nil:
		return nil, err
	case len(data) > maxBaselineBytes:
		return nil, errors.New("it has over 512 MB, and so is no report")
	}
	if data, err = textfile.Decode(data); err != nil {
		return nil, err
	}
	return parseReport(bytes.TrimRight(data, "\x1a \t\n"))
}

// savedReport is as much of a report as a comparison needs.
type savedReport struct {
	Time    string
	Queries []struct {
		ID, Database, Query, Reason string
		Tables                      []string
		Status                      advisor.QueryStatus
		Runs                        []advisor.Run
	}
}

func parseReport(text []byte) (*advisor.Report, error) {
	if len(text) == 0 {
		return nil, errors.New("it is empty")
	}
	var saved savedReport
	if err := json.Unmarshal(text, &saved); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			err = fmt.Errorf("line %d: %w", 1+bytes.Count(text[:syntax.Offset], []byte("\n")), err)
		}
		return nil, fmt.Errorf("it is not one whole report in JSON: %w", err)
	}
	var report advisor.Report
	// The time is only shown, so one that a tool has respelt is no reason to refuse the file.
	report.Time, _ = time.Parse(time.RFC3339, strings.Replace(saved.Time, " ", "T", 1))
	for _, q := range saved.Queries {
		report.Queries = append(report.Queries, advisor.Query{
			ID: q.ID, Database: q.Database, Query: q.Query, Tables: q.Tables, Status: q.Status, Reason: q.Reason, Runs: q.Runs,
		})
		if slices.ContainsFunc(q.Runs, func(run advisor.Run) bool { return !run.Sound() }) {
			return nil, fmt.Errorf("a run of query %s is damaged", phrase.ShortID(q.ID))
		}
	}
	switch {
	case len(report.Queries) == 0:
		return nil, errors.New("it lists no query")
	case !slices.ContainsFunc(report.Queries, func(q advisor.Query) bool { return len(q.Runs) > 0 }):
		return nil, errors.New("it has no query's buffers and plan: it was made without --replay or by an earlier version, or nothing could be replayed")
	}
	return &report, nil
}

// judgeComparison does not pass what could not be compared.
func judgeComparison(c *advisor.Comparison) error {
	switch {
	case len(c.Worse) > 0:
		worst := c.Worse[0]
		return exitError{exitFindings, fmt.Errorf("--fail-on regression caught %s; the worst is query %s: %s",
			phrase.Count(len(c.Worse), "regression"), phrase.ShortID(worst.ID), phrase.Work(worst))}
	case len(c.Unchecked) > 0:
		first := c.Unchecked[0]
		return fmt.Errorf("--fail-on does not pass, as %s of the baseline could not be checked; query %s: %s",
			phrase.Count(len(c.Unchecked), "query"), phrase.ShortID(first.ID), phrase.UnpairedReason(first))
	case c.Compared == 0:
		return errors.New("--fail-on does not pass, as nothing could be checked: no query ran both now and in the baseline")
	}
	return nil
}
