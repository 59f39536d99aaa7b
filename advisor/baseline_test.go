package advisor_test

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
)

func seek(buffers float64, condition string) advisor.Run {
	return advisor.Run{Buffers: buffers, RowsHandled: 1, Rows: 1, Plan: &advisor.PlanStep{
		Type: "Index Scan", Label: "Index Scan using i on t", Alias: "t", Relation: "t", Index: "i", Conditions: []string{"Index Cond: " + condition},
	}}
}

func scan(buffers, handled, rows float64) advisor.Run {
	return advisor.Run{Buffers: buffers, RowsHandled: handled, Rows: rows, Plan: &advisor.PlanStep{Type: "Seq Scan", Label: "Seq Scan on t", Alias: "t", Relation: "t"}}
}

func stopped(run advisor.Run) advisor.Run { return advisor.Run{Stopped: true, Plan: run.Plan} }

func TestABaselineIsJudgedByWorkAndPlan(t *testing.T) {
	type runs = []advisor.Run
	lookup, whole := seek(4, "a"), scan(5000, 1e6, 1)
	for name, c := range map[string]struct {
		before, after runs
		want          string
	}{
		"a lost index":                     {runs{lookup}, runs{whole}, "worse"},
		"a new index":                      {runs{whole}, runs{lookup}, "better"},
		"an index remade under its name":   {runs{seek(4, "a AND b")}, runs{seek(900, "a")}, "worse"},
		"a tiny table":                     {runs{lookup}, runs{scan(9, 300, 1)}, ""},
		"more data":                        {runs{whole}, runs{scan(50_000, 1e7, 1)}, "grown"},
		"a larger result":                  {runs{lookup}, runs{scan(5000, 1e6, 1e5)}, "grown"},
		"more buffers but far fewer rows":  {runs{scan(500, 30_000, 1)}, runs{seek(2000, "a")}, ""},
		"the same buffers but many rows":   {runs{seek(500, "a")}, runs{scan(500, 1e7, 1)}, "worse"},
		"one of two values":                {runs{whole, lookup}, runs{whole, whole}, "worse"},
		"the same values in another order": {runs{whole, lookup}, runs{lookup, whole}, ""},
		"a further, frequent value":        {runs{lookup}, runs{whole, lookup}, ""},
		"a timeout with another plan":      {runs{lookup}, runs{stopped(whole)}, "worse"},
		"a timeout with the same plan":     {runs{whole}, runs{stopped(whole)}, "unchecked"},
		"a failure":                        {runs{lookup}, nil, "unchecked"},
		"a baseline without its plan":      {runs{{Buffers: 4}}, runs{whole}, "unmeasured"},
	} {
		got := advisor.Compare(
			&advisor.Report{Queries: []advisor.Query{{ID: "1", Database: "main", Query: "q", Runs: c.before}}},
			&advisor.Report{Queries: []advisor.Query{{ID: "2", Database: "branch", Query: "q", Runs: c.after}}})
		for verdict, n := range map[string]int{
			"worse": len(got.Worse), "grown": len(got.Grown), "better": len(got.Better), "unchecked": len(got.Unchecked),
			"unmeasured": len(got.Unmeasured), "unpaired": len(got.New) + len(got.Vanished),
		} {
			if (n > 0) != (verdict == c.want) {
				t.Errorf("%s: %d are %s", name, n, verdict)
			}
		}
	}
}

func FuzzCompare(f *testing.F) {
	f.Add(`{"queries":[{"query":"q","runs":[{"buffers":900,"plan":{"type":"Append","children":[{"alias":"t","index":"i"},null]}},{"plan":{"index":"i"}}]}]}`)
	f.Fuzz(func(t *testing.T, text string) {
		var baseline advisor.Report
		if json.Unmarshal([]byte(text), &baseline) != nil {
			return
		}
		report := &advisor.Report{Queries: []advisor.Query{{Query: "q", Runs: []advisor.Run{seek(400, "a")}}}}
		advisor.Compare(&baseline, report)
		if self := advisor.Compare(&baseline, &baseline); len(slices.Concat(self.Worse, self.Grown, self.Better)) > 0 {
			t.Errorf("it differs from itself: %+v", self)
		}
	})
}

func TestALookupThatIsNotWorthAReplayIsStillMeasured(t *testing.T) {
	c := startTimed(t, entries)
	c.ran("SELECT tenant FROM entries WHERE id = 7", 1, fast)
	var steps []string
	report := c.report(advisor.Request{Replay: true, Progress: func(step string) { steps = append(steps, step) }})
	runs := report.Queries[0].Runs
	if len(runs) != 1 || runs[0].Buffers == 0 || runs[0].Plan.Index != "entries_pkey" || strings.Contains(show(steps), "replaying query") {
		t.Errorf("got %s after %v", show(runs), steps)
	}
	if later := c.report(advisor.Request{}).Queries[0].Runs; later != nil {
		t.Errorf("a report without a replay has %s", show(later))
	}
}
