//go:build full

package main

import (
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
)

func TestDemoAppliesItsFixesAndTheTrafficResolvesThem(t *testing.T) {
	p, http, _ := startDemo(t, "--fix")
	defer p.end(syscall.SIGINT)
	_, comparison, _ := strings.Cut(p.stdout.String(), "BEFORE AND AFTER")
	for _, title := range []string{"A lookup", "An aggregate", "A paged list", "A queue"} {
		if !regexp.MustCompile(title + `.* faster, by fix`).MatchString(comparison) {
			t.Errorf("%s has no fix in %q", title, comparison)
		}
	}
	if printed := p.stdout.String() + p.log.String(); !regexp.MustCompile(`(?s)The alert .* the rule is active`).MatchString(printed) || strings.Count(printed, "\n") > 100 {
		t.Errorf("want at most 100 lines in which a plan is steered, got:\n%s", printed)
	}
	resolved := jsonLines[advisor.Report](t, mustCall(t, "report", "--http", http, "--state", "resolved", "--format", "json"))[0]
	if len(resolved.Findings) < 2 {
		t.Errorf("the fixes resolved only %+v", resolved.Findings)
	}
}
