package phrase

import (
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/relay/skip"
	"github.com/pgfeedback/pgfeedback/observe"
)

func TestTheHeadlineCallsNothingFineThatWasNotChecked(t *testing.T) {
	observed := observe.Status{Coverage: observe.Coverage{Observed: 10}}
	skipped := observe.Status{Coverage: observe.Coverage{Skipped: skip.Counts{skip.Utility: 90, skip.TemporaryTable: 30}}}
	queries := []advisor.Query{{Status: advisor.StatusNotChecked, Reason: string(skip.NoPrivilege)}}
	for want, report := range map[string]advisor.Report{
		"No query has been observed yet.": {},
		"Nothing could be checked. All traffic was skipped: 120 executions, 30 of them as " + string(skip.TemporaryTable) + " (" + meanings[skip.TemporaryTable] + ").": {Status: skipped},
		"Nothing could be checked. No recorded query passes the filters.":                                                                                               {Status: observed},
		"Nothing could be checked. No estimate was compared for the 2 recorded queries (the costliest: " + meanings[skip.NoPrivilege] + ").": {
			Queries: queries, Checked: advisor.Checked{All: 2, TotalMS: 5, NotCheckedMS: 5},
		},
		"No misestimate was found, but 1 of 9 queries went unchecked. Checked >99% of the 10 s of recorded query time: >99% estimated well, <1% not checked.": {
			Status: observed, Checked: advisor.Checked{All: 9, Queries: 8, Compared: 8, TotalMS: 10_000, OKMS: 9999, NotCheckedMS: 1},
		},
		"No finding is open in 9 queries. Checked 100% of the 10 ms of recorded query time: 100% estimated well. Other findings: 1 resolved.": {
			Status: observed, Counts: advisor.Counts{Resolved: 1}, Checked: advisor.Checked{All: 9, Queries: 9, Compared: 9, TotalMS: 10, OKMS: 10},
		},
		"The planner probably misestimates 1 of 3 queries. Checked 1 of 3 queries; no time is recorded for them.": {
			Status: observed, Counts: advisor.Counts{Open: 1, Suspected: 1}, Checked: advisor.Checked{All: 3, Queries: 1, Compared: 1},
		},
	} {
		if got := Headline(&report); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestANodeThatStoppedEarlyIsNeverCalledOverestimated(t *testing.T) {
	for _, c := range []struct {
		rows    float64
		measure observe.Measure
		want    string
	}{
		{25, observe.AtLeast, ""}, {25, observe.Exact, "40× too high"}, {0, observe.Exact, "1,000× too high"}, {900, observe.Exact, ""},
		{20_000, observe.AtLeast, "at least 20× too low"}, {20_000, observe.Estimated, "about 20× too low"},
	} {
		if got := NodeOff(&advisor.PlanNode{PlannerRows: 1000, ActualRows: &c.rows, Measure: c.measure}, 10); got != c.want {
			t.Errorf("%v %s: got %q, want %q", c.rows, c.measure, got, c.want)
		}
	}
}
