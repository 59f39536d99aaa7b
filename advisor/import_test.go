package advisor_test

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/observe"
)

// loggedScan is auto_explain's entry for a scan of pairs.
func loggedScan(id uint64, where string, planned, rows, removed int) observe.Entry {
	plan := fmt.Sprintf(`{"Plan": {"Node Type": "Seq Scan", "Relation Name": "pairs", "Alias": "pairs", "Total Cost": 400, "Plan Rows": %d,
		"Actual Rows": %d, "Actual Loops": 1, "Filter": "(%s)", "Rows Removed by Filter": %d}}`, planned, rows, where, removed)
	return observe.Entry{ID: id, Time: time.Now(), Duration: time.Millisecond, Query: "SELECT id FROM pairs WHERE " + where, Plan: json.RawMessage(plan)}
}

func (d *desk) importAll(entries ...observe.Entry) {
	d.t.Helper()
	for i := range entries {
		entries[i].Database = d.DB.Name
	}
	imported, err := d.Observer.Import(d.t.Context(), entries)
	d.check(err)
	if int(imported.Stored) != len(entries) {
		d.t.Fatalf("got %+v", imported)
	}
}

func TestALoggedPlanThatWasNotReadToItsEndIsALowerBound(t *testing.T) {
	d := start(t, pairs)
	rowLimit := loggedScan(1, "c < 5", 14_000, 50, 20)
	lateInto := loggedScan(2, "id > 15000", 5000, 1, 15_000)
	lateInto.Nested = true
	whole := loggedScan(3, "a = 99", 9000, 50, 19_950)
	d.importAll(rowLimit, lateInto, whole)
	observations := d.Take()
	for i, want := range []observe.Measure{observe.AtLeast, observe.AtLeast, observe.Exact} {
		if o := observations[i]; o.Measure != want {
			t.Errorf("%s: %d rows are %s, want %s", o.Query, o.Rows, o.Measure, want)
		}
	}
	if f := d.only(advisor.Request{}); !strings.Contains(f.Query, "a = ") {
		t.Errorf("got a finding on %s", f.Query)
	}
}

func TestEntriesWithoutAPlanGiveTimeAndValues(t *testing.T) {
	d := start(t, pairs)
	const query = "SELECT id FROM pairs WHERE a = $1 AND b = $1"
	d.importAll(
		observe.Entry{ID: 1, Query: query, Ran: true, Duration: 5 * time.Millisecond, Parameters: []*string{new("7")}},
		observe.Entry{ID: 2, Query: query, Ran: true, Duration: 95 * time.Millisecond},
		observe.Entry{ID: 3, Query: query, Ran: true, Duration: 9 * time.Millisecond, Calls: 100},
	)
	f := d.only(advisor.Request{Replay: true, Values: true})
	if f.Calls != 102 || f.TotalMS != 1000 || f.ActualRows != 400 || f.Cause == advisor.GenericPlan {
		t.Errorf("got %s", show(f))
	}
}

func TestRelayedTrafficDoesNotWaitForAnImport(t *testing.T) {
	d := start(t, pairs)
	d.Observer.PreviewImports(func(context.Context, []observe.Observation) {
		// If the import held the observer, this would never return.
		d.run(pairQuery)
	})
	d.importAll(loggedScan(1, "a = 99", 9000, 0, 20_000))
	observations := d.Take()
	if len(observations) != 2 || observations[0].Imported || !observations[1].Imported || len(d.report(advisor.Request{}).Findings) != 2 {
		t.Errorf("got %s", show(observations))
	}
}
