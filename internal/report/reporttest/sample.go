// Package reporttest has a made-up report for the tests of the formats.
package reporttest

import (
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/observe"
	"github.com/pgfeedback/pgfeedback/parser"
)

// Sample has every kind of finding and fix, and name wherever a user's text can be.
func Sample(name string) *advisor.Report {
	table := parser.QuoteIdentifier(name)
	r := &advisor.Report{
		Time: time.Date(2026, 1, 31, 12, 0, 0, 0, time.UTC), Shapes: 31, MinQError: 10, MinRows: 100, Omitted: 1,
		Counts:   advisor.Counts{Open: 4, Returned: 1, Suspected: 1, Resolved: 1},
		Checked:  advisor.Checked{TotalMS: 20_000, MisestimatedMS: 15_500, SuspectedMS: 900, OKMS: 600, NotCheckedMS: 3000, Queries: 28, Compared: 31, All: 40},
		Findings: findings(name, table),
		Accuracy: advisor.Accuracy{Executions: 900, Planner: advisor.Quantiles{P50: 1.4, P95: 250}, Learned: advisor.Quantiles{P50: 1.05, P95: 1.6}},
		Status: observe.Status{
			Coverage: observe.Coverage{Observed: 950, Skipped: skip.Counts{skip.Utility: 40, skip.Failed: 10}, Unexplained: skip.Counts{skip.NoPrivilege: 50}},
			Problems: []observe.Problem{{Message: "the observer may not read " + name, SQL: []string{"GRANT SELECT ON " + table + " TO observer"}}},
			Fleet:    &observe.Fleet{Cluster: name, LagBatches: 2, LagSeconds: 1.5, Relays: []observe.Relay{{Name: name, Alive: true, Executions: 1000, Dropped: 3}}},
		},
	}
	r.Slow = slowQueries(name, table)
	r.Advice = advice(r)
	r.Saving = &advisor.Saving{SavedMS: 16_000, Share: 0.8, ProjectedMS: 1636, InApplicationMS: 900, Unfinished: 2}
	r.Queries = []advisor.Query{
		{ID: r.Findings[0].ID, Database: name, Query: r.Findings[0].Query, Tables: []string{name}, Role: name, Application: name, Calls: 14, TotalMS: 14_500, MaxMS: 1300, Status: advisor.StatusMisestimated},
		{ID: "f600000000000000", Database: name, Query: "SELECT sum(total) FROM " + table, Calls: 3, TotalMS: 3000, MaxMS: 1100, Status: advisor.StatusNotChecked, Reason: "the observer may not read " + name},
		{ID: "1700000000000000", Database: name, Query: "SELECT * FROM a WHERE id = $1", Calls: 4000, TotalMS: 600, MaxMS: 2, Status: advisor.StatusOK, Reason: "every node of its plan was counted", Spent: "most of it goes to reading " + name},
	}
	r.Regressions = regressions(name, table, r.Time)
	r.Queries[1].Recent = &advisor.Period{Start: r.Time.Add(-5 * time.Minute), End: r.Time, Calls: 3, P50MS: 950, P95MS: 1100}
	r.Queries[2].Shift = &advisor.EstimateShift{Warning: "The new statistics of " + name + " expect 900 rows where 1 was counted."}
	return r
}

func advice(r *advisor.Report) []advisor.Advice {
	forFinding := func(i int, savedMS float64) advisor.Advice {
		f := r.Findings[i]
		return advisor.Advice{Database: f.Database, Cause: f.Cause, Fix: f.Fix, Lead: f.ID, Findings: []string{f.ID}, QError: f.QError, CostMS: f.CostMS, SavedMS: savedMS}
	}
	forSlow := func(i int, savedMS float64) advisor.Advice {
		s := r.Slow[i]
		return advisor.Advice{Database: s.Database, Cause: s.Cause, Fix: s.Fix, Lead: s.ID, Slow: []string{s.ID}, CostMS: s.TotalMS, SavedMS: savedMS}
	}
	return []advisor.Advice{forFinding(0, 14_364), forSlow(0, 1636), forFinding(1, 700), forSlow(1, 200), forSlow(2, 0), forSlow(3, 0), forFinding(2, 0)}
}

