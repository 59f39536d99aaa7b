package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
	"github.com/pgfeedback/pgfeedback/observe"
)

// gate is the conditions of --fail-on, of which one is enough.
type gate []string

const (
	gateAny      = "any"
	gateVerified = "verified"
	gateFaster   = "faster"
)

func (*gate) Type() string { return "WHAT" }

func (g *gate) String() string { return strings.Join(*g, ",") }

func (g *gate) Set(text string) error {
	conditions, err := parseGate(text)
	*g = conditions
	return err
}

func parseGate(text string) (gate, error) {
	names := []string{gateAny, string(advisor.StateOpen), string(advisor.StateReturned), gateVerified, gateFaster}
	conditions := strings.Split(text, ",")
	for _, condition := range conditions {
		qError, err := strconv.ParseFloat(condition, 64)
		isQError := err == nil && qError >= 1
		if !isQError && !slices.Contains(names, condition) && !slices.Contains(advisor.Causes(), advisor.Cause(condition)) {
			return nil, fmt.Errorf("%q is no condition: use %s, a q-error like 100, or one of %v", condition, strings.Join(names, ", "), advisor.Causes())
		}
	}
	return conditions, nil
}

// isBare reports that the flag may have stood alone. A value after a space is then among the arguments.
func (g *gate) isBare() bool { return g.String() == gateAny }

func (g *gate) catches(findings []advisor.Finding) (caught int) {
	for _, f := range findings {
		if slices.ContainsFunc(*g, func(condition string) bool { return meets(f, condition) }) {
			caught++
		}
	}
	return caught
}

func meets(f advisor.Finding, condition string) bool {
	if qError, err := strconv.ParseFloat(condition, 64); err == nil {
		return f.QError >= qError
	}
	switch condition {
	case gateVerified:
		return f.Fix.Verified
	case gateFaster:
		return f.Fix.Speedup != nil
	}
	return condition == gateAny || condition == string(f.State) || condition == string(f.Cause)
}

// untried returns a condition that a finding could not have met, and the flag that it takes.
func (g *gate) untried(findings []advisor.Finding, r *reporter) (condition, flag string) {
	for _, f := range findings {
		for _, condition := range *g {
			switch {
			case condition == gateFaster && !r.request.Replay && f.Fix.Measured == "":
				return condition, "--replay"
			case r.withoutUpstream && f.Cause == advisor.Unknown && (condition == gateVerified || slices.Contains(advisor.Causes(), advisor.Cause(condition))):
				return condition, "--upstream"
			}
		}
	}
	return "", ""
}

// check looks at all open and returned findings that pass the request's filters, whatever
// the report showed. It does not pass where nothing was checked.
func (g *gate) check(ctx context.Context, client *api.Client, r *reporter) error {
	if len(*g) == 0 {
		return nil
	}
	shown := r.request
	report, err := client.Report(ctx, advisor.Request{Selection: shown.Selection, ID: shown.ID, Since: shown.Since, Until: shown.Until})
	if err != nil {
		return err
	}
	if caught := g.catches(report.Findings); caught > 0 {
		return exitError{exitFindings, fmt.Errorf("--fail-on %s caught %s", g, phrase.Count(caught, "finding"))}
	}
	if condition, flag := g.untried(report.Findings, r); condition != "" {
		return fmt.Errorf("--fail-on does not pass, as %q could not be checked for every finding: add %s", condition, flag)
	}
	if report.Checked.Compared > report.Checked.Dropped {
		return nil
	}
	reason := phrase.WhyUnchecked(report)
	if report.Checked.Dropped > 0 {
		reason = "the database was dropped, which ended its findings; keep it until the report is made"
	}
	if len(report.Queries) == 0 && shown.Selection != (observe.Selection{}) {
		all, err := client.Report(ctx, advisor.Request{Limit: 1})
		if err != nil {
			return err
		}
		if len(all.Queries) > 0 {
			reason = whyNoneSelected(shown.Selection, all.Queries)
		}
	}
	for _, problem := range report.Status.Problems {
		reason += "\n" + phrase.Sentence(problem.Message)
	}
	return fmt.Errorf("--fail-on does not pass, as nothing could be checked: %s", reason)
}

// whyNoneSelected names the databases or the tables that there are, since the likely cause is a typo.
func whyNoneSelected(selection observe.Selection, queries []advisor.Query) string {
	var databases, tables []string
	for _, q := range queries {
		databases = append(databases, q.Database)
		if selection.Database == "" || selection.Database == q.Database {
			tables = append(tables, q.Tables...)
		}
	}
	list := func(names []string) string {
		slices.Sort(names)
		return phrase.Abridge(strings.Join(slices.Compact(names), ", "), 300)
	}
	if selection.Database != "" && !slices.Contains(databases, selection.Database) {
		return fmt.Sprintf("no query is recorded in database %q; there are some in %s", selection.Database, list(databases))
	}
	return fmt.Sprintf("no query is recorded on table %q; there are some on %s", selection.Table, list(tables))
}
