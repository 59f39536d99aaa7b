package advisor

import (
	"fmt"
	"strings"
	"testing"
)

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
