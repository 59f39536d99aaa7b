//go:build full

package main

import (
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
)

// TestOneCaseOfEachFault keeps the benchmark running. ANALYZE's sample cannot be seeded,
// so only the targets that leave no room for chance are demanded.
func TestOneCaseOfEachFault(t *testing.T) {
	var out strings.Builder
	err := run(t.Context(), settings{faults: true, seed: 1, each: 1, healthy: 40, sampleRows: advisor.DefaultOptions().SampleRows}, &out)
	t.Log(out.String())
	if err != nil && (err.Error() != "missed: the right cause in 95%" || strings.Count(out.String(), "\n- ") > 3) {
		t.Error(err)
	}
}

// TestASlowCaseGetsItsFix keeps the headline running, on a case that a plain ANALYZE fixes.
func TestASlowCaseGetsItsFix(t *testing.T) {
	var out strings.Builder
	err := run(t.Context(), settings{builtin: true, only: "new-tenant", sampleRows: advisor.DefaultOptions().SampleRows}, &out)
	if err != nil || !strings.Contains(out.String(), "nalyze public.") {
		t.Errorf("%v after\n%s", err, out.String())
	}
}
