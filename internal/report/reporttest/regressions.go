package reporttest

import (
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
)

func regressions(name, table string, now time.Time) []advisor.PlanRegression {
	open := advisor.PlanRegression{
		ID: "6c00000000000000", Database: name, Query: "SELECT k FROM " + table + " WHERE tenant = $1", State: advisor.RegressionOpen,
		Since: now.Add(-time.Hour), BeforeMS: 0.3, AfterMS: 143, Calls: 20, LostMS: 2854, Trigger: advisor.TriggerIndex,
		Why: "The index " + name + " was dropped.", Changes: []string{name + " is read by a Seq Scan instead of an Index Scan."},
		PlanBefore: &advisor.PlanNode{Label: "Index Scan using by_tenant on " + table, PlannerRows: 20, Changed: true},
		PlanAfter:  &advisor.PlanNode{Label: "Seq Scan on " + table, Conditions: []string{"Filter: (tenant = $1)"}, PlannerRows: 20, Changed: true},
		WayBack:    advisor.WayBack{Summary: "create " + name + " again", SQL: []string{"CREATE INDEX CONCURRENTLY by_tenant ON " + table + " (tenant)"}},
	}
	ended := open
	ended.State, ended.Outcome = advisor.RegressionEnded, "it is fast again"
	ended.Since, ended.Ended = now.Add(-3*time.Hour), now.Add(-2*time.Hour)
	return []advisor.PlanRegression{open, ended}
}

// Detail is the history of the query of a Sample's regressions.
func Detail(r *advisor.Report) *advisor.QueryDetail {
	open, ended := r.Regressions[0], r.Regressions[1]
	detail := &advisor.QueryDetail{
		Query:       advisor.Query{ID: open.ID, Database: open.Database, Query: open.Query},
		Regressions: []advisor.PlanRegression{ended, open},
		Slowdowns:   []advisor.Slowdown{{Since: r.Time.Add(-90 * time.Minute), BeforeMS: 0.3, AfterMS: 2}},
		Plans: []advisor.QueryPlan{
			{FirstSeen: r.Time.Add(-5 * time.Hour), LastSeen: open.Since, Plan: open.PlanBefore},
			{FirstSeen: ended.Since, LastSeen: r.Time, Plan: open.PlanAfter, Changes: open.Changes},
		},
		Replayed: r.Findings[0].PlanAfter, Rejected: []advisor.RejectedFix{{Summary: "create an index on " + r.Findings[0].Database, Outcome: "not twice as fast"}},
	}
	for i, ms := range []float64{0.3, 0.3, 140, 0.3, 143} {
		start := r.Time.Add(time.Duration(i-5) * time.Hour)
		detail.History = append(detail.History, advisor.Period{Start: start, End: start.Add(time.Hour), Calls: 20, P50MS: ms, P95MS: 2 * ms, P99MS: 3 * ms})
	}
	return detail
}

// Comparison has a query of every kind, from a Sample's.
func Comparison(r *advisor.Report) *advisor.Comparison {
	open := r.Regressions[0]
	worse := advisor.Difference{
		ID: r.Slow[0].ID, Database: open.Database, Query: open.Query, Changes: open.Changes, PlanBefore: open.PlanBefore, PlanAfter: open.PlanAfter,
		Before: advisor.Run{Buffers: 4, RowsHandled: 20}, After: advisor.Run{Buffers: 46_513, RowsHandled: 3e6},
	}
	better := advisor.Difference{ID: open.ID, Query: open.Query, Before: advisor.Run{Stopped: true, MS: 30_000}, After: worse.Before}
	ran := advisor.Unpaired{ID: r.Queries[2].ID, Query: r.Queries[2].Query, Buffers: new(3.0)}
	return &advisor.Comparison{
		Time: open.Since, Compared: 30, Worse: []advisor.Difference{worse}, Better: []advisor.Difference{better},
		New: []advisor.Unpaired{ran}, Vanished: []advisor.Unpaired{ran},
		Unchecked: []advisor.Unpaired{{ID: r.Queries[1].ID, Query: r.Queries[1].Query, Reason: r.Queries[1].Reason}},
	}
}
