package main

import (
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/bench/harness"
)

func TestPromisesAreHeldAgainstTheTimes(t *testing.T) {
	index, speedup := []string{"CREATE INDEX ON t (x)"}, &advisor.Speedup{BeforeMS: 100, AfterMS: 1}
	r := result{advice: &harness.Advice{}}
	for _, q := range []struct {
		name    string
		afterMS float64
		fix     advisor.Fix
	}{
		{"kept", 10, advisor.Fix{SQL: index, Speedup: speedup}},
		{"broken", 60, advisor.Fix{SQL: index, Projected: &advisor.Projection{BeforeMS: 100, AfterMS: 1}}},
		{"rewritten", 100, advisor.Fix{Rewrite: &advisor.Rewrite{}, Speedup: speedup}},
		{"slowed", 170, advisor.Fix{}},
	} {
		sent := "SELECT * FROM " + q.name + " WHERE x = $1"
		r.before = append(r.before, execution{Query: q.name, MS: 100, Sent: sent})
		r.after = append(r.after, execution{Query: q.name, MS: q.afterMS, Sent: sent})
		r.advice.Report.Slow = append(r.advice.Report.Slow, advisor.SlowQuery{Query: sent, Fix: q.fix})
	}
	var out strings.Builder
	if err := r.print(&out); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"Total time: 0.850", "1.70 times (median 1.70), of slowed", "1 of 1 measured speed-ups and 0 of 1 projected", "1 more are not in the script"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("want %q in\n%s", want, &out)
		}
	}
}
