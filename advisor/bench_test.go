package advisor_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/pgfeedback/pgfeedback/advisor"
	"github.com/pgfeedback/pgfeedback/internal/testutil/pgtest"
	"github.com/pgfeedback/pgfeedback/internal/testutil/rig"
)

// BenchmarkReport has 10,000 shapes, every tenth a finding. first-ms is the report
// that has to diagnose them all.
func BenchmarkReport(b *testing.B) {
	const shapes, findings = 10_000, 1000
	r := rig.Start(b, pgtest.NewDatabase(b, pgtest.Shared(b, pgtest.ChosenMajor()), pairs, "CREATE INDEX ON pairs (a, b)"))
	app := r.Connect()
	for i := range shapes {
		second := "AND b = 7"
		if i%(shapes/findings) != 0 {
			second = ""
		}
		if app.Run(fmt.Sprintf("SELECT count(*) AS c%d FROM pairs WHERE a = 7 %s", i, second)); i%findings == 0 {
			r.Wait()
		}
	}
	r.Wait()
	a, err := advisor.Open(r.Observer, advisor.DefaultOptions())
	if err != nil {
		b.Fatal(err)
	}
	defer a.Close()
	report := func() {
		report, err := a.Report(b.Context(), advisor.Request{})
		if err != nil || report.Shapes != shapes || len(report.Advice) != 1 || len(report.Advice[0].Findings) != findings {
			b.Fatalf("%v: %.500s", err, show(report.Advice))
		}
	}
	start := time.Now()
	report()
	first := time.Since(start)
	for b.Loop() {
		report()
	}
	b.ReportMetric(float64(first.Milliseconds()), "first-ms")
}
