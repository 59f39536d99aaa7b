package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/report/phrase"
	"github.com/pgfeedback/pgfeedback/internal/report/render"
	"github.com/pgfeedback/pgfeedback/internal/server/api"
)

// gate is the conditions of --fail-on, of which one is enough.
type gate []string

const (
	gateAny        = "any"
	gateVerified   = "verified"
	gateFaster     = "faster"
	gateRegression = "regression"
)

func (*gate) Type() string { return "WHAT" }

func (g *gate) String() string { return strings.Join(*g, ",") }

func (g *gate) Set(text string) error {
	conditions, err := parseGate(text)
	*g = conditions
	return err
}

func parseGate(text string) (gate, error) {
	names := []string{gateAny, string(advisor.StateOpen), string(advisor.StateReturned), gateVerified, gateFaster, gateRegression}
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

// catches names what meets a condition; it is empty if nothing does. Only "faster" and "regression" look beyond the misestimates.
func (g *gate) catches(report *advisor.Report) string {
	var findings, slow int
	for _, f := range report.Findings {
		if slices.ContainsFunc(*g, func(condition string) bool { return meets(f, condition) }) {
			findings++
		}
	}
	for _, q := range report.Slow {
		if slices.Contains(*g, gateFaster) && phrase.Gains(q.Fix) {
			slow++
		}
	}
	var caught []string
	if ongoing := len(phrase.Ongoing(report.Regressions)); ongoing > 0 && slices.Contains(*g, gateRegression) {
		caught = append(caught, phrase.Count(ongoing, "regression"))
	}
	if findings > 0 {
		caught = append(caught, phrase.Count(findings, "finding"))
	}
	if slow > 0 {
		caught = append(caught, phrase.Count(slow, "slow query"))
	}
	return strings.Join(caught, " and ")
}

func meets(f advisor.Finding, condition string) bool {
	if qError, err := strconv.ParseFloat(condition, 64); err == nil {
		return f.QError >= qError
	}
	switch condition {
	case gateVerified:
		return f.Fix.Verified
	case gateFaster:
		return phrase.Gains(f.Fix)
	}
	return condition == gateAny || condition == string(f.State) || condition == string(f.Cause)
}

// untried returns a condition that a query could not have met, and the flag that it takes.
func (g *gate) untried(report *advisor.Report, r *reporter) (condition, flag string) {
	undiagnosed := r.withoutUpstream && slices.ContainsFunc(report.Findings, func(f advisor.Finding) bool { return f.Cause == advisor.Unknown })
	unverified := slices.ContainsFunc(report.Findings, func(f advisor.Finding) bool { return f.Proof == nil && f.Fix.Measured == "" })
	for _, condition := range *g {
		switch {
		case undiagnosed && (condition == gateVerified || slices.Contains(advisor.Causes(), advisor.Cause(condition))):
			return condition, "--upstream"
		case condition == gateFaster && !r.request.Replay && hasUntimed(report):
			return condition, "--replay"
		case condition == gateVerified && !r.request.Replay && !r.request.Verify && unverified:
			return condition, "--verify"
		}
	}
	return "", ""
}

// hasUntimed reports a finding or a slow query that no replay has dealt with.
func hasUntimed(report *advisor.Report) bool {
	return slices.ContainsFunc(render.Subjects(report), func(s render.Subject) bool {
		return s.Active() && s.Fix.Measured == "" && !phrase.Gains(s.Fix) && !s.Fix.SamePlan
	})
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
	if caught := g.catches(report); caught != "" {
		return exitError{exitFindings, fmt.Errorf("--fail-on %s caught %s", g, caught)}
	}
	if r.comparison != nil && slices.Contains(*g, gateRegression) {
		if err := judgeComparison(r.comparison); err != nil || len(*g) == 1 {
			return err
		}
	}
	if condition, flag := g.untried(report, r); condition != "" {
		return fmt.Errorf("--fail-on does not pass, as %q could not be checked for every query: add %s", condition, flag)
	}
	if report.Checked.Compared > report.Checked.Dropped {
		return nil
	}
	reason := phrase.WhyUnchecked(report)
	if report.Checked.Dropped > 0 {
		reason = "the database was dropped, which ended its findings; keep it until the report is made"
	}
	unmatched, err := api.Unmatched(ctx, client, shown.Selection, report)
	if err != nil {
		return err
	}
	reason = cmp.Or(unmatched, reason)
	for _, problem := range report.Status.Problems {
		reason += "\n" + phrase.Sentence(problem.Message)
	}
	return fmt.Errorf("--fail-on does not pass, as nothing could be checked: %s", reason)
}