func slowQueries(name, table string) []advisor.SlowQuery {
	const extension = "CREATE EXTENSION IF NOT EXISTS pg_trgm"
	notIn := "k NOT IN (SELECT k FROM " + table + ")"
	notExists := "NOT EXISTS (SELECT FROM " + table + " t WHERE t.k = a.k)"
	return []advisor.SlowQuery{
		{
			ID: "2800000000000000", Database: name, Query: "SELECT k FROM " + table + " WHERE city LIKE $1", Calls: 2, TotalMS: 1640,
			Cause: advisor.MissingIndex, Evidence: "It reads 30,000,000 rows of " + name + " to keep 12.", Plan: plan("Nested Loop", table, 800, 820),
			Fix: advisor.Fix{
				Summary: "create a trigram index on " + name,
				SQL:     []string{"CREATE INDEX CONCURRENTLY IF NOT EXISTS by_city ON " + table + " USING gin (city gin_trgm_ops)", extension, "ANALYZE " + table},
				Indexes: []advisor.NewIndex{{Name: "by_city", Table: name, Bytes: 900 << 20, Writes: 41_000, Redundant: []string{name + "_city_idx"}}},

				Projected: &advisor.Projection{BeforeMS: 820, AfterMS: 2, Basis: "a 2% sample of " + name},
			},
		},
		{
			ID: "3900000000000000", Database: name, Query: "SELECT k FROM a WHERE " + notIn, Calls: 1, TotalMS: 210,
			Cause: advisor.QueryShape, Evidence: "NOT IN reads " + name + " again for each row.",
			Fix: advisor.Fix{
				Summary: "write NOT IN as NOT EXISTS", Speedup: &advisor.Speedup{BeforeMS: 210, AfterMS: 10},
				Rewrite: &advisor.Rewrite{Query: "SELECT k FROM a WHERE " + notExists, Old: notIn, New: notExists},
			},
		},
		{
			ID: "4a00000000000000", Database: name, Query: "SELECT k FROM a ORDER BY note", Calls: 1, TotalMS: 150,
			Cause: advisor.DiskSpill, Evidence: "Its sort writes 80 MB to disk.",
			Fix: advisor.Fix{Summary: "give the role more work_mem", SQL: []string{"ALTER ROLE " + table + " SET work_mem = '128MB'"}, Withheld: "it was not timed for the other queries of " + name},
		},
		{
			ID: "5b00000000000000", Database: name, Query: "SELECT k FROM a WHERE note LIKE $1", Calls: 1, TotalMS: 100,
			Cause: advisor.MissingIndex, Evidence: "It reads 5,000 rows of a to keep about 1.",
			Fix: advisor.Fix{
				Summary: "create a trigram index on a", Untried: true, Indexes: []advisor.NewIndex{{Name: "by_note", Table: "a"}},
				SQL: []string{extension, "CREATE INDEX CONCURRENTLY IF NOT EXISTS by_note ON a USING gin (note gin_trgm_ops)"},
			},
		},
	}
}

