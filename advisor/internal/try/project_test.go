package try

import (
	"math"
	"testing"

	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
)

// Each plan ran for 1 ms on a hundredth of a table of 50,000 pages, and kept 100 rows.
func TestWhatAScanWouldAddOnTheWholeTable(t *testing.T) {
	for _, c := range []struct {
		name, scan               string
		removed                  float64
		selected, skips, limited bool
		wantMS                   float64
	}{
		{name: "all its rows are in the sample", scan: "Index Scan", selected: true},
		{name: "a hundredth of them is", scan: "Index Scan", wantMS: 99},
		{name: "a LIMIT ends it", scan: "Index Scan", limited: true},
		{name: "it reads the whole sample", scan: "Seq Scan", selected: true, removed: 1000, wantMS: 99},
		{name: "it passes over entries", scan: "Index Scan", selected: true, skips: true, wantMS: 99},
		{name: "it passes over entries up to a LIMIT", scan: "Index Scan", selected: true, skips: true, limited: true, wantMS: 99},
		{name: "it filters entries", scan: "Index Only Scan", selected: true, removed: 100, wantMS: 49.5},
		{name: "it fetches rows to filter them", scan: "Bitmap Heap Scan", selected: true, removed: 100, wantMS: 49.5 + 9900*pageMS},
		{name: "it fetches every page", scan: "Index Scan", removed: 1000, wantMS: 99 + 50_000*pageMS},
	} {
		scan := &plan.Node{Type: c.scan, Rows: 1000, ActualRows: 100, Removed: c.removed, Loops: new(1.0)}
		p := &plan.Plan{Root: scan, ExecutionMS: 1}
		if c.limited {
			p.Root = &plan.Node{Type: "Limit", Rows: 100, ActualRows: 100, Loops: new(1.0), Children: []*plan.Node{scan}}
		}
		got := sampledScan{Node: scan, fraction: 0.01, pages: 50_000, selected: c.selected, skips: c.skips}.addedMS(p)
		if math.Abs(got-c.wantMS) > 1e-6 {
			t.Errorf("%s: got %g ms, want %g", c.name, got, c.wantMS)
		}
	}
}
