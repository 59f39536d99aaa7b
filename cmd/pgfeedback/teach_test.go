package main

import (
	"strings"
	"testing"
)

func TestTeachExplainsItsSetupAndRejectsWrongCalls(t *testing.T) {
	help := mustCall(t, "teach", "--help")
	for _, part := range []string{"GRANT MAINTAIN", "--teach-upstream", "PGFEEDBACK_TEACH_UPSTREAM"} {
		if !strings.Contains(help, part) {
			t.Errorf("the help lacks %q", part)
		}
	}
	for _, line := range []string{
		"teach",
		"teach --database shop --apply --undo",
		"teach --database shop --apply --format sql",
		"serve --upstream postgres://127.0.0.1:1/ --teach-continuous shop.orders",
		"serve --upstream postgres://127.0.0.1:1/ --teach-upstream postgres://127.0.0.1:1/ --teach-continuous orders",
	} {
		if got := call(t, "", strings.Fields(line)...); got.code != exitUsage {
			t.Errorf("%s: exit %d: %s", line, got.code, got.stderr)
		}
	}
}