func findings(name, table string) []advisor.Finding {
	join := "SELECT * FROM " + table + " JOIN a USING (k) WHERE city = $1 AND country = $2"
	return []advisor.Finding{
		{
			ID: "a100000000000000", State: advisor.StateOpen, Database: name, Query: join, Values: []string{name, "'NO'"},
			Role: name, Application: name, QueryID: "-4211", Explain: "BEGIN;\nEXPLAIN (ANALYZE, BUFFERS) " + join + ";\nROLLBACK;",
			PlannerRows: 3, ActualRows: 812, QError: 270.7, LearnedRows: new(3.0), ModelRows: new(790.0),
			Cause: advisor.CorrelatedColumns, Evidence: "The columns of " + name + " agree. Each city is in one country.",
			Plan: plan("Nested Loop", table, 3, 1200), PlanAfter: plan("Hash Join", table, 800, 3),
			Fix: advisor.Fix{
				Summary: "create statistics on " + name, Verified: true,
				SQL:  []string{"CREATE STATISTICS IF NOT EXISTS s (dependencies) ON city, country FROM " + table, "ANALYZE " + table},
				Undo: []string{"DROP STATISTICS " + table}, Warnings: []string{"it takes a lock on " + name},
				Speedup: &advisor.Speedup{BeforeMS: 1200, AfterMS: 3}, Measured: "timed on a copy of " + name,
				Rejected: []advisor.RejectedFix{{Summary: "create an index on " + name, Outcome: "same plan"}},
			},
			Proof: &advisor.Proof{
				Method: "a copy of " + name, QErrorBefore: 270.7, QErrorAfter: 1.1, Others: 2,
				Worse: []advisor.Regression{{Query: "TABLE " + table, QErrorBefore: 1, QErrorAfter: 3}},
			},
			Calls: 14, TotalMS: 14_500, Executions: 14, Misjudged: 12, CostMS: 14_400,
		},
		{
			ID: "b200000000000000", State: advisor.StateReturned, Database: name, Query: "SELECT * FROM a JOIN " + table + " USING (k) LIMIT $1", Measure: observe.AtLeast,
			PlannerRows: 10, ActualRows: 5000, QError: 500, JITMS: 700,
			Cause: advisor.JoinSkew, Evidence: "One key has most rows.", JoinBounds: &advisor.JoinBounds{Smallest: 2, Largest: 90000},
			Fix: advisor.Fix{
				Summary: "turn JIT off for this query", Note: "look " + name + " up first",
				Settings: map[string]string{"jit": "off", "app.user": name}, Speedup: &advisor.Speedup{BeforeMS: 990, AfterMS: 290},
			},
			Calls: 1, TotalMS: 990, Executions: 1, Misjudged: 1, CostMS: 990,
		},
		{
			ID: "c300000000000000", State: advisor.StateOpen, Database: name, Query: "SELECT k FROM b GROUP BY k", Measure: observe.Groups,
			PlannerRows: 9000, ActualRows: 40, QError: 225, Cause: advisor.StaleStatistics, Evidence: "b has changed.",
			Fix:   advisor.Fix{Summary: "analyze b", SQL: []string{"ANALYZE b"}, Verified: true, SamePlan: true},
			Calls: 2, TotalMS: 10, Executions: 2, Misjudged: 2, CostMS: 10,
		},
		{
			ID: "d400000000000000", State: advisor.StateOpen, Database: name, Query: "SELECT max(k) FROM a WHERE kind = $1", Suspected: true, Measure: observe.Estimated,
			PlannerRows: 20, ActualRows: 8272, ModelRows: new(8272.0), QError: 413.6, Cause: advisor.Unknown, Evidence: "No cause was found.",
			Plan: &advisor.PlanNode{Label: "Aggregate", PlannerRows: 1, Children: []*advisor.PlanNode{
				{Label: "Seq Scan on a", PlannerRows: 20, ActualRows: new(8272.0), Measure: observe.Estimated, Blamed: true},
			}},
			Fix: advisor.Fix{Summary: "no statistic helps"}, Calls: 30, TotalMS: 900,
		},
		{
			ID: "e500000000000000", State: advisor.StateResolved, Database: name, Query: "SELECT * FROM c WHERE NOT done",
			PlannerRows: 1, ActualRows: 400, QError: 400, Cause: advisor.OrderedScan, Evidence: "The rows come last in the index.",
			Fix: advisor.Fix{Summary: "analyze c", SQL: []string{"ANALYZE c"}}, Latency: advisor.Latency{BeforeMS: 250, AfterMS: new(4.0)},
			Executions: 9, Misjudged: 3, CostMS: 750,
		},
	}
}

func plan(join, table string, plannerRows, ms float64) *advisor.PlanNode {
	outer := &advisor.PlanNode{
		Label: "Seq Scan on " + table, Conditions: []string{"Filter: ((" + table + ".city = $1) AND (country = $2))"},
		PlannerRows: plannerRows, ActualRows: new(812.0), Loops: 1, RemovedRows: 9188, MS: new(1.0), Blamed: plannerRows < 10,
	}
	inner := &advisor.PlanNode{Label: "Seq Scan on a", PlannerRows: 5000, ActualRows: new(5000.0), Loops: 1, MS: new(ms / 2)}
	if outer.Blamed {
		inner.Loops = 812
	}
	return &advisor.PlanNode{Label: join, PlannerRows: plannerRows, ActualRows: new(812.0), Loops: 1, MS: new(ms), Children: []*advisor.PlanNode{outer, inner}}
}
