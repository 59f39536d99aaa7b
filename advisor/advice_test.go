package advisor

import (
	"fmt"
	"strings"
	"testing"
)

func TestAdviceIsRankedByTimeSavedWithTheSamePlanLast(t *testing.T) {
	var findings []Finding
	var records []*record
	add := func(id string, score, savedMS float64, fix Fix) {
		if savedMS > 0 {
			fix.Speedup = &Speedup{BeforeMS: savedMS, AfterMS: 1}
		}
		findings = append(findings, Finding{ID: id, State: StateOpen, Fix: fix})
		records = append(records, &record{Score: score, Verdict: &verdict{Timing: &timed{SavedMS: savedMS}}})
	}
	noLoops := map[string]string{"enable_nestloop": "off"}
	add("idle", 100, 0, Fix{SQL: []string{"ANALYZE a"}, SamePlan: true})
	add("untimed", 50, 0, Fix{SQL: []string{"ANALYZE b"}})
	add("shared-idle", 40, 0, Fix{SQL: []string{"ANALYZE c"}, SamePlan: true})
	add("pin", 30, 70, Fix{Settings: noLoops})
	add("other-pin", 20, 10, Fix{Settings: noLoops})
	add("shared", 2, 30, Fix{SQL: []string{"ANALYZE c"}, Warnings: []string{"slower"}})
	add("shared-most", 1, 60, Fix{SQL: []string{"ANALYZE c"}})
	advice := merge(records, findings)
	var got string
	for _, a := range advice {
		got += fmt.Sprint(a.Findings, a.SavedMS, a.SamePlan, a.Warnings, "; ")
	}
	want := "[shared-idle shared shared-most] 90 false [slower]; [pin] 70 false []; [other-pin] 10 false []; [untimed] 0 false []; [idle] 0 true []; "
	if got != want || advice[0].Speedup.BeforeMS != 60 {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestAdviceIsMergedAndRanked(t *testing.T) {
	var findings []Finding
	var records []*record
	add := func(id string, score float64, cause Cause, verified bool, sql ...string) {
		f := Finding{ID: id, State: StateOpen, Tables: []string{"a", "b"}, Cause: cause, Fix: Fix{SQL: sql, Verified: verified}, Proof: &Proof{}}
		v := &verdict{Refreshes: strings.HasPrefix(sql[0], "ANALYZE")}
		findings, records = append(findings, f), append(records, &record{Score: score, Verdict: v})
	}
	add("partial", 100, CorrelatedColumns, false, "CREATE STATISTICS s", "ANALYZE c")
	add("alone", 5, StaleStatistics, true, "ANALYZE a")
	add("target", 4, StaleStatistics, true, "ALTER TABLE a ALTER COLUMN x SET STATISTICS 1000", "ANALYZE a")
	add("join", 3, StaleStatistics, true, "ANALYZE a", "ANALYZE b")
	add("same", 2, StaleStatistics, true, "ALTER TABLE a ALTER COLUMN x SET STATISTICS 1000", "ANALYZE a")
	var got string
	for _, a := range merge(records, findings) {
		got += fmt.Sprint(a.Findings, len(a.SQL), a.Verified, "; ")
	}
	if want := "[alone join] 2 true; [target same] 2 true; [partial] 2 false; "; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
