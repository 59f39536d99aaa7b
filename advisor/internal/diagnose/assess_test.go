package diagnose_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/pgfeedback/pgfeedback/advisor/internal/diagnose"
	"github.com/pgfeedback/pgfeedback/internal/pg/plan"
	"github.com/pgfeedback/pgfeedback/observe"
)

func assessAlone(ctx context.Context, p *plan.Plan) *diagnose.Assessment {
	return (&diagnose.Examiner{Threshold: threshold}).Assess(ctx, &observe.Observation{Measure: observe.Uncounted}, p)
}

func TestWhatHidesACountIsNamed(t *testing.T) {
	for reason, text := range map[string]string{
		"VACUUM t": `Bitmap Heap Scan on t  (cost=8.00..12.00 rows=26 width=4) (actual rows=27 loops=1)
  Recheck Cond: ((st = 'new'::text) OR (x = 77))
  ->  BitmapOr  (cost=8.00..8.00 rows=26 width=0) (actual rows=0 loops=1)
        ->  Bitmap Index Scan on t_st  (cost=0.00..4.00 rows=1 width=0) (actual rows=6250 loops=1)
        ->  Bitmap Index Scan on t_x  (cost=0.00..4.00 rows=25 width=0) (actual rows=27 loops=1)
Execution Time: 1 ms`,
		"its client may have stopped": "Seq Scan on t  (cost=0.00..1791.00 rows=24962 width=4) (actual rows=1 loops=1)",
	} {
		p, err := plan.ParseText(text)
		if err != nil {
			t.Fatal(err)
		}
		if a := assessAlone(t.Context(), p); a.Blamed != nil || a.Complete || !strings.Contains(a.Reason, reason) {
			t.Errorf("want %q, got %q\n%s", reason, a.Reason, show(a))
		}
	}
}

func unionOf(scans int) *plan.Plan {
	root := &plan.Node{Type: "Append", Rows: float64(scans), ActualRows: 500 * float64(scans), Loops: new(1.0)}
	for i := range scans {
		root.Children = append(root.Children, &plan.Node{
			Type: "Seq Scan", Relation: "t", Alias: fmt.Sprint("t_", i), Filter: "(a = 1)", Cost: 1, Rows: 1, ActualRows: 500, Loops: new(1.0),
		})
	}
	return &plan.Plan{Root: root, ExecutionMS: 1}
}

func TestAPlanThatWasNotAssessedIsNotCalledFine(t *testing.T) {
	if a := assessAlone(t.Context(), unionOf(20_000)); a.Blamed == nil {
		t.Errorf("a large plan is not blamed: %s", a.Reason)
	}
	if a := assessAlone(t.Context(), unionOf(plan.MaxNodes)); a.Complete || a.Reason != plan.ErrTooLarge.Error() {
		t.Errorf("past the limit: %q", a.Reason)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if a := assessAlone(ctx, unionOf(3)); a.Complete || !strings.Contains(a.Reason, "cancelled") {
		t.Errorf("cancelled: %q", a.Reason)
	}
}

// The time for a node must not grow with their number.
func BenchmarkAssess(b *testing.B) {
	for _, scans := range []int{500, 5000, 20_000} {
		b.Run(fmt.Sprint(scans), func(b *testing.B) {
			p := unionOf(scans)
			for b.Loop() {
				assessAlone(b.Context(), p)
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*scans), "ns/node")
		})
	}
}
