//go:build full

package main

import (
	"strings"
	"syscall"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
)

func TestDemoAppliesItsFixesAndTheTrafficResolvesThem(t *testing.T) {
	p, http, _ := startDemo(t, "--fix")
	defer p.end(syscall.SIGINT)
	_, comparison, _ := strings.Cut(p.stdout.String(), "BEFORE AND AFTER")
	if !strings.Contains(comparison, "A queue") || strings.Contains(comparison, "No fix") {
		t.Errorf("the demo ends with %q", comparison)
	}
	resolved := jsonLines[advisor.Report](t, mustCall(t, "report", "--http", http, "--state", "resolved", "--format", "json"))[0]
	if len(resolved.Findings) < 2 {
		t.Errorf("the fixes resolved only %+v", resolved.Findings)
	}
}
